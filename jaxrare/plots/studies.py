"""Curves with their bands, distributions of an answer, and paths in time."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrare.design.curves import Curve, point_name, points_of
from jaxrare.display.results import as_cell
from jaxrare.errors import InputError, unknown_name
from jaxrare.plots.canvas import (
    BLUE,
    COLOURS,
    axes_for,
    finished,
    lay_out,
    name_rows,
    new_sheet,
    shortened,
)
from jaxrare.plots.panels import NothingToPlot
from jaxrare.reports.timed_paths import TimedPath

_MOST_PANELS = 12
_MOST_IN_LEGEND = 12
_MOST_MARKED = 50
_MOST_PATHS = 100


def _is_logarithmic(found: Curve) -> bool:
    return bool(np.any(found.estimate > 0) and not np.any(found.estimate < 0))


def _ends(found: Curve) -> np.ndarray:
    """The estimates and the ends of their intervals; NaN for what cannot be drawn."""
    ends = np.array([found.estimate, found.ci_low, found.ci_high], float)
    return np.where(np.isfinite(ends) & ((ends > 0) | (not _is_logarithmic(found))), ends, np.nan)


def _legend(ax: Axes) -> None:
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_IN_LEGEND:
        for text in ax.legend(frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)


def _bands(found: Curve, ax: Axes, title: str) -> Figure:
    """Along the longest axis, with a line for each combination of the others."""
    names = list(found.grid)
    along = max(reversed(names), key=lambda name: len(found.grid[name]))
    values, place = found.grid[along], names.index(along)
    x = values.astype(float) if values.ndim == 1 else np.arange(len(values))
    order = np.argsort(x, kind="stable")
    lines = np.moveaxis(_ends(found), place + 1, -1).reshape(3, -1, len(x))[..., order]
    doubted = np.moveaxis(found.status != "ok", place, -1).reshape(-1, len(x))[..., order]
    others = points_of({name: found.grid[name].tolist() for name in names if name != along})
    styles, marker = cycle(product(("-", "--", ":"), COLOURS)), "." * (len(x) <= _MOST_MARKED)
    for other, (y, low, high), bad in zip(others, lines.swapaxes(0, 1), doubted, strict=True):
        (dashes, colour), label = next(styles), shortened(point_name(other))
        ax.plot(x[order], y, dashes, marker=marker, color=colour, label=label and f" {label}")
        ax.fill_between(x[order], low, high, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x[order][bad], y[bad], "x", color="black")
    if doubted.any():
        ax.plot([], [], "x", color="black", label="not ok")
    if values.ndim > 1:
        ax.set_xticks(x, [shortened(as_cell(value)) for value in values], parse_math=False)
    elif x.min() > 0 and np.median(x) < x.max() / 5:
        ax.set_xscale("log")
    ax.set_yscale("log" if _is_logarithmic(found) else "linear")
    _legend(ax)
    level = f"{100 * found.flat[0].confidence:.10g}%"
    is_exact = all(result.method == "exact" for result in found.flat)
    label = "exact answer" if is_exact else f"estimate, with its {level} band"
    return finished(ax, title, shortened(along), label)


def _side_by_side(found: Curve, ax: Axes) -> Figure:
    (y, low, high), rows = _ends(found), np.arange(len(found.flat))
    ax.hlines(rows, low, high, color=BLUE)
    ax.plot(y, rows, "o", color=BLUE)
    ax.plot(y[found.status != "ok"], rows[found.status != "ok"], "x", color="black")
    ax.set_xscale("log" if _is_logarithmic(found) else "linear")
    name_rows(ax, found.grid["property"].tolist())
    return finished(ax, "Answers", "estimate", "")


def curve(found: Curve, *, ax: Axes | None = None) -> Figure:
    """A curve with its band, on a log axis unless it has negative values or only zeros."""
    if not isinstance(found, Curve):
        raise InputError(f"expected what jr.curve returns; got {type(found).__name__}")
    if found.grid.get("property", np.zeros(0)).dtype != object:
        return _bands(found, axes_for(ax), "Answer")
    if len(found.grid) == 1:
        return _side_by_side(found, axes_for(ax))
    sheet, panels = new_sheet(), []
    for name, own in list(found.split("property").items())[:_MOST_PANELS]:
        panels.append(axes_for(sheet.add_subplot()))
        _bands(own, panels[-1], shortened(name))
    lay_out(sheet, panels)
    return sheet


def distribution(found: Any, *, ax: Axes | None = None) -> Figure:
    """A histogram of what `uncertainty` found, on a log axis if it spans a factor of ten."""
    low, high = np.quantile(found.values, [0.001, 0.999])
    if not low < high * (1 - 1e-9 * np.sign(high)):
        raise NothingToPlot("the answer does not vary")
    ax, is_wide = axes_for(ax), 0 < 10 * low < high
    edges = (np.geomspace if is_wide else np.linspace)(low, high, min(60, 4 + found.samples // 20))
    ax.stairs(np.histogram(found.values, edges)[0] / found.samples, edges, fill=True, color=BLUE)
    ax.axvline(found.mean, color=COLOURS[1], label="mean")
    for level, label in ((0.05, "5% and 95% quantiles"), (0.95, None)):
        ax.axvline(found.quantiles[level], color="black", linestyle=":", label=label)
    ax.set_xscale("log" if is_wide else "linear")
    _legend(ax)
    return finished(ax, "Uncertainty", "answer", "share of the samples")


def paths(drawn: Sequence[TimedPath], show: Any = None, *, ax: Axes | None = None) -> Figure:
    """Paths against time. `show` is a variable's name, or a function of the (n, D) states.

    By default it is how far the state is from the start, summed over the variables.
    """
    if not len(drawn) or not all(isinstance(path, TimedPath) for path in drawn):
        raise InputError("expected the paths that jr.sample_paths returns")
    ax, variables = axes_for(ax), drawn[0].variables
    if isinstance(show, str) and show not in variables:
        raise unknown_name("variable", show, variables)
    show = variables[0] if show is None and len(variables) == 1 else show

    def heights(path: TimedPath) -> np.ndarray:
        if show is None:
            return np.abs(path.states - path.states[0]).sum(axis=1)
        return path[show] if isinstance(show, str) else np.asarray(show(path.states))

    shown = list(drawn)[:_MOST_PATHS]
    faint = max(0.15, 1 / np.sqrt(len(shown)))
    for path in shown:
        y = heights(path)
        ax.step(path.times, y, where="post", color=BLUE, alpha=faint, linewidth=0.8)
        ax.plot(path.times[-1], y[-1], ".", color=COLOURS[1])
    ax.yaxis.set_major_locator(MaxNLocator(integer=not callable(show)))
    name = "distance from the start" if show is None else show if isinstance(show, str) else "value"
    return finished(ax, f"{len(shown)} paths, given the event", "time", shortened(name))
