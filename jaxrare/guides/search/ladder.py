"""Choices of cells for a model, from the finest to the coarsest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.guides.cells import LEFT_OUT, Cells, Pointer
from jaxrare.guides.circuits import Circuit
from jaxrare.guides.search.likeness import Likeness, grouped
from jaxrare.guides.search.scouting import Sighting

_APART = 1e6
_TOLERANCES = (1e-6, math.log(1.35), math.log(3.5), _APART / 2)
_FEW = 3
"""Variables of one kind that are no more than this are never taken for mere parts."""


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


def _strict(like: Likeness) -> np.ndarray:
    return like.ratios + _APART * ((like.breaks > 0) | like.sets)


def counting_rungs(seen: Sighting, like: Likeness) -> Iterator[Rung]:
    """Cells that count the variables which differ in nothing but their rates."""
    for tolerance in _TOLERANCES:
        groups = grouped(like.shapes, _strict(like), tolerance)
        yield Rung(Cells(groups), _log_size(groups, seen))


def reading_rungs(
    seen: Sighting, like: Likeness, circuits: list[tuple[Circuit, np.ndarray]], pointers: list[Pointer]
) -> Iterator[Rung]:
    """Cells that leave it to circuits and pointers to tell the parts apart."""
    shapes, own = like.shapes, np.arange(len(like.shapes))
    features = (*(circuit for circuit, _ in circuits), *pointers)
    readers = sum((reads << number for number, (_, reads) in enumerate(circuits)), 0 * shapes)
    kinds = np.where(shapes == LEFT_OUT, LEFT_OUT, shapes * 2 ** len(circuits) + readers)
    kinds, wide = _canonical(kinds), seen.wide & (shapes != LEFT_OUT)
    parts = (np.bincount(kinds + 1)[kinds + 1] > _FEW) & ~wide
    selected = np.isin(own, [part for pointer in pointers for part in pointer.parts])
    counts = np.where(wide, grouped(shapes, _strict(like), _TOLERANCES[-1]), own)

    def rung(groups: np.ndarray, rough: bool = False) -> Rung:
        groups = _canonical(np.where(shapes == LEFT_OUT, LEFT_OUT, groups))
        return Rung(Cells(groups, features), _log_size(groups, seen) + 2 * len(features), rough)

    loose = like.ratios + _APART * ((like.breaks > 0.25) & ~selected & ~selected[:, None])
    for tolerance in _TOLERANCES[1:]:
        yield rung(np.where(parts, grouped(kinds, loose, tolerance), counts))
    yield rung(np.where(parts, kinds, counts))
    yield rung(np.where(parts, LEFT_OUT, counts))
    rough = bool(wide.any())
    yield rung(np.where(wide, LEFT_OUT, np.where(parts, kinds, own)), rough)
    yield rung(np.where(wide | parts, LEFT_OUT, own), rough)
    yield rung(np.where(wide | parts | (readers > 0), LEFT_OUT, own), rough)
    yield rung(np.full(len(shapes), LEFT_OUT), True)
