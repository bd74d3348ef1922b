"""The plots that need only a result or an explanation."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
    StrMethodFormatter,
)

from jaxrare.errors import InputError
from jaxrare.estimation.result import Result
from jaxrare.models.chain import Model
from jaxrare.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    VERMILION,
    axes_for,
    finished,
    name_rows,
)
from jaxrare.reports.explanation import Explanation

_MOST_BARS = 12


class NothingToPlot(InputError):
    """The result does not hold what this plot shows."""


def details_of(result: Result) -> dict[str, Any]:
    if not isinstance(result, Result):
        raise InputError(f"expected a Result from jr.estimate; got {type(result).__name__}")
    return result.details


def _floats(records: list[dict[str, Any]], *names: str) -> np.ndarray:
    """A row for each name. What was not finite was stored as `None`, and comes back NaN."""
    return np.array([[record[name] for record in records] for name in names], float)


def _count_axis(ax: Axes, counts: np.ndarray) -> None:
    """A horizontal axis of counts, logarithmic if they span enough."""
    span, locator = counts.max() / counts.min(), MaxNLocator(4, integer=True)
    if span > 20:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    if span < 300:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)) if span > 20 else locator)
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def convergence(result: Result, exact: float | None = None, *, ax: Axes | None = None) -> Figure:
    """The estimate and its interval as paths were added, beside the `exact` answer if given."""
    history = [row for row in details_of(result).get("history", ()) if row["paths"] < result.paths]
    if not result.paths or not result.estimate or not math.isfinite(result.estimate):
        raise NothingToPlot("this result has no simulated estimate that a float can hold")
    last = np.array([[result.paths], [result.estimate], [result.ci_low], [result.ci_high]])
    paths, estimate, low, high = np.hstack(
        [_floats(history, "paths", "estimate", "low", "high"), last]
    )
    ax = axes_for(ax)
    level = f"{100 * result.confidence:.10g}% interval"
    ax.fill_between(paths, low, high, color=BLUE, alpha=0.2, linewidth=0, label=level)
    ax.vlines(paths[-1], low[-1], high[-1], color=BLUE)
    ax.plot(paths, estimate, "o-", color=BLUE, markersize=3, label="estimate")
    if exact is not None:
        ax.axhline(exact, color=VERMILION, linestyle="--", label="exact")
    _count_axis(ax, paths)
    shown = np.append(estimate, exact or estimate[-1])
    if shown.min() > 0 and shown.max() > 10 * shown.min():
        ax.set_yscale("log")
    else:
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:.7g}"))
    ax.legend(frameon=False)
    return finished(ax, f"Estimate (status {result.status})", "paths", "answer")


def weights(result: Result, *, ax: Axes | None = None) -> Figure:
    """The largest weights. A tail flatter than the dashed line suggests infinite variance."""
    streams = [s for s in details_of(result).get("streams", ()) if any(s["largest"])]
    if not streams:
        raise NothingToPlot("this result kept no weights")
    ax = axes_for(ax)
    tails = [np.array(stream["largest"], float) for stream in streams]
    for stream, largest, colour in zip(streams, tails, cycle(COLOURS)):
        beyond = np.arange(1, len(largest) + 1) / stream["samples"]
        label = f"{stream['name']}: tail index {stream['tail_index']:.2f}"
        ax.loglog(largest, beyond, ".", color=colour, markersize=4, label=label)
    worst = max(range(len(streams)), key=lambda i: streams[i]["tail_index"])
    ranks = np.array([max(len(tails[worst]), 2), 1])
    limit = tails[worst][-1] * np.sqrt(ranks[0] / ranks), ranks / streams[worst]["samples"]
    ax.loglog(*limit, "--", color=GREY, label="index 0.5: infinite variance")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, fontsize="small")
    return finished(ax, "Tail of the weights", "sample / mean", "share of samples as large")


def learning(result: Result, *, ax: Axes | None = None) -> Figure:
    """How the spread of the paths' results fell as the proposal was learned."""
    rounds = details_of(result).get("learning", {})
    curves = {name: _floats(curve, "steps", "spread") for name, curve in rounds.items()}
    curves = {name: curve[:, np.isfinite(curve[1])] for name, curve in curves.items()}
    if all(curve.shape[1] < 2 for curve in curves.values()):
        raise NothingToPlot("this result has no learning curve: it took under two measured rounds")
    ax = axes_for(ax)
    for (name, (steps, spread)), colour in zip(curves.items(), cycle(COLOURS)):
        ax.semilogy(steps, np.maximum(spread, 1e-6), "o-", color=colour, ms=3, label=name)
    _count_axis(ax, np.concatenate([curve[0] for curve in curves.values()]))
    ax.legend(frameon=False)
    return finished(ax, "Learning", "steps", "standard deviation / mean")


