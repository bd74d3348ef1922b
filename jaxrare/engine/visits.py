"""Which moves and states a batch of paths visits, for learners and pilots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import Use
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.noise import random_words
from jaxrare.engine.paths import BLOCK, run_block, start_lanes
from jaxrare.engine.process import ParticleProcess, is_running
from jaxrare.engine.spread import joined_batches
from jaxrare.engine.table_walk import TableLane, Tables, TableWalk

SHARDS = 4
"""Batches in a round of learning. It is fixed so that the answer is the same on any machine."""

_SLIGHT_STEPS = 2**21


class Visits(NamedTuple):
    """How often a batch of paths on a table used each move, and how each path ended."""

    counts: np.ndarray  # for each move, its (weighted) number of uses
    log_results: np.ndarray  # (paths,) the log of each path's absolute result
    steps: np.ndarray  # (paths,)
    finished: np.ndarray  # (paths,) bool


class _Order(NamedTuple):
    walk: TableWalk
    row: Any  # the code of the row to start from
    blocks: Any


def _counted(
    order: _Order, key: Array, lanes: int, count: Callable[..., Array]
) -> tuple[Array, Any]:
    """Counts by slot, from `count(counts, slots, earned)` on each block; and the last lanes."""
    walk, noise = order.walk, random_words(key, 0, (1, lanes))

    def step(lane: TableLane, noise: Array) -> tuple[TableLane, tuple]:
        return walk.step(lane, noise), (lane.slot, lane.earned)

    def block(carry: tuple) -> tuple:
        counts, walkers, number = carry
        walkers, seen = lockstep(step, walkers, key, BLOCK, counter=number + 1)
        return count(counts, *seen), walkers, number + 1

    def unfinished(carry: tuple) -> Array:
        return (carry[2] < order.blocks) & ~jnp.all(jax.vmap(walk.finished)(carry[1]))

    walkers = jax.vmap(walk.start_from, in_axes=(None, 1))(order.row, noise)
    counts = jnp.zeros(walk.next_rows.shape, jnp.float32)
    return jax.lax.while_loop(unfinished, block, (counts, walkers, jnp.int32(0)))[:2]


@dataclass(frozen=True)
class _Kernel:
    lanes: int
    recount: Any

    def __call__(self, args: tuple[_Order, Any], key: Array) -> tuple:
        run = partial(_counted, args[0], key, self.lanes)
        counts, walkers = run(lambda counts, slots, _: counts.at[slots].add(1))
        outcomes = jax.vmap(args[0].walk.outcome)(walkers)
        values = outcomes.values[:, 0]
        log_results = outcomes.log_scale + jnp.log(jnp.abs(values))
        if self.recount is not None:
            counts = run(partial(self.recount, args[1], values, log_results))[0]
        return counts, log_results, walkers.steps, outcomes.cut == 0


def table_visits(
    tables: Tables, root: int, key: Array, paths: int, steps: int, recount: tuple = (None, None)
) -> Visits:
    """Count the moves of `paths` paths on a table, from `root` and for at most `steps` steps.

    With `recount = (function, settings)` the same paths are run again, now that their results are
    known, and counted by `function(settings, values, log_results, counts, slots, earned)`.
    """
    lanes = -(-paths // SHARDS)
    order = _Order(tables.walk, tables.rows[root], np.int32(-(-steps // BLOCK)))
    use = Use.ONCE if paths * steps <= _SLIGHT_STEPS else Use.LONG
    found = joined_batches(_Kernel(lanes, recount[0]), (order, recount[1]), key, SHARDS, use=use)
    slots = np.tile(tables.moves + 1, SHARDS)
    return Visits(np.bincount(slots, found[0], len(tables.sources) + 1)[1:], *found[1:])


def snapshots(walk: ParticleProcess, key: Array, lanes: int, count: int, steps: int) -> Any:
    """A pilot run of new paths, observed `count` times, so many `steps` apart.

    The particles have leaves of shape (count, lanes, ...).
    """

    def snapshot(walkers: Any, number: Array) -> tuple[Any, Any]:
        def block(walkers: Any) -> Any:
            return jax.vmap(walk.settle)(run_block(walk, walkers, key, number + 1, steps))

        walkers = jax.lax.cond(jnp.any(is_running(walkers)), block, lambda same: same, walkers)
        return walkers, walkers

    return jax.lax.scan(snapshot, start_lanes(walk, key, 0, lanes), jnp.arange(count))[1]
