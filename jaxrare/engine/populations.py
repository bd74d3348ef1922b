"""Populations of paths that are resampled as they go: sequential Monte Carlo, and splitting.

Resampling keeps the mean weight unbiased but makes a population's paths dependent, so each
population yields one sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.noise import random_words
from jaxrare.engine.outcome import Outcome, Phase, mean_outcome, step_limbs
from jaxrare.engine.paths import blank_lanes, run_chosen, select_lanes, start_lanes
from jaxrare.engine.resampling import Selection, systematic
from jaxrare.engine.walk import Walk, Walker

_BLOCK = 8


class Populations(NamedTuple):
    """G populations of N lanes. All zeros is a batch that has not begun."""

    lanes: Any  # (G, N)
    banked: Any  # (G, C) the mean of what was earned before the last resampling
    steps: Array  # (G, 3) limbs
    levels: Array  # (G,) the distance at which lanes may wait for the others
    blocks: Array
    done: Array  # (G,)


class _Waiting(NamedTuple):
    """A walk whose lanes each carry a level, and stand still where the selection says."""

    walk: Walk
    selection: Selection

    @property
    def words(self) -> int:
        return self.walk.words

    def step(self, lane: tuple[Walker, Array], noise: Array) -> tuple[Walker, Array]:
        moved = self.walk.step(lane[0], noise)
        return select_lanes(self.selection.waits(*lane), lane[0], moved), lane[1]


def blank_populations(walk: Walk, count: int, size: int) -> Populations:
    lanes = jax.tree.map(
        lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), blank_lanes(walk, count * size)
    )
    banked = None if lanes.earned is None else jnp.zeros_like(lanes.earned.value[:, 0])
    steps, blocks = jnp.zeros((count, 3), jnp.int32), jnp.zeros((), jnp.int32)
    return Populations(lanes, banked, steps, jnp.zeros(count), blocks, jnp.zeros(count, bool))


def advance_populations(
    walk: Walk,
    selection: Selection,
    key: Array,
    count: Array,
    state: Populations,
    blocks: int,
    width: int,
) -> Populations:
    """Run the first `count` populations for at most `blocks` blocks.

    A population lasts as long as its longest path, so only the lanes that still move are stepped,
    `width` at a time.
    """
    shape, first_block = state.lanes.phase.shape, state.blocks
    process: Any = _Waiting(walk, selection)
    waits = jax.vmap(jax.vmap(selection.waits, (0, None)))

    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)

    def grouped(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)

    def next_level(lanes: Walker, counted: Array) -> Array:
        distances = jnp.where(counted, jax.vmap(jax.vmap(selection.distance))(lanes.state), 0)
        return (jnp.ceil(jnp.max(distances, axis=1)) - 1).astype(float)

    def begin() -> Populations:
        lanes = grouped(start_lanes(walk, key, 0, shape[0] * shape[1]))
        levels = next_level(lanes, lanes.phase == Phase.SEEKING)
        return state._replace(lanes=lanes, levels=levels, done=jnp.arange(shape[0]) >= count)

    def block(state: Populations) -> Populations:
        lanes, before = flat(state.lanes), state.lanes.steps
        busy = (state.lanes.phase <= Phase.EARNING) & ~waits(state.lanes, state.levels)
        busy, levels = (busy & ~state.done[:, None]).ravel(), jnp.repeat(state.levels, shape[1])
        own_key = jax.random.fold_in(key, state.blocks)
        lanes, _ = run_chosen(process, (lanes, levels), busy, own_key, width, _BLOCK)
        lanes = grouped(jax.vmap(walk.settle)(lanes))
        running = lanes.phase <= Phase.EARNING
        done = state.done | ~jnp.any(running, axis=1) | jnp.any(lanes.phase == Phase.FAULT, axis=1)
        steps = state.steps + step_limbs(jnp.sum(lanes.steps - before, axis=1, dtype=jnp.int32))
        potentials = grouped(jax.vmap(walk.potential)(flat(lanes)))
        waiting = waits(lanes, state.levels)
        due = ~done & jax.vmap(selection.is_due)(potentials, running & ~waiting)
        levels = jnp.where(due, next_level(lanes, waiting), state.levels)
        banked = state.banked
        if banked is not None:
            banked += jnp.where(due[:, None], jnp.mean(lanes.earned.value, axis=1), 0)

        def resampled() -> Walker:
            words = random_words(key, state.blocks + 1, shape[:1])
            return select_lanes(due, jax.vmap(systematic)(lanes, potentials, words), lanes)

        lanes = jax.lax.cond(jnp.any(due), resampled, lambda: lanes)
        return Populations(lanes, banked, steps, levels, state.blocks + 1, done)

    def unfinished(state: Populations) -> Array:
        return ~jnp.all(state.done) & (state.blocks - first_block < blocks)

    return jax.lax.while_loop(
        unfinished, block, jax.lax.cond(first_block == 0, begin, lambda: state)
    )


def population_outcomes(walk: Walk, state: Populations) -> Outcome:
    lanes = state.lanes
    if lanes.earned is not None:
        lanes = lanes._replace(earned=lanes.earned.plus(state.banked[:, None]))
    outcomes = jax.vmap(jax.vmap(walk.outcome))(lanes)
    means = jax.vmap(mean_outcome)(outcomes, jnp.ones(lanes.phase.shape, bool))
    return means._replace(steps=state.steps)
