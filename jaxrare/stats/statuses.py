"""The one list of statuses, and the fields that results of every kind share."""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import partial
from operator import attrgetter
from typing import Any, Protocol, runtime_checkable

import jax

from jaxrare.stats.intervals import half_width


class Status(IntEnum):
    """How a run ended. Kernels return the integer, and results hold its `label`."""

    OK = 0
    SINGULAR = 1
    DIVERGED = 2
    BUDGET = 3
    NO_HITS = 4
    UNRELIABLE = 5
    NON_FINITE = 6
    RESET_NEVER_VISITED = 7
    LONG_CYCLES = 8

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def remedy(self) -> str:
        """What it means, and what to try."""
        return _REMEDIES[self]


_REMEDIES = {
    Status.OK: "",
    Status.SINGULAR: "the features are linearly dependent on the states visited; drop the "
    "redundant or constant ones, simulate more steps, or set a ridge",
    Status.DIVERGED: "the iterates or their sums overflowed; use smaller gains, or scale the "
    "features down",
    Status.BUDGET: "stopped short of what was asked; the interval holds",
    Status.NO_HITS: "the event was never seen; the interval's bounds hold",
    Status.UNRELIABLE: "do not trust the interval",
    Status.NON_FINITE: "a reward or gradient was not finite: look for a rate that turns negative "
    "or a derivative that is infinite, and try a smaller step size or a projection",
    Status.RESET_NEVER_VISITED: "paths do not visit the reset state: leave `reset` out to use the "
    "state most visited at the starting parameters, and set `forgetting` below 1 if they move far "
    "from there",
    Status.LONG_CYCLES: "raise `steps`, or choose a reset state that is visited more often",
}


@runtime_checkable
class Answer(Protocol):
    """What every driver returns has these. An interval that is not known is infinite."""

    estimate: Any
    ci_low: Any
    ci_high: Any
    status: Any
    warnings: Sequence[str]


def shown_as(name: str) -> Any:
    """For a result that holds one of an `Answer`'s fields under another, dotted `name`."""
    return property(attrgetter(name))


def normal_answer(name: str) -> tuple[Any, Any, Any]:
    """The field `name`, and the ends of its 95% interval, from any `standard_error`."""

    def end(side: int, result: Any) -> Any:
        error = getattr(result, "standard_error", None)
        reach = math.inf if error is None else half_width(error, math.inf, 0.95)
        return jax.tree.map(lambda leaf: leaf + side * reach, getattr(result, name))

    return shown_as(name), property(partial(end, -1)), property(partial(end, 1))
