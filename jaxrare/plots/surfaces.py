"""A query's answer from each of many states: learned, or else solved."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.modes import failure_modes
from jaxrare.backend import compiled
from jaxrare.errors import InputError, TooLargeError, unknown_name
from jaxrare.estimation.plan.enumerating import SMALL_MODEL
from jaxrare.estimation.reduced.slicing import slice_of
from jaxrare.estimation.vetting import learned_forwards
from jaxrare.methods.network.network import Network, blank_network
from jaxrare.methods.network.scaling import Scaling
from jaxrare.models.chain import Chain, Model
from jaxrare.models.enumeration import enumerate_states, stopping_set
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun, ValueQuery, time_bound
from jaxrare.models.task import holds
from jaxrare.plots.panels import NothingToPlot
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.reports.events import event_of
from jaxrare.solvers.approximation import log_abs
from jaxrare.solvers.budget import QUICK
from jaxrare.solvers.solver import solve

_PREFERRED = ("target", "failure in a cycle", "cycle reward")
_MOST_POINTS = 64
_UNLEARNED = -1500
"""A timed table gives less than this where it found no way to the target."""


class Surface(NamedTuple):
    states: np.ndarray  # (n, D); a plain chain's state is its index
    log_values: np.ndarray  # (n,) of the absolute value
    label: str


def chosen_variables(variables: Sequence[str], over: Sequence[str] | str) -> list[int]:
    names = [over] if isinstance(over, str) else list(dict.fromkeys(over))
    if len(names) not in (1, 2):
        raise InputError(f"over must name one or two variables; got {over!r}")
    for name in names:
        if name not in variables:
            raise unknown_name("variable", str(name), variables)
    return [list(variables).index(name) for name in names]


def solved(model: Model, query: ValueQuery) -> Surface:
    if isinstance(query, LongRun):
        raise NothingToPlot("a long-run average has no value function unless one was learned")
    try:
        chain = model
        if not isinstance(chain, Chain):
            chain = enumerate_states(chain, stopping_set(chain, query), SMALL_MODEL)
        values = solve(chain, query, QUICK).values
    except TooLargeError as error:
        raise NothingToPlot(f"{error}; pass a result that learned a proposal") from error
    states = chain.vectors()
    return Surface(states, log_abs(values), "|answer|" if np.any(values < 0) else "answer")


def _network(
    target: Any, part: dict[str, np.ndarray], horizon: float | None, distance: Any, features: Any
) -> Network:
    scaling = Scaling(*(part[name] for name in Scaling._fields))
    modes = failure_modes(target, len(scaling.start), distance)
    if len(modes) == len(scaling.spans):
        network = blank_network(modes, scaling, horizon, features)
        if network.weights.flat().shape == part["parameters"].shape:
            weights = network.weights.like(part["parameters"])
            return replace(network, weights=weights, active=part.get("active", network.active))
    raise NothingToPlot("pass the model, query, distance and features that gave this result")


def _grid(scaling: Scaling, axes: list[int]) -> np.ndarray:
    """States about as far out as the target is, in which only the variables `axes` have moved."""
    reach, ranges = np.max(scaling.spans * scaling.units), []
    for axis in axes:
        top = scaling.start[axis] + np.ceil(reach)
        stride = int(np.ceil((top - scaling.floors[axis] + 1) / _MOST_POINTS))
        ranges.append(np.arange(scaling.floors[axis], top + 1, stride))
    points = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(axes))
    states = np.tile(scaling.start, (len(points), 1))
    states[:, axes] = points
    return states.astype(np.int32)


def _mode_values(network: Network, states: Array) -> Array:
    remaining = jnp.asarray(network.horizon if network.horizon is not None else jnp.inf)
    modes = jnp.arange(len(network.modes), dtype=jnp.int32)
    values = jax.lax.map(lambda mode: network.log_values(states, remaining, mode), modes)
    return jnp.where(network.active[:, None], values, -jnp.inf)


def _of_network(
    model: EventModel,
    query: ValueQuery,
    part: dict[str, np.ndarray],
    axes: list[int] | None,
    distance: Any,
    features: Any,
) -> tuple[np.ndarray, np.ndarray]:
    event = event_of(model, query)
    if isinstance(query, LongRun) and holds(event.predicate(model), model.starts[0][0]):
        event = event._replace(outside=True)
    target = event.predicate(model)
    hints = model.program(distance, "distance"), model.program(features, "features")
    network = _network(target, part, time_bound(query), *hints)
    view = network.scaling
    if axes is None:
        at_start = np.asarray(
            compiled(_mode_values, None)(network, view.start[None].astype(np.int32))
        )[:, 0]
        leading = np.argsort(-at_start)
        axes = list(dict.fromkeys(view.variables[leading][view.used[leading] > 0].tolist()))[:2]
    states = _grid(view, axes)
    states = states[~np.asarray(jax.vmap(lambda x: holds(target, x))(states))]
    return states, np.minimum(
        np.logaddexp.reduce(np.asarray(compiled(_mode_values, None)(network, states))), 0
    )


def learned(
    model: Model,
    query: ValueQuery,
    proposal: LearnedProposal,
    axes: list[int] | None,
    distance: Callable[[Any], Any] | None,
    features: Callable[[Any], Any] | None,
) -> Surface:
    name = next(name for name in (*_PREFERRED, *proposal.parts) if name in proposal.parts)
    part = proposal.parts[name]
    label = "learned value" if name in ("target", "reward") else f"learned value ({name})"
    fits = isinstance(model, EventModel) and len(model.variables) == len(part.get("start", ()))
    is_diagram = isinstance(model, EventModel) and len(part.get("states", ())) == 1
    is_sliced = (
        isinstance(model, EventModel)
        and not proposal.fits(model)
        and proposal.fits(slice_of(model, query)[0])
    )
    if is_sliced or ("loads" in part and fits) or is_diagram:
        part, fits = learned_forwards(model, query, name), True
        if not part:
            raise NothingToPlot("paths that run forwards need no guide here")
    if "states" in part:
        values = part.get("timed_log_values", part["log_values"])
        if "timed_log_values" in part:
            values = np.where(values > _UNLEARNED, values, -np.inf)
        return Surface(part["states"], values, label)
    if "stride" in part:
        raise NothingToPlot("the ensemble learned no values")
    if not (fits and isinstance(model, EventModel)):
        raise InputError("this result was learned on another model")
    with jax.enable_x64(True):
        return Surface(*_of_network(model, query, part, axes, distance, features), label)
