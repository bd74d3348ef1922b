"""Choices of cells for a model, from the finest to the coarsest."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.guides.cells import LEFT_OUT, Cells
from jaxrare.guides.circuits import Circuit
from jaxrare.guides.search.likeness import Likeness, grouped
from jaxrare.guides.search.scouting import Sighting

_APART = 1e6
_TOLERANCES = (1e-6, math.log(1.35), math.log(3.5), _APART / 2)
_FEW = 3
"""Variables of one shape that are no more than this are never left out as mere parts."""


class Rung(NamedTuple):
    cells: Cells
    log_size: float
    """A bound on the number of cells, from the values that the variables were seen to take."""
    rough: bool = False
    """Whether a count has been left out, so that the cells miss much of a state's worth."""


def _log_size(groups: np.ndarray, seen: Sighting) -> float:
    names, first, counts = np.unique(groups, return_index=True, return_counts=True)
    spans = (seen.highest - seen.lowest)[first]
    return sum(
        math.lgamma(count + span + 1) - math.lgamma(count + 1) - math.lgamma(span + 1)
        for name, count, span in zip(names, counts, spans, strict=True)
        if name != LEFT_OUT
    )


def _canonical(groups: np.ndarray) -> np.ndarray:
    first, places = np.unique(groups, return_index=True, return_inverse=True)[1:]
    return np.where(groups == LEFT_OUT, LEFT_OUT, first[places]).astype(np.int32)


def rungs(
    seen: Sighting, like: Likeness, read: Callable[[], list[tuple[Circuit, np.ndarray]]]
) -> Iterator[Rung]:
    """`read` gives the model's circuits, and is called only if counting alone will not do."""
    shapes = like.shapes
    strict = like.ratios + _APART * ((like.breaks > 0) | like.sets)
    for tolerance in _TOLERANCES:
        groups = grouped(shapes, strict, tolerance)
        yield Rung(Cells(groups), _log_size(groups, seen))

    found = read()
    circuits = tuple(circuit for circuit, _ in found)
    readers = sum((reads << number for number, (_, reads) in enumerate(found)), 0 * shapes)
    kinds = np.where(shapes == LEFT_OUT, LEFT_OUT, _canonical(shapes * 2 ** len(found) + readers))
    few = np.bincount(kinds + 1)[kinds + 1] <= _FEW
    own = np.arange(len(shapes))

    def rung(groups: np.ndarray, rough: bool = False) -> Rung:
        groups = _canonical(np.where(shapes == LEFT_OUT, LEFT_OUT, groups))
        return Rung(Cells(groups, circuits), _log_size(groups, seen) + 2 * len(circuits), rough)

    loose = like.ratios + _APART * (like.breaks > 0.25)
    for tolerance in _TOLERANCES[1:]:
        yield rung(np.where(few, own, grouped(kinds, loose, tolerance)))
    yield rung(np.where(few, own, kinds))
    yield rung(np.where(few, own, LEFT_OUT), bool(np.any(seen.wide & ~few)))
    yield rung(np.where(few & ~seen.wide, own, LEFT_OUT), bool(seen.wide.any()))
    yield rung(np.where(few & ~seen.wide & (readers == 0), own, LEFT_OUT), bool(seen.wide.any()))
    yield rung(np.full(len(shapes), LEFT_OUT), True)
