"""Choosing the expectations from which a query's answer follows."""

import math
from dataclasses import replace

import numpy as np

from jaxrare.errors import InputError
from jaxrare.estimation.plan import cycles
from jaxrare.estimation.plan.long_runs import long_run
from jaxrare.estimation.plan.shadow import shadow_plan
from jaxrare.estimation.quantities import Plan, Quantity
from jaxrare.estimation.session import Session
from jaxrare.models import graph, questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.queries import (
    InstantReward,
    LongRun,
    Reach,
    Stay,
    TotalReward,
    ValueQuery,
)
from jaxrare.models.task import Lookup, Task
from jaxrare.stats.intervals import Term

_PROBABILITY = (0.0, 1.0)


def _for_ever(model: Model, query: Stay) -> Plan:
    leaving = questions.task_of(model, Reach(query.inside, after=query.after))
    leaving = replace(leaving, target=questions.complement(leaving.target))
    if isinstance(model, Chain):
        outside = leaving.target.values
        safe = ~graph.can_reach(model.matrix, outside)
        task = replace(leaving, target=Lookup(outside | safe), payoff=Lookup(1.0 * safe))
        return Plan.of(Quantity("staying", task, ceiling=1), _PROBABILITY)
    terms = [Term(1.0, {}), Term(-1.0, {0: 1})]
    return Plan([Quantity("leaving", leaving, ceiling=1, rare=False)], terms, _PROBABILITY)


def _endless_reward(chain: Chain, task: Task) -> float | None:
    """The infinite answer of a total reward whose paths may never end, if it is infinite."""
    problem = questions.absorbing_of(chain, task)
    ends = np.append(problem.stops[:-1], False)
    endless = problem.reached & ~graph.can_reach(problem.jumps, ends, ~problem.stops)
    if not task.until_absorbed:
        return math.inf if endless[: chain.size].any() else None
    gains = problem.gain[endless & (graph.closed_classes(problem.jumps) >= 0)]
    if gains.min(initial=0) < 0 < gains.max(initial=0):
        raise InputError("the total reward is undefined: gains and losses both go on for ever")
    return math.copysign(math.inf, gains.sum()) if gains.any() else None


def plan_for(model: Model, query: ValueQuery, session: Session) -> Plan:
    if isinstance(query, LongRun):
        plan = long_run if session.options.features is None else shadow_plan
        return plan(model, query, session)
    if isinstance(query, Stay) and query.within is None:
        return _for_ever(model, query)
    task = questions.task_of(model, query)
    if isinstance(query, Reach | Stay):
        return Plan.of(Quantity("target", task, ceiling=1), _PROBABILITY)

    if isinstance(query, InstantReward):
        inside = questions.rewarded_set(model, query.reward)
        if inside is not None and task.horizon and session.options.gradient is None:
            task = Task(inside, horizon=task.horizon, after=task.horizon)
            return Plan.of(Quantity("target", task, ceiling=1), _PROBABILITY)
    reward = task.earn or task.final
    signed = not isinstance(reward, Lookup) or bool(np.any(reward.values < 0))
    bounds = (-math.inf if signed else 0.0, math.inf)
    quantity = Quantity("reward", task, signed=signed, rewarded="earn" if task.earn else "final")
    if isinstance(query, TotalReward) and query.within is None:
        endless = _endless_reward(model, task) if isinstance(model, Chain) else None
        if endless is not None:
            return Plan.known(endless)
        if query.until is not None:
            quantity = replace(quantity, if_stuck="infinite")
        options = session.options
        if options.method in ("simulate", "splitting") and not session.has_fixed_proposal:
            return cycles.until_failure(model, quantity, bounds, session)
    return Plan.of(quantity, bounds)
