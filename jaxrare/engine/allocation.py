"""How an ensemble's particles are shared out when it is resampled. It affects only the variance.

Most follow an importance function. The others explore: each reading of the state is cut into
bins, and every occupied bin gets equally many, as in Huber and Kim's weighted ensemble. So every
reading is pushed to its extremes, whatever the importance function makes of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.choice import gather
from jaxrare.engine.noise import uniform
from jaxrare.products import dot

BINS = 32
_QUANTA = 2**14
_FAR_BELOW = 8.0
"""In logs: states so much less valuable than the typical one share the lowest bin."""


def _log_totals(places: Array, logs: Array, count: int) -> Array:
    """For each of some `logs`, the log of the sum of all in its place, of `count` places."""
    tops = jnp.full(count, -1e30, logs.dtype).at[places].max(logs, mode="promise_in_bounds")
    # Whole numbers add up in any order, so a seed fixes the sums on an accelerator too.
    quanta = (jnp.exp(logs - gather(tops, places)) * _QUANTA).astype(jnp.int32)
    sums = jnp.zeros(count, jnp.int32).at[places].add(quanta, mode="promise_in_bounds")
    return gather(tops + jnp.log(jnp.maximum(sums, 1).astype(logs.dtype) / _QUANTA), places)


def _log_masses(readings: Array, log_weights: Array) -> Array:
    """For (N, F) readings, the log weight of each particle's bin. The extremes have their own."""
    alive, count = log_weights[:, None] > -jnp.inf, readings.shape[1]
    low = jnp.min(jnp.where(alive, readings, jnp.inf), axis=0)
    high = jnp.max(jnp.where(alive, readings, -jnp.inf), axis=0)
    places = jnp.ceil((readings - low) / jnp.maximum(high - low, 1e-30) * (BINS - 2))
    places = jnp.clip(jnp.nan_to_num(places) + (readings == high), 0, BINS - 1).astype(jnp.int32)
    places += BINS * np.arange(count, dtype=np.int32)
    return _log_totals(places, jnp.broadcast_to(log_weights[:, None], places.shape), BINS * count)


def routes_of(variables: Array, log_weights: Array) -> Array:
    """Each particle's route: which of its (N, D) variables lies farthest out, by the weights."""
    chances = jax.nn.softmax(log_weights)
    deviations = variables - dot(chances, variables)
    sizes = jnp.abs(deviations) / (jnp.sqrt(dot(chances, deviations**2)) + 0.3)
    return jax.lax.argmax(sizes, 1, jnp.int32)


def guided_shares(
    log_values: Array, log_weights: Array, variables: Array, evenness: Array
) -> Array:
    """By weight times value, but evened out among bins of like values, and among routes.

    The bins get shares by the root of their totals. That lies halfway between equal bins, which
    need no calibration, and the shares that would be best if the values were exact. An `evenness`
    of one gives all routes the same, so that none is lost for being undervalued.
    """
    potentials = jax.nn.log_softmax(log_weights + log_values)
    levels = jnp.maximum(log_values, dot(jnp.exp(potentials), log_values) - _FAR_BELOW)
    logs = jax.nn.log_softmax(potentials - _log_masses(levels[:, None], potentials)[:, 0] / 2)
    routes = _log_totals(routes_of(variables, log_weights), logs, variables.shape[1])
    return jax.nn.softmax(logs - evenness * jnp.maximum(routes, -2 * _FAR_BELOW))


def exploring_shares(
    readings: Array, emphasis: Array, log_weights: Array, log_least: Array
) -> Array:
    """Equal among the bins of each reading, and among the readings by their `emphasis`.

    A bin whose weight is below `exp(log_least)` could add little to the answer, and gets less.
    """
    masses = jnp.logaddexp(_log_masses(readings, log_weights), log_least)
    return jnp.sum(jax.nn.softmax(log_weights[:, None] - masses, axis=0) * emphasis, axis=1)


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
