"""The chain of one part of a model with delays, whose states also hold the stage of each clock."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.analysis.delays.stages import Reach, Stages, stages_of
from jaxrare.analysis.structure.chains import PartChain
from jaxrare.caching import cached_property
from jaxrare.models.delays.clocks import Delays
from jaxrare.resources import check_deadline
from jaxrare.rows import distinct_rows
from jaxrare.solvers.occupancy import Observed
from jaxrare.solvers.periodic import Jump

_MARGIN = 8
"""Stages blur a clock's age, so they go so many times past the greatest that it can have."""


class Staged(NamedTuple):
    origin: np.ndarray
    """For each state, that of the part."""
    source: np.ndarray
    destination: np.ndarray
    rates: np.ndarray
    start: np.ndarray
    jumps: list[Jump]
    """Those of the clocks that have no stages, since they tick at known times."""
    paces: dict[int, np.ndarray]
    """For each other clock, the factor on its moves' rates in each state."""

    @property
    def matrix(self) -> sparse.csr_array:
        size = len(self.origin)
        return sparse.csr_array((self.rates, (self.source, self.destination)), (size, size))

    def observed(self, classes: np.ndarray) -> Observed:
        """With a class for each state of the part."""
        return Observed(self.source, self.destination, self.rates, self.start, classes[self.origin])


@dataclass(frozen=True, eq=False)
class ClockedPart:
    """A part's chain as it would be with no laws, and the clocks of its moves."""

    chain: PartChain
    delays: Delays

    @cached_property
    def of_edges(self) -> np.ndarray:
        """The clock of each edge, or -1."""
        own = [self.delays.clocks[move.number] for move in self.chain.system.moves]
        return np.array(own, int)[self.chain.edges.move]

    @cached_property
    def speeds(self) -> dict[int, np.ndarray]:
        """Of each clock, in each state."""
        source, _, _, rates = self.chain.edges
        clocks = np.unique(self.of_edges[self.of_edges >= 0]).tolist()
        return {
            c: np.bincount(source, rates * (self.of_edges == c), self.chain.size) for c in clocks
        }

    @cached_property
    def exit_rates(self) -> np.ndarray:
        return np.bincount(self.chain.edges.source, self.chain.edges.rates, self.chain.size)

    @cached_property
    def periodic(self) -> list[int]:
        """The fixed clocks that run from time zero at one speed, until nothing can move."""
        moving = {c: own[self.exit_rates > 0] for c, own in self.speeds.items()}
        steady = (c for c, own in moving.items() if np.ptp(own) <= 1e-14 * own.max())
        return [clock for clock in steady if self.delays.laws[clock].is_fixed]

    def with_parameters(self, values: np.ndarray) -> "ClockedPart":
        return replace(self, chain=self.chain.with_parameters(values))

    def stages(
        self, fineness: int, time: float, hazard: float, ticking: Collection[int]
    ) -> dict[int, Stages]:
        """For a question that ends at a `time`. The `ticking` clocks get none."""
        found = {}
        for clock, speeds in self.speeds.items():
            runs, oldest = speeds > 0, speeds.max() * time or math.inf
            shortest = max(min(np.min(speeds[runs] / self.exit_rates[runs]), oldest), 1e-12)
            # Powers of two let like clocks share their stages.
            ages = 2.0 ** np.round(np.log2([shortest, _MARGIN * oldest]))
            if clock not in ticking:
                reach = Reach(float(ages[0]), float(ages[1]), hazard)
                found[clock] = stages_of(self.delays.laws[clock], fineness, reach)
        return found

    def _counts(self, stages: Mapping[int, Stages]) -> np.ndarray:
        """The (states, clocks) numbers of stages that can be told apart, and a column of ones."""
        kept = {
            c: self.exit_rates if self.delays.laws[c].resume else self.speeds[c] for c in stages
        }
        columns = [np.where(kept[c] > 0, len(own.firing), 1) for c, own in stages.items()]
        return np.column_stack([*columns, np.ones(self.chain.size, int)])

    def size(self, stages: Mapping[int, Stages]) -> float:
        return float(self._counts(stages).astype(float).prod(axis=1).sum())

    def staged(self, stages: Mapping[int, Stages]) -> Staged:
        """A clock keeps its stage through a move, if it has one on both sides and did not fire."""
        counts, columns = self._counts(stages), {clock: n for n, clock in enumerate(stages)}
        strides, sizes = np.cumprod(counts, axis=1) // counts, counts.prod(axis=1)
        offsets, kinds = np.cumsum(sizes) - sizes, distinct_rows(counts)[1]
        origin = np.repeat(np.arange(self.chain.size), sizes)
        local = np.arange(size := len(origin)) - offsets[origin]
        at = {c: local // strides[origin, n] % counts[origin, n] for c, n in columns.items()}
        paces = {clock: stages[clock].firing[own] for clock, own in at.items()}
        moves = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for clock, own in at.items():
            rates = self.speeds[clock][origin] * stages[clock].onward[own]
            source = np.flatnonzero(rates)
            moves.append((source, source + strides[origin[source], columns[clock]], rates[source]))
        ticks: dict[int, list] = {clock: [] for clock in self.speeds if clock not in stages}
        tails, _, heads, edge_rates = self.chain.edges
        groups = distinct_rows(np.column_stack([kinds[tails], self.of_edges]))[1]
        order = np.argsort(groups, kind="stable")
        for edges in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)[: len(order)]:
            check_deadline()
            fired, head = int(self.of_edges[edges[0]]), heads[edges][:, None]
            source = offsets[tails[edges]][:, None] + np.arange(sizes[tails[edges[0]]])
            kept = (
                (own[source] % counts[head, columns[c]], c) for c, own in at.items() if c != fired
            )
            destination = sum((own * strides[head, columns[c]] for own, c in kept), offsets[head])
            rates = edge_rates[edges][:, None] * (paces[fired][source] if fired in paces else 1)
            listed = np.broadcast_arrays(source, destination, rates)
            ticks.get(fired, moves).append(tuple(part[listed[2] > 0] for part in listed))
        jumps = []
        for clock, found in ticks.items():
            source, destination, rates = map(np.concatenate, zip(*found, strict=True))
            speed = float(self.speeds[clock].max())
            chances = sparse.csr_array((rates / speed, (source, destination)), (size, size))
            jumps.append(
                Jump(1 / speed, chances + sparse.diags_array(1.0 * (chances.sum(axis=1) == 0)))
            )
        source, destination, rates = map(np.concatenate, zip(*moves, strict=True))
        start = np.where(local == 0, self.chain.start[origin], 0)
        return Staged(origin, source, destination, rates, start, jumps, paces)
