"""Every plot that applies to a result, on one sheet."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrare.errors import InputError, printable
from jaxrare.estimation.result import Result
from jaxrare.models.chain import Model
from jaxrare.models.queries import Query
from jaxrare.models.trees.tree import FaultTree
from jaxrare.plots import panels
from jaxrare.plots.canvas import lay_out, new_sheet
from jaxrare.plots.landscape import values
from jaxrare.reports.explanation import Explanation


def _answer(result: Result, exact: float | None, ax: Axes) -> None:
    """The estimate's history or, if it has none, the result in words."""
    try:
        panels.convergence(result, exact, ax=ax)
    except panels.NothingToPlot:
        _in_words(result, ax)


def _in_words(result: Result, ax: Axes) -> None:
    ax.set_axis_off()
    text = printable(str(result))
    size = min(11, 520 / max(map(len, text.splitlines())))
    ax.text(0, 0.95, text, family="monospace", size=size, va="top", parse_math=False)
    ax.set_title("Answer", loc="left", fontsize="medium", fontweight="bold")


def overview(
    result: Result,
    model: Model | None = None,
    query: Query | str | None = None,
    *,
    exact: float | None = None,
    explanation: Explanation | None = None,
) -> Figure:
    """All the plots that apply. The value function needs the `model` and `query` too."""
    panels.details_of(result)
    if query is not None and model is None:
        raise InputError("a query can be plotted only with its model")
    plots: list[Callable[..., Any]] = [partial(_answer, result, exact)]
    has_values = not (isinstance(model, FaultTree) or math.isnan(result.estimate))
    has_values &= not getattr(model, "delays", None)
    if model is not None and query is not None and has_values:
        plots.append(partial(values, model, query, result))
    if explanation is not None:
        plots.append(partial(panels.modes, explanation))
    plots.append(partial(panels.sensitivities, result, model))
    plots += [partial(panels.learning, result), partial(panels.weights, result)]
    sheet, drawn = new_sheet(), []
    for plot in plots:
        ax = sheet.add_subplot()
        try:
            plot(ax=ax)
            drawn.append(ax)
        except panels.NothingToPlot:
            ax.remove()
    lay_out(sheet, drawn)
    return sheet