def _derivatives(result: Result, model: Model | None) -> tuple[list[str], np.ndarray]:
    """Each entry's name, and its derivative and interval; times the entry itself given a model."""
    source, names, rows = model.source if model else None, [], []
    for name, derivative in (result.gradient or {}).items():
        parts = np.array(
            [np.concatenate(list(map(np.ravel, jax.tree.leaves(p)))) for p in derivative]
        )
        if source is not None:
            given = source.params[name] if isinstance(source.params, Mapping) else source.params
            parts = parts * np.concatenate(list(map(np.ravel, jax.tree.leaves(given))))
        shape = getattr(derivative.estimate, "shape", parts.shape[1:] if parts.shape[1] > 1 else ())
        names += [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]
        rows.append(parts)
    return names, np.hstack(rows)


def sensitivities(result: Result, model: Model | None = None, *, ax: Axes | None = None) -> Figure:
    """The largest derivatives, ranked. Given the model, they are per cent for per cent."""
    details_of(result)
    if not result.gradient:
        raise NothingToPlot("this result has no derivatives; pass gradient= to jr.estimate")
    relative = model is not None and 0 < abs(result.estimate) < math.inf
    names, parts = _derivatives(result, model if relative else None)
    parts = parts / (abs(result.estimate) if relative else 1)
    order = [i for i in np.argsort(-np.abs(parts[0]), kind="stable") if np.isfinite(parts[0, i])]
    if not order:
        raise NothingToPlot("none of this result's derivatives is known")
    order = ([i for i in order if parts[0, i]] or order)[:_MOST_BARS]
    sizes, errors = parts[0, order], np.abs(parts[2, order] - parts[1, order]) / 2
    ax = axes_for(ax)
    colours = [VERMILION if size > 0 else BLUE for size in sizes]
    ax.barh(range(len(order)), sizes, 0.7, xerr=errors, color=colours, ecolor="black")
    ax.axvline(0, color=GREY, linewidth=0.8)
    name_rows(ax, [names[i] for i in order])
    unit = "% change in the answer for a 1% rise" if relative else "derivative of the answer"
    return finished(ax, "Sensitivities", unit, "parameter")


def modes(explanation: Explanation, *, ax: Axes | None = None) -> Figure:
    """The failure modes with the largest shares, and their intervals; of a tree, the cut sets."""
    if not isinstance(explanation, Explanation):
        raise InputError(f"expected what jr.explain returns; got {type(explanation).__name__}")
    if not (explanation.modes or explanation.cut_sets):
        raise NothingToPlot("this explanation found no failure mode")
    listed: Any = [(str(each).partition(" (")[0], *each[2:]) for each in explanation.cut_sets]
    listed = listed or explanation.modes
    names, *numbers = zip(*listed[:_MOST_BARS], strict=True)
    share, low, high = np.array(numbers)
    ax = axes_for(ax)
    errors = [share - low, high - share]
    ax.barh(range(len(names)), share, 0.7, xerr=errors, color=BLUE, ecolor="black")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    name_rows(ax, names)
    hidden = (explanation.cut_set_count or len(listed)) - len(names)
    kind = "cut set" if explanation.cut_sets else "mode"
    title = "Cut sets" if explanation.cut_sets else "Failure modes"
    title += f" ({hidden:,} smaller left out)" * bool(hidden)
    return finished(ax, title, f"share of {explanation.measure}", kind)
