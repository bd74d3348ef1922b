"""Long-run averages of an event model, whose states are never enumerated.

The search looks for what regenerative cycles would never come back from: other basins of
attraction, which are then weighed against the first, or a closed class.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.analysis.search.basins import Excursions
from jaxrare.analysis.search.expanding import members_of
from jaxrare.analysis.search.search import Search
from jaxrare.analysis.settings import SHARED
from jaxrare.caching import cached_property
from jaxrare.errors import InputError
from jaxrare.estimation.plan.basins import MOST_BASINS, over_basins
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.plain_runs import BurntIn, average_over_cycles, burnt_in
from jaxrare.estimation.plan.regeneration import (
    RegenerationSet,
    Visits,
    from_the_start,
)
from jaxrare.estimation.plan.settings import LONG_RUN
from jaxrare.estimation.session import Session
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term

_ADVICE = "ask about a bounded time, or use the method 'exact' if the model is small"
_CLOSED = "the model can come to the state {}, from which it never returns; " + _ADVICE
_BASINS = "the model has basins that could not be weighed against the first, around {}; " + _ADVICE


def long_run(model: EventModel, query: LongRun, session: Session, visits: Visits) -> Plan:
    """Cycles from a state if those are short, and otherwise from the steady state."""
    options = session.options
    planner, recurs = _Planner(model, query, session, visits), visits.recurs and not visits.finished
    is_short = visits.cycle < LONG_RUN.short_cycle
    # A shadow function is fitted on cycles from a state.
    needs_state = options.features is not None or session.precedent.regenerates_at_state
    if not (recurs and (is_short or needs_state)) and planner.runs:
        return planner.from_steady_state(planner.runs)
    if recurs:
        return planner.from_state()
    raise InputError(
        "the long-run average cannot be simulated: no state recurs often, and paths are "
        "still drifting or being absorbed; the model may be unstable or have several "
        "closed classes, which the method 'exact' handles if the model is small"
    )


def _earns(dynamics: Dynamics, earn: Any, x: Array) -> Array:
    return earn(x, dynamics.moves(x), dynamics.params) != 0


def _has_long_cycles(search: Search, home: RegenerationSet) -> bool:
    """Whether some of a cycle's mean length comes from a few very long ones."""
    whole = [each for each in search.abstractions if not each.is_partial]
    return any(Excursions.of(each, home.contains).is_uneven for each in whole)


@dataclass(eq=False)
class _Planner:
    model: EventModel
    query: LongRun
    session: Session
    visits: Visits

    @cached_property
    def runs(self) -> BurntIn | None:
        return burnt_in(self.model, self.visits, self.session)

    def _by_windows(self, span: float, bounds: tuple[float, float], doubts: list[str]) -> Plan:
        """With nothing rare: the average over a late window of each path, after a `span`."""
        span = span if self.model.continuous else float(np.ceil(span))
        self.session.warnings.append(
            f"no state recurs often, so the average is over the times {span:.4g} to "
            f"{3 * span:.4g}, by when plain paths were seen to have forgotten their start"
        )
        earn = questions.earning(self.model, self.query.reward)
        task = Task(earn=earn, after=span, horizon=3 * span)
        window = Expectation(
            "window", task, signed=bounds[0] < 0, rewarded="earn", rare=False, plain=True
        )
        return Plan([window], [Term(0.5 / span, {0: 1})], bounds, doubts)

    def _far_states(self, search: Search, home: RegenerationSet) -> tuple[list[Any], list[str]]:
        """A state in each other basin; or else any doubts about the long run."""
        name = self.model.state_name
        for abstraction in search.abstractions:
            if (state := abstraction.dead_end()) is not None:
                return [], [_CLOSED.format(name(state))]
            excursions, states = Excursions.of(abstraction, home.contains), []
            for basin in islice(excursions.basins(), MOST_BASINS):
                states.append(excursions.state_in(basin))
                if excursions.is_closed(basin):
                    return [], [_CLOSED.format(name(states[-1]))]
            if not states or abstraction.is_coarse:
                continue
            if len(states) < MOST_BASINS:
                return states, []
            return [], [_BASINS.format(" and ".join(map(name, states)))]
        if search.abstractions[0].is_partial and self.runs:
            state = self.runs.other_basin(search.seen.states, self.session)
            return [state] * (state is not None), []
        return [], []

    def _home_near(self, state: np.ndarray, search: Search) -> RegenerationSet | None:
        if (runs := burnt_in(self.model, self.visits, self.session, state)) is None:
            return None
        states = np.where(runs.matters, runs.states, state)
        distinct, counts = np.unique(states, axis=0, return_counts=True)
        if counts.max() * LONG_RUN.short_cycle > len(states):
            return RegenerationSet.at(self.model, distinct[counts.argmax()], runs.matters)
        return runs.regeneration_set(search.abstractions[0])

    def _basins(
        self, search: Search, home: RegenerationSet
    ) -> tuple[list[RegenerationSet], list[str]]:
        """A regeneration set for each basin, from `home` on; or else that alone, and any doubts."""
        homes, (states, doubts) = [home], self._far_states(search, home)
        for state in states:
            new = self._home_near(state, search)
            if new and not any(h.holds(new.state[None]) or new.holds(h.state[None]) for h in homes):
                homes.append(new)
            elif not (new and search.abstractions[0].is_partial):
                return [home], [_BASINS.format(self.model.state_name(state))]
        return homes, doubts

    def from_state(self) -> Plan:
        visits = self.visits
        home = RegenerationSet.at(self.model, visits.states[0], visits.matters, visits.cycle)
        average = average_over_cycles(self.model, self.query, visits.states, visits.counts)
        reward, length = map(home.over_a_cycle, average.expectations)
        reward = replace(reward, deep=True)
        search = search_for(self.model, reward, self.session)
        homes, doubts = self._basins(search, home)
        if homes[1:]:
            return over_basins(self.model, average, homes, self.session)
        length = replace(length, plain=bool(doubts) or not _has_long_cycles(search, home))
        parts = [replace(reward, plain=True) if doubts else reward, length]
        return from_the_start(
            Plan(parts, average.terms, average.bounds, doubts), self.model, [home]
        )

    def from_steady_state(self, runs: BurntIn) -> Plan:
        """A plain time average if nothing is rare. Otherwise, cycles from a set."""
        average, span = average_over_cycles(self.model, self.query, runs.states, None), runs.time()
        reward, length = average.expectations
        # The search needs paths that end, so it takes an endless one as discounted.
        task = Task(earn=reward.task.earn, fading=1 / span)
        ongoing = replace(reward, name="ongoing reward", task=task, start=runs.states[0])
        ongoing = replace(ongoing, deep=True, matters=runs.matters)
        search = search_for(self.model, ongoing, self.session)
        home = runs.regeneration_set(search.abstractions[0])
        homes, doubts = self._basins(search, home)
        if homes[1:]:
            return over_basins(self.model, average, homes, self.session)
        earns = members_of(Partial(_earns, self.model.dynamics, task.earn), runs.states[::4])
        rare = earns.mean() < SHARED.negligible or any(a.has_rare_part for a in search.abstractions)
        uneven = _has_long_cycles(search, home)
        if doubts or not (rare or uneven):
            return self._by_windows(span, average.bounds, doubts)
        parts = [replace(reward, plain=not rare), replace(length, plain=not uneven)]
        cycles = replace(average, expectations=list(map(home.over_a_cycle, parts)))
        return from_the_start(cycles, self.model, [home])
