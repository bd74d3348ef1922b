"""Choosing the expectations from which a query's answer follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jaxrare.estimation.plan.cycles import Pilot
from jaxrare.estimation.plan.shadow import shadow_plan
from jaxrare.estimation.quantities import PROBABILITY, Plan, Quantity
from jaxrare.estimation.session import Session
from jaxrare.estimation.settings import LONG_RUN
from jaxrare.models import questions
from jaxrare.models.queries import (
    InstantReward,
    LongRun,
    Reach,
    Rewards,
    Stay,
    TotalReward,
    ValueQuery,
)
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term


@dataclass(eq=False)
class Planner(ABC):
    """Subclasses add what depends on whether the states are listed."""

    model: Any
    session: Session

    @abstractmethod
    def pilot(self, task: Task) -> Pilot: ...

    @abstractmethod
    def long_run(self, query: LongRun) -> Plan: ...

    @abstractmethod
    def with_drift(
        self, rewards: Rewards, shadow: Callable[[Array], Array], less: float
    ) -> Rewards:
        """The rewards plus the drift of `shadow`, and `less` a constant."""

    def reaching(self, target: Quantity) -> Plan:
        return Plan.of(target, PROBABILITY)

    def for_ever(self, leaving: Task) -> Plan:
        """The chance of never `leaving`."""
        terms = [Term(1.0, {}), Term(-1.0, {0: 1})]
        return Plan([Quantity("leaving", leaving, ceiling=1, rare=False)], terms, PROBABILITY)

    def endless_reward(self, task: Task) -> float | None:
        """The answer of a total reward, if it is proved to be infinite."""
        return None

    def may_miss(self, target: Any) -> bool:
        """Whether it is proved that some paths never reach the `target`."""
        return False

    def failed(self, task: Task) -> Any:
        """The set in which a total reward ends, if it is known."""
        return task.avoid

    def plan(self, query: ValueQuery) -> Plan:
        model, session = self.model, self.session
        if isinstance(query, LongRun):
            plain = session.options.features is None
            return self.long_run(query) if plain else shadow_plan(self, query)
        if isinstance(query, Stay) and query.within is None:
            leaving = questions.task_of(model, Reach(query.inside, after=query.after))
            return self.for_ever(replace(leaving, target=questions.complement(leaving.target)))
        task = questions.task_of(model, query)
        if isinstance(query, Reach | Stay):
            return self.reaching(Quantity("target", task, ceiling=1))

        if isinstance(query, InstantReward):
            inside = questions.rewarded_set(model, query.reward)
            if inside is not None and task.horizon and session.options.gradient is None:
                task = Task(inside, horizon=task.horizon, after=task.horizon)
                return Plan.of(Quantity("target", task, ceiling=1), PROBABILITY)
        signed = questions.may_be_negative(task.earn or task.final)
        bounds = (-math.inf if signed else 0.0, math.inf)
        quantity = Quantity(
            "reward", task, signed=signed, rewarded="earn" if task.earn else "final"
        )
        if isinstance(query, TotalReward) and query.within is None:
            if (endless := self.endless_reward(task)) is not None:
                return Plan.known(endless)
            if query.until is not None:
                quantity = replace(quantity, if_stuck="infinite")
            options = session.options
            if options.method in ("simulate", "splitting") and not session.has_fixed_proposal:
                return self.until_failure(quantity, bounds)
        return Plan.of(quantity, bounds)

    def until_failure(self, whole: Quantity, bounds: tuple[float, float]) -> Plan:
        """A total reward as (a cycle's reward) / (a cycle's chance of ending it), if long."""
        model, task, failed = self.model, whole.task, self.failed(whole.task)
        if failed is None:
            return Plan.of(whole, bounds)
        seen = self.pilot(task)
        if seen.finished > 0.9 or not len(seen.counts) or seen.counts[0] < LONG_RUN.least_visits:
            return Plan.of(whole, bounds)
        state, matters = seen.states[0], seen.matters
        home = questions.only(model, state, matters)
        cycle = replace(task, avoid=questions.union(failed, home), avoid_start=False)
        quantities = [
            replace(whole, name="cycle reward", task=cycle, start=state),
            Quantity(
                "failure in a cycle", Task(failed, home), state, ceiling=1, if_stuck=whole.if_stuck
            ),
        ]
        quantities = [replace(quantity, matters=matters) for quantity in quantities]
        if np.all(model.event_model.starts[0] == state):
            return Plan(quantities, [Term(1.0, {0: 1, 1: -1})], bounds)
        quantities += [
            replace(whole, name="reward before cycles", task=replace(cycle, avoid_start=True)),
            Quantity(
                "reaching the cycles", Task(home, failed, avoid_start=True), ceiling=1, rare=False
            ),
        ]
        return Plan(quantities, [Term(1.0, {0: 1, 1: -1, 3: 1}), Term(1.0, {2: 1})], bounds)
