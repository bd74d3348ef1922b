"""The value function over one or two variables."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.result import Result
from jaxrare.models.chain import Model
from jaxrare.models.queries import Query
from jaxrare.plots import surfaces
from jaxrare.plots.canvas import BLUE, VERMILION, axes_for, finished, name_rows, shortened
from jaxrare.plots.panels import NothingToPlot

_MOST_NAMED_STATES = 16
_MOST_CELLS = 512


def _in_powers_of_ten(axis: Any, exponents: np.ndarray) -> None:
    """Label an axis of logarithms, which unlike a log axis can go below a float's range."""

    def number(exponent: float, place: Any) -> str:
        if abs(exponent) < 4:
            return f"{10**exponent:.3g}"
        whole = math.floor(exponent + 1e-9)
        return f"{10 ** (exponent - whole):.3g}e{whole}"

    axis.set_major_locator(MaxNLocator(6, integer=bool(np.ptp(exponents) > 2)))
    axis.set_major_formatter(FuncFormatter(number))


def _widest(states: np.ndarray, exponents: np.ndarray, start: np.ndarray) -> list[int]:
    """The two variables that take the most values; of equals, those that move the answer most."""
    moved = states != start
    alone = moved & (moved.sum(axis=1) == 1)[:, None]
    gains = np.where(alone & (exponents < 0)[:, None], exponents[:, None], -np.inf).max(axis=0)
    counts = np.array([len(np.unique(column)) for column in states.T])
    return sorted(i for i in np.lexsort((-gains, -counts))[:2] if counts[i] > 1) or [0]


def _map(
    ax: Axes, points: np.ndarray, exponents: np.ndarray, start: np.ndarray, label: str
) -> None:
    levels = [np.unique(column) for column in points.T]
    levels = [each[:: math.ceil(len(each) / _MOST_CELLS)] for each in levels]
    columns, rows = (
        np.searchsorted(each, column, "right") - 1
        for each, column in zip(levels, points.T, strict=True)
    )
    cells = np.full((len(levels[1]), len(levels[0])), np.nan)
    np.fmax.at(cells, (rows, columns), exponents)
    mesh = ax.pcolormesh(*levels, cells, cmap="viridis", shading="nearest", rasterized=True)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    _in_powers_of_ten(bar.ax.yaxis, exponents)
    ax.plot(*start, "o", color=VERMILION, markeredgecolor="white", clip_on=False, label="start")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="upper right")


def values(
    model: Model,
    query: Query | str,
    result: Result | None = None,
    *,
    over: Sequence[str] | str | None = None,
    distance: Callable[[Any], Any] | None = None,
    features: Callable[[Any], Any] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The answer from each state: as `result` learned it, or else as the exact solver finds it.

    `over` names one or two variables. The others stay as they start, unless no state has them so:
    then each point shows its largest value. Give any `distance` and `features` that `result` had.
    """
    asked = value_query(model, query)
    vectors = model.source or model.event_model
    axes = None if over is None else surfaces.chosen_variables(vectors.variables, over)
    if result is None or result.proposal is None:
        states, log_values, label = surfaces.solved(model, asked)
    else:
        found = surfaces.learned(model, asked, result.proposal, axes, distance, features)
        states, log_values, label = found
    if states.shape[1] != len(vectors.variables):
        raise InputError("this result was learned on another model")
    known = np.isfinite(log_values)
    if not known.any():
        raise NothingToPlot("no state has a value that is finite and not zero")
    states, exponents = states[known], log_values[known].astype(float) / math.log(10)
    start = vectors.starts[0][np.argmax(vectors.starts[1])]
    axes = axes or _widest(states, exponents, start)
    sliced = np.delete(states == start, axes, axis=1).all(axis=1)
    if all(len(np.unique(states[sliced, axis])) > 1 for axis in axes):
        states, exponents = states[sliced], exponents[sliced]

    ax, names = axes_for(ax), [shortened(vectors.variables[axis]) for axis in axes]
    title = "Value of each state"
    named = getattr(model, "names", None)
    if named is not None and len(states) <= _MOST_NAMED_STATES:
        order = np.argsort(-exponents, kind="stable")
        ax.plot(exponents[order], range(len(order)), "o", color=BLUE)
        name_rows(ax, [named[index] for index in np.flatnonzero(known)[order]])
        _in_powers_of_ten(ax.xaxis, exponents)
        ax.grid(axis="y", alpha=0.3)
        return finished(ax, title, label, "state")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(axes) == 2:
        _map(ax, states[:, axes], exponents, start[axes], label)
        return finished(ax, title, *names)
    places, numbers = np.unique(states[:, axes[0]], return_inverse=True)
    heights = np.full(len(places), -np.inf)
    np.maximum.at(heights, numbers, exponents)
    ax.plot(places, heights, ".", color=BLUE, rasterized=len(places) > 10_000)
    _in_powers_of_ten(ax.yaxis, heights)
    return finished(ax, title, names[0], label)
