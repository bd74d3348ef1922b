"""Derivatives on a chain by parameters that act where paths seldom go.

Paths are drawn for the answer, so they skip a route that adds next to nothing to it. That route may
still be all of a derivative. On a chain, the most that it could add is known from the slopes.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.engine.spread import OutOfTime
from jaxrare.errors import TooLargeError
from jaxrare.estimation.exactly import solved_gradient
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.exact import QUICK
from jaxrare.models.chain import Chain
from jaxrare.models.queries import InstantReward, Reach, Stay, ValueQuery

_UNSEEN_PATHS = 10
"""A route never taken may be worth a few paths, and a parameter may act on it a few times."""

_TOLERATED = 0.05


def _steepest(chain: Chain, query: ValueQuery, parameters: Parameters) -> np.ndarray:
    """For each parameter, the largest derivative of the logarithm of any rate or reward."""
    slopes, amounts = parameters.rate_slopes(chain), chain.matrix.data
    if not isinstance(query, Reach | Stay):
        on_moves = not isinstance(query, InstantReward)
        reward = (chain.reward_rate if on_moves else chain.state_reward)(query.reward)
        slopes = np.vstack([slopes, parameters.reward_slopes(chain, query.reward, on_moves)])
        amounts = np.append(amounts, reward)
    with np.errstate(all="ignore"):
        return np.where(slopes == 0, 0, np.abs(slopes / amounts[:, None])).max(axis=0, initial=0)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _sampled(result: Result, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat derivatives and their half-widths."""
    if result.gradient is None:
        return np.zeros(count), np.full(count, math.inf)
    middle, _, high = map(_flat, zip(*result.gradient.values(), strict=True))
    return middle, high - middle


def with_unseen_slopes(
    result: Result, chain: Chain, query: ValueQuery, parameters: Parameters
) -> Result:
    """Widen each derivative for the routes not taken, and solve for it if they could decide it."""
    streams = result.details.get("streams")
    if result.gradient is not None and not (streams and result.status in ("ok", "budget")):
        return result
    slopes, errors = _sampled(result, len(parameters.values))
    paths = min((max(stream["hits"], 1) for stream in streams or ()), default=1)
    size = max(abs(result.ci_low), abs(result.ci_high))
    steepest = _steepest(chain, query, parameters)
    unseen = np.where(steepest > 0, size, 0) * steepest * _UNSEEN_PATHS / paths
    unsampled = errors == math.inf
    doubtful = unsampled | (unseen > np.maximum(errors, _TOLERATED * np.abs(slopes)))
    unknown = unsampled | (doubtful & (unseen > np.abs(slopes)))
    errors, details, warnings = np.where(unknown, math.inf, errors + unseen), result.details, []
    if doubtful.any():
        with suppress(TooLargeError, OutOfTime):
            solved = solved_gradient(chain, query, parameters, QUICK / doubtful.sum(), doubtful)
            slopes, errors = np.where(doubtful, solved, [slopes, errors])
            recipe = f"{details.get('recipe')}; a numerical solve for derivatives that paths miss"
            details, unknown = details | {"recipe": recipe}, np.zeros_like(unknown)
    gradient = parameters.by_name(slopes, errors)
    if unknown.any():
        names = [name for name, found in gradient.items() if np.isinf(_flat(found)).any()]
        warnings.append(
            f"the derivative by {', '.join(names)} is not known: it may come from routes that no "
            "path took, and solving for it would take too long; try the method 'exact'"
        )
    return replace(result, gradient=gradient, details=details, warnings=result.warnings + warnings)
