"""The minimal cut sets of a fault tree: how many there are, and the likeliest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrare.analysis.trees.cut_sets import CutSetTable
from jaxrare.checks import whole
from jaxrare.design.safety.trees import tree_of, tree_query
from jaxrare.display.findings import Finding, Listing, figure, percent, rank_of
from jaxrare.errors import InputError
from jaxrare.estimation.result import strict
from jaxrare.estimation.trees.questions import FOR_EVER, ROUGH, Mean, NeedsPaths, mean_of
from jaxrare.estimation.trees.solving import failure_intensities
from jaxrare.models.queries import Query, Reach, Stay, TotalReward, ValueQuery
from jaxrare.models.trees import logic
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import collecting

_MEANING = "A cut set is a set of basic events that bring the gate down, and of which no part would"
_NOT_COHERENT = "It does so while the other events work; a further failure may mend the gate"
_DYNAMIC = (
    "This tree is dynamic, so these are the cut sets without order, dormancy or restrictions, and "
    "with every dependency certain. Every failure includes one, but not every one can happen. The "
    "figures take the events as independent and always active, so they only rank them roughly"
)
_FREQUENCY = "Events are repaired, so a cut set's figure is the mean number of times that it occurs"
_SPARE = 20
"""Over time, cut sets are ranked among so many times as many, found by their events' means."""
_IMAGINARY = 1e-20


class RankedCutSet(NamedTuple):
    events: tuple[str, ...]
    probability: float
    """That all its events are down."""
    share: float
    """Of the sum of all cut sets' probabilities."""


@dataclass(frozen=True, repr=False)
class CutSets(Finding):
    """What `cut_sets` returns."""

    count: int
    by_order: dict[int, int]
    """How many have each number of events."""
    likeliest: list[RankedCutSet]
    meaning: str
    warnings: list[str]
    status: str = "ok"

    def as_dict(self) -> dict[str, Any]:
        return strict(vars(self) | {"likeliest": [each._asdict() for each in self.likeliest]})

    def listing(self) -> Listing:
        orders = ", ".join(f"{count:,} of order {order}" for order, count in self.by_order.items())
        title = f"{self.count:,} minimal cut set{'s' * (self.count != 1)}{': ' * bool(orders)}"
        rows = [
            [percent(share), figure(chance), ", ".join(events) or "(no failure at all)"]
            for events, chance, share in self.likeliest
        ]
        shares = [each.share for each in self.likeliest]
        return Listing(
            [title + orders, self.meaning], ["share", "probability", "events"], rows, shares
        )


def _asked(tree: FaultTree, query: ValueQuery) -> tuple[Mean, bool]:
    """The gate that fails with its time, and whether its cut sets count by their frequency."""
    if isinstance(query, TotalReward) and query.until is not None:
        raise InputError("cut sets need a mission time, or a long-run probability")
    if isinstance(query, Stay):
        failed = logic.negated(tree.gate_of(query.inside))
        query = Reach(failed, within=query.within, after=query.after)
    try:
        mean = mean_of(tree, query)
    except NeedsPaths:
        if not isinstance(query, Reach) or query.avoid is not None:
            raise
        gate = tree.gate_of(query.target)
        is_repaired = any(tree.events[name].op == "GLM" for name in logic.events_under([gate]))
        by_frequency = is_repaired and bool(query.within)
        time = FOR_EVER if query.within is None else query.within
        return Mean(tree, gate, time, by_frequency), by_frequency
    return replace(mean, scale=1 / mean.time) if mean.accumulates and mean.time else mean, False


def _ranked(mean: Mean, family: CutSetTable, by_frequency: bool, most: int) -> list[RankedCutSet]:
    names, (times, weights, _) = family.table.events, mean.rule(ROUGH)
    chances = mean.chances(times).astype(np.longdouble if len(times) == 1 else float)
    leaves, at_start = chances, mean.chances(np.zeros(1)) if by_frequency else chances[:, :1]
    if by_frequency:  # The imaginary part of a product is then its derivative along the rates.
        leaves = chances + 1j * _IMAGINARY * failure_intensities(mean.tree, names, times)

    def measure(over_time: np.ndarray, first: float) -> Any:
        found = over_time @ weights
        return found.imag / _IMAGINARY + first if by_frequency else found

    total = measure(family.sums(leaves), family.sums(at_start)[0])
    typical = (chances @ weights / (weights.sum() or 1)).astype(float)
    found = []
    for own in family.likeliest(typical, most * (_SPARE if len(times) > 1 else 1)):
        size = measure(leaves[own].prod(axis=0), at_start[own].prod())
        found.append((own, float(size), float(size / total) if total else 0.0))
    found.sort(key=lambda row: (rank_of(row[2]), len(row[0]), row[0]))
    return [RankedCutSet(tuple(names[n] for n in own), p, share) for own, p, share in found[:most]]


def cut_sets(tree: Any, query: Query | str | None = None, *, most: int = 1000) -> CutSets:
    """Count all the minimal cut sets of the gate that `query` asks about, and list the likeliest.

    `most` is how many to list. With no query, it is the top event at the usual mission time.

    >>> from jaxrare import load
    >>> from jaxrare.examples import FOLDER
    >>> found = cut_sets(load(FOLDER / "trip.xml"), 'P=? [ F=8000 "failed" ]')
    >>> found.count, found.by_order
    (12, {1: 3, 2: 9})
    """
    most, static = whole("most", most, 0), tree_of(tree, "a list of cut sets")
    with collecting() as noticed:
        mean, by_frequency = _asked(static, tree_query(tree, static, query))
    is_coherent = not logic.negated_events(mean.gate)
    family = CutSetTable.of(mean.table, is_coherent)
    notes = [_NOT_COHERENT] * (not is_coherent) + [_DYNAMIC] * static.is_dynamic
    meaning = ". ".join([_MEANING, *notes, *[_FREQUENCY] * by_frequency]) + "."
    by_order, listed = family.by_order(), _ranked(mean, family, by_frequency, most)
    return CutSets(sum(by_order.values()), by_order, listed, meaning, [*noticed, *tree.warnings])
