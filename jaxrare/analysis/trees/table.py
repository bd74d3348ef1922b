"""The decision diagrams of a tree's modules as one table of nodes, and passes over it.

Row 0 is false and row 1 is true. A row for each event follows, and then one for each node. A node
asks about an earlier row, which is an event or a module's root, and leads to its `low` or `high`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from jaxrare.caching import cached_property
from jaxrare.resources import check_deadline

FIRST_EVENT = 2
_MOST_VALUES = 2**22


class Nodes(NamedTuple):
    """The nodes of some modules. They are numbered from 2, after false and true."""

    variables: np.ndarray
    low: np.ndarray
    high: np.ndarray
    roots: dict[int, int]
    """By the module's number."""


def exported(manager: Any, roots: dict[int, Any], variables: Sequence[int]) -> Nodes:
    """The nodes under the `roots`, where the manager's levels stand for these `variables`.

    OxiDD writes a file of them ten times as fast as Python can walk them.
    """
    with TemporaryDirectory() as folder:
        manager.export_dddmp(path := Path(folder, "nodes"), list(roots.values()), ascii=True)
        head, _, body = path.read_bytes().partition(b".nodes\n")
    fields = {name: rest for name, *rest in map(bytes.split, head.splitlines())}
    *first, rest = body.removesuffix(b".end\n").split(b"\n", 2)
    first = [line.split()[1] for line in first if line]
    constants = [kind in b"TB" for kind in first if kind.isalpha()]
    if len(constants) < 2:  # Only one constant is used.
        rest = body.removesuffix(b".end\n").partition(b"\n")[2]
    listed = np.fromstring(rest, np.int32, sep=" ").reshape(-1, 4)
    rows = np.concatenate([[0], constants, FIRST_EVENT + np.arange(len(listed))]).astype(np.int32)
    support = np.asarray(variables, np.int32)[list(map(int, fields[b".ids"]))]
    tops = dict(zip(roots, rows[list(map(int, fields[b".rootids"]))].tolist(), strict=True))
    return Nodes(support[listed[:, 1]], rows[listed[:, 3]], rows[listed[:, 2]], tops)


@dataclass(frozen=True, eq=False)
class Table:
    """Nodes are sorted into layers, each of which reads only earlier ones."""

    events: list[str]
    orders: list[list[int]]
    """The variables of each module, from its root down."""
    variables: np.ndarray
    asks: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bounds: list[int]
    """Of the layers, among the nodes."""
    roots: np.ndarray
    """The row of each module. The last is the whole tree's."""

    @classmethod
    def of(cls, events: list[str], orders: list[list[int]], parts: Sequence[Nodes]) -> "Table":
        first, heights = FIRST_EVENT + len(events), [0] * (len(events) + len(orders))
        layers = [0] * len(heights)
        for module, order in enumerate(orders, len(events)):
            for variable in reversed(order):
                layers[variable] = heights[module] = 1 + max(heights[module], heights[variable])
        variables = np.concatenate([part.variables for part in parts])
        own = np.array(layers, np.int32)[variables]
        ranked = np.argsort(own, kind="stable")
        places, roots = np.empty(len(ranked), np.int32), np.zeros(len(orders), np.int32)
        places[ranked] = first + np.arange(len(ranked))
        children, done = [], 0
        for part in parts:
            rows = np.append(
                np.array([0, 1], np.int32), places[done : (done := done + len(part.low))]
            )
            children.append(rows[np.stack([part.low, part.high])])
            roots[list(part.roots)] = rows[list(part.roots.values())]
        low, high = np.concatenate(children, axis=1)[:, ranked]
        asks = np.append(np.arange(FIRST_EVENT, first, dtype=np.int32), roots)[variables[ranked]]
        bounds = np.unique(np.cumsum([0, *np.bincount(own)])).tolist()
        return cls(events, orders, variables[ranked], asks, low, high, bounds, roots)

    @property
    def first_node(self) -> int:
        return FIRST_EVENT + len(self.events)

    @property
    def size(self) -> int:
        return self.first_node + len(self.asks)

    @cached_property
    def layers(self) -> list[tuple[slice, np.ndarray]]:
        """The rows of each, and the (3, n) rows that they read: asked, low and high."""
        first, read = self.first_node, np.stack([self.asks, self.low, self.high]).astype(np.intp)
        return [(slice(first + a, first + b), read[:, a:b]) for a, b in pairwise(self.bounds)]

    def blank(self, leaves: np.ndarray) -> np.ndarray:
        values = np.zeros((self.size, *leaves.shape[1:]), leaves.dtype)
        values[1], values[FIRST_EVENT : self.first_node] = 1, leaves
        return values

    def in_columns(self, leaves: np.ndarray) -> Iterator[np.ndarray]:
        """The (events, n) `leaves`, a few columns at a time. A single one is a vector."""
        step = _MOST_VALUES // self.size + 1
        for first in range(0, leaves.shape[1], step):
            check_deadline()
            some = leaves[:, first : first + step]
            yield some[:, 0] if some.shape[1] == 1 else some

    def _probabilities(self, chances: np.ndarray) -> np.ndarray:
        values = self.blank(chances)
        for rows, read in self.layers:
            asked, low, high = values[read]
            values[rows] = (1 - asked) * low + asked * high
        return values

    def probability(self, chances: np.ndarray) -> np.ndarray:
        """The top event's, for each column of the (events, n) `chances`."""
        parts = self.in_columns(chances)
        return np.hstack([self._probabilities(some)[self.roots[-1]].copy() for some in parts])

    def slopes(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `probability`, its (events, n) derivatives, and its sensitivity to rounding.

        That is its change if every event's and module's probability were off by its own size.
        """
        found, asked_rows = [], np.append(np.arange(FIRST_EVENT, self.first_node), self.roots)
        for some in self.in_columns(chances):
            values = self._probabilities(some)
            flows = np.zeros_like(values)
            flows[self.roots[-1]] = 1
            for rows, read in reversed(self.layers):
                asked, low, high = values[read]
                np.add.at(flows, read, flows[rows] * np.array([high - low, 1 - asked, asked]))
            size = np.abs(flows[asked_rows] * values[asked_rows]).sum(axis=0)
            own = np.concatenate([[values[self.roots[-1]], size], flows[2 : self.first_node]])
            found.append(own.reshape(len(own), -1))
        joined = np.hstack(found)
        return joined[0], joined[2:], joined[1]
