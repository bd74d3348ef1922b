"""Rates at which a question's answer is rare, and mostly due to the hidden cause."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxrare as jr
from experiments._random_models.reference import Reference

RAREST, COMMONEST = 1e-15, 1e-5

_COMMONEST_ONSET = 1e-2
_ATTEMPTS = 20


class Tuned(NamedTuple):
    query: Any
    params: dict[str, float]
    risk: float
    """The size of the answer, or for a time to failure its reciprocal."""
    cause_share: float
    """The share of the risk that vanishes without the cause."""


def log_uniform(random: Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def _solved_for(size: Callable[[float], float], x: float, goal: float, most: float) -> float:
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


def _attempt(reference: Reference, query: Any, start: int, random: Generator) -> Tuned:
    params = {key: log_uniform(random, *ends) for key, ends in reference.structure.ranges.items()}

    def risk(**changes: float) -> float:
        answer = reference.answer(query, params | changes, start)
        return 1 / answer if getattr(query, "until", None) else abs(answer)

    usual = params["strain"]
    if isinstance(query, jr.Stay) and query.within:
        params["strain"] = usual / 3
        # Time bounds come from a short list, so that draws can share their compiled programs.
        bounds = [round(query.within * 1.3**power) for power in range(-6, 14)]
        for bound in bounds:
            query = replace(query, within=bound)
            if risk(onset=0) < 1e-8:
                break
    else:
        # Where few failures suffice, a very rare answer would need rates that no real part has.
        goal = min(1e-8, max(log_uniform(random, 1e-14, 1e-9), risk(onset=0, strain=usual / 10)))
        params["strain"] = _solved_for(lambda x: risk(onset=0, strain=x), usual, goal, 2 * usual)
    direct = whole = risk(onset=0)
    if "onset" in params and direct:
        odds = log_uniform(random, *((2, 1000) if random.random() < 0.8 else (0.05, 2)))
        # A cause that is commoner than failures would make most excursions from home harmless.
        most = min(_COMMONEST_ONSET, params["strain"] if getattr(query, "avoid", None) else 1)
        params["onset"] = _solved_for(
            lambda x: abs(risk(onset=x) - direct),
            min(params["onset"], most),
            min(odds * direct, COMMONEST / 10),
            most,
        )
        whole = risk()
    return Tuned(query, params, whole, max(0.0, 1 - direct / whole) if whole else 0.0)


def tuned(reference: Reference, query: Any, start: int, random: Generator) -> Tuned:
    """Random rates with a risk between `RAREST` and `COMMONEST`. `Stay` gets a new time bound."""
    for _ in range(_ATTEMPTS):
        found = _attempt(reference, query, start, random)
        if RAREST <= found.risk <= COMMONEST:
            return found
    raise RuntimeError(f"no rates make {query} rare on {reference.structure.traits}")
