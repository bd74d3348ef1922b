"""Planning on an event model, of which only what paths and searches meet is known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from jax import Array

from jaxrare.analysis.search.search import variables_of
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.long_runs import long_run
from jaxrare.estimation.plan.plain_runs import burnt_in, visits_of
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.plan.regeneration import Visits, until_failure
from jaxrare.estimation.plan.windows import steady_until_failure, with_plain_lengths
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models.event import EventModel, state_reward
from jaxrare.models.functions import drift
from jaxrare.models.queries import LongRun, Rewards, ValueQuery
from jaxrare.models.task import Task


@dataclass(eq=False)
class EventPlanner(Planner):
    model: EventModel
    may_search: bool = True
    seen: dict[bool, Visits] = field(default_factory=dict)
    """The plain paths so far, by whether they could end, which the baseline's plan shares."""

    def baseline(self, query: ValueQuery) -> Plan:
        return replace(self, may_search=False).plan(query)

    def visits(self, task: Task) -> Visits:
        if (ends := task.avoid is not None or task.until_absorbed) not in self.seen:
            matters = variables_of(self.model.dynamics, task, len(self.model.variables))
            self.seen[ends] = visits_of(self.model, task, matters, self.session)
        return self.seen[ends]

    def from_home(self, cycles: Plan, whole: Expectation, visits: Visits) -> Plan:
        if self.may_search:
            return cycles
        return with_plain_lengths(cycles, self.model, whole.task, visits, self.session)

    def without_a_home(self, whole: Expectation, visits: Visits, bounds: Any) -> Plan | None:
        """Only if no plain run fails, so that the start is forgotten long before a failure."""
        failed = whole.task.avoid
        if (runs := burnt_in(self.model, visits, self.session, failed=failed)) is None:
            return None
        if not self.may_search:
            return steady_until_failure(whole, runs, bounds, self.session)
        task = Task(failed, fading=1 / runs.time())
        soon = Expectation("failure soon", task, runs.states[0], matters=visits.matters)
        home = runs.regeneration_set(search_for(self.model, soon, self.session).abstractions[0])
        return until_failure(self.model, whole, home, bounds)

    def long_run(self, query: LongRun) -> Plan:
        return long_run(self.model, query, self.session, self.may_search)

    def with_drift(
        self, rewards: Rewards, shadow: Callable[[Array], Array], less: float
    ) -> Rewards:
        def state(x: Array, params: Any) -> Array:
            change = drift(shadow, x, self.model.dynamics.with_params(params).moves(x))[0]
            return state_reward(rewards, x, params) + change - less

        return Rewards(state, rewards.move)
