"""What `explain` returns."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from jaxrare.display.findings import percent
from jaxrare.estimation.result import strict
from jaxrare.reports.timed_paths import TimedPath, as_html, as_text

_MOST_MODES_SHOWN = 10


class Mode(NamedTuple):
    """One way for the event to happen, and its share of the whole, from 0 to 1."""

    name: str
    share: float
    ci_low: float
    ci_high: float


class Route(NamedTuple):
    """A way to the event, with its loops erased."""

    mode: str
    share: float | None
    """Roughly, the share of arrivals that come this way; `None` if it is too small to measure."""
    states: list[Any]
    """Dictionaries of the variables, or a plain chain's state names."""
    actions: list[str]
    """The name of each move. A plain chain has none."""
    summary: list[str]
    """A few lines, however long the route is."""


class CutSet(NamedTuple):
    """Parts whose failures fail the system, of which none could be spared, and their share."""

    elements: list[str]
    """In an order in which they do, if the order matters."""
    order: list[tuple[str, str]]
    """The pairs of which the first must fail before the second."""
    share: float
    ci_low: float
    ci_high: float

    def __str__(self) -> str:
        elements, order = self.elements, set(self.order)
        if order and order.issuperset(pairwise(elements)):
            return " then ".join(elements)
        direct = [
            (a, b) for a, b in self.order if not any({(a, c), (c, b)} <= order for c in elements)
        ]
        rules = "; ".join(f"{first} before {second}" for first, second in direct)
        return ", ".join(elements) + (f" ({rules})" if rules else "")


def _ranked(entries: list[Any], rest: str, count: int | None = None) -> list[str]:
    """A line for each of the largest modes or cut sets. With their `count`, they are exact."""
    lines, shown = [], [entry for entry in entries[:_MOST_MODES_SHOWN] if entry.share]
    for entry in shown:
        interval = f" ({percent(entry.ci_low)} to {percent(entry.ci_high)})".ljust(19) * (not count)
        lines.append(f"  {percent(entry.share):>7}{interval}  {getattr(entry, 'name', entry)}")
    if others := entries[len(shown) :]:
        most = percent(max(entry.ci_high for entry in others))
        more = (count or len(entries)) - len(shown)
        lines.append(f"  and {more:,} more{rest * (not count)}, of at most {most} each")
    return lines


def _by_mode(name: str) -> property:
    return property(lambda explanation: [getattr(mode, name) for mode in explanation.modes])


@dataclass(frozen=True, repr=False)
class Explanation:
    """How an event comes about. See docs/plots-and-explanations.md."""

    modes: list[Mode]
    """The largest share first."""
    routes: list[Route]
    measure: str
    """What the shares are shares of."""
    confidence: float
    status: str
    paths: int
    seed: int
    warnings: list[str]
    cut_sets: list[CutSet] = field(default_factory=list)
    """Of a fault tree, the largest share first."""
    typical_path: TimedPath | None = None
    cut_set_count: int | None = None
    """Of a static tree, whose `cut_sets` are exact, and are the likeliest of so many."""
    estimate, ci_low, ci_high = map(_by_mode, ("share", "ci_low", "ci_high"))

    def as_dict(self) -> dict[str, Any]:
        """The explanation as strict JSON data."""
        listed = ("modes", "routes", "cut_sets")
        records = {n: [item._asdict() for item in getattr(self, n)] for n in listed}
        path = self.typical_path and self.typical_path.as_dict()
        return strict({**vars(self), **records, "typical_path": path})

    def __repr__(self) -> str:
        level = f"{100 * self.confidence:.10g}% confidence"
        title = f"cut sets, by share of {self.measure} ({level})"
        if self.cut_set_count:
            title = f"cut sets, by share of the sum over all {self.cut_set_count:,}"
        lines = [title] * bool(self.cut_sets)
        lines += _ranked(self.cut_sets, " that were seen", self.cut_set_count)
        lines += [f"failure modes, by share of {self.measure} ({level})"] * bool(self.modes)
        lines += _ranked(self.modes, "")
        for number, route in enumerate(self.routes, 1):
            share = route.share and float(f"{100 * route.share:.2g}")
            weight = "a share too small to measure" if share is None else f"about {share:g}%"
            moves = len(route.states) - 1
            length = f"{moves:,} move{'s' * (moves != 1)}"
            lines.append(f"route {number}, to {route.mode}: {length}, {weight}")
            lines += [f"  {line}" for line in route.summary]
        if self.typical_path and len(self.typical_path.actions):
            lines += ["a typical path, with the time of each move", *self.typical_path.lines()]
        work = f", from {self.paths:,} paths, seed {self.seed}"
        lines.append(f"status {self.status}{work * bool(self.paths or not self.cut_set_count)}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        return as_text(lines)

    _repr_html_ = as_html
