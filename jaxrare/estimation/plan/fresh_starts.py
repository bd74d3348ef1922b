"""Regenerative cycles on a model with delays, from a state in which no clock runs."""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.plain_runs import BurntIn, average_over_cycles
from jaxrare.estimation.plan.regeneration import (
    RegenerationSet,
    Visits,
    from_the_start,
    until_failure,
)
from jaxrare.estimation.plan.settings import LONG_RUN
from jaxrare.estimation.plan.windows import earned, far_doubts
from jaxrare.estimation.session import Session
from jaxrare.methods.problem import Expectation
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task

_TRIED = 8


def fresh_state(model: EventModel, visits: Visits) -> RegenerationSet | None:
    """The state with no running clock that plain paths visit most, if they visit it often.

    There is none if a clock resumes, since its age then carries over from one visit to the next.
    """
    if not model.delays or not visits.recurs or any(law.resume for law in model.delays.laws):
        return None
    is_timed = np.array(model.delays.clocks) >= 0
    dynamics = jax.device_put(model.dynamics)
    for state, count in zip(visits.states[:_TRIED], visits.counts, strict=False):
        if not visits.cycle * visits.counts[0] < LONG_RUN.short_cycle * count:
            continue
        if not np.asarray(dynamics.moves(jnp.asarray(state)).rates)[is_timed].any():
            return RegenerationSet.at(model, state, None, visits.cycle * visits.counts[0] / count)
    return None


def average_by_cycles(
    query: LongRun, home: RegenerationSet, runs: BurntIn, session: Session
) -> Plan:
    average = average_over_cycles(runs.model, query, runs.states, None)
    reward, length = map(home.over_a_cycle, average.expectations)
    vetting = partial(far_doubts, runs, Task(earn=reward.task.earn), session)
    plan = Plan([reward, replace(length, plain=True)], average.terms, average.bounds, [], vetting)
    return from_the_start(plan, runs.model, [home])


def until_failure_by_cycles(
    model: EventModel, task: Task, home: RegenerationSet, runs: BurntIn | None, session: Session
) -> Plan:
    """A cycle's reward is left to plain paths if it is the same everywhere, as time is.

    Settled `runs` must then show that no cycle is very long. Without them, the ensemble looks.
    """
    whole = Expectation("reward", task, signed=True, if_stuck="infinite", rewarded="earn")
    if runs is None:
        return until_failure(model, whole, home, (-math.inf, math.inf))
    rates = earned(model, task, runs.states[::16])
    is_even = bool(np.ptp(rates) == 0 and rates[0] > 0)
    whole = replace(whole, signed=not is_even, plain=is_even)
    plan = until_failure(model, whole, home, (0.0 if is_even else -math.inf, math.inf))
    rate = float(rates[0]) if is_even else math.nan
    return replace(plan, vetting=partial(far_doubts, runs, task, session, rate))
