"""A query as a formula in expectations that can each be simulated."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term
from jaxrare.stats.tally import Tally

PROBABILITY = (0.0, 1.0)
"""The bounds of one."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """The expectation of one task."""

    name: str
    task: Task
    start: np.ndarray | None = None
    """The state vector to start from, if not the model's own start."""
    ceiling: float = math.inf
    """The most that a path can be worth. It is 1 only if paths are worth 0 or 1."""
    signed: bool = False
    if_stuck: Literal["ends", "infinite", "unknown"] = "ends"
    """What it means when a path comes to a state with no way out."""
    rewarded: Literal["earn", "final", "payoff"] | None = None
    """The part of the task that is the query's reward, which may depend on parameters."""
    rare: bool = True
    """Whether a change of measure may help."""
    plain: bool = False
    """Whether the plan's own search has settled that plain paths serve."""
    deep: bool = False
    """Whether its search looks for basins too."""
    matters: np.ndarray | None = None
    """The mask of the variables that can bear on it, if the plan knows."""
    home: Any = None
    """A `Home` that is a set. The expectation is then for each step of the stationary model: that
    of the cycle which the step begins, or zero if it is taken from outside the set."""
    length: float = math.inf
    """The mean steps of a plain path, if the plan knows."""
    stream: "Stream | None" = None
    """The way to sample it, if the plan has already tried one."""

    def starts(self, model: Any) -> tuple[np.ndarray, np.ndarray]:
        """On an event model, and with no set for a home."""
        return model.starts if self.start is None else (self.start[None], np.ones(1))

    @property
    def has_target(self) -> bool:
        """Whether paths are worth something only once they enter a set that can be aimed at."""
        task = self.task
        in_time = task.after is None if task.horizon is None else task.horizon > 0
        return self.rare and in_time and task.target is not None and task.payoff is None


@dataclass(frozen=True, eq=False)
class Plan:
    """The answer is what the `terms` come to, and is known beforehand to lie within `bounds`."""

    quantities: list[Quantity]
    terms: list[Term]
    bounds: tuple[float, float]
    doubts: list[str] = field(default_factory=list)
    """Reasons why the formula may not hold."""

    @classmethod
    def of(cls, quantity: Quantity, bounds: tuple[float, float]) -> "Plan":
        return cls([quantity], [Term(1.0, {0: 1})], bounds)

    @classmethod
    def known(cls, value: float) -> "Plan":
        return cls([], [Term(value, {})], (value, value))


@dataclass(eq=False)
class Stream:
    """A way to sample one quantity."""

    quantity: Quantity
    sampler: Any
    """A `jaxrare.engine.samplers.Sampler`."""
    recipe: str
    plain: bool = False
    """Whether the paths are unweighted."""
    least_paths: int = 0
    """The paths to draw before the interval may be believed."""
    blind_spot: float = 0.0
    """The weight, in means, of one more path that the interval should allow for."""
    doubts: list[str] = field(default_factory=list)
    """Reasons, known before sampling, to distrust the interval."""
    cross_check: Any = None
    """`tally -> str | None`: a reason to distrust the samples that they cannot show themselves."""
    fault: Any = None
    """`state -> InputError`, for a path that met an invalid state."""
    tagged: Tally | None = None
    """If its paths note landmarks: all that it has given, with their columns."""
    successor: Any = None
    """`() -> Stream | None`: another way to sample, should this one stay in doubt."""
    edition: str = ""
    """Samples that were stored under another edition are not added to."""

    log_values: Any = None
    """`states -> (n, modes)`, by which its starts are drawn, if they are."""

    @property
    def walk(self) -> Any:
        return self.sampler.walk

    def walking(self, walk: Any) -> "Stream":
        return replace(self, sampler=self.sampler.walking(walk))
