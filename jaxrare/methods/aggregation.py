"""Importance sampling under a guide from state aggregation.

The search sorts the states into a few thousand aggregate states, and solves the chain of those.
A state's guide value is that of its aggregate state.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.engine.samplers import step_cost
from jaxrare.engine.starts import Starts
from jaxrare.engine.tilt import Guide, values_at
from jaxrare.engine.walk import Walk
from jaxrare.methods.estimator import Candidates, Estimator
from jaxrare.methods.event_problem import EventProblem, earning_throughout
from jaxrare.methods.guided import DEFENSIVE_STEPS, NEGLIGIBLE, SPENT, guided_estimator
from jaxrare.methods.pilots import Pilot

_EVEN_ENOUGH = 0.5
"""A deviation of the log weights that needs no resampling."""
_MORE = 1.5
"""Another abstraction is tried too if its answer is this many times what the paths find."""
_LEAST_PATHS, _AMPLE_PATHS, _AMPLE_WORK = 1024, 32768, 1e9
"""An inexact aggregation undervalues a few paths, so more are drawn if they take little work."""
_KEPT_STATES = 4096
"""In a saved proposal: enough to plot."""


def why_not(problem: EventProblem, asked: bool) -> str | None:
    wanted, task = problem.expectation, problem.expectation.task
    if asked or not wanted.has_target or not (task.after is None or task.is_instant):
        return None
    # Paths go on past a target that counts at one time, so the search may never be complete.
    if not problem.abstraction.is_coarse or (
        task.is_instant and not problem.abstraction.lacks_counts
    ):
        return None
    return "the aggregate states leave out counts that matter"


def _start_values(guide: Guide, remaining: float, states: np.ndarray) -> np.ndarray:
    """The guide's values, raised so that a start which it undervalues is drawn now and then."""
    values = np.array(values_at(guide, remaining, states), float)
    return np.logaddexp(values, logsumexp(values) - math.log(16 * len(values)))


def _walk(problem: EventProblem, found: Abstraction, guide: Guide, starts: Starts) -> Walk:
    task = earning_throughout(problem.expectation.task)
    log_unit = math.log(found.answer) if found.answer > 0 else 0.0
    fall = (SPENT if task.earn else NEGLIGIBLE) * (4 if found.is_coarse else 1)
    return problem.walk(
        task=task,
        guide=guide,
        starts=starts,
        log_unit=log_unit,
        log_negligible=-1e30,
        log_hopeless=log_unit - fall,
        defensive=DEFENSIVE_STEPS * (0.02 if found.exact else 1) / (min(found.length, 1e4) + 3),
    )


def _estimator(problem: EventProblem, found: Abstraction, resampled: bool = False) -> Estimator:
    resampled |= found.is_coarse or (not found.exact and found.log_weight_std > _EVEN_ENOUGH)
    guide, task = found.guide, problem.expectation.task
    log_values = partial(_start_values, guide, task.horizon or task.after or math.inf)
    states, chances = problem.starts
    starts = Starts.of(states, chances, log_values(states) if len(states) > 1 else None)
    walk = _walk(problem, found, guide, starts)
    recipe = f"importance sampling with a guide from {found.size:,} aggregate states"
    deviation = 0.0 if found.exact else min(found.log_weight_std, 1.0)
    estimator = guided_estimator(problem, walk, recipe, deviation, resampled)
    work = step_cost(walk) * (found.length + 10 + 30 * walk.holds_at_random)
    least = int(np.clip(0 if found.exact else _AMPLE_WORK / work, _LEAST_PATHS, _AMPLE_PATHS))
    learned = dict(zip(("states", "log_values"), found.sample(_KEPT_STATES), strict=True))
    return replace(
        estimator,
        least_paths=least,
        inflation=max(estimator.inflation, least / 100),
        edition=estimator.recipe.replace("aggregate states", "cells"),
        learned=learned | ({} if found.circuits else {"groups": found.groups}),
        log_values=log_values,
        abstraction=found,
        retry=partial(_retry, problem),
    )


def candidates(problem: EventProblem) -> Candidates:
    """The most promising abstraction; then finer or other ones, and resampling, as needed."""
    search, run = problem.search, problem.run
    best: Pilot = yield _estimator(problem, problem.abstraction)
    if (not best.is_even or best.suspicion()) and run.has_time and (finer := search.finer()):
        best = yield _estimator(problem, finer)
    for other in search.abstractions:
        if other is not problem.abstraction and not best.reaches(other.answer / _MORE):
            best = yield _estimator(problem, other)
    if (not best.is_efficient or best.suspicion()) and not best.is_resampled and run.has_time:
        yield _estimator(problem, best.abstraction, resampled=True)


def _retry(problem: EventProblem, doubted: Pilot) -> Candidates:
    """Resampling mends uneven weights. A route that the paths lack needs a finer abstraction."""
    if not doubted.is_resampled and not doubted.suspicion():
        yield _estimator(problem, doubted.abstraction, resampled=True)
    elif finer := problem.search.finer():
        yield _estimator(problem, finer)
