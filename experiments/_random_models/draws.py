"""Numbered draws: a structure, a question, rates that make the answer rare, and that answer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import jaxrare as jr
from experiments._random_models.questions import KINDS, query_of
from experiments._random_models.reference import Reference
from experiments._random_models.structure import Structure, disguised
from experiments._random_models.systems import random_structure
from experiments._random_models.tuning import log_uniform, tuned
from experiments._random_models.writing import prism_model, prism_text, python_model

RATE_SETS = 3
"""This many draws in a row differ only in their rates, and so share their compiled programs."""

DRAWS = 15 * RATE_SETS * len(KINDS)

# Families, clocks, languages and kinds take turns with coprime periods, so that they mix evenly.
_FAMILIES = (
    *("parts", "buffer", "protocol", "parts", "reactions", "tandem", "parts"),
    *("farm", "protocol", "parts", "buffer", "reactions", "parts"),
)
_STAKES = ((-30, -3), (-0.5, -0.2), (0.3, 30))
"""Ranges of a mixed reward's rare part over its common part: it outweighs, lessens or adds."""


class Draw(NamedTuple):
    name: str
    kind: str
    model: jr.EventModel
    query: Any
    truth: float
    by: str | None
    """If given, `truth` is the derivative by this parameter."""
    text: str
    """The model in the PRISM language, even where `model` is a Python function."""
    states: int
    cause_share: float
    """The share of the rare part of the answer that vanishes without the cause."""


class _Built(NamedTuple):
    reference: Reference
    model: jr.EventModel
    horizon: int
    rare_reward: str


@lru_cache(maxsize=1)
def _built(seed: int, number: int) -> _Built:
    random, family = np.random.default_rng([seed, number]), _FAMILIES[number % len(_FAMILIES)]
    continuous, in_python = family != "protocol" and number % 9 != 5, number % 11 in (3, 8)
    structure = disguised(random_structure(random, family, continuous), random)
    structure.traits += ["ct" if continuous else "dt", "python" if in_python else "prism"]
    params = {name: float(low) for name, (low, _) in structure.ranges.items()}
    model = (python_model if in_python else prism_model)(structure, params)
    horizon = int(random.integers(20, 60)) * (1 if continuous else 8)
    reward = str(random.choice(["outage", "debt", "bills"]))
    return _Built(Reference(structure), model, horizon, reward)


def _started(structure: Structure, state: np.ndarray) -> Structure:
    variables = zip(structure.variables, state.tolist(), strict=True)
    return replace(structure, variables=[v._replace(start=value) for v, value in variables])


def kind_in_turn(index: int, kinds: Sequence[str] = KINDS) -> str:
    """The kind that a draw is asked when the structures take `kinds` in turn."""
    return kinds[index // RATE_SETS % len(kinds)]


def draw(index: int, kind: str | None = None, seed: int = 0, derivative: bool = False) -> Draw:
    """One model with a question of one of `KINDS`, and its exact answer or derivative.

    It depends on these arguments alone. Without a `kind`, the kinds take turns.
    """
    kind = kind or kind_in_turn(index)
    if kind not in KINDS:
        raise ValueError(f"the kind must be one of {', '.join(KINDS)}; got {kind!r}")
    number, rate_set = divmod(index, RATE_SETS)
    reference, model, horizon, reward = _built(seed, number)
    random = np.random.default_rng([seed, number, 1 + rate_set])
    mixed = kind.startswith("mixed")
    if mixed or (reward == "bills" and kind == "rare-instant"):
        reward = "outage"
    start = int(np.argmax(reference.members("busy"))) if kind == "stay" else 0
    query, params, risk, share = tuned(reference, query_of(kind, horizon, reward), start, random)
    if mixed:
        query = query_of(kind, horizon, "gain")
        ratio = log_uniform(random, *_STAKES[random.integers(len(_STAKES))])
        params["stake"] = ratio * reference.answer(query, params | {"stake": 0}) / risk
    if derivative:
        by = "onset" if share > 0.01 and random.random() < 0.6 else "strain"
        truth = reference.derivative(query, params, by, start)
    else:
        by, truth = None, reference.answer(query, params, start)

    structure = _started(reference.structure, reference.states[:, start])
    if start:
        starts = {variable.name: variable.start for variable in structure.variables}
        model = replace(model, start=[starts[name] for name in model.variables])
    name, text = f"{index}:{','.join(structure.traits)}", prism_text(structure, params)
    return Draw(
        name, kind, model.with_params(**params), query, truth, by, text, reference.size, share
    )
