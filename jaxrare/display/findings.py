"""What the parts of a safety study return: a few lines and a table, as text, HTML or JSON data."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrare.display.results import NO_MATHS
from jaxrare.errors import printable

MOST_ROWS = 20
"""In a terminal or a notebook."""


class Listing(NamedTuple):
    lines: list[str]
    heading: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    """The last cell of each is a name."""
    shares: Sequence[float] = ()
    """From 0 to 1, for a bar in each row."""


def figure(value: float, digits: int = 4) -> str:
    return "unknown" if math.isnan(value) else f"{value:.{digits}g}".replace("inf", "infinite")


def percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.00995 else f"{100 * share:.2g}%"


def rank_of(size: float) -> float:
    """A key that sorts the largest first and the unknown last. Rounding errors do not count."""
    return math.inf if math.isnan(size) else -float(f"{size:.12g}")


def one_line(text: str) -> str:
    return printable(text.replace("\n", r"\n"))


class Finding(ABC):
    """Its fields can also be read as items, as in its JSON form."""

    status: str
    warnings: list[str]

    @abstractmethod
    def listing(self) -> Listing: ...

    @abstractmethod
    def as_dict(self) -> dict[str, Any]:
        """As strict JSON data."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        lines, heading, rows, _ = self.listing()
        table = [heading, *rows[:MOST_ROWS]] if rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)][:-1]
        lines += ["  ".join(["", *map(str.rjust, row, widths), row[-1]]) for row in table]
        lines += [f"  and {len(rows) - MOST_ROWS:,} more"] * (len(rows) > MOST_ROWS)
        lines += [f"status {self.status}"] * (self.status != "ok")
        return "\n".join(map(one_line, [*lines, *(f"warning: {text}" for text in self.warnings)]))

    def _repr_html_(self) -> str:
        return f'<pre class="{NO_MATHS}">{html.escape(repr(self))}</pre>'
