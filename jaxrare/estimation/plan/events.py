"""Planning on an event model, of which only what paths and searches meet is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from jaxrare.analysis.search.search import variables_of
from jaxrare.errors import TooLargeError
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.fresh_starts import (
    average_by_cycles,
    fresh_state,
    until_failure_by_cycles,
)
from jaxrare.estimation.plan.long_runs import long_run
from jaxrare.estimation.plan.plain_runs import burnt_in, visits_of
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.plan.regeneration import RegenerationSet, Visits
from jaxrare.estimation.plan.settings import LONG_RUN
from jaxrare.estimation.plan.windows import (
    plain_average,
    settled_or_failed,
    steady_average,
    steady_until_failure,
)
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.event import EventModel, state_reward
from jaxrare.models.functions import drift
from jaxrare.models.queries import LongRun, Rewards, TotalReward, ValueQuery
from jaxrare.models.task import Task


def _noted(plan: Plan, has_cycles: bool) -> Plan:
    parts = [replace(each, has_cycles=has_cycles) for each in plan.expectations]
    return replace(plan, expectations=parts)


@dataclass(eq=False)
class EventPlanner(Planner):
    model: EventModel
    _visits: Visits | None = None

    def visits(self, task: Task) -> Visits:
        """A planner serves one question, so both of its plans look at the same plain paths."""
        if self._visits is None:
            matters = variables_of(self.model.dynamics, task, len(self.model.variables))
            self._visits = visits_of(self.model, task, matters, self.session)
        return self._visits

    def baseline(self, query: ValueQuery) -> Plan | None:
        """A plan that needs no search, if there is one."""
        model, session = self.model, self.session
        if isinstance(query, LongRun):
            visits = self._endless_visits(query)
            runs = None if visits.finished else burnt_in(model, visits, session)
            is_short = visits.recurs and visits.cycle < LONG_RUN.short_cycle
            if runs and (home := fresh_state(model, visits)):
                return average_by_cycles(query, home, runs, session)
            return runs and _noted(steady_average(query, runs, session), is_short)
        if not isinstance(query, TotalReward) or query.within is not None or query.until is None:
            return self.plan(query)
        task = questions.task_of(model, query)
        visits = self.visits(task)
        if visits.finished <= 0.9 and (home := fresh_state(model, visits)):
            runs = None if visits.finished else burnt_in(model, visits, session, failed=task.avoid)
            return until_failure_by_cycles(model, task, home, runs, session)
        if not visits.finished:
            runs = burnt_in(model, visits, session, failed=task.avoid)
            is_short = visits.recurs and self.has_short_cycles(visits)
            return runs and _noted(steady_until_failure(task, runs, session), is_short)
        if model.delays:
            return self.plan(query)
        if settling := settled_or_failed(model, task, visits, session):
            return settling
        return self.plan(query) if visits.finished > 0.9 else None

    def has_short_cycles(self, visits: Visits) -> bool:
        """Guided paths stray on long ones, so they must be far shorter than for a long run."""
        return 10 * visits.cycle < LONG_RUN.short_cycle or not self.session.precedent.has_baseline

    def larger_set(self, failed: Any, visits: Visits) -> RegenerationSet | None:
        """Only if no plain run fails, so that the start is forgotten long before a failure."""
        if (runs := burnt_in(self.model, visits, self.session, failed=failed)) is None:
            return None
        task = Task(failed, fading=1 / runs.time())
        soon = Expectation("failure soon", task, runs.states[0], matters=visits.matters)
        return runs.regeneration_set(search_for(self.model, soon, self.session).abstractions[0])

    def _endless_visits(self, query: LongRun) -> Visits:
        if self._visits is None or self.session.options.features is not None:
            earning = Task(earn=questions.earning(self.model, query.reward))
            matters = variables_of(self.model.dynamics, earning, len(self.model.variables))
            self._visits = visits_of(self.model, Task(), matters, self.session)
        return self._visits

    def long_run(self, query: LongRun) -> Plan:
        model, session, visits = self.model, self.session, self._endless_visits(query)
        if not model.delays:
            return long_run(model, query, session, visits)
        if visits.finished or (runs := burnt_in(model, visits, session)) is None:
            raise TooLargeError(
                "plain paths of this model with delays come to a halt or keep drifting, so they "
                "show no long-run average; ask about a bounded time"
            )
        return plain_average(query, runs, session)

    def until_failure(self, whole: Expectation, bounds: tuple[float, float]) -> Plan:
        """With delays, a return to a state need be no fresh start. `baseline` looks for one."""
        return Plan.of(whole, bounds) if self.model.delays else super().until_failure(whole, bounds)

    def with_drift(
        self, rewards: Rewards, shadow: Callable[[Array], Array], less: float
    ) -> Rewards:
        def state(x: Array, params: Any) -> Array:
            change = drift(shadow, x, self.model.dynamics.with_params(params).moves(x))[0]
            return state_reward(rewards, x, params) + change - less

        return Rewards(state, rewards.move)
