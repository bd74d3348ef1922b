"""Long runs and times to failure with no search, as the baseline takes them.

Where no state recurs often, each is a steady rate over a late window of time: of earning, or of
first failures. Plain runs from far states must come back, or the window would show one basin only.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxrare.analysis.search.expanding import for_each
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.plain_runs import BurntIn, burnt_in
from jaxrare.estimation.plan.regeneration import RATIO, Visits
from jaxrare.estimation.session import Session
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term

_ELSEWHERE = (
    "the model can come to the state {}, from which plain paths do not soon return; ask about a "
    "bounded time, or use the method 'exact' if the model is small"
)


def _rates(dynamics: Dynamics, task: Task, states: Array) -> Array:
    return jax.vmap(lambda x: task.rewards(x, dynamics.moves(x), dynamics.params)[0])(states)


def _earned(model: EventModel, task: Task, states: np.ndarray) -> np.ndarray:
    return for_each(_rates, (model.dynamics, task), states, 256)


def far_doubts(runs: BurntIn | None, task: Task, session: Session, rate: float = math.nan) -> list[str]:
    """Why plain runs may not show all of the steady state. A `rate` must be earned everywhere."""
    if runs is None:
        return ["plain paths had not forgotten their start, so there may be other basins"]
    seen = search_for(runs.model, Expectation("far states", task, matters=runs.matters), session).seen
    if not math.isnan(rate) and np.any(_earned(runs.model, task, seen.states) != rate):
        return ["the reward has a rare part, which plain paths did not show; allow more time"]
    state = next(iter(seen.dead_ends), None)
    state = runs.other_basin(seen.states, session, task.avoid) if state is None else state
    return [] if state is None else [_ELSEWHERE.format(runs.model.state_name(state))]


def steady_average(average: Plan, runs: BurntIn, session: Session) -> Plan:
    """From the plan of an `average` over cycles."""
    reward = replace(average.expectations[0], name="steady reward", wait=runs.time())
    terms = [term._replace(powers={0: 1} if term.powers else {}) for term in average.terms]
    vetting = partial(far_doubts, runs, Task(earn=reward.task.earn), session)
    return Plan([reward], terms, average.bounds, vetting=vetting)


def with_plain_lengths(
    cycles: Plan, model: EventModel, task: Task, visits: Visits, session: Session
) -> Plan:
    """Cycles until a failure. A constant reward is only their length, which plain paths give."""
    rates = _earned(model, task, visits.states[:4096])
    if np.ptp(rates):
        return cycles

    def vetting() -> list[str]:
        runs = burnt_in(model, visits, session, failed=task.avoid)
        return far_doubts(runs, task, session, float(rates[0]))

    parts = [replace(part, plain=bool(part.rewarded)) for part in cycles.expectations]
    return replace(cycles, expectations=parts, vetting=vetting)


def steady_until_failure(
    whole: Expectation, runs: BurntIn, bounds: tuple[float, float], session: Session
) -> Plan:
    """The steady rate of earning over that of first failures, which no plain run has met."""
    failed, wait = whole.task.avoid, runs.time()
    failures = Expectation("steady failures", Task(failed, failed), wait=wait)
    rates = _earned(runs.model, whole.task, runs.states[::16])
    if np.ptp(rates) == 0 and rates[0] and session.options.gradient is None:
        vetting = partial(far_doubts, runs, whole.task, session, float(rates[0]))
        return Plan([failures], [Term(float(rates[0]), {0: -1})], bounds, vetting=vetting)
    reward = replace(whole, name="steady reward", wait=wait, if_stuck="ends")
    vetting = partial(far_doubts, runs, whole.task, session)
    return Plan([reward, failures], [RATIO], bounds, vetting=vetting)
