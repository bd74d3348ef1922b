"""Importance sampling under a guide on an event model, whichever method made the guide.

A guide V(x) approximates the log of the answer from the state x. A move from x to y is drawn in
proportion to its rate times exp V(y), which approximates Doob's h-transform.
"""

import math

from jaxrare.engine.samplers import PathSampler, PopulationSampler
from jaxrare.engine.walk import Walk
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.problem import Problem

NEGLIGIBLE = 10.0
"""In logs below the answer: where a path begins to play Russian roulette."""
SPENT = 5.0
"""Takes the place of `NEGLIGIBLE` for a path that earns, whose worth is meant to dwindle."""
DEFENSIVE_STEPS = 0.4
"""The mean number of a path's steps that ignore the guide, which bounds its weight."""
_POPULATION = 256
"""The paths that are resampled together, and give one sample."""
LEAST_PATHS = 4096
"""A guide errs on a few paths, which fewer would not show."""
_INFLATION = 16.0
"""The worth, in means, of one unseen path under a good guide. Guides are worst where few go."""


def guided_estimator(
    problem: Problem, walk: Walk, recipe: str, log_weight_std: float, resampled: bool
) -> Estimator:
    """Independent paths of a guided `walk`, or populations that are `resampled` by weight."""
    size = _POPULATION
    while size > 1 and (problem.run.options.paths or math.inf) < 64 * size:
        size //= 4
    return Estimator(
        problem.expectation,
        PopulationSampler(walk, size) if resampled else PathSampler(walk),
        recipe + ", resampled" * resampled,
        least_paths=LEAST_PATHS,
        inflation=_INFLATION * math.exp(min(log_weight_std, 2) ** 2),
    )


def in_units(log_answer: float) -> dict[str, float]:
    """The fields of a guided walk that follow from a rough answer, which is 0 if unknown."""
    return {
        "log_unit": log_answer,
        "log_negligible": log_answer - NEGLIGIBLE if log_answer else -1e3,
    }
