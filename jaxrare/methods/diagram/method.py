"""Importance sampling towards a failure that each path draws from a decision diagram."""

import math
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.analysis.settings import SHARED
from jaxrare.engine.walk import Walk
from jaxrare.errors import TooLargeError
from jaxrare.methods.diagram.building import Built, built
from jaxrare.methods.estimator import Candidates, Estimator, Unsuited
from jaxrare.methods.event_problem import EventProblem
from jaxrare.methods.guided import DEFENSIVE_STEPS, NEGLIGIBLE, SPENT, guided_estimator, in_units
from jaxrare.methods.pilots import PILOT
from jaxrare.stats.tally import Tally

_TRIAL_PATHS = 1024
_UNCHECKED = (
    "the parts are strongly coupled, and the model is too large for the search that would check "
    "the decision diagram's routes; ask about a smaller part of it"
)


def why_not(problem: EventProblem, asked: bool) -> str | None:
    wanted, task, model = problem.expectation, problem.expectation.task, problem.model
    aims = (
        task.target is not None and task.payoff is None and (task.after is None or task.is_instant)
    )
    aims &= task.earn is None or (task.earns_after_hit and not task.timed)
    earns = task.target is None and task.earn is not None and task.after is None
    if not ((aims and (task.timed or task.avoid)) or (earns and task.horizon)) or task.horizon == 0:
        return "it needs a set to reach or to spend time in, within a time bound or a cycle"
    if not model.continuous or model.schedule or (model.shortlist and model.shortlist.draws):
        return "it needs parts that move one at a time, in continuous time"
    if wanted.start is None and len(model.starts[1]) > 1:
        return "it needs a single start state"
    if problem.keeps_states:
        return "it gives no routes"
    if not asked and wanted.is_probability and not problem.is_rare:
        return "plain paths often reach the target"
    return None


def _walk(problem: EventProblem, found: Built) -> Walk:
    task, guide = problem.expectation.task, found.guide
    log_unit = found.log_answer + math.log(found.reward)
    defensive = DEFENSIVE_STEPS * (1 if found.parts.coupled else 0.1)
    defensive /= min(found.length, 1e4) + 30 * task.timed
    if not task.timed:
        return problem.walk(guide=guide, defensive=defensive, **in_units(log_unit))
    hopeless = found.log_answer - (SPENT if task.earn else NEGLIGIBLE)
    units = {"log_unit": log_unit, "log_negligible": -1e30, "log_hopeless": hopeless}
    return problem.walk(guide=guide, defensive=defensive, **units)


def _is_efficient(estimator: Estimator, problem: EventProblem) -> bool:
    """By a pilot run that needs no search."""
    run, name = problem.run, problem.expectation.name
    run.report("preparing", f"trying {estimator.recipe}")
    size = int(np.clip(_TRIAL_PATHS // 2, *estimator.sampler.batch_sizes(1)))
    batches = list(enumerate([size] * math.ceil(_TRIAL_PATHS / size)))
    tally = reduce(Tally.merged, estimator.tallies(run.key(f"try {name}, diagram"), batches))
    run.setup_steps += tally.steps
    if not tally.hits or tally.cut:
        return False
    variation = math.sqrt(tally.comoments[0, 0] / tally.samples) / abs(tally.mean[0])
    run.note_pilot(name, variation)
    return variation < PILOT.tolerable


def _why_unchecked(problem: EventProblem, found: Built) -> str | None:
    """Why the search need not check its routes, if it need not."""
    wanted = problem.expectation
    if wanted.task.avoid is not None and wanted.start is None:  # It ends paths, and not cycles.
        return None
    if not found.parts.coupled:
        return "the parts are independent, so every failure is drawn with its due chance"
    if found.parts.is_close:
        return "in random states, the true rates are near those that the diagram assumes"
    return None


def candidates(problem: EventProblem) -> Candidates:
    wanted, model, run = problem.expectation, problem.model, problem.run
    start = model.starts[0][0] if wanted.start is None else wanted.start
    state = jax.ShapeDtypeStruct(start.shape, jnp.int32)
    run.report("preparing", f"{wanted.name}: building a decision diagram")
    try:
        width = len(jax.eval_shape(model.dynamics.regrouped.moves, state).rates)
        found = run.prepared.get(("diagram", wanted.name)) or built(model, wanted, start, width)
        run.prepared["diagram", wanted.name] = found
    except TooLargeError as error:
        raise Unsuited(str(error)) from error
    asked, unchecked = run.options.method != "simulate", _why_unchecked(problem, found)
    if not asked and not wanted.is_probability and found.chance > SHARED.common:
        raise Unsuited("plain paths are often in the target")
    if not (unchecked or problem.why_no_search or problem.may_search):
        raise Unsuited("its paths would have to be checked by the search")
    if not (asked or unchecked or problem.why_no_search) and problem.abstraction.exact:
        raise Unsuited("the aggregation is exact")
    recipe = f"importance sampling towards failures from a diagram of {found.nodes:,} nodes"
    estimator = guided_estimator(problem, _walk(problem, found), recipe, 0.7, resampled=False)
    learned = {"states": start[None], "log_values": np.array([found.log_answer])}
    estimator = replace(estimator, edition=recipe, learned=learned, fault=model.fault)
    if problem.why_no_search:
        doubts = [] if unchecked else [_UNCHECKED]
        yield replace(estimator, doubts=doubts, needs_no_pilot=unchecked or _UNCHECKED)
    is_trusted = unchecked and _is_efficient(estimator, problem)
    yield replace(estimator, needs_no_pilot=unchecked if is_trusted else None)
