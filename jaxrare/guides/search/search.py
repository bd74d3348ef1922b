"""The search as a whole: scout, compare the variables, and explore the finest cells that fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxrare.engine.task import Task, holds
from jaxrare.guides.cells import LEFT_OUT
from jaxrare.guides.search.conditions import circuits
from jaxrare.guides.search.exploring import Exploration
from jaxrare.guides.search.findings import Findings
from jaxrare.guides.search.ladder import Rung, counting_rungs, reading_rungs
from jaxrare.guides.search.likeness import Likeness, compare
from jaxrare.guides.search.listing import Lister
from jaxrare.guides.search.pointers import pointers
from jaxrare.guides.search.scouting import Sighting, scout
from jaxrare.models.event import Dynamics
from jaxrare.models.influence import relevant_variables

_FEW_CELLS, _MANY_CELLS = 24_000, 400_000
_QUICK_SECONDS, _LONG_SECONDS = 2.0, 10.0
_REFINING_SECONDS = 1.5
_MOST_COUNTS = 3
"""With more counts than this, cells that keep them all are too many to try for long."""
_LITTLE_COARSER = 1.0


@dataclass(eq=False)
class Search:
    """Its `effort` scales every budget. Budgets count work, so the `seed` fixes what is found."""

    dynamics: Dynamics
    task: Task
    starts: tuple[np.ndarray, np.ndarray]
    seed: Any
    effort: float = 1.0
    groups: np.ndarray | None = None
    """The groups of variables that served an earlier search, to be tried first."""
    _passed_over: list[tuple[Rung, Exploration | None]] = field(default_factory=list)

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @cached_property
    def lister(self) -> Lister:
        task, dynamics = self.task, self.dynamics

        def read(x: Array) -> Any:
            earned = task.earn and task.earn(x, dynamics.moves(x), dynamics.params)
            paid = task.final and task.final(x, dynamics.params)
            return holds(task.target, x), holds(task.avoid, x), earned, paid

        return Lister(dynamics, task, relevant_variables(dynamics, read, self.starts[0].shape[1]))

    @property
    def _killing(self) -> float:
        """The steady rate of ending that stands in for a time bound, or that a discount means."""
        task = self.task
        if task.discount is not None:
            return -math.log(task.discount) if self.dynamics.continuous else 1 / task.discount - 1
        return 1 / (task.horizon or task.after) if task.horizon or task.after else 0.0

    @cached_property
    def _seen(self) -> Sighting:
        return scout(self.lister, self.starts[0], self._random)

    @cached_property
    def _likeness(self) -> Likeness:
        return compare(self.lister, self._seen, self._random)

    def _rungs(self) -> Iterator[Rung]:
        lister, seen = self.lister, self._seen
        if self.groups is not None and self.groups.shape == lister.matters.shape:
            kept = np.where(self.groups == LEFT_OUT, np.arange(len(self.groups)), self.groups)
            yield Rung(Cells(np.where(lister.matters, kept, LEFT_OUT).astype(np.int32)), math.inf)
        like = self._likeness
        yield from counting_rungs(seen, like)
        start = self.starts[0][np.argmax(self.starts[1])]
        read = list(circuits(lister, seen, start, self._killing, self._random))
        yield from reading_rungs(seen, like, read, pointers(lister, seen, like.shapes, self._random))

    def _exploration(self, rung: Rung) -> Exploration:
        return Exploration(self.lister, rung.cells, self.starts, self._killing, self._seen, self._random)

    def _findings(self, rung: Rung, exploration: Exploration) -> Findings:
        informative = np.any(rung.cells.groups != LEFT_OUT) or self.task.target is None
        seconds = _REFINING_SECONDS * self.effort * (1 if informative or not rung.rough else 0.2)
        exploration.refine(seconds)
        return Findings(exploration, rung.rough or not exploration.complete)

    def _counts(self, rung: Rung) -> int:
        return int(np.sum(self._seen.wide & (rung.cells.groups != LEFT_OUT)))

    def finer(self) -> Findings | None:
        """With much more work, the coarsest cells that were passed over as too many."""
        while self._passed_over:
            rung, exploration = self._passed_over.pop()
            if not rung.rough and (
                self._counts(rung) <= _MOST_COUNTS or rung.log_size < math.log(_MANY_CELLS)
            ):
                exploration = exploration or self._exploration(rung)
                if exploration.explore(_LONG_SECONDS * self.effort, _MANY_CELLS):
                    return self._findings(rung, exploration)
                self._passed_over.clear()
        return None

    @cached_property
    def first(self) -> Findings:
        """The finest cells that can be explored quickly, or at length if all others are rough."""
        failed: dict[int, float] = {}
        was_rough = False
        for rung in self._rungs():
            if rung.rough and not was_rough and (found := self.finer()):
                return found
            was_rough, kind = was_rough or rung.rough, len(rung.cells.features)
            last = bool(np.all(rung.cells.groups == LEFT_OUT))
            if not last and rung.log_size > failed.get(kind, math.inf) - _LITTLE_COARSER:
                continue
            exploration = self._exploration(rung)
            if exploration.explore(_QUICK_SECONDS * self.effort, _FEW_CELLS) or last:
                return self._findings(rung, exploration)
            failed[kind] = rung.log_size
            self._passed_over.append((rung, exploration))
        raise AssertionError("the last rung leaves out every variable")
