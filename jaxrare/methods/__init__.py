"""The ways to estimate an expectation by sampling, in the order in which they are considered.

A method is a module with two functions, and optionally a third:

- `why_not(problem, asked)` gives the reason why the method does not suit a `Problem`, or `None`.
  If the caller `asked` for the method, only a reason why it cannot work counts.
- `candidates(problem)` yields `Estimator`s. After each, it is sent the best pilot run so far of
  those that it has yielded. It may raise `Unsuited`.
- `is_asked(problem)` says whether an option other than `method` calls for it.

This module loads no numerical library, so that the command's help is quick.
"""

from importlib import import_module
from types import ModuleType
from typing import Literal, NamedTuple


class Method(NamedTuple):
    """What must be known of a method before its module is loaded."""

    name: str
    path: str
    """Its module, within this package."""
    models: Literal["chains", "event models", "all"]
    options: tuple[str, ...] | None
    """The options of `estimate` that it takes, besides the limits that all take. `None` if it is
    chosen by an option, and is no value of `method`."""
    is_automatic: bool = True
    """Whether it is considered without being asked for."""
    is_replaceable: bool = True
    """Whether, though asked for, it gives way to another method if its paths miss a route."""
    is_steady: bool = False
    """Whether it can estimate a steady-state average without regenerative cycles."""
    takes_delays: bool = False
    """Whether it serves a model whose delays are not exponential."""
    searches: bool = False
    """Whether it needs the search, and so cannot be the baseline."""
    rivals: tuple[str, ...] = ()
    """The first of these methods that suits is run before it. `candidates` gets that pilot run."""
    most_states: int | None = None
    """If it gains little from enumeration: the most states to enumerate when it is asked for."""

    @property
    def module(self) -> ModuleType:
        return import_module(f"{__name__}.{self.path}")


_LEARNING = ("proposal", "gradient")
_HINTS = (*_LEARNING, "distance", "features")

METHODS = {
    method.name: method
    for method in (
        Method("proposal", "proposal", "all", None, is_automatic=False, is_replaceable=False),
        Method(
            "guide",
            "guide",
            "event models",
            None,
            is_automatic=False,
            rivals=("aggregation", "ensemble"),
        ),
        Method("ce", "cross_entropy", "chains", ("proposal",), is_automatic=False),
        Method("reversal", "reversal", "event models", ("proposal",)),
        Method("table", "tables.method", "chains", _LEARNING),
        Method("diagram", "diagram.method", "event models", _LEARNING),
        Method(
            "naive",
            "plain",
            "all",
            ("gradient",),
            is_replaceable=False,
            takes_delays=True,
            most_states=20_000,
        ),
        Method("aggregation", "aggregation", "event models", _LEARNING, searches=True),
        Method(
            "ensemble", "ensemble.method", "event models", _HINTS, is_steady=True, takes_delays=True
        ),
        Method("network", "network.method", "event models", _HINTS, searches=True),
        Method(
            "splitting",
            "splitting",
            "all",
            ("gradient", "distance"),
            is_automatic=False,
            is_steady=True,
            takes_delays=True,
            most_states=20_000,
        ),
    )
}
