"""Results as text for a terminal, and as tables for a notebook."""

import html
import math
import sys
import textwrap
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from typing import Any, TypeAlias

import numpy as np

from jaxrare.errors import printable
from jaxrare.stats.intervals import percentage
from jaxrare.stats.statuses import Status

Result: TypeAlias = Any
"""A `jaxrare.Result`, whose module imports this one."""

_MOST_DIGITS = 12
_DERIVATIVE_DIGITS = 6
_MOST_DERIVATIVES_SHOWN = 24
_MOST_DERIVATIVES_IN_TABLE = 3
_WIDTH = 88
_COLOURS = {"ok": "#2a9d4a", "unreliable": "#d73a49"}
NO_MATHS = "tex2jax_ignore mathjax_ignore"
"""Classes that keep a notebook from reading dollar signs in names as mathematics."""


def _digits(rel_error: float) -> int:
    """The significant digits that leave the last one or two uncertain."""
    if not rel_error < 1:
        return 2
    return min(_MOST_DIGITS, math.floor(-math.log10(max(rel_error, 1e-20))) + 2)


def _number(value: float | Decimal, digits: int) -> str:
    if value != value or abs(value) == math.inf:
        return "unknown" if value != value else f"{'-' * (value < 0)}infinity"
    if isinstance(value, Decimal):
        return f"{value:.{digits - 1}e}"
    if digits == _MOST_DIGITS or value == 0:
        return f"{value:.{digits}g}"
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def _ends(result: Result) -> list[str]:
    """The estimate and its interval. Beyond a float's range, they come from the logarithm."""
    numbers: list[float | Decimal] = [result.estimate, result.ci_low, result.ci_high]
    fits = sys.float_info.min <= abs(result.estimate) < math.inf
    if not fits and math.isfinite(result.log10_estimate):
        size = Context().power(10, Decimal(result.log10_estimate))
        numbers[0] = value = size.copy_sign(Decimal(result.estimate))
        if result.rel_error < 1:
            numbers[1:] = (value + side * size * Decimal(result.rel_error) for side in (-1, 1))
    return [_number(number, _digits(result.rel_error)) for number in numbers]


def _derivative_rows(result: Result) -> list[tuple[str, str]]:
    """Several are ranked by elasticity."""
    gradient, rows = result.gradient or {}, []
    ranked = result.details.get("elasticities", {}) if len(gradient) > 1 else {}
    for name in {**ranked, **gradient}:
        derivative = gradient[name]
        for index in np.ndindex(np.shape(derivative.estimate)):
            value, low, high = (float(np.asarray(part, float)[index]) for part in derivative)
            digits = _digits((high - low) / 2 / abs(value) if value else math.inf)
            shown = [_number(n, min(digits, _DERIVATIVE_DIGITS)) for n in (value, low, high)]
            text = shown[0] if shown[1] == shown[2] else "{} ({} to {})".format(*shown)
            text += "" if ranked.get(name) is None else f", elasticity {ranked[name]:.2g}"
            rows.append((f"d/d {name}{list(index) or ''}", text))
    hidden = len(rows) - _MOST_DERIVATIVES_SHOWN
    more = [("", f"and {hidden:,} more derivatives")] * (hidden > 0)
    return rows[:_MOST_DERIVATIVES_SHOWN] + more


def rows_of(result: Result) -> list[tuple[str, str]]:
    estimate, low, high = _ends(result)
    rows = [("verdict", result.verdict)] if result.verdict else []
    solved = result.method == "exact" and not math.isnan(result.estimate)
    if solved and result.status == "ok":
        rows.append(("estimate", estimate))
    else:
        error = f" ± {percentage(result.rel_error)}" if 0 < result.rel_error < math.inf else ""
        level = "rounding" if solved else f"{100 * result.confidence:.10g}% confidence"
        rows += [("estimate", estimate + error), ("interval", f"{low} to {high} ({level})")]
    rows += _derivative_rows(result)
    meaning, recipe = Status[result.status.upper()].remedy, result.details.get("recipe")
    if not solved:
        work = f"{result.paths:,} paths, {result.steps:,} steps, "
    else:
        work = f"{result.details['states']:,} states, " if "states" in result.details else ""
    seed = "" if solved else f", seed {result.seed}"
    return [
        *rows,
        ("status", f"{result.status}: {meaning}" if meaning else result.status),
        ("method", f"{result.method}: {recipe}" if recipe else result.method),
        ("work", f"{work}{result.seconds:,.1f} s{seed}"),
        *(("warning", warning) for warning in result.warnings),
    ]


def as_text(result: Result) -> str:
    rows = [(printable(label), printable(text)) for label, text in rows_of(result)]
    indent = max(len(label) for label, _ in rows) + 2
    wrapper = textwrap.TextWrapper(
        max(_WIDTH, indent + 50), subsequent_indent=" " * indent, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(label.ljust(indent) + text) for label, text in rows)


def as_html(result: Result) -> str:
    lines = []
    for label, text in rows_of(result):
        colour = f";color:{_COLOURS.get(result.status, '#c77700')}" if label == "status" else ""
        lines.append(
            f'<tr><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left{colour}">{html.escape(text)}</td></tr>'
        )
    return f'<table class="{NO_MATHS}">{"".join(lines)}</table>'


def as_cell(value: Any) -> str:
    value = np.asarray(value).tolist()
    return f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())


def table_of(points: Sequence[Mapping[str, Any]], results: Sequence[Result]) -> list[list[str]]:
    """A heading, and a row for each point. Of the derivatives, it has those that rank first."""
    rows = []
    for point, result in zip(points, results, strict=True):
        estimate, low, high = _ends(result)
        own = {"verdict": result.verdict} if result.verdict else {}
        is_sure = result.method == "exact" and result.status == "ok"
        own |= {"estimate": estimate, "interval": "" if is_sure else f"{low} to {high}"}
        own |= {"status": result.status, "method": result.method}
        slopes = _derivative_rows(result)[:_MOST_DERIVATIVES_IN_TABLE]
        own |= {name: text.partition(" ")[0] for name, text in slopes}
        rows.append((list(map(as_cell, point.values())), own))
    names = list({name: 0 for _, own in rows for name in own if own[name]})
    lines = [[*points[0], *names], *([*p, *(own.get(n, "") for n in names)] for p, own in rows)]
    return [[printable(cell) for cell in line] for line in lines]


def table_as_text(
    points: Sequence[Mapping[str, Any]], results: Sequence[Result], warnings: Sequence[str]
) -> str:
    rows = table_of(points, results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *(f"warning: {printable(text)}" for text in warnings)])


def table_as_html(
    points: Sequence[Mapping[str, Any]], results: Sequence[Result], warnings: Sequence[str]
) -> str:
    def line(tag: str, row: list[str]) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    heading, *rows = table_of(points, results)
    table = line("th", heading) + "".join(line("td", row) for row in rows)
    notes = "".join(f"<p>warning: {html.escape(text)}</p>" for text in warnings)
    return f'<div class="{NO_MATHS}"><table>{table}</table>{notes}</div>'
