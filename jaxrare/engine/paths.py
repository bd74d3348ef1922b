"""Running independent paths to their ends, refilling each lane as its path finishes."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.noise import random_words
from jaxrare.products import dot

BLOCK = 16
"""Steps between refills. Their random words are drawn at once."""


class Process(Protocol):
    """How one path starts, moves and ends. It is a pytree, so its arrays are kernel arguments."""

    @property
    def words(self) -> int:
        """The uint32 words of noise that `start` and `step` each take."""

    def start(self, noise: Array) -> Any: ...

    def step(self, lane: Any, noise: Array) -> Any:
        """The lane one step on. A finished lane's outcome must not change."""

    def finished(self, lane: Any) -> Array: ...

    def outcome(self, lane: Any) -> Any: ...


class Pool(NamedTuple):
    """A batch of paths under way. All zeros is a batch that has not begun."""

    lanes: Any
    tickets: Array  # (lanes,) one more than the number of the lane's path; 0 for an idle lane
    issued: Array  # paths begun
    blocks: Array  # blocks run
    ended: Any  # (capacity,) the last state of each finished path


def select_lanes(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """`where` over the leading axes of every leaf."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(select, chosen, otherwise)


def start_lanes(process: Process, key: Array, counter: Array | int, lanes: int) -> Any:
    return jax.vmap(process.start, in_axes=1)(random_words(key, counter, (process.words, lanes)))


def run_block(process: Process, lanes: Any, key: Array, counter: Array, steps: int = BLOCK) -> Any:
    def step(lane: Any, noise: Array) -> tuple[Any, None]:
        return process.step(lane, noise), None

    def split(lane: Any) -> Any:
        return lane._replace(state=tuple(lane.state[..., i] for i in range(lane.state.shape[-1])))

    def joined(lane: Any) -> Any:
        return lane._replace(state=jnp.stack(lane.state, axis=-1))

    def step_by_columns(lane: Any, noise: Array) -> tuple[Any, None]:
        return split(process.step(joined(lane), noise)), None

    run = partial(lockstep, key=key, steps=steps, words=process.words, counter=counter)
    if getattr(process, "by_columns", False):
        return joined(run(step_by_columns, split(lanes), prefetch=True)[0])
    return run(step, lanes)[0]


def blank_lanes(process: Process, count: int) -> Any:
    """Zeros in the shape of `count` lanes."""
    lane = jax.eval_shape(process.start, jax.ShapeDtypeStruct((process.words,), jnp.uint32))
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), lane)


def blank_pool(process: Process, lanes: int, capacity: int) -> Pool:
    zero = jnp.zeros((), jnp.int32)
    tickets = jnp.zeros(lanes, jnp.int32)
    return Pool(blank_lanes(process, lanes), tickets, zero, zero, blank_lanes(process, capacity))


def is_drained(pool: Pool, paths: Array | int) -> Array:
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
    """A block of steps for the `chosen` lanes alone, packed `width` at a time."""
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
    """Run the batch to its end, or for at most `blocks` blocks.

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
