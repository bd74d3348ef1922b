"""Time reversal: the overflow of a network with a product form, sampled backwards.

`analysis.product_form` finds the form, and `engine.reversal` states the estimator.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from jaxrare.analysis.product_form import Survey
from jaxrare.analysis.settings import REVERSAL, SHARED
from jaxrare.engine.reversal import EntranceDistribution, reversed_dynamics, reversed_task
from jaxrare.engine.samplers import PathSampler
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.methods.estimator import Candidates, Estimator, Unsuited
from jaxrare.methods.event_problem import MAX_STEPS, EventProblem
from jaxrare.methods.guided import LEAST_PATHS
from jaxrare.stats.diagnostics import LEAST_EFFECTIVE_SIZE
from jaxrare.stats.tally import Tally

_RECIPE = "time reversal of a product-form network"


def why_not(problem: EventProblem, asked: bool) -> str | None:
    wanted, task = problem.expectation, problem.expectation.task
    extras = task.payoff, task.earn, task.final, task.discount, problem.model.schedule
    is_first_passage = task.target is not None and task.avoid is not None and not task.timed
    if not is_first_passage or any(part is not None for part in extras):
        return "it needs the chance of reaching one set before another, with no time bound"
    if wanted.regeneration is not None or len(problem.starts[0]) > 1:
        return "it needs a single start state"
    if problem.slopes or problem.keeps_states or problem.run.options.max_steps:
        return "reversed paths give no derivatives and no routes, and take no step limit"
    return None


def _reversed_walk(survey: Survey) -> Walk:
    form, overflow, start, task = survey.form, survey.overflow, survey.start, survey.search.task
    if form is None or overflow is None or (width := survey.width(form, overflow)) is None:
        raise Unsuited("this is not the overflow of a network with a product form")
    entrances, (leaving, is_avoided) = (
        EntranceDistribution.of(form, overflow, width),
        survey.at_start,
    )
    log_start = form.log_weights(start.max() + 1)[np.arange(len(start)), start].sum()
    log_visit = entrances.log_flow - log_start - math.log(leaving)
    if (is_avoided and task.avoid_start) or not -np.inf < log_visit < math.log(SHARED.common):
        raise Unsuited("the overflow is common, or cannot happen")
    starts: Any = entrances._replace(log_flow=log_visit + (0 if is_avoided else math.log(leaving)))
    dynamics = reversed_dynamics(form, survey.search.dynamics)
    backwards = reversed_task(task, start, is_avoided)
    return Walk(dynamics, backwards, starts, MAX_STEPS, log_unit=log_visit)


def _misfit(tally: Tally) -> str | None:
    if not tally.stuck:
        return None
    return "some paths met a state in which the network has no product form; allow more time"


def _try_out(estimator: Estimator, problem: EventProblem) -> None:
    """Make sure that enough reversed paths come to the start, and soon enough."""
    run, name = problem.run, problem.expectation.name
    run.report("preparing", f"trying {_RECIPE}")
    brief = estimator.walking(max_steps=REVERSAL.longest_path)
    batches = [(number, SHARED.pilot_paths[1] // 2) for number in range(2)]
    tally = reduce(Tally.merged, brief.tallies(run.key(f"try {name}, {_RECIPE}"), batches))
    run.setup_steps += tally.steps
    if tally.stuck:
        raise Unsuited("reversed paths met a state in which the network has no product form")
    if tally.hits < LEAST_EFFECTIVE_SIZE or tally.cut:
        raise Unsuited("too few reversed paths come to the start, or they take too long")
    run.note_pilot(name, math.sqrt(tally.comoments[0, 0] / tally.samples) / tally.mean[0])


def _has_served(part: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> bool:
    """Whether a stored proposal shows that reversal served on a network near this one."""
    if "loads" not in stored:
        return False
    if stored["loads"].shape != part["loads"].shape:
        raise InputError("the proposal was learned for another model or question")
    return all(np.allclose(stored.get(name, np.nan), part[name], rtol=0.1) for name in part)


def candidates(problem: EventProblem) -> Candidates:
    survey = Survey(problem.search)
    walk = _reversed_walk(survey)
    part = {"loads": 1 / walk.dynamics.params[0].speeds[:, 1], "start": survey.start}
    estimator = Estimator(
        # What becomes of a reversed path says nothing of the model's own.
        replace(problem.expectation, is_probability=False, if_stuck="ends"),
        PathSampler(walk, narrow=True),
        _RECIPE,
        least_paths=LEAST_PATHS,
        check=_misfit,
        fault=problem.model.fault,
        edition=_RECIPE,
        learned=part,
        needs_no_pilot="the network has a product form, so reversed paths need no guide",
        is_tentative=True,
    )
    if not _has_served(part, problem.run.warm_start(problem.expectation.name)):
        _try_out(estimator, problem)
    yield estimator
