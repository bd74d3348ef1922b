"""A fault tree whose basic events are independent, each with its own law of being down."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxrare.digests import digest
from jaxrare.errors import InputError, unknown_name
from jaxrare.models.event import EventModel, Structure
from jaxrare.models.trees.deviates import DEVIATES
from jaxrare.models.trees.formulas import Formula, check_arguments, evaluated, steps_of
from jaxrare.models.trees.logic import Gate, any_of, below

FAILED = "failed"
"""The label of the top event."""


@dataclass(frozen=True, eq=False, repr=False)
class FaultTree:
    """What `load` makes of an Open-PSA file, or of a Galileo tree with many `prob` events.

    It is no Markov chain: it gives the chance that a gate is down at a time, and not how paths go.
    """

    labels: Mapping[str, Gate]
    """Every gate and event by its name, and the top event as "failed"."""
    events: Mapping[str, Formula]
    """The probability that each basic event is down at the mission time."""
    params: Mapping[str, float]
    _: KW_ONLY
    descriptions: Mapping[str, str] = field(default_factory=dict)
    parse_property: Any = None
    usual_time: float | None = None
    """The mission time if no question is put. Only a format with no paths has one."""
    is_dynamic: bool = False
    """Whether the gates only stand in for some that depend on order, and fail more often."""
    until: Callable[[float], EventModel] | None = None
    """For a dynamic tree: a Markov model whose gates have the right law at the given time."""
    warnings: tuple[str, ...] = ()
    diagrams: dict[Any, Any] = field(default_factory=dict)
    """The latest ones that were compiled. Copies with other parameters share them."""

    continuous, structure = True, Structure(FAILED)

    def __repr__(self) -> str:
        return f"<a fault tree of {len(self.events):,} basic events>"

    @property
    def source(self) -> "FaultTree":
        return self

    def with_warnings(self, texts: Sequence[str]) -> "FaultTree":
        added = tuple(text for text in texts if text not in self.warnings)
        return replace(self, warnings=self.warnings + added) if added else self

    def with_params(self, params: Mapping[str, Any] | None = None, **changes: Any) -> "FaultTree":
        """The same tree with other values for some parameters."""
        changes = {**(params or {}), **changes}
        for name, value in changes.items():
            if name not in self.params:
                raise unknown_name("parameter", name, self.params)
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"the parameter {name} must be a finite number; got {value!r}")
        params = {**self.params, **{name: np.float64(value) for name, value in changes.items()}}
        check_arguments(list(self.events.values()), params)
        return replace(self, params=params)

    def gate_of(self, states: Any) -> Gate:
        """The gate that a query names: by a label, a condition on labels, or a list of those."""
        if isinstance(states, Gate):
            return states
        if isinstance(states, list | tuple | set | frozenset):
            return any_of([self.gate_of(each) for each in states])
        if not isinstance(states, str):
            raise InputError(
                f"a question about a fault tree must name its gates or events; got {states!r}"
            )
        return self.labels.get(states) or self.parse_property.condition(states)

    def chances(self, names: Sequence[str], times: np.ndarray) -> np.ndarray:
        """The (events, times) probabilities of being down."""
        formulas = [self.events[name] for name in names]
        time = times if len(times) > 1 else times[0]
        values = evaluated(steps_of(formulas, self.params), time, self.params)
        found = np.empty((len(names), len(times)))
        for row, formula in enumerate(formulas):
            found[row] = values[formula]
        for row, column in np.argwhere(~((found >= 0) & (found <= 1 + 1e-14)))[:1]:
            when = f" at time {times[column]:g}" * formulas[row].reads_time
            raise formulas[row].error(
                f"the probability of {names[row]} must be from 0 to 1, "
                f"but is {found[row, column]:g}{when}"
            )
        return np.minimum(found, 1)

    @property
    def has_deviates(self) -> bool:
        return any(each.op in DEVIATES for each in below(self.events.values()))

    @property
    def fingerprint(self) -> str:
        """A hash of the gates, the events' formulas and the parameters."""
        roots: list[Any] = [*self.labels.values(), *self.events.values()]
        places = {node: place for place, node in enumerate(below(roots))}
        listed = [f"{n.op} {n.value} {[places[arg] for arg in n.args]}" for n in places]
        listed += [f"{name} {float(value)}" for name, value in self.params.items()]
        return digest("\n".join(listed), np.array([places[root] for root in roots]))
