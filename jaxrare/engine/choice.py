"""Choosing one of K moves with one random word."""

import math
from functools import reduce
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_QUANTA = 2**31 - 1
UNROLLED_WIDTH = 24
_VECTOR = 8


def gather(table: Array, index: Any) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def once(value: Array) -> Array:
    """The value as a float. XLA would compute it anew for each use, but not past a division."""
    value = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.float32)
    return value / jnp.where(value == value, 1, 2).astype(value.dtype)


def together(index: Array, *flags: Array) -> tuple[Array, ...]:
    """An index below 2**20 and up to four flags, worked out `once` in one loop that they share."""
    code = reduce(lambda code, flag: 2 * code + flag, flags, index.astype(jnp.int32))
    code = once(code).astype(jnp.int32)
    return code >> len(flags), *((code >> bit) & 1 == 1 for bit in reversed(range(len(flags))))


def _items(values: Array) -> list[Array]:
    return [values[k] for k in range(len(values))]


def spread(values: Array) -> tuple[Array, ...]:
    """Few values one by one, so that each is a vector over the lanes; many as one array."""
    return (*_items(values),) if len(values) <= UNROLLED_WIDTH else (values,)


def pick(values: Array, index: Array) -> Array:
    """`values[index]`. Few values are not made into an array for it."""
    if len(values) > UNROLLED_WIDTH:
        return gather(values, index)
    return reduce(jnp.add, (jnp.where(index == k, values[k], 0) for k in range(len(values))))


def _in_blocks(values: Array) -> Array:
    """Many values as a padded table, whose columns are the blocks. Vectors sum those fastest."""
    count = len(values)
    side = math.isqrt(count - 1) + 1
    vectors = range(max(side // _VECTOR, 1) * _VECTOR, 2 * side, _VECTOR)
    columns = min([*vectors, *range(side, 2 * side)], key=lambda width: -count % width)
    return jnp.pad(values, (0, -count % columns)).reshape(-1, columns)


def _column_sums(table: Array) -> Array:
    """A negative rate makes its block's sum NaN, which saves a pass to look for one."""
    if not jnp.issubdtype(table.dtype, jnp.floating):
        return reduce(jnp.add, _items(table))
    return once(reduce(jnp.add, (jnp.where(row < 0, jnp.nan, row) for row in _items(table))))


def sum_of(values: Array) -> Array:
    """Of values that are not negative. Few are unrolled; many share their blocks with a draw."""
    if len(values) <= UNROLLED_WIDTH:
        return reduce(jnp.add, _items(values))
    if values.ndim > 1:
        return values.sum(0)
    total = reduce(jnp.add, _items(_column_sums(_in_blocks(values))))
    return once(total) if jnp.issubdtype(total.dtype, jnp.floating) else total


def least_of(rates: Array) -> Any:
    """Negative if any of the rates is, unless `sum_of` shows that."""
    return 0 if len(rates) > UNROLLED_WIDTH else reduce(jnp.minimum, _items(rates))


def _running_sums(values: Array) -> Array:
    """`cumsum` for few values, where XLA's own is slow."""
    lower = np.tri(values.shape[0], dtype=bool)
    return sum(jnp.where(lower[:, k], values[k], 0) for k in range(values.shape[0]))  # type: ignore[return-value]


def _passing(weights: Array, level: Array) -> tuple[Array, Array]:
    """Where the running sum of few weights passes a `level`, and what is left of the level.

    If rounding keeps it below, that is the last place with any weight.
    """
    *inner, total = accumulate(_items(weights))
    passed = (((part <= level) & (part < total)).astype(jnp.int32) for part in inner)
    # Read as unsigned, a negative number is the larger. A select would be a branch on a CPU.
    bits = jnp.dtype(f"uint{8 * level.dtype.itemsize}")
    left = reduce(jnp.minimum, ((level - part).view(bits) for part in inner), level.view(bits))
    return sum(passed, jnp.int32(0)), left.view(level.dtype)


def _passing_in_blocks(weights: Array, level: Array) -> Array:
    """Find the block and then the move in it, at a cost that grows as the root of their number."""
    table = _in_blocks(weights)
    column, left = _passing(_column_sums(table), level)
    column = once(column).astype(jnp.int32)
    row, _ = _passing(gather(table, (slice(None), column)), left)
    return once(row * table.shape[1] + column).astype(jnp.int32)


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
    handed = sum_of(quanta) if width > UNROLLED_WIDTH else jnp.sum(quanta, dtype=jnp.int32)
    spare, draw = _QUANTA - handed, (word >> np.uint32(1)).astype(jnp.int32)
    likeliest = jnp.argmax(quanta).astype(jnp.int32)
    if width > UNROLLED_WIDTH:
        index = jnp.where(draw < handed, _passing_in_blocks(quanta, draw), likeliest)
        chosen = gather(quanta, index)
    else:
        index = jnp.sum(_running_sums(quanta) <= draw, dtype=jnp.int32)
        index = jnp.where(index == width, likeliest, index)
        chosen = jnp.sum(jnp.where(np.arange(width) == index, quanta, 0), dtype=jnp.int32)
    extra = jnp.where(index == likeliest, spare.astype(weights.dtype) + 1, 0)
    return index, (chosen.astype(weights.dtype) + extra) * 2.0**-31


def choose_exactly(weights: Array, words: Array) -> Array:
    """Draw an index with a 53-bit uniform, fine enough to need no weight. For float64 only."""
    high, low = ((words[i] >> np.uint32(shift)).astype(jnp.int32) for i, shift in ((0, 1), (1, 10)))
    return invert(weights, high * 2.0**-31 + low * 2.0**-53)


def invert(weights: Array, fraction: Array) -> Array:
    """The index that a uniform `fraction` draws, in proportion to the `weights`."""
    if weights.shape[0] > UNROLLED_WIDTH:
        return _passing_in_blocks(weights, fraction * sum_of(weights))
    *inner, total = accumulate(_items(weights))
    return sum(((part <= fraction * total).astype(jnp.int32) for part in inner), jnp.int32(0))
