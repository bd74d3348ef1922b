"""Stepping many paths at once, and a pool that gives each lane a new path when its own ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.noise import random_words
from jaxrare.engine.process import Process, lane_shapes
from jaxrare.products import dot

BLOCK = 16
"""Steps between refills. Their random words are drawn at once."""
PRIME_BLOCK = 7
"""Steps in a block of a long run: a prime, so that blocks end in all phases of a periodic chain."""


class Pool(NamedTuple):
    """A batch of independent paths under way. All zeros stands for one that has not begun."""

    lanes: Any
    tickets: Array  # (lanes,) one more than the number of the lane's path; 0 for an idle lane
    issued: Array  # paths begun
    blocks: Array  # blocks run
    ended: Any  # (capacity,) the last state of each finished path


def select_lanes(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` for two pytrees, with a mask over the leading axes of every leaf."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(select, chosen, otherwise)


def start_lanes(process: Process, key: Array, counter: Array | int, lanes: int) -> Any:
    """So many new paths, stacked. Another `counter` gives independent ones."""
    return jax.vmap(process.start, in_axes=1)(random_words(key, counter, (process.words, lanes)))


def _in_loop(process: Process, lanes: Any, loop: Callable[[Any, Any], Any]) -> Any:
    """`loop(step, lanes)`, with the lanes held in the form in which they are stepped fastest."""

    def split(lane: Any) -> Any:
        return lane._replace(state=tuple(lane.state[..., i] for i in range(lane.state.shape[-1])))

    def joined(lane: Any) -> Any:
        return lane._replace(state=jnp.stack(lane.state, axis=-1))

    if not process.by_columns:
        return loop(process.step, lanes)
    return joined(loop(lambda lane, noise: split(process.step(joined(lane), noise)), split(lanes)))


def run_block(process: Process, lanes: Any, key: Array, counter: Array, steps: int = BLOCK) -> Any:
    """The paths in all `lanes`, `steps` steps on. Another `counter` gives independent noise."""
    options: Any = {"words": process.words, "counter": counter, "prefetch": process.by_columns}

    def loop(step: Any, lanes: Any) -> Any:
        return lockstep(lambda *given: (step(*given), None), lanes, key, steps, **options)[0]

    return _in_loop(process, lanes, loop)


def run_steps(process: Process, lanes: Any, key: Array, steps: Array) -> Any:
    """The paths after a number of `steps` that need not be known when the kernel is compiled."""
    shape = process.words, len(jax.tree.leaves(lanes)[0])

    def loop(step: Any, lanes: Any) -> Any:
        def advance(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return jax.vmap(step, (0, 1))(*carry), random_words(key, number + 1, shape)

        return jax.lax.fori_loop(0, steps, advance, (lanes, random_words(key, 0, shape)))[0]

    return _in_loop(process, lanes, loop)


def run_blocks(process: Process, lanes: Any, key: Array, first: Any, end: Any) -> Any:
    """The paths after the blocks of a long run that are numbered from `first` up to `end`."""

    def block(number: Array, lanes: Any) -> Any:
        return run_block(process, lanes, key, number + 1, PRIME_BLOCK)

    return jax.lax.fori_loop(first, end, block, lanes)


def blank_pool(process: Process, lanes: int, capacity: int) -> Pool:
    """A pool that has not begun, with room for the ends of `capacity` paths."""
    shapes, zero = lane_shapes(process), jnp.zeros((), jnp.int32)

    def blank(count: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)

    return Pool(blank(lanes), jnp.zeros(lanes, jnp.int32), zero, zero, blank(capacity))


def is_drained(pool: Pool, paths: Array | int) -> Array:
    """Whether the pool has begun and finished all its `paths`."""
    return (pool.issued >= paths) & ~jnp.any(pool.tickets > 0)


def _ranks(flags: Array) -> Array:
    """Running counts of `flags`. A product with a triangle beats XLA's `cumsum` on a CPU."""
    side = 32
    if flags.shape[0] % side:
        return jnp.cumsum(flags, dtype=jnp.int32)
    rows = flags.reshape(-1, side).astype(jnp.float32)
    within = dot(rows, jnp.tri(side, dtype=jnp.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1], dtype=jnp.int32) - within[:, -1]
    return (within + before[:, None]).ravel()


def run_chosen(
    process: Process, lanes: Any, chosen: Array, key: Array, width: int, steps: int
) -> Any:
    """The paths after `steps` steps of the `chosen` alone, which are packed `width` at a time."""
    count, ranks = len(chosen), _ranks(chosen)
    order = jnp.full(count + width, count, jnp.int32)
    order = order.at[jnp.where(chosen, ranks - 1, len(order))].set(
        jnp.arange(count, dtype=jnp.int32), mode="drop"
    )

    def pack(number: Array, lanes: Any) -> Any:
        picks = jax.lax.dynamic_slice_in_dim(order, number * width, width)
        packed = jax.tree.map(lambda leaf: leaf.at[picks].get(mode="clip"), lanes)
        packed = run_block(process, packed, key, number, steps)
        return jax.tree.map(lambda leaf, new: leaf.at[picks].set(new, mode="drop"), lanes, packed)

    return jax.lax.fori_loop(0, -(-ranks[-1] // width), pack, lanes)


def advance_pool(
    process: Process, key: Array, paths: Array | int, pool: Pool, blocks: Array | int | None = None
) -> Pool:
    """Run a pool of independent paths to its end, or for at most `blocks` blocks.

    Exactly `paths` paths begin and every one is finished: stopping at a step count instead would
    favour short paths.
    """
    count, first_block = pool.tickets.shape[0], pool.blocks

    def unfinished(pool: Pool) -> Array:
        more = ~is_drained(pool, paths)
        return more if blocks is None else more & (pool.blocks - first_block < blocks)

    def block(pool: Pool) -> Pool:
        idle = pool.tickets == 0
        offered = pool.issued + _ranks(idle)
        tickets = jnp.where(idle & (offered <= paths), offered, pool.tickets)
        lanes = select_lanes(idle, start_lanes(process, key, 2 * pool.blocks, count), pool.lanes)
        lanes = run_block(process, lanes, key, 2 * pool.blocks + 1)
        done = jax.vmap(process.finished)(lanes)
        slots = jnp.where(done, tickets, 0) - 1
        ended = jax.tree.map(
            lambda store, leaf: store.at[slots].set(leaf, mode="drop", wrap_negative_indices=False),
            pool.ended,
            lanes,
        )
        issued = jnp.minimum(offered[-1], paths)
        return Pool(lanes, jnp.where(done, 0, tickets), issued, pool.blocks + 1, ended)

    return jax.lax.while_loop(unfinished, block, pool)


def run_paths(process: Process, key: Array, paths: int, lanes: int = 1024) -> Any:
    """The outcomes of `paths` independent paths, stacked. The process must bound their length."""
    pool = advance_pool(process, key, paths, blank_pool(process, min(lanes, paths), paths))
    return jax.vmap(process.outcome)(pool.ended)
