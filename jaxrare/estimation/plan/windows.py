"""Long runs and times to failure with no search, as the baseline takes them.

Each is a steady rate over a late window of time: of earning, or of first failures. Plain runs from
far states must come back, or the window would show one basin only.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.analysis.search.expanding import for_each
from jaxrare.engine.outcome import Phase
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.plain_runs import BurntIn, average_over_cycles, burnt_in
from jaxrare.estimation.plan.regeneration import RATIO, RegenerationSet, Visits, from_the_start
from jaxrare.estimation.session import Session
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term

_ELSEWHERE = (
    "the model can come to the state {}, from which plain paths do not soon return; ask about a "
    "bounded time, or use the method 'exact' if the model is small"
)


def _rates(dynamics: Dynamics, task: Task, states: Array) -> Array:
    return jax.vmap(lambda x: task.rewards(x, dynamics.moves(x), dynamics.params)[0])(states)


def earned(model: EventModel, task: Task, states: np.ndarray) -> np.ndarray:
    return for_each(_rates, (model.dynamics, task), states, 256)


def far_doubts(runs: BurntIn, task: Task, session: Session, rate: float = math.nan) -> list[str]:
    """Why plain runs may not show all of the steady state. A `rate` must be earned everywhere."""
    seen = search_for(
        runs.model, Expectation("far states", task, matters=runs.matters), session
    ).seen
    if not math.isnan(rate) and np.any(earned(runs.model, task, seen.states) != rate):
        return ["the reward has a rare part, which plain paths did not show; allow more time"]
    state, far = next(iter(seen.dead_ends), None), seen.states
    for _ in range(3 if state is None else 0):  # A long queue may only be slow to drain.
        if (state := runs.other_basin(far, session, task.avoid)) is None:
            break
        far = state[None]
    return [] if state is None else [_ELSEWHERE.format(runs.model.state_name(state))]


def _steady(wanted: Expectation, runs: BurntIn, session: Session) -> Expectation:
    """Paths start where plain runs have settled, unless they must carry their scores from afar."""
    if session.options.gradient is not None:
        return replace(wanted, wait=runs.time())
    some, ages = slice(None, None, len(runs.states) // 1024 | 1), runs.ages
    ages = None if ages is None else ages[some]
    return replace(wanted, wait=runs.time() / 3, settled=runs.states[some], settled_ages=ages)


def steady_average(query: LongRun, runs: BurntIn, session: Session) -> Plan:
    average = average_over_cycles(runs.model, query, runs.states, None)
    reward = _steady(replace(average.expectations[0], name="steady reward"), runs, session)
    terms = [term._replace(powers={0: 1} if term.powers else {}) for term in average.terms]
    vetting = partial(far_doubts, runs, Task(earn=reward.task.earn), session)
    return Plan([reward], terms, average.bounds, vetting=vetting)


def plain_average(query: LongRun, runs: BurntIn, session: Session) -> Plan:
    """The same for plain paths. Each earns after the burn-in, for eight times as long."""
    plan, wait = steady_average(query, runs, session), runs.time()
    (reward,) = plan.expectations
    task = replace(reward.task, after=wait, horizon=9 * wait)
    reward = replace(reward, task=task, wait=0.0, settled=None, settled_ages=None)
    terms = [
        t._replace(coefficient=t.coefficient / (8 * wait)) if t.powers else t for t in plan.terms
    ]
    return Plan([reward], terms, plan.bounds, far_doubts(runs, Task(earn=task.earn), session))


def steady_until_failure(task: Task, runs: BurntIn, session: Session) -> Plan:
    """The steady rate of earning over that of first failures, which no plain run has met."""
    failures = _steady(Expectation("steady failures", Task(task.avoid, task.avoid)), runs, session)
    rates, bounds = earned(runs.model, task, runs.states[::16]), (-math.inf, math.inf)
    if np.ptp(rates) == 0 and rates[0] > 0 and session.options.gradient is None:
        vetting = partial(far_doubts, runs, task, session, float(rates[0]))
        return Plan([failures], [Term(float(rates[0]), {0: -1})], (0.0, math.inf), vetting=vetting)
    reward = _steady(
        Expectation("steady reward", task, signed=True, rewarded="earn"), runs, session
    )
    vetting = partial(far_doubts, runs, task, session)
    return Plan([reward, failures], [RATIO], bounds, vetting=vetting)


def _is_typical(mean: Array, scale: Array, onward: Array, radius: Array, x: Array) -> Array:
    deviations = (x - mean) * scale
    return (jnp.sum(deviations**2) <= radius) & (jnp.sum(deviations * onward) >= 0)


def _typical_states(runs: BurntIn) -> RegenerationSet:
    """Those near the steady state's mean, and no nearer to the start than it is."""
    states = runs.states
    mean, scale = states.mean(axis=0), runs.matters / (states.std(axis=0) + 0.1)
    onward = (mean - runs.model.starts[0].mean(axis=0)) * scale
    deviations = (states - mean) * scale
    radius = np.median(np.sum(deviations**2, axis=1)[deviations @ onward >= 0]) * (1 + 1e-4) + 1e-9
    return RegenerationSet(Partial(_is_typical, mean, scale, onward, radius), states[0])


def settled_or_failed(
    model: EventModel, task: Task, visits: Visits, session: Session
) -> Plan | None:
    """A time to failure, if some plain runs fail at once and the others settle for a long stay."""
    phases = visits.seen.phase
    lasting = phases[-1] == Phase.SEEKING
    is_over = np.array_equal(lasting, phases[len(phases) // 2] == Phase.SEEKING)
    if not (is_over and lasting.any()) or session.options.gradient is not None:
        return None
    start = visits.seen.state[-1, lasting.argmax()]
    if (runs := burnt_in(model, visits, session, start, task.avoid)) is None:
        return None
    signed = questions.may_be_negative(task.earn)
    early = Expectation(
        "reward", task, signed=signed, if_stuck="infinite", rewarded="earn", rare=False, plain=True
    )
    steady = steady_until_failure(task, runs, session)
    return from_the_start(steady, model, [_typical_states(runs)], early)
