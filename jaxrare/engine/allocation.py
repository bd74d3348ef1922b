"""How an ensemble's particles are shared out when it is resampled. It affects only the variance.

Most follow an importance function. The others explore: each reading of the state is cut into
bins, and every occupied bin gets equally many, as in Huber and Kim's weighted ensemble. So every
reading is pushed to its extremes, whatever the importance function makes of them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import kept_apart
from jaxrare.engine.choice import gather
from jaxrare.engine.noise import uniform
from jaxrare.products import dot

BINS = 32
_QUANTA = 2**14
_FAR_OUT = 3.0
"""Deviations from its mean, at which a variable marks a route."""
_MOST_ROUTES = 64
_FAR_BELOW = 8.0
"""In logs: states so much less valuable than the typical one share the lowest bin."""


def _apart(values: Array) -> Array:
    """Values that are never negative, computed once and not in each gather that reads them."""
    return kept_apart(values.ravel()[0] < 0, values)


def _pooled(places: Array, logs: Array, count: int) -> tuple[Array, Array, Array]:
    """Each of the `logs`, as a share of the largest in its place; and for each of the `count`
    places, the logs of that largest and of the sum of all."""
    tops = jnp.full(count, -1e30, logs.dtype).at[places].max(logs, mode="promise_in_bounds")
    ratios = jnp.exp(logs - gather(tops, places))
    # Whole numbers add up in any order, so a seed fixes the sums on an accelerator too.
    quanta = (ratios * _QUANTA).astype(jnp.int32)
    sums = jnp.zeros(count, jnp.int32).at[places].add(quanta, mode="promise_in_bounds")
    return ratios, tops, tops + jnp.log(jnp.maximum(sums, 1).astype(logs.dtype) / _QUANTA)


def _log_totals(places: Array, logs: Array, count: int) -> Array:
    """For each of some `logs`, the log of the sum of all in its place, of `count` places."""
    return gather(_pooled(places, logs, count)[2], places)


def _bins(readings: Array, log_weights: Array) -> Array:
    """For (N, F) readings, the number of each particle's bin. The extremes have their own."""
    alive, count = log_weights[:, None] > -jnp.inf, readings.shape[1]
    low = jnp.min(jnp.where(alive, readings, jnp.inf), axis=0)
    high = jnp.max(jnp.where(alive, readings, -jnp.inf), axis=0)
    places = jnp.ceil((readings - low) / jnp.maximum(high - low, 1e-30) * (BINS - 2))
    places = jnp.clip(jnp.nan_to_num(places) + (readings == high), 0, BINS - 1).astype(jnp.int32)
    return places + BINS * np.arange(count, dtype=np.int32)


def routes_of(variables: Any, log_weights: Any) -> Any:
    """Each particle's route: which of its (N, D) variables lies farthest out, by the weights.

    Routes are numbered from one, and zero stands for none. It serves NumPy as well as JAX.
    """
    xp = variables.__array_namespace__()
    chances = xp.exp(log_weights - log_weights.max())
    chances = (chances / chances.sum())[:, None]
    deviations = variables - xp.sum(chances * variables, axis=0)
    sizes = xp.abs(deviations) / (xp.sqrt(xp.sum(chances * deviations**2, axis=0)) + 0.3)
    return xp.where(sizes.max(axis=1) > _FAR_OUT, 1 + xp.argmax(sizes, axis=1).astype(np.int32), 0)


def guided_shares(
    log_values: Array, log_weights: Array, variables: Array, evenness: Array
) -> Array:
    """By weight times value, but evened out in two ways. The share `evenness` goes by the second.

    Bins of like values get shares by the root of their totals. That lies halfway between equal
    bins, which need no calibration, and the shares that would be best if the values were exact.

    Routes get nearly equal shares, and so do the bins within each. A route that is undervalued then
    still climbs, until pilots learn its worth.
    """
    potentials = jax.nn.log_softmax(log_weights + log_values)
    levels = jnp.maximum(log_values, dot(jnp.exp(potentials), log_values) - _FAR_BELOW)
    bins = _bins(levels[:, None], potentials)[:, 0]
    by_level = potentials - _log_totals(bins, potentials, BINS) / 2
    count = min(variables.shape[1] + 1, _MOST_ROUTES)
    routes = routes_of(variables, log_weights) % count
    by_route = potentials - 0.75 * _log_totals(routes * BINS + bins, potentials, count * BINS)
    totals = _log_totals(routes, potentials, count)
    by_route += (
        totals / _FAR_BELOW
        + jnp.minimum(totals + 2 * _FAR_BELOW, 0)
        - _log_totals(routes, by_route, count)
    )
    return (1 - evenness) * jax.nn.softmax(by_level) + evenness * jax.nn.softmax(by_route)


def exploring_shares(
    readings: Array, emphasis: Array, log_weights: Array, log_least: Array
) -> Array:
    """Equal among the bins of each reading, and among the readings by their `emphasis`.

    A bin whose weight is below `exp(log_least)` could add little to the answer, and gets less.
    """
    bins = _apart(_bins(readings, log_weights))
    logs = jnp.broadcast_to(log_weights[:, None], bins.shape)
    ratios, *parts = _pooled(bins, logs, BINS * bins.shape[1])
    tops, totals = (part.reshape(-1, BINS) for part in parts)
    # The shares of occupied bins. Their heaviest particles have the part exp(tops - totals).
    fullness = jnp.where(tops > -1e30, -jax.nn.softplus(log_least - totals), -1e30)
    heaviest = emphasis[:, None] * jax.nn.softmax(fullness, axis=1) * jnp.exp(tops - totals)
    return jnp.sum(ratios * gather(heaviest.ravel(), bins), axis=1)


def stratified(shares: Array, keys: Array, word: Array) -> Array:
    """Parents for as many children, by systematic resampling in the order of the `keys`."""
    count = len(shares)
    bits = (count - 1).bit_length()
    low, high = jnp.min(keys), jnp.max(keys)
    ranks = jnp.nan_to_num((keys - low) / jnp.maximum(high - low, 1e-30)) * 2.0 ** (30 - bits)
    order = jnp.sort((ranks.astype(jnp.int32) << bits) | np.arange(count, dtype=np.int32))
    order &= 2**bits - 1
    sums = jnp.cumsum(shares[order])
    points = (np.arange(count, dtype=np.float32) + uniform(word)) * (sums[-1] / count)
    parents = order[jnp.minimum(jnp.searchsorted(sums, points, side="right"), count - 1)]
    # A parent with no share can be drawn only by rounding.
    return jnp.where(shares[parents] > 0, parents, jax.lax.argmax(shares, 0, jnp.int32))
