"""Questions that are made of others: what a property's text can ask beyond one query.

Each has a value in every state. One whose values are truths may stand for a set in a query.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from jaxrare.models.queries import SETS, Reach, RewardLike, Threshold

FILTERS = (
    *("min", "max", "avg", "sum", "first", "state", "range", "count", "forall", "exists"),
    *("argmin", "argmax", "print"),
)


@dataclass(frozen=True, eq=False)
class Derived:
    """`function(states, *values)`, of (n, D) state vectors and the (n,) values of the `parts`."""

    function: Callable[..., Any]
    parts: tuple[Any, ...]
    is_truth: bool
    opposite: Any = None
    """The probability that is one minus this, if there is one."""


@dataclass(frozen=True, eq=False)
class Filtered:
    """One of the `FILTERS`, of the values of `part` in the states where `among` holds."""

    function: str
    part: Any
    among: Any


class RewardBound(NamedTuple):
    reward: RewardLike
    """With none, steps are counted."""
    lower: float = 0.0
    upper: float = math.inf
    lower_open: bool = False
    upper_open: bool = False


@dataclass(frozen=True, eq=False)
class Counted:
    """A `Reach` whose target counts only while what has been earned lies within the `bounds`."""

    query: Reach
    bounds: tuple[RewardBound, ...]


@dataclass(frozen=True, eq=False)
class AllTime:
    """The expected reward for all time. A state with no way out goes on earning."""

    reward: RewardLike


Compound: TypeAlias = Derived | Filtered
Recast: TypeAlias = Counted | AllTime


def nested_sets(query: Any) -> dict[str, Any]:
    """Those of a query's sets that are themselves questions."""
    sets = {name: getattr(query, name, None) for name in (*SETS, "reward")}
    return {name: part for name, part in sets.items() if isinstance(part, Compound | Threshold)}


def is_truth(question: Any) -> bool:
    if isinstance(question, Filtered):
        keeps = question.function in ("first", "state", "print") and is_truth(question.part)
        return keeps or question.function in ("forall", "exists", "argmin", "argmax")
    return isinstance(question, Threshold) or getattr(question, "is_truth", False)


def needs_every_state(question: Any) -> bool:
    """Whether its value in one state depends on other questions' values in others."""
    if isinstance(question, Derived):
        return any(map(needs_every_state, question.parts))
    if isinstance(question, Threshold | Counted):
        return needs_every_state(question.query)
    return isinstance(question, Filtered) or bool(nested_sets(question))


def is_compound(question: Any) -> bool:
    """Whether it takes more than one query to answer."""
    inner = question.query if isinstance(question, Threshold) else question
    return isinstance(inner, Derived) or needs_every_state(inner)
