"""Numbered draws: a structure, a question, and rates tuned so that the answer is rare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import jaxrare as jr
from experiments._random_models.reference import Reference
from experiments._random_models.structure import disguised
from experiments._random_models.systems import random_structure
from experiments._random_models.writing import prism_model, python_model

DRAWS = 200
RATE_SETS = 5
"""This many draws in a row differ only in `params`, and so share their compiled programs."""

_REWARDS = ("total", "instant", "discounted", "average")
FAILURE_KINDS = ("deadline", "return", "share", "lifetime")
FURTHER_KINDS = (
    *(f"{size}-{reward}" for reward in _REWARDS for size in ("rare", "signed")),
    *("stay", "window", "derivative"),
)

_COMMONEST_ONSET = 1e-2


class Draw(NamedTuple):
    name: str
    kind: str
    model: jr.EventModel
    query: Any
    truth: float
    by: str | None
    """If given, `truth` is the derivative by this parameter."""
    states: int
    cause_share: float
    """The share of the rare part of the answer that vanishes without the cause."""


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def _query(kind: str, horizon: int, reward: str) -> Any:
    return {
        "deadline": jr.Reach("down", within=horizon),
        "return": jr.Reach("down", avoid="home"),
        "share": jr.LongRun("down"),
        "lifetime": jr.TotalReward(1, until="down"),
        "total": jr.TotalReward(reward, within=horizon),
        "instant": jr.InstantReward("gain" if reward == "gain" else "outage", horizon),
        "discounted": jr.DiscountedReward(reward, 1 - 2 / horizon),
        "average": jr.LongRun(reward),
        "stay": jr.Stay("busy", horizon),
        "window": jr.Reach("down", within=horizon, after=horizon * 3 // 4),
    }[kind]


@lru_cache(maxsize=1)
def _built(seed: int, number: int) -> tuple[str, Reference, jr.EventModel, int]:
    """A structure's name, its states, its model, and a time bound that suits it."""
    random = np.random.default_rng([seed, number])
    continuous, in_python = number % 9 not in (2, 7), number % 5 == 4
    structure = disguised(random_structure(random, continuous), random)
    params = {name: float(low) for name, (low, _) in structure.ranges.items()}
    model = (python_model if in_python else prism_model)(structure, params)
    traits = [*structure.traits, "ct" if continuous else "dt", "python" if in_python else "prism"]
    horizon = int(random.integers(20, 60)) * (1 if continuous else 8)
    return ",".join(traits), Reference(structure), model, horizon


def _tuned(size: Callable[[float], float], x: float, goal: float, most: float) -> float:
    """An `x` up to `most` at which `size`, roughly a rising power, is within thrice `goal`."""
    power, found = 2.0, size(x)
    for _ in range(8):
        if not found or abs(miss := math.log(goal / found)) < math.log(3):
            break
        moved = min(most, x * math.exp(np.clip(miss / power, -7, 7)))
        if moved == x:
            break
        before, found = found, size(moved)
        power = max(0.5, math.log((found or before) / before) / math.log(moved / x))
        x = moved
    return x


def draw(index: int, seed: int = 0, kinds: Sequence[str] = FAILURE_KINDS) -> Draw:
    """One model with its question and exact answer. It does not depend on earlier draws."""
    number = index // RATE_SETS
    name, reference, model, horizon = _built(seed, number)
    random = np.random.default_rng([seed, number, 1 + index % RATE_SETS])
    ranges, kind = reference.structure.ranges, kinds[number % len(kinds)]
    params = {key: _log_uniform(random, *ends) for key, ends in ranges.items()}
    turn = number // len(kinds)
    asked = FAILURE_KINDS[turn % 4] if kind == "derivative" else kind.rpartition("-")[2]
    signed = kind.startswith("signed")
    query = _query(asked, horizon, "outage" if signed or turn % 2 else "bills")
    start = int(np.argmax(reference.members("busy"))) if asked == "stay" else 0

    def risk(query: Any, **changes: float) -> float:
        answer = reference.answer(query, params | changes, start)
        return 1 / answer if asked == "lifetime" else answer

    goal = _log_uniform(random, 1e-14, 1e-9)
    if asked == "stay":
        params["strain"] /= 3
        while risk(query, onset=0) > 1e-9 and query.within < 64 * horizon:
            query = replace(query, within=query.within * 3 // 2)
    else:
        usual = params["strain"]
        # Where few failures suffice, a very rare answer would need rates that no real part has.
        goal = min(1e-8, max(goal, risk(query, onset=0, strain=usual / 10)))
        params["strain"] = _tuned(lambda x: risk(query, onset=0, strain=x), usual, goal, 2 * usual)
    direct = whole = risk(query, onset=0)
    if "onset" in params:
        odds = _log_uniform(random, *((2, 1000) if random.random() < 0.8 else (0.05, 2)))
        # A cause that is commoner than failures would make most excursions from home harmless.
        most = min(_COMMONEST_ONSET, params["strain"] if asked == "return" else 1)
        params["onset"] = _tuned(
            lambda x: abs(risk(query, onset=x) - direct),
            min(params["onset"], most),
            min(odds * direct, 3e-7),
            most,
        )
        whole = risk(query)
    truth = 1 / whole if asked == "lifetime" else whole

    if signed:
        query = _query(asked, horizon, "gain")
        ratio = _log_uniform(random, *((3, 30) if random.random() < 0.6 else (0.2, 0.5)))
        params["fine"] = ratio * risk(query, fine=0) / whole
        truth = risk(query)
    by = None
    if kind == "derivative":
        by = "onset" if "onset" in params and turn % 3 != 1 else "strain"
        step = 1e-3 * params[by]
        above, below = (
            reference.answer(query, params | {by: params[by] + s}) for s in (step, -step)
        )
        truth = (above - below) / (2 * step)
    if start:
        values = reference.structure.scope(reference.states[:, start])
        model = replace(model, start=[int(values[variable]) for variable in model.variables])
    model = model.with_params(**params)
    return Draw(
        f"{index}:{name}",
        kind,
        model,
        query,
        truth,
        by,
        reference.size,
        max(0.0, 1 - direct / whole),
    )
