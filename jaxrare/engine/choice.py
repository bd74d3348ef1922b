"""Choosing one of K moves with one random word."""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array

_QUANTA = 2**31 - 1
_UNROLLED_WIDTH = 24


def gather(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _items(values: Array) -> list[Array]:
    return [values[k] for k in range(len(values))]


def sum_of(values: Array) -> Array:
    """`sum`, unrolled when short so that XLA need not stack the values first."""
    return values.sum(0) if len(values) > _UNROLLED_WIDTH else reduce(jnp.add, _items(values))


def least_of(values: Array) -> Array:
    return jnp.min(values) if len(values) > _UNROLLED_WIDTH else reduce(jnp.minimum, _items(values))


def running_sums(values: Array) -> Array:
    """`cumsum`, unrolled when short, where XLA's own is slow."""
    if values.shape[0] > _UNROLLED_WIDTH:
        return jnp.cumsum(values, dtype=values.dtype)
    lower = np.tri(values.shape[0], dtype=bool)
    return sum(jnp.where(lower[:, k], values[k], 0) for k in range(values.shape[0]))  # type: ignore[return-value]


def choose(weights: Array, word: Array, possible: Array | None = None) -> tuple[Array, Array]:
    """Draw an index in proportion to (K,) `weights`; return it and the chance that it really had.

    The law is rounded to multiples of 2**-31, and every `possible` move (by default, those of
    positive weight) gets at least one. A likelihood ratio that divides by the returned chance is
    therefore exact, even for a move of probability 1e-12. With no possible move the index is 0.
    """
    possible = weights > 0 if possible is None else possible
    width = weights.shape[0]
    room = _QUANTA * (1 - 2 * (width + 2) * jnp.finfo(weights.dtype).eps) - width
    total = jnp.sum(weights)
    shares = weights / jnp.where(total > 0, total, 1)
    quanta = jnp.where(possible, (shares * room).astype(jnp.int32) + 1, 0)
    spare = _QUANTA - jnp.sum(quanta, dtype=jnp.int32)
    positions = jnp.arange(width, dtype=jnp.int32)
    likeliest = jnp.argmax(quanta).astype(jnp.int32)
    draw = (word >> np.uint32(1)).astype(jnp.int32)
    index = jnp.sum(running_sums(quanta) <= draw, dtype=jnp.int32)
    index = jnp.where(index == width, likeliest, index)
    chosen = jnp.sum(jnp.where(positions == index, quanta, 0), dtype=jnp.int32)
    extra = jnp.where(index == likeliest, spare.astype(weights.dtype) + 1, 0)
    return index, (chosen.astype(weights.dtype) + extra) * 2.0**-31


def choose_exactly(weights: Array, words: Array) -> Array:
    """Draw an index with a 53-bit uniform, fine enough to need no weight. For float64 only."""
    high, low = ((words[i] >> np.uint32(shift)).astype(jnp.int32) for i, shift in ((0, 1), (1, 10)))
    return invert(weights, high * 2.0**-31 + low * 2.0**-53)


def invert(weights: Array, fraction: Array) -> Array:
    """The index at which the running sum of `weights` passes this `fraction` of the whole."""
    if weights.shape[0] > _UNROLLED_WIDTH:
        sums = jnp.cumsum(weights)
        return jnp.sum(sums[:-1] <= fraction * sums[-1], dtype=jnp.int32)
    *inner, total = accumulate(_items(weights))
    return sum(((part <= fraction * total).astype(jnp.int32) for part in inner), jnp.int32(0))
