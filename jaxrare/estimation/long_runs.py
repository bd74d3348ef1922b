"""Long-run averages of an event model, whose states are never listed.

Cycles run from a home back to it. A search of the model's moves looks for what they would never
come back from: a second basin, which is then weighed against the first, or a closed class.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxrare.engine import questions
from jaxrare.engine.task import Task
from jaxrare.errors import InputError
from jaxrare.estimation import cycles
from jaxrare.estimation.homes import Home, Settled
from jaxrare.estimation.plan import Plan, Quantity
from jaxrare.estimation.searched import search_for
from jaxrare.estimation.session import Session
from jaxrare.guides.search.basins import Excursions
from jaxrare.guides.search.findings import Findings
from jaxrare.models.event import EventModel
from jaxrare.models.influence import relevant_variables
from jaxrare.models.queries import LongRun
from jaxrare.stats.intervals import Term

_SHORT_CYCLE = 300
"""In steps. With longer cycles, a rare reward is sought from a set."""


@dataclass(eq=False)
class LongRunPlanner:
    model: EventModel
    query: LongRun
    session: Session

    @cached_property
    def _inside(self) -> Any:
        return questions.rewarded_set(self.model, self.query.reward)

    @property
    def _bounds(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self._inside is None else (0.0, 1.0)

    @cached_property
    def _matters(self) -> np.ndarray:
        earn, dynamics = questions.earning(self.model, self.query.reward), self.model.dynamics

        def read(x: Any) -> Any:
            return earn(x, dynamics.moves(x), dynamics.params)

        return relevant_variables(dynamics, read, len(self.model.variables))

    @cached_property
    def _pilot(self) -> cycles.Pilot:
        return cycles.pilot(self.model, Task(), self.session, matters=self._matters)

    @cached_property
    def _settled(self) -> Settled:
        return Settled(self.model, self.model.starts, self._matters, self.session)

    @cached_property
    def _is_mostly_inside(self) -> bool:
        if self._inside is None:
            return False
        pilot = self._pilot
        states, counts = pilot[:2] if pilot.recurs else (self._settled.states, None)
        return bool(np.average(np.ravel(jax.vmap(self._inside)(states)), weights=counts) > 0.5)

    def _single(self, state: np.ndarray) -> Home:
        return Home(questions.only(self.model, state, self._matters), state)

    def _cycles(self, home: Home, ends: Any, label: str = "") -> tuple[list[Quantity], list[Term]]:
        """The reward and the length of a cycle from `home` to `ends`, and the terms of their ratio."""
        parts, terms = cycles.average(
            self.model, self.query, home.state, self._is_mostly_inside, 0, label, ends
        )
        return [
            replace(part, home=home.run and home, matters=self._matters) for part in parts
        ], terms

    def _views(self, reward: Quantity) -> list[Findings]:
        return search_for(self.model, reward, self.session).views

    @cached_property
    def _ongoing(self) -> Quantity:
        """The reward of an endless path, discounted over the time that it takes to settle."""
        states, dynamics = self._settled.states, self.model.dynamics
        rates = jax.vmap(lambda x: dynamics.moves(x).rates.sum())(states[:: len(states) // 64])
        span = (self._settled.steps or 1) * float(np.mean(1 / np.maximum(rates, 1e-300)))
        reward = self._cycles(self._single(states[0]), None)[0][0]
        task = replace(reward.task, target=None, linger=False, avoid=None, fading=1 / span)
        return replace(reward, name="ongoing reward", task=task, deep=True)

    def _from_set(self) -> tuple[Home, list[Findings]] | None:
        if self._settled.steps is None:
            return None
        views = self._views(self._ongoing)
        return self._settled.home(views[0]), views

    def _by_windows(self, doubts: list[str]) -> Plan:
        """With nothing rare: the average over a late window of each path."""
        span = 1 / self._ongoing.task.fading
        span = span if self.model.continuous else float(np.ceil(span))
        self.session.warnings.append(
            f"no state recurs often, so the average is over the times {span:.4g} to {2 * span:.4g}, "
            "by when plain paths were seen to have settled"
        )
        task = Task(
            earn=questions.earning(self.model, self.query.reward), after=span, horizon=2 * span
        )
        window = Quantity(
            "window", task, signed=self._bounds[0] < 0, rewarded="earn", rare=False, plain=True
        )
        return Plan([window], [Term(1 / span, {0: 1})], self._bounds, doubts)

    def _second_home(self, state: np.ndarray, findings: Findings) -> Home | None:
        settled = self._settled.at(state)
        if settled.steps is None:
            return None
        states = np.where(self._matters, settled.states, state)
        distinct, counts = np.unique(states, axis=0, return_counts=True)
        if counts.max() * _SHORT_CYCLE > len(states):
            return self._single(distinct[counts.argmax()])
        return settled.home(findings)

    def _weighed(self, first: Home, second: Home) -> Plan:
        """Each home is visited in proportion to the chance that a cycle from the other ends there."""
        ends, quantities = questions.union(first.contains, second.contains), []
        for number, (home, other) in enumerate([(first, second), (second, first)], 1):
            parts, terms = self._cycles(home, ends, f" {number}")
            crossing = Task(other.contains, home.contains)
            quantities += [
                *parts,
                Quantity(
                    f"leaving basin {number}",
                    crossing,
                    home.state,
                    1,
                    matters=self._matters,
                    home=home.run and home,
                ),
            ]
        *whole, (sign, _, _) = terms
        weighed = [Term(sign, {0: 1, 5: 1}), Term(sign, {3: 1, 2: 1})]
        lengths = [Term(1.0, {1: 1, 5: 1}), Term(1.0, {4: 1, 2: 1})]
        divisor = [term._replace(divides=True) for term in lengths]
        return Plan(quantities, weighed + lengths * len(whole) + divisor, self._bounds)

    def _entered(self, plan: Plan, homes: list[Home]) -> Plan:
        """The plan, for paths from the model's own start, which might never come home."""
        starts = self.model.starts[0]
        if any(np.all(jax.vmap(home.contains)(starts)) for home in homes):
            return plan
        ends = (
            homes[0].contains if len(homes) == 1 else questions.union(*(h.contains for h in homes))
        )
        entry = Quantity(
            "reaching the cycles", Task(ends), ceiling=1, if_stuck="unknown", rare=False
        )
        terms = cycles.times(plan.terms, len(plan.quantities))
        return replace(plan, quantities=[*plan.quantities, entry], terms=terms)

    def _afar(self, reward: Quantity, views: list[Findings], home: Home) -> tuple[Any, str | None]:
        """A state in a second basin, and why the long run is in doubt even if that is weighed."""
        name, advice = self.model.state_name, "ask about a bounded time, or use the method 'exact'"
        closed = (
            "the model can come to the state {}, and never return from there, so its long run may differ from what paths see; "
            + advice
        )
        for view in views:
            if (state := view.dead_end()) is not None:
                return None, closed.format(name(state))
            excursions = Excursions.of(view, home.contains)
            cell = excursions.basin
            if cell is not None and excursions.is_closed(cell):
                return None, closed.format(name(excursions.state_in(cell)))
            if cell is not None and not view.rough:
                third = excursions.beyond(cell)
                if third is None:
                    return excursions.state_in(cell), None
                states = " and ".join(name(excursions.state_in(each)) for each in (cell, third))
                return (
                    None,
                    f"the model has several basins that paths seldom enter or leave, around the states {states}; {advice}",
                )
        if views[0].is_partial and self._settled.steps is not None:
            return self._settled.elsewhere(
                search_for(self.model, reward, self.session).seen.states
            ), None
        return None, None

    def plan(self) -> Plan:
        pilot, session = self._pilot, self.session
        resumes = session.has_course("cycle reward") or session.options.features is not None
        found = (
            None if pilot.recurs and (pilot.cycle < _SHORT_CYCLE or resumes) else self._from_set()
        )
        if found is None and not pilot.recurs:
            raise InputError(
                "the long-run average cannot be simulated: no state recurs often, and paths are "
                "still drifting or being absorbed; the model may be unstable or have several "
                "closed classes, which the method 'exact' handles if the model is small"
            )
        rare = found is not None and any(view.has_rare_part for view in found[1])
        home = found[0] if found and (rare or not pilot.recurs) else self._single(pilot.states[0])
        (reward, length), terms = self._cycles(home, home.contains)
        if found is None:
            searched = reward = replace(reward, deep=True)
            views, near = self._views(reward), home
        else:
            searched, (near, views), reward = self._ongoing, found, replace(reward, plain=not rare)
        state, doubt = self._afar(searched, views, near)
        if state is not None:
            second = self._second_home(state, views[0])
            if second and not (home.contains(second.state) or second.contains(home.state)):
                return self._entered(self._weighed(home, second), [home, second])
            if second is None or not views[0].is_partial:
                doubt = (
                    f"the model has a second basin, around the state {self.model.state_name(state)}, "
                    "which could not be weighed against the first; use the method 'exact' if it is small"
                )
        doubts = [doubt] if doubt else []
        uneven = not doubt and any(
            Excursions.of(view, near.contains).is_uneven for view in views if not view.rough
        )
        if not (rare or uneven or pilot.recurs):
            return self._by_windows(doubts)
        quantities = [
            replace(reward, plain=True) if doubt else reward,
            replace(length, plain=not uneven),
        ]
        return self._entered(Plan(quantities, terms, self._bounds, doubts), [home])


def long_run(model: Any, query: LongRun, session: Session) -> Plan:
    if isinstance(model, EventModel):
        return LongRunPlanner(model, query, session).plan()
    return cycles.long_run_of_chain(model, query, session)
