"""One query over a grid of parameters, in one compiled call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrare.checks import check_confidence, seed_key
from jaxrare.control.objectives import Simulation
from jaxrare.engine.outcome import Summary, tally_of
from jaxrare.errors import InputError, unknown_name
from jaxrare.models.event import EventModel
from jaxrare.models.parameters import check_event_model, free_params, merge_params
from jaxrare.models.queries import Reach, Stay, ValueQuery
from jaxrare.solvers.differentiable import exact_objective
from jaxrare.stats import diagnostics
from jaxrare.stats.intervals import Term, delta_interval

_POINTS_AT_ONCE = 8


@dataclass(frozen=True)
class Sweep:
    """Arrays with one axis for each name of the grid, in its order.

    `status` is `ok`, `no_hits`, `unreliable` (too few paths carry the estimate, or their weights
    have a heavy tail) or `non_finite` (invalid rates, or paths that did not end).
    """

    estimate: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    status: np.ndarray

    @property
    def warnings(self) -> list[str]:
        counts = zip(*np.unique(self.status[self.status != "ok"], return_counts=True), strict=True)
        return [f"{count} of {self.status.size} points are {status}" for status, count in counts]


def _points(model: EventModel, grid: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], list[int]]:
    """Every combination of the grid's values, and the grid's shape."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f"the grid must map names of parameters to lists of values; got {grid!r}")
    axes = {}
    for name, usual in free_params(model.params, list(grid)).items():
        values, shape = np.asarray(grid[name]), np.shape(usual)
        if values.dtype.kind not in "iuf" or not values.ndim or values[:1].shape != (1, *shape):
            raise InputError(f"the grid needs a list of values of shape {shape} for {name!r}")
        axes[name] = values.astype(np.result_type(values, np.asarray(usual)))
    sizes = [len(values) for values in axes.values()]
    indices = np.indices(sizes).reshape(len(sizes), -1)
    return {name: axes[name][index] for name, index in zip(axes, indices, strict=True)}, sizes


def _judge(
    summary: Summary, simulation: Simulation, query: ValueQuery, confidence: float
) -> tuple[float, float, float, str]:
    signed = not isinstance(query, Reach | Stay)
    bounds = (-np.inf, np.inf) if signed else (0.0, 1.0)
    if simulation.is_spoilt(summary) or not np.isfinite(summary.mean.values[0]):
        return np.nan, *bounds, "non_finite"
    tally = tally_of(summary, simulation.paths, 1)
    if not tally.hits:
        return 0.0, *bounds, "no_hits"
    interval = delta_interval([Term(1.0, {0: 1})], [tally], confidence)
    found = [interval.unscaled(part) for part in (interval.estimate, interval.low, interval.high)]
    value, low, high = np.clip(found, *bounds)
    return value, low, high, "unreliable" if diagnostics.doubt(tally, signed) else "ok"


def sweep(
    model: EventModel,
    query: ValueQuery,
    grid: Mapping[str, Any],
    *,
    method: str = "simulate",
    paths: int | None = None,
    proposal: EventModel | Callable[[Any], Any] | None = None,
    guide: Callable[..., Array] | None = None,
    max_steps: int = 100_000,
    confidence: float = 0.95,
    seed: int = 0,
) -> Sweep:
    """Answer `query` at every combination of the values that `grid` lists for some parameters.

    "simulate" draws `paths` paths (16,384 by default) at each point from the same seed, with the
    `proposal` or `guide` of `control.objective`. "exact" uses `control.exact_objective`.
    """
    check_event_model(model)
    check_confidence(confidence)
    if method not in ("simulate", "exact"):
        raise unknown_name("method", str(method), ("simulate", "exact"))
    points, shape = _points(model, grid)

    def at_every_point(answer: Callable[[Any], Any]) -> Any:
        whole = jax.jit(lambda points: jax.lax.map(answer, points, batch_size=at_once))
        return jax.device_get(whole(points))

    count = int(np.prod(shape))
    at_once = max(size for size in range(1, _POINTS_AT_ONCE + 1) if count % size == 0)
    with jax.enable_x64(True):
        if method == "exact":
            if any(option is not None for option in (paths, proposal, guide)):
                raise InputError("paths, proposal and guide cannot apply to the method 'exact'")
            values = at_every_point(exact_objective(model, query)).reshape(shape)
            return Sweep(values, values, values, np.where(np.isfinite(values), "ok", "non_finite"))
        paths = 2**14 if paths is None else paths
        simulation = Simulation(model, query, paths, proposal, guide, max_steps)
        key = seed_key(seed)
        summaries = at_every_point(
            lambda point: simulation.summary(merge_params(model.params, point), key)
        )
    rows = [
        _judge(jax.tree.map(lambda leaf, k=k: leaf[k], summaries), simulation, query, confidence)
        for k in range(count)
    ]
    return Sweep(*(np.reshape(column, shape) for column in zip(*rows, strict=True)))
