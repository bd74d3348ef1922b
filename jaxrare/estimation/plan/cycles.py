"""Long-run averages and times to a rare failure, by regenerative cycles.

A cycle runs from a much-visited state back to it. Any recurrent state gives the right answer; a
pilot run chooses one that keeps the cycles short.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrare.estimation.quantities import Quantity
from jaxrare.estimation.settings import LONG_RUN
from jaxrare.models import questions
from jaxrare.models.chain import Model
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term


class Pilot(NamedTuple):
    states: np.ndarray  # (n, D) distinct states, the most visited first
    counts: np.ndarray  # (n,)
    finished: float  # the share of paths that ended
    cycle: float = math.nan  # on an event model, the steps between visits to the first state
    seen: Any = None  # and its snapshots, `LONG_RUN.pilot_stride` steps apart
    matters: np.ndarray | None = None  # and the mask of the variables that tell states apart

    @property
    def recurs(self) -> bool:
        return not self.finished and self.counts[0] >= LONG_RUN.least_visits


def average(
    model: Model,
    query: LongRun,
    state: np.ndarray,
    mostly_inside: bool,
    first: int,
    label: str = "",
    ends: Any = None,
    aimed: bool = False,
) -> tuple[list[Quantity], list[Term]]:
    """The average in the class of `state`; its quantities are numbered from `first`.

    The share of time in a set is taken from whichever of the set and its complement is rarer. If
    `aimed`, that set is a target too, for guides that need one.
    """
    length = Task(
        avoid=questions.only(model, state) if ends is None else ends,
        earn=questions.constant(model, 1.0),
    )
    inside = questions.rewarded_set(model, query.reward)
    part = Quantity(f"cycle length{label}", length, state, if_stuck="unknown")
    terms = [Term(1.0, {first: 1, first + 1: -1})]
    if inside is None:
        earn = questions.earning(model, query.reward)
        signed = questions.may_be_negative(earn)
        reward = replace(part, task=replace(length, earn=earn), signed=signed, rewarded="earn")
    else:
        if mostly_inside:
            inside = questions.complement(inside)
            terms = [Term(1.0, {}), Term(-1.0, terms[0].powers)]
        task = replace(length, earn=questions.indicator(inside))
        if aimed:
            task = replace(task, target=inside, earns_after_hit=True)
        reward = replace(part, task=task)
    return [replace(reward, name=f"cycle reward{label}"), part], terms


def times(terms: list[Term], quantity: int) -> list[Term]:
    return [t if t.divides else t._replace(powers={**t.powers, quantity: 1}) for t in terms]
