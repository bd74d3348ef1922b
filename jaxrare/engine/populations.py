"""Populations of paths that are resampled as they go: sequential Monte Carlo, and splitting.

Resampling keeps the mean weight unbiased but makes a population's paths dependent, so each
population yields one sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.noise import random_words, uniform
from jaxrare.engine.outcome import Outcome, Phase, mean_outcome, step_limbs
from jaxrare.engine.paths import blank_lanes, run_chosen, select_lanes, start_lanes
from jaxrare.engine.sums import Sum
from jaxrare.engine.walk import Walk, Walker
from jaxrare.pytrees import pytree

_BLOCK = 8
_LEAST_ESS_SHARE = 0.5


class Populations(NamedTuple):
    """G populations of N lanes. All zeros is a batch that has not begun."""

    lanes: Any  # (G, N)
    banked: Any  # (G, C) the mean of what was earned before the last resampling
    steps: Array  # (G, 3) limbs
    levels: Array  # (G,) when splitting, the distance at which lanes wait for the others
    blocks: Array
    done: Array  # (G,)


@pytree
class _UpToLevel:
    """A walk whose lanes wait once they are within `level` of the target."""

    walk: Walk
    distance: Any

    @property
    def words(self) -> int:
        return self.walk.words

    def waits(self, lane: tuple[Walker, Array]) -> Array:
        walker, level = lane
        return (walker.phase == Phase.SEEKING) & (self.distance(walker.state) <= level)

    def step(self, lane: tuple[Walker, Array], noise: Array) -> tuple[Walker, Array]:
        return select_lanes(self.waits(lane), lane[0], self.walk.step(lane[0], noise)), lane[1]


def blank_populations(walk: Walk, count: int, size: int) -> Populations:
    lanes = jax.tree.map(
        lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), blank_lanes(walk, count * size)
    )
    banked = None if lanes.earned is None else jnp.zeros_like(lanes.earned.value[:, 0])
    steps, blocks = jnp.zeros((count, 3), jnp.int32), jnp.zeros((), jnp.int32)
    return Populations(lanes, banked, steps, jnp.zeros(count), blocks, jnp.zeros(count, bool))


def _resample(lanes: Walker, potentials: Array, word: Array) -> Walker:
    """Systematic resampling of one population, after which every lane has the mean potential."""
    size, largest = len(potentials), jnp.max(potentials)
    sums = jnp.cumsum(jnp.exp(potentials - largest))
    points = (jnp.arange(size) + uniform(word)) * (sums[-1] / size)
    last = jax.lax.argmax(sums, 0, jnp.int32)
    parents = jnp.minimum(jnp.searchsorted(sums, points, side="right"), last)
    # Parents of no potential can be drawn only by rounding.
    parents = jnp.where(
        potentials[parents] > -jnp.inf, parents, jax.lax.argmax(potentials, 0, jnp.int32)
    )
    lanes = jax.tree.map(lambda leaf: leaf[parents], lanes)
    change = largest - potentials[parents] + jnp.log(sums[-1] / size)
    earned = None if lanes.earned is None else Sum.of(jnp.zeros_like(lanes.earned.value))
    return lanes._replace(log_weight=lanes.log_weight.plus(change), earned=earned)


def _is_uneven(potentials: Array) -> Array:
    weights = jnp.exp(potentials - jnp.max(potentials, axis=1, keepdims=True))
    ess = jnp.sum(weights, axis=1) ** 2 / jnp.sum(weights**2, axis=1)
    return ess < _LEAST_ESS_SHARE * potentials.shape[1]


def advance_populations(
    walk: Walk, distance: Any, key: Array, count: Array, state: Populations, blocks: int, width: int
) -> Populations:
    """Run the first `count` populations for at most `blocks` blocks.

    Without `distance`, a population is resampled when its weights times the guide grow uneven.
    With it, this is fixed-effort splitting: lanes wait at each whole level of the distance, and
    when all have arrived or failed, the arrivals are resampled.

    A population lasts as long as its longest path, so only the lanes that still move are stepped,
    `width` at a time.
    """
    shape, first_block = state.lanes.phase.shape, state.blocks
    process: Any = walk if distance is None else _UpToLevel(walk, distance)

    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)

    def grouped(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)

    def next_level(lanes: Walker, counted: Array) -> Array:
        distances = jnp.where(counted, jax.vmap(jax.vmap(distance))(lanes.state), 0)
        return (jnp.ceil(jnp.max(distances, axis=1)) - 1).astype(float)

    def begin() -> Populations:
        lanes = grouped(start_lanes(walk, key, 0, shape[0] * shape[1]))
        levels = (
            state.levels if distance is None else next_level(lanes, lanes.phase == Phase.SEEKING)
        )
        return state._replace(lanes=lanes, levels=levels, done=jnp.arange(shape[0]) >= count)

    def block(state: Populations) -> Populations:
        lanes, before = flat(state.lanes), state.lanes.steps
        busy = ((state.lanes.phase <= Phase.LINGERING) & ~state.done[:, None]).ravel()
        own_key = jax.random.fold_in(key, state.blocks)
        if distance is None:
            lanes = run_chosen(process, lanes, busy, own_key, width, _BLOCK)
        else:
            levels = jnp.repeat(state.levels, shape[1])
            busy &= ~jax.vmap(process.waits)((lanes, levels))
            lanes, _ = run_chosen(process, (lanes, levels), busy, own_key, width, _BLOCK)
        lanes = grouped(jax.vmap(walk.settle)(lanes))
        running = lanes.phase <= Phase.LINGERING
        done = state.done | ~jnp.any(running, axis=1) | jnp.any(lanes.phase == Phase.FAULT, axis=1)
        steps = state.steps + step_limbs(jnp.sum(lanes.steps - before, axis=1, dtype=jnp.int32))
        potentials = grouped(jax.vmap(walk.potential)(flat(lanes)))
        if distance is None:
            due, levels = ~done & _is_uneven(potentials), state.levels
        else:
            waiting = grouped(jax.vmap(process.waits)((flat(lanes), levels)))
            due = ~done & ~jnp.any(running & ~waiting, axis=1)
            levels = jnp.where(due, next_level(lanes, waiting), state.levels)
        banked = state.banked
        if banked is not None:
            banked += jnp.where(due[:, None], jnp.mean(lanes.earned.value, axis=1), 0)

        def resampled() -> Walker:
            words = random_words(key, state.blocks + 1, shape[:1])
            return select_lanes(due, jax.vmap(_resample)(lanes, potentials, words), lanes)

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
