"""The search as a whole: it finds the finest partition of the states that it can explore.

Its stages draw from one random generator, in this order. Each runs once, when first needed.

1. Random rollouts give the exploration sample, `Search.seen`.
2. The symmetry among the variables is measured.
3. Partitions are explored from the finest down, which gives `Search.abstractions`. Circuits are
   read only once the partitions that merely count have proved too large.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrare.analysis.circuits import Circuit
from jaxrare.analysis.partition import LEFT_OUT, Pointer
from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.analysis.search.conditions import circuits
from jaxrare.analysis.search.expanding import Expander
from jaxrare.analysis.search.exploring import Exploration
from jaxrare.analysis.search.hierarchy import (
    Candidate,
    CircuitPartitions,
    candidate_of,
    counting_partitions,
)
from jaxrare.analysis.search.outliers import singled_out
from jaxrare.analysis.search.parts import Modules, pointers
from jaxrare.analysis.search.rollouts import ExplorationSample, exploration_sample
from jaxrare.analysis.search.symmetry import Symmetry, symmetry_of
from jaxrare.analysis.settings import SEARCH
from jaxrare.caching import cached_property
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.influence import relevant_variables
from jaxrare.models.task import Task, holds


def variables_of(dynamics: Dynamics, task: Task, size: int) -> np.ndarray:
    """The mask of the variables that can bear on a task."""

    def read(x: Array) -> Any:
        earned = task.earn and task.earn(x, dynamics.moves(x), dynamics.params)
        paid = task.final and task.final(x, dynamics.params)
        return holds(task.target, x), holds(task.avoid, x), earned, paid

    return relevant_variables(dynamics, read, size)


class Groundwork(NamedTuple):
    """What a search has found so far that holds for any time bound. The rest is `None`."""

    matters: np.ndarray | None = None
    seen: ExplorationSample | None = None
    symmetry: Symmetry | None = None
    groups: np.ndarray | None = None
    """The groups of variables, if counting them gave an exact aggregation."""


@dataclass(eq=False)
class Search:
    """A search for an aggregated chain that approximates one task on one model.

    Its `effort` scales every budget. Budgets count work, so the `seed` fixes what is found.
    """

    dynamics: Dynamics
    task: Task
    starts: tuple[np.ndarray, np.ndarray]
    seed: Any
    effort: float = 1.0
    groups: np.ndarray | None = None
    """The groups of variables that served an earlier search, to be tried first."""
    deep: bool = False
    """Whether to look for metastable basins too."""
    matters: np.ndarray | None = None
    """The mask of the variables that can bear on the task, if it is known."""
    modules: Modules = ()
    """The variables of each of the model's modules, if its reader knows them."""
    groundwork: Groundwork = field(default=Groundwork(), init=False)
    """The results of the stages that have run. Reading it runs nothing."""

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.seed)
        self._passed_over: list[tuple[Candidate, Exploration]] = []

    def go_on_from(self, earlier: Groundwork) -> None:
        """Begin with the `groundwork` of a search whose task differs only in its time bounds."""
        self.groundwork = earlier._replace(groups=None)
        self.groups = self.groups if earlier.groups is None else earlier.groups
        self.expander.packing = earlier.symmetry.packing if earlier.symmetry else None

    @cached_property
    def expander(self) -> Expander:
        """What computes successors for every stage, and counts their work."""
        matters = self.matters if self.groundwork.matters is None else self.groundwork.matters
        if matters is None:
            matters = variables_of(self.dynamics, self.task, self.starts[0].shape[1])
        return Expander(self.dynamics, self.task, matters)

    @property
    def seen(self) -> ExplorationSample:
        """The exploration sample. Asking for it runs no later stage."""
        if (seen := self.groundwork.seen) is None:
            seen = exploration_sample(self.expander, self.starts[0], self._random)
            self.groundwork = Groundwork(self.expander.matters, seen)
        return seen

    @property
    def _symmetry(self) -> Symmetry:
        if (symmetry := self.groundwork.symmetry) is None:
            symmetry = symmetry_of(self.expander, self.seen, self.modules, self._random)
            self.groundwork = self.groundwork._replace(symmetry=symmetry)
        return symmetry

    @cached_property
    def _circuit_partitions(self) -> CircuitPartitions:
        expander, seen, symmetry = self.expander, self.seen, self._symmetry
        start = self.starts[0][np.argmax(self.starts[1])]
        found = pointers(expander, seen, symmetry.shapes, self._random)
        selected = np.isin(np.arange(len(start)), [part for each in found for part in each.parts])
        read = list(circuits(expander, seen, start, selected, self._random))
        return CircuitPartitions(seen, symmetry, start, read, found, selected)

    @property
    def circuits(self) -> tuple[Circuit | Pointer, ...]:
        """The model's circuits, with the target's or the reward's first, and then any pointers.

        Reading them draws random numbers, so asking before `abstractions` may change those.
        """
        return self._circuit_partitions.features

    def _whole_partitions(self) -> Iterator[Candidate]:
        seen, symmetry = self.seen, self._symmetry
        if self.groups is not None and self.groups.shape == symmetry.shapes.shape:
            same = np.unique([self.groups, symmetry.shapes], axis=1, return_inverse=True)[1]
            yield candidate_of(same, seen, symmetry)._replace(log_size=math.inf)
        yield from counting_partitions(seen, symmetry)
        yield from self._circuit_partitions.whole()

    def _counts(self, candidate: Candidate) -> int:
        """How many variables of many values a partition keeps apart."""
        groups = candidate.partition.groups
        wide = np.sum(self.seen.wide & (groups != LEFT_OUT))
        return int(max(wide, len(set(groups[self.seen.counts]) - {LEFT_OUT}) // 2))

    def _explored(self, candidate: Candidate) -> Exploration:
        """A first try of a partition, with less work if it is unlikely to fit."""
        given = self.starts, self.seen, self._random, candidate.alike, self.deep
        exploration = Exploration(self.expander, candidate.partition, *given)
        share = 0.25 if self._counts(candidate) > SEARCH.few_variables else 1
        exploration.explore(
            share * SEARCH.quick_work * self.effort, int(share * SEARCH.few_aggregates)
        )
        return exploration

    def _split(self, exploration: Exploration) -> Exploration:
        """Set apart the variables that stand out from their groups, while that changes much."""
        symmetry = self._symmetry
        for _ in range(SEARCH.refinements):
            groups = None if exploration.exact else singled_out(exploration, symmetry.leads)
            if groups is None:
                break
            candidate = candidate_of(groups, self.seen, symmetry, exploration.partition.features)
            before, finer = exploration.chain.worth, self._explored(candidate)
            if not finer.complete:
                self._passed_over.append((candidate, finer))
                break
            exploration = finer
            if finer.chain.worth < 2 * before:
                break
        return exploration

    def _abstraction(self, exploration: Exploration) -> Abstraction:
        kept = exploration.partition.groups != LEFT_OUT
        informative = kept.any() or self.task.target is None
        whole = exploration.complete and kept[self._symmetry.leads][self.expander.matters].all()
        if not (whole and exploration.is_even):
            exploration.refine(SEARCH.quick_work * self.effort * (1 if informative else 0.2))
        return Abstraction(
            exploration, bool(np.any(self.seen.wide & self.expander.matters & ~kept))
        )

    def finer(self) -> Abstraction | None:
        """Explore, with much more work, the coarsest partition passed over as too large."""
        self._passed_over.sort(key=lambda pair: -pair[0].log_size)
        while self._passed_over:
            candidate, exploration = self._passed_over.pop()
            is_small = candidate.log_size < math.log(SEARCH.many_aggregates)
            if is_small or self._counts(candidate) <= SEARCH.few_variables:
                if exploration.explore(SEARCH.long_work * self.effort, SEARCH.many_aggregates):
                    return self._abstraction(exploration)
                self._passed_over.clear()
        return None

    def _whole(self) -> Exploration | None:
        """The first partition that keeps every variable and can be explored, if any can."""
        failed: dict[int, float] = {}
        for candidate in self._whole_partitions():
            kind = len(candidate.partition.features)
            if candidate.log_size <= failed.get(kind, math.inf) - SEARCH.little_coarser:
                exploration = self._explored(candidate)
                if exploration.complete:
                    return exploration
                failed[kind] = candidate.log_size
                self._passed_over.append((candidate, exploration))
        return None

    def _partial(self) -> Iterator[Exploration]:
        """Explorations that each leave variables out, and that between them leave out few."""
        matters, found = self.expander.matters, False
        unseen, tried = matters, {matters.tobytes()}
        for candidate in self._circuit_partitions.partial():
            kept = candidate.partition.groups != LEFT_OUT
            if kept.tobytes() in tried or (found and not np.any(unseen & kept)):
                continue
            tried.add(kept.tobytes())
            exploration = self._explored(candidate)
            # Nothing coarser would look at the parts that the partitions so far leave out.
            needed = found and not np.any(kept & self.seen.counts)
            if needed:
                exploration.explore(SEARCH.long_work * self.effort / 2, SEARCH.many_aggregates // 5)
            if exploration.complete or needed or not kept.any():
                yield exploration
                unseen, found = unseen & ~kept, True
        if not found:
            yield self._explored(candidate)

    def _abstractions(self) -> list[Abstraction]:
        if whole := self._whole():
            return [self._abstraction(self._split(whole))]
        partial = self._partial()
        found = [next(partial)]
        if not found[0].exact:
            if finer := self.finer():
                return [finer]
            found += partial
        return [self._abstraction(self._split(each) if each.complete else each) for each in found]

    @cached_property
    def abstractions(self) -> list[Abstraction]:
        """The finest abstraction that can be explored; or several, if each leaves variables out."""
        first, *others = found = self._abstractions()
        if first.exact and not first.circuits and not others:
            self.groundwork = self.groundwork._replace(groups=first.groups)
        return found
