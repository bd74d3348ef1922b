"""Derivatives by parameters that act where paths seldom go.

Paths are drawn for the answer, so they skip a route that adds next to nothing to it. That route may
still be all of a derivative. The most that it could add follows from the slopes of the rates.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.scores import ParameterSlopes
from jaxrare.errors import TooLargeError
from jaxrare.estimation.exactly import solved_gradient
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.guides.search.listing import in_batches
from jaxrare.guides.search.search import Search
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import Dynamics
from jaxrare.models.queries import InstantReward, Reach, Stay, ValueQuery
from jaxrare.models.task import Task
from jaxrare.resources import OutOfTime
from jaxrare.solvers.budget import QUICK

_UNSEEN_PATHS = 10
"""A route never taken may be worth a few paths, and a parameter may act on it a few times."""

_TOLERATED = 0.05
_PROBES = 512


def _steepest(chain: Chain, query: ValueQuery, parameters: Parameters) -> np.ndarray:
    """For each parameter, the largest derivative of the logarithm of any rate or reward."""
    slopes, amounts = parameters.rate_slopes(chain), chain.matrix.data
    if not isinstance(query, Reach | Stay):
        on_moves = not isinstance(query, InstantReward)
        reward = (chain.reward_rate if on_moves else chain.state_reward)(query.reward)
        slopes = np.vstack([slopes, parameters.reward_slopes(chain, query.reward, on_moves)])
        amounts = np.append(amounts, reward)
    return _largest_ratio(slopes, amounts)


def _largest_ratio(slopes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(slopes == 0, 0, np.abs(slopes / amounts[:, None])).max(axis=0, initial=0)


def _local(dynamics: Dynamics, task: Task, slopes: ParameterSlopes, states: Array) -> Any:
    def at(x: Array) -> tuple[Array, Array]:
        moves, found = dynamics.moves(x), slopes(dynamics, task, x)
        earn = 0.0 if task.earn is None else task.earn(x, moves, dynamics.params)
        final = 0.0 if task.final is None else task.final(x, dynamics.params)
        amounts = jnp.append(moves.rates, jnp.array([earn, final], float).ravel())
        return jnp.vstack([found.rates.T, found.earn, found.final]), amounts

    return jax.vmap(at)(states)


def steepest_seen(search: Search, parameters: Parameters) -> np.ndarray:
    """The same on a model that is not listed, at the states that a search has scouted."""
    states = search.seen.states
    arguments = (search.dynamics, search.task, ParameterSlopes(parameters.names))
    parts = in_batches(_local, arguments, states[:: 1 + len(states) // _PROBES], _PROBES // 8)
    slopes, amounts = (np.concatenate(own) for own in zip(*parts, strict=True))
    return _largest_ratio(np.nan_to_num(slopes).reshape(amounts.size, -1), amounts.ravel())


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _sampled(result: Result, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat derivatives and their half-widths."""
    if result.gradient is None:
        return np.zeros(count), np.full(count, math.inf)
    middle, _, high = map(_flat, zip(*result.gradient.values(), strict=True))
    return middle, high - middle


def with_unseen_slopes(
    result: Result, model: Model, query: ValueQuery, parameters: Parameters, session: Session
) -> Result:
    """Widen each derivative for the routes not taken, and solve for it if they could decide it."""
    streams = result.details.get("streams")
    if result.gradient is not None and not (streams and result.status in ("ok", "budget")):
        return result
    slopes, errors = _sampled(result, len(parameters.values))
    paths = min((max(stream["hits"], 1) for stream in streams or ()), default=1)
    size = max(abs(result.ci_low), abs(result.ci_high))
    if isinstance(model, Chain):
        steepest = _steepest(model, query, parameters)
    else:
        steepest = session.steepest
        paths = max(result.paths // max(len(streams or ()), 1), 1)
    unseen = np.where(steepest > 0, size, 0) * steepest * _UNSEEN_PATHS / paths
    unsampled = errors == math.inf
    doubtful = unsampled | (unseen > np.maximum(errors, _TOLERATED * np.abs(slopes)))
    unknown = unsampled | (doubtful & (unseen > np.abs(slopes)))
    errors, details, warnings = np.where(unknown, math.inf, errors + unseen), result.details, []
    if doubtful.any() and isinstance(model, Chain):
        with suppress(TooLargeError, OutOfTime):
            solved = solved_gradient(model, query, parameters, QUICK / doubtful.sum(), doubtful)
            slopes, errors = np.where(doubtful, solved, [slopes, errors])
            recipe = f"{details.get('recipe')}; a numerical solve for derivatives that paths miss"
            details, unknown = details | {"recipe": recipe}, np.zeros_like(unknown)
    gradient = parameters.by_name(slopes, errors)
    if unknown.any():
        names = [name for name, found in gradient.items() if np.isinf(_flat(found)).any()]
        warnings.append(
            f"the derivative by {', '.join(names)} is not known: it may come from routes that no "
            "path took; allow more paths, or try the method 'exact'"
        )
    return replace(result, gradient=gradient, details=details, warnings=result.warnings + warnings)
