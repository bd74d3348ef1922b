"""All the minimal cut sets of a tree as a zero-suppressed diagram, which is never listed in full.

A minimal cut set is a set of events whose failure, with no other, makes the top event hold, and of
which no part would. Each path to true takes the high branch at just the events of one.
"""

import heapq
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

import numpy as np
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from jaxrare.analysis.structure.terms import Irreducible
from jaxrare.analysis.trees.diagrams import MOST_NODES
from jaxrare.analysis.trees.table import FIRST_EVENT, Nodes, Table, exported
from jaxrare.resources import check_deadline

_TOO_MANY = "the diagram of this tree's cut sets does not fit in memory"
_MOST_STEPS = 2**23
"""Nodes and remembered operations, which take about 1.5 GB."""


def _triples(table: Table) -> Iterator[tuple[int, int, int]]:
    """Each node's variable, and its low and high rows."""
    for first, last in pairwise(table.bounds):
        check_deadline()
        parts = (part[first:last].tolist() for part in (table.variables, table.low, table.high))
        yield from zip(*parts, strict=True)


def _of_coherent(table: Table, variables: list[int]) -> Nodes:
    """A node's cut sets are those of its low branch, and with its event, the high's other ones."""
    with suppress(DDMemoryError):
        manager = ZBDDManager(2 * MOST_NODES, min(16 * table.size, 2**21), 1)
        manager.add_vars(len(variables))
        asked = {variable: manager.singleton(level) for level, variable in enumerate(variables)}
        made: list[Any] = [manager.empty(), manager.base(), *[None] * len(table.events)]
        for variable, low, high in _triples(table):
            made.append(asked[variable].make_node(made[low].imp_strict(made[high]), made[low]))
        return exported(manager, {n: made[row] for n, row in enumerate(table.roots)}, variables)
    raise Irreducible(_TOO_MANY)


def _of_any(table: Table, variables: list[int]) -> Nodes:
    """With negations, the high branch also loses every superset of the low's cut sets.

    OxiDD cannot take away supersets. Listing them first makes some diagrams a hundred times larger.
    """
    levels = {variable: level for level, variable in enumerate(variables)}
    nodes = [(len(levels), 0, 0), (len(levels), 1, 1)]
    numbers, known = dict[tuple[int, int, int], int](), dict[int, int]()

    def node(level: int, low: int, high: int) -> int:
        if not high:
            return low
        if (number := numbers.setdefault(key := (level, low, high), len(nodes))) == len(nodes):
            nodes.append(key)
        return number

    def without(sets: int, parts: int) -> int:
        """Those of the `sets` that include none of the `parts`."""
        level, low, high = nodes[sets]
        other, other_low, other_high = nodes[parts]
        while other < level and sets > 1:
            other, other_low, other_high = nodes[parts := other_low]
        if parts == 1 or parts == sets:
            return 0
        if not parts or sets < 2:
            return sets
        if (found := known.get(key := sets << 32 | parts)) is None:
            if level < other:
                found = node(level, without(low, parts), without(high, parts))
            else:
                kept = without(without(high, other_high), other_low)
                found = node(level, without(low, other_low), kept)
            known[key] = found
            if not len(known) & 0xFFFF:
                check_deadline()
                if len(known) + len(nodes) > _MOST_STEPS:
                    raise Irreducible(_TOO_MANY)
        return found

    sys.setrecursionlimit(max(sys.getrecursionlimit(), 1000 + max(map(len, table.orders))))
    made = [0, 1, *[0] * len(table.events)]
    for variable, low, high in _triples(table):
        made.append(node(levels[variable], made[low], without(made[high], made[low])))
    roots, used = [made[row] for row in table.roots.tolist()], bytearray(len(nodes))
    for number in (0, 1, *roots):
        used[number] = 1
    for number in range(len(nodes) - 1, 1, -1):
        if used[number]:
            used[nodes[number][1]] = used[nodes[number][2]] = 1
    is_used = np.frombuffer(used, bool)
    places = np.cumsum(is_used, dtype=np.int32) - 1
    own, lows, highs = np.array(nodes)[is_used][FIRST_EVENT:].T
    tops = dict(enumerate(places[roots].tolist()))
    return Nodes(np.array(variables, np.int32)[own], places[lows], places[highs], tops)


@dataclass(frozen=True, eq=False)
class CutSetTable:
    table: Table

    @classmethod
    def of(cls, table: Table, is_coherent: bool) -> "CutSetTable":
        """A tree is coherent if no failure can mend it."""
        variables = [variable for order in table.orders for variable in order]
        nodes = (_of_coherent if is_coherent else _of_any)(table, variables)
        return cls(Table.of(table.events, table.orders, [nodes]))

    def _pass(self, leaves: np.ndarray, join: Any = np.add) -> np.ndarray:
        values = self.table.blank(leaves)
        for rows, read in self.table.layers:
            asked, low, high = values[read]
            values[rows] = join(low, asked * high)
        return values

    def sums(self, chances: np.ndarray) -> np.ndarray:
        """Over the cut sets, of the product of their events' (events, n) `chances`."""
        parts, top = self.table.in_columns(chances), self.table.roots[-1]
        return np.hstack([self._pass(some)[top].copy() for some in parts])

    def by_order(self) -> dict[int, int]:
        """The count of each size. They are the digits of one sum, in a base that none reaches."""

        def total(base: int) -> int:
            return self._pass(np.full(len(self.table.events), base, object))[self.table.roots[-1]]

        width = max(total(1).bit_length(), 1)
        digits = total(2**width)
        counts = (digits >> at & 2**width - 1 for at in range(0, digits.bit_length(), width))
        return {order: number for order, number in enumerate(counts) if number}

    def likeliest(self, chances: np.ndarray, most: int) -> list[list[int]]:
        """The events of the cut sets whose products of the (events,) `chances` are largest.

        Each is found by following best branches. The others that it passes wait in a heap.
        """
        table, first, found = self.table, self.table.first_node, list[list[int]]()
        logs = table.blank(np.log(np.maximum(chances, 1e-300)))
        logs[:FIRST_EVENT] = -np.inf, 0
        for rows, read in table.layers:
            asked, low, high = logs[read]
            logs[rows] = np.maximum(low, asked + high)
        turns, top = count(), int(table.roots[-1])
        heap: list[Any] = [(-logs[top], next(turns), (), (top, None))] if top else []
        while heap and len(found) < most and heap[0][0] < np.inf:
            cost, _, events, waiting = heapq.heappop(heap)
            while waiting:
                row, waiting = waiting
                if row < first:
                    events += (row - FIRST_EVENT,) * (row >= FIRST_EVENT)
                    continue
                asked, low, high = (
                    int(a[row - first]) for a in (table.asks, table.low, table.high)
                )
                ways = [(low, waiting), (asked, (high, waiting))]
                gain = logs[asked] + logs[high] - logs[low]
                waiting, other = ways[::-1] if gain >= 0 else ways
                if abs(gain) < np.inf:
                    heapq.heappush(heap, (cost + abs(gain), next(turns), events, other))
            found.append(sorted(events))
        return found
