"""The regenerative method, for long-run averages and for mean times to a rare failure.

A cycle runs from a regeneration set back to it. Both answers are a ratio of two expectations over
one cycle: its reward over its length, or its reward over its chance of failure. The set is one
often-visited state if there is any. Otherwise it is larger, and cycles start from the steady state.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxrare.analysis.settings import SHARED
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.chain import Model
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term

RATIO = Term(1.0, {0: 1, 1: -1})


class Visits(NamedTuple):
    """What a pilot run of plain paths shows of the states to which they return."""

    states: np.ndarray  # (n, D) distinct states, the most visited first
    counts: np.ndarray  # (n,)
    finished: float  # the share of paths that ended
    cycle: float = math.inf  # on an event model, the steps between visits to the first state
    seen: Any = None  # and its snapshots, `LONG_RUN.pilot_stride` steps apart
    matters: np.ndarray | None = None  # and the mask of the variables that tell states apart

    @property
    def recurs(self) -> bool:
        """Whether the first state is visited too often for that to be chance."""
        return bool(len(self.counts) and self.counts[0] >= SHARED.visits)


class RegenerationSet(NamedTuple):
    contains: Any  # x -> bool
    state: np.ndarray
    """Its only state, or a typical one."""
    matters: np.ndarray | None = None
    """The mask of the variables that tell states apart, if some do not."""
    cycle: float = math.inf
    """The mean steps of a cycle, if they are known."""
    runs: Any = None
    """For a set of several states: the `PlainRuns` that give the starts of its cycles."""

    @classmethod
    def at(
        cls, model: Model, state: np.ndarray, matters: Any = None, cycle: float = math.inf
    ) -> "RegenerationSet":
        return cls(questions.only(model, state, matters), state, matters, cycle)

    def holds(self, states: np.ndarray) -> bool:
        """Whether all of the (n, D) states are in the set."""
        if self.runs is None:
            return bool(
                np.all(states == self.state, where=True if self.matters is None else self.matters)
            )
        from jaxrare.analysis.search.expanding import members_of

        return bool(members_of(self.contains, states).all())

    def over_a_cycle(self, wanted: Expectation, ends: Any = None) -> Expectation:
        """The expectation over a path from this set until it is back, or until it enters `ends`."""
        ends, avoid = ends or self.contains, wanted.task.avoid
        avoid = ends if avoid is None else questions.union(avoid, ends)
        return replace(
            wanted,
            task=replace(wanted.task, avoid=avoid, avoid_start=False),
            start=self.state,
            matters=self.matters,
            length=self.cycle,
            regeneration=self.runs and self,
        )


def average_parts(
    model: Model, query: LongRun, mostly_inside: bool, label: str = "", aimed: bool = False
) -> tuple[list[Expectation], list[Term]]:
    """The reward and the length of a path, and the long-run average in terms of them.

    The share of time in a set is taken from whichever of the set and its complement is rarer. If
    `aimed`, that set is a target too, for methods that need one.
    """
    length = Task(earn=questions.constant(model, 1.0))
    part = Expectation(f"cycle length{label}", length, if_stuck="unknown")
    inside, terms = questions.rewarded_set(model, query.reward), [RATIO]
    if inside is None:
        earn = questions.earning(model, query.reward)
        signed = questions.may_be_negative(earn)
        reward = replace(part, task=Task(earn=earn), signed=signed, rewarded="earn")
    else:
        if mostly_inside:
            inside, terms = questions.complement(inside), [Term(1.0, {}), Term(-1.0, RATIO.powers)]
        target = inside if aimed else None
        reward = replace(
            part, task=Task(target, earn=questions.indicator(inside), earns_after_hit=aimed)
        )
    return [replace(reward, name=f"cycle reward{label}"), part], terms


def times(terms: list[Term], place: int) -> list[Term]:
    """The terms, multiplied by the expectation at `place`."""
    return [t if t.divides else t._replace(powers={**t.powers, place: 1}) for t in terms]


def from_the_start(
    cycles: Plan, model: Model, homes: list[RegenerationSet], whole: Expectation | None = None
) -> Plan:
    """A plan over cycles, extended to paths from the model's own start, which may never begin one.

    `whole` is the total reward until failure, if that is the answer. Some is earned before cycles.
    """
    if any(home.holds(model.event_model.starts[0]) for home in homes):
        return cycles
    entered = reduce(questions.union, (home.contains for home in homes))
    parts, added = list(cycles.expectations), []
    entry = Expectation(
        "reaching the cycles", Task(entered), is_probability=True, if_stuck="unknown", rare=False
    )
    if whole is not None:
        failed = whole.task.avoid
        early = replace(whole.task, avoid=questions.union(failed, entered), avoid_start=True)
        added.append(Term(1.0, {len(parts): 1}))
        parts.append(replace(whole, name="reward before cycles", task=early))
        entry = replace(entry, task=Task(entered, failed, avoid_start=True), if_stuck="ends")
    terms = times(cycles.terms, len(parts)) + added
    return replace(cycles, expectations=[*parts, entry], terms=terms)


def until_failure(
    model: Model, whole: Expectation, home: RegenerationSet, bounds: tuple[float, float]
) -> Plan:
    """The `whole` reward until its task's avoided set is entered, from cycles."""
    failure = Expectation(
        "failure in a cycle", Task(whole.task.avoid), is_probability=True, if_stuck=whole.if_stuck
    )
    parts = [home.over_a_cycle(part) for part in (replace(whole, name="cycle reward"), failure)]
    return from_the_start(Plan(parts, [RATIO], bounds), model, [home], whole)
