"""Choosing the expectations from which a query's answer follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.plan.regeneration import RegenerationSet, Visits, until_failure
from jaxrare.estimation.plan.shadow import shadow_plan
from jaxrare.estimation.session import Session
from jaxrare.methods.problem import Expectation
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
    """Subclasses add what depends on whether the states are enumerated."""

    model: Any
    session: Session

    @abstractmethod
    def visits(self, task: Task) -> Visits:
        """Run some plain paths of the task, and count the states to which they return."""

    @abstractmethod
    def long_run(self, query: LongRun) -> Plan: ...

    @abstractmethod
    def with_drift(
        self, rewards: Rewards, shadow: Callable[[Array], Array], less: float
    ) -> Rewards:
        """The rewards plus the drift of `shadow`, and `less` a constant."""

    def has_short_cycles(self, visits: Visits) -> bool:
        """Whether paths soon come back to the state that they visit most."""
        return True

    def larger_set(self, failed: Any, visits: Visits) -> RegenerationSet | None:
        """A regeneration set for paths until they have `failed`, if no single state recurs."""
        return None

    def for_ever(self, leaving: Task) -> Plan:
        """The chance of never `leaving`."""
        terms = [Term(1.0, {}), Term(-1.0, {0: 1})]
        return Plan([Expectation("leaving", leaving, is_probability=True)], terms, PROBABILITY)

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
        """The query's answer as a formula in expectations over paths."""
        model, session = self.model, self.session
        if isinstance(query, LongRun):
            plain = session.options.features is None
            return self.long_run(query) if plain else shadow_plan(self, query)
        if isinstance(query, Stay) and query.within is None:
            leaving = questions.task_of(model, Reach(query.inside, after=query.after))
            return self.for_ever(replace(leaving, target=questions.complement(leaving.target)))
        task = questions.task_of(model, query)
        if isinstance(query, Reach | Stay):
            return Plan.of(Expectation("target", task, is_probability=True), PROBABILITY)

        if isinstance(query, InstantReward):
            inside = questions.rewarded_set(model, query.reward)
            if inside is not None and task.horizon and session.options.gradient is None:
                task = Task(inside, horizon=task.horizon, after=task.horizon)
                return Plan.of(Expectation("target", task, is_probability=True), PROBABILITY)
        signed = questions.may_be_negative(task.earn or task.final)
        bounds = (-math.inf if signed else 0.0, math.inf)
        expectation = Expectation(
            "reward", task, signed=signed, rewarded="earn" if task.earn else "final"
        )
        if isinstance(query, TotalReward) and query.within is None:
            if (endless := self.endless_reward(task)) is not None:
                return Plan.known(endless)
            if query.until is not None:
                expectation = replace(expectation, if_stuck="infinite")
            if session.options.method not in ("naive", "ce") and session.fixed_proposal is None:
                return self.until_failure(expectation, bounds)
        return Plan.of(expectation, bounds)

    def until_failure(self, whole: Expectation, bounds: tuple[float, float]) -> Plan:
        """A total reward until failure: from regenerative cycles, if paths are long."""
        failed, home = self.failed(whole.task), None
        if failed is not None and (visits := self.visits(whole.task)).finished <= 0.9:
            # Cycles from a state give the exact mean, but a set is better if they are long.
            if not visits.finished and not (visits.recurs and self.has_short_cycles(visits)):
                home = self.larger_set(failed, visits)
            if home is None and visits.recurs:
                home = RegenerationSet.at(self.model, visits.states[0], visits.matters)
        if home is None:
            return Plan.of(whole, bounds)
        whole = replace(whole, task=replace(whole.task, avoid=failed))
        return until_failure(self.model, whole, home, bounds)
