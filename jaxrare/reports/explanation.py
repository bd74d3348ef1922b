"""What `explain` returns."""

import html
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxrare.errors import printable
from jaxrare.estimation.result import strict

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


def _percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.00995 else f"{100 * share:.2g}%"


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
    estimate, ci_low, ci_high = map(_by_mode, ("share", "ci_low", "ci_high"))

    def as_dict(self) -> dict[str, Any]:
        """The explanation as strict JSON data."""
        records = {n: [item._asdict() for item in getattr(self, n)] for n in ("modes", "routes")}
        return strict({**vars(self), **records})

    def __repr__(self) -> str:
        level = f"{100 * self.confidence:.10g}% confidence"
        lines = [f"failure modes, by share of {self.measure} ({level})"] * bool(self.modes)
        shown = [mode for mode in self.modes[:_MOST_MODES_SHOWN] if mode.share]
        for mode in shown:
            interval = f"({_percent(mode.ci_low)} to {_percent(mode.ci_high)})"
            lines.append(f"  {_percent(mode.share):>7} {interval:<18}  {mode.name}")
        if rest := self.modes[len(shown) :]:
            most = _percent(max(mode.ci_high for mode in rest))
            lines.append(f"  and {len(rest)} more, of at most {most} each")
        for number, route in enumerate(self.routes, 1):
            share = route.share and float(f"{100 * route.share:.2g}")
            weight = "a share too small to measure" if share is None else f"about {share:g}%"
            moves = len(route.states) - 1
            length = f"{moves:,} move{'s' * (moves != 1)}"
            lines.append(f"route {number}, to {route.mode}: {length}, {weight}")
            lines += [f"  {line}" for line in route.summary]
        lines.append(f"status {self.status}, from {self.paths:,} paths, seed {self.seed}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(printable(line.replace("\n", r"\n")) for line in lines)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'
