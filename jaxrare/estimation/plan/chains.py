"""Planning on a chain, whose graph settles much before any path is drawn."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.settings import SHARED
from jaxrare.engine.table_walk import tabulate
from jaxrare.engine.visits import table_visits
from jaxrare.errors import InputError
from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.plan.regeneration import RegenerationSet, Visits, average_parts, times
from jaxrare.estimation.plan.settings import LONG_RUN
from jaxrare.methods.problem import Expectation
from jaxrare.models import graph, questions
from jaxrare.models.chain import Chain
from jaxrare.models.matrices import row_indices
from jaxrare.models.queries import LongRun, Rewards, ValueQuery
from jaxrare.models.task import Lookup, Task
from jaxrare.stats.intervals import Term

_MOST_CLASSES = 16


class ChainPlanner(Planner):
    model: Chain

    def plan(self, query: ValueQuery) -> Plan:
        options = self.session.options
        if options.features is not None and options.gradient is not None:
            raise InputError(
                "a chain's gradient cannot be taken with features; leave one of them out"
            )
        return super().plan(query)

    def visits(self, task: Task, start: np.ndarray | None = None) -> Visits:
        chain, session = self.model, self.session
        session.report("preparing", "looking for a state that recurs")
        counting = replace(task, earn=questions.constant(chain, 1.0))
        problem = questions.absorbing_of(chain, counting, start)
        if not problem.live[problem.root]:
            return Visits(np.zeros((0, 1), np.int32), np.zeros(0), 1.0)
        tables = tabulate(problem, None, max_steps=SHARED.long_path)
        seen = table_visits(
            tables, problem.root, session.key("pilot"), LONG_RUN.pilot_paths, SHARED.long_path
        )
        session.setup_steps += int(seen.steps.sum())
        counts = np.bincount(row_indices(problem.jumps), seen.counts)[: chain.size]
        order = np.argsort(-counts, kind="stable")
        return Visits(order[:, None].astype(np.int32), counts[order], float(seen.finished.mean()))

    def with_drift(
        self, rewards: Rewards, shadow: Callable[[Array], Array], less: float
    ) -> Rewards:
        chain = self.model
        values = np.array(jax.vmap(shadow)(jnp.arange(chain.size)[:, None]), np.float64)[:, 0]
        change = chain.matrix @ values - chain.exit_rates * values
        return Rewards(chain.reward_rate(rewards) + change - less)

    def for_ever(self, leaving: Task) -> Plan:
        outside = leaving.target.values
        safe = ~graph.can_reach(self.model.matrix, outside)
        task = replace(leaving, target=Lookup(outside | safe), payoff=Lookup(1.0 * safe))
        return Plan.of(Expectation("staying", task, is_probability=True), PROBABILITY)

    def endless_reward(self, task: Task) -> float | None:
        chain = self.model
        problem = questions.absorbing_of(chain, task)
        ends = np.append(problem.stops[:-1], False)
        endless = problem.reached & ~graph.can_reach(problem.jumps, ends, ~problem.stops)
        if not task.until_absorbed:
            return math.inf if endless[: chain.size].any() else None
        gains = problem.gain[endless & (graph.closed_classes(problem.jumps) >= 0)]
        if gains.min(initial=0) < 0 < gains.max(initial=0):
            raise InputError("the total reward is undefined: gains and losses both go on for ever")
        return math.copysign(math.inf, gains.sum()) if gains.any() else None

    def may_miss(self, target: Any) -> bool:
        problem = questions.absorbing_of(self.model, Task(target))
        return bool(np.any(problem.reached & ~problem.worthwhile))

    def failed(self, task: Task) -> Any:
        return Lookup(self.model.absorbing) if task.until_absorbed else task.avoid

    def long_run(self, query: LongRun) -> Plan:
        chain = self.model
        classes = graph.closed_classes(chain.matrix)
        classes = np.where(graph.reachable_from(chain.matrix, chain.start > 0), classes, -1)
        rate, recurrent = chain.reward_rate(query.reward), classes >= 0
        lowest, highest = (np.full(classes.max() + 1, end) for end in (np.inf, -np.inf))
        np.minimum.at(lowest, classes[recurrent], rate[recurrent])
        np.maximum.at(highest, classes[recurrent], rate[recurrent])
        bounds = (float(lowest.min()), float(highest.max()))
        varied = np.flatnonzero(lowest < highest)
        if len(varied) > _MOST_CLASSES:
            raise InputError(
                f"the chain has {len(varied):,} closed classes, and simulation copes with "
                f"{_MOST_CLASSES}; use the method 'exact'"
            )
        flat = recurrent & ~np.isin(classes, varied)
        expectations: list[Expectation] = []
        terms: list[Term] = []
        if flat.any():
            task = Task(Lookup(recurrent), payoff=Lookup(rate * flat))
            binary = bool(np.all(np.isin(rate[flat], (0, 1))))
            expectations.append(
                Expectation("final reward", task, None, binary, bounds[0] < 0, rewarded="payoff")
            )
            terms.append(Term(1.0, {0: 1}))
        for number, members in enumerate(classes == each for each in varied):
            start = (
                chain.start * members
                if np.any(chain.start * members)
                else 1.0 * (members.cumsum() * members == 1)
            )
            seen = self.visits(Task(), start / start.sum())
            time = seen.counts / np.maximum(chain.exit_rates[seen.states[:, 0]], 1e-300)
            mostly = time @ rate[seen.states[:, 0]] > time.sum() / 2
            label = f" {number + 1}" if len(varied) > 1 else ""
            parts, mean = average_parts(chain, query, mostly, label)
            first, home = len(expectations), RegenerationSet.at(chain, seen.states[0])
            reaching = Expectation(f"reaching class{label}", Task(Lookup(members)), None, True)
            expectations += [*map(home.over_a_cycle, parts), reaching]
            mean = [t._replace(powers={first + i: p for i, p in t.powers.items()}) for t in mean]
            terms += times(mean, first + 2)
        return Plan(expectations, terms, bounds)
