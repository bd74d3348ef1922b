"""One question against the time bound, against parameters, or both."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxrare.display import results as display
from jaxrare.display.progress import Progress
from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.answering import posed
from jaxrare.estimation.estimate import answer_points
from jaxrare.estimation.points import Point
from jaxrare.estimation.result import Result
from jaxrare.methods.options import MOST_POINTS, Options
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.parameters import free_params
from jaxrare.models.queries import InstantReward, Query, Reach, Stay, Threshold, TotalReward
from jaxrare.models.rounding import warn_if_rounded
from jaxrare.notices import collecting


def point_name(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={display.as_cell(value)}" for name, value in values.items())


def points_of(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination of the grid's values. The last name varies fastest."""
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _each(name: str) -> Any:
    return property(lambda curve: np.reshape([getattr(r, name) for r in curve.flat], curve.shape))


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A `Result` for each point of the `grid`. Arrays have an axis for each name, in its order."""

    grid: dict[str, np.ndarray]
    flat: list[Result]
    """The results, with the last axis varying fastest."""
    estimate, ci_low, ci_high, status, rel_error, log10_estimate = map(
        _each, ("estimate", "ci_low", "ci_high", "status", "rel_error", "log10_estimate")
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    @property
    def results(self) -> np.ndarray:
        return np.fromiter(self.flat, object).reshape(self.shape)

    @property
    def points(self) -> list[dict[str, Any]]:
        return points_of({name: values.tolist() for name, values in self.grid.items()})

    @property
    def warnings(self) -> list[str]:
        """One that every point has is given once, and the others with their point."""
        pairs = [
            (p, text) for p, r in zip(self.points, self.flat, strict=True) for text in r.warnings
        ]
        common = set.intersection(*(set(result.warnings) for result in self.flat))
        texts = (text if text in common else f"{point_name(p)}: {text}" for p, text in pairs)
        return list(dict.fromkeys(texts))

    def split(self, name: str) -> dict[Any, "Curve"]:
        """A curve over the other axes for each value of the axis `name`."""
        if name not in self.grid:
            raise unknown_name("axis", name, self.grid)
        rest = {other: values for other, values in self.grid.items() if other != name}
        rows = np.moveaxis(self.results, list(self.grid).index(name), 0)
        pairs = zip(self.grid[name].tolist(), rows.reshape(len(rows), -1), strict=True)
        return {
            tuple(np.ravel(value)) if np.ndim(value) else value: Curve(rest, list(row))
            for value, row in pairs
        }

    def columns(self) -> dict[str, list[Any]]:
        """A row for each point, as `pandas.DataFrame` takes it."""
        rows = []
        for point, result in zip(self.points, self.flat, strict=True):
            names = ("estimate", "ci_low", "ci_high", "rel_error", "log10_estimate", "status")
            own = {name: getattr(result, name) for name in names}
            own |= {"verdict": result.verdict} if result.verdict else {}
            for name, derivative in (result.gradient or {}).items():
                for index in np.ndindex(np.shape(derivative.estimate)):
                    for end, part in zip(("", " ci_low", " ci_high"), derivative, strict=True):
                        own[f"d/d {name}{list(index) or ''}{end}"] = float(np.asarray(part)[index])
            own |= {name: getattr(result, name) for name in ("method", "paths", "seconds", "seed")}
            own["warnings"] = "; ".join(result.warnings)
            rows.append({f"{n} (given)" if n in own else n: v for n, v in point.items()} | own)
        return {name: [row.get(name) for row in rows] for name in {n: 0 for r in rows for n in r}}

    def __repr__(self) -> str:
        return display.table_as_text(self.points, self.flat, self.warnings)

    def _repr_html_(self) -> str:
        return display.table_as_html(self.points, self.flat, self.warnings)


def parameter_axes(model: EventModel, grid: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The values that `grid` lists for some parameters, once checked."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f"the grid must map names of parameters to lists of values; got {grid!r}")
    axes = {}
    for name, usual in free_params(model.params, list(grid)).items():
        values, shape = np.asarray(grid[name]), np.shape(usual)
        if values.dtype.kind not in "iuf" or not values.ndim or values[:1].shape != (1, *shape):
            raise InputError(f"the grid needs a list of values of shape {shape} for {name!r}")
        warn_if_rounded(f"the values of {name}", values)
        axes[name] = values.astype(np.result_type(values, np.asarray(usual)))
    return axes


def _bounded(query: Any, time: float) -> Query:
    if isinstance(query, Threshold):
        return replace(query, query=_bounded(query.query, time))  # type: ignore[arg-type]
    if isinstance(query, InstantReward):
        return replace(query, at=time)
    if not isinstance(query, Reach | Stay | TotalReward):
        raise InputError(
            "within cannot apply: this question has no time bound; ask about reaching or staying "
            "in a set, or about a total or instant reward"
        )
    if isinstance(query, Reach | Stay) and 0 < query.after == query.within:
        return replace(query, within=time, after=time)
    return replace(query, within=time)


def _grid(model: Model, within: Any, params: Any) -> dict[str, np.ndarray]:
    if within is None and params is None:
        raise InputError("a curve needs `within`, `params` or both")
    grid = {}
    if params is not None:
        if isinstance(model, Chain):
            raise InputError("params cannot apply to a Chain, whose rates are fixed numbers")
        grid = parameter_axes(model, params)
    if within is not None:
        times = np.atleast_1d(within)
        if times.dtype.kind not in "iuf" or times.ndim != 1 or not times.size:
            raise InputError(f"within must be a list of times; got {within!r}")
        if "within" in grid:
            raise InputError("a parameter named 'within' cannot vary beside the time bound")
        grid["within"] = times
    if (count := np.prod([float(len(values)) for values in grid.values()])) > MOST_POINTS:
        raise InputError(f"a curve may have at most {MOST_POINTS:,} points; this has {count:,.0f}")
    return grid


def curve(
    model: Model,
    query: Query | str,
    *,
    within: Sequence[float] | None = None,
    params: Mapping[str, Any] | None = None,
    progress: bool | Callable[[Progress], None] | None = None,
    **options: Any,
) -> Curve:
    """Answer `query` for each time bound in `within`, at each combination of values in `params`.

    The `options` are those of `estimate`, and apply to each point. The result has an axis for each
    name in `params`, and then one for `within`.

    >>> from jaxrare import Reach, families
    >>> queue = families.mm1(arrival=1.0, service=2.0, buffer=30, start=0)
    >>> found = curve(queue, Reach("full"), within=[10, 100], params={"service": [2, 3, 4]})
    >>> found.estimate.shape, str(found.status[0, 0])
    ((3, 2), 'ok')
    """
    known = [each.name for each in fields(Options) if each.init]
    for name in options.keys() - known:
        raise unknown_name("option", name, known)
    checked, (model, question) = Options(**options), posed(model, query, options.get("gradient"))
    with collecting() as noticed:
        grid, points = _grid(model, within, params), []
    model = model.with_warnings(noticed)
    model = posed(model, query, list(params))[0] if params else model
    for values in points_of({name: list(axis) for name, axis in grid.items()}):
        changes = {name: values[name] for name in params or ()}
        own = model.with_params({**model.params, **changes}) if changes else model  # type: ignore[union-attr]
        asked = question if within is None else _bounded(question, float(values["within"]))
        points.append(Point.of(point_name(values), own, asked))
    return Curve(grid, answer_points(points, checked, progress))
