"""Moving effort between lanes without changing their mean weight, and rules for when to."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.noise import uniform
from jaxrare.engine.outcome import Phase
from jaxrare.engine.sums import Sum
from jaxrare.pytrees import pytree

BINS = 64
_LEAST_ESS_SHARE = 0.5


def roulette(lane: Any, faint: Array, word: Array) -> Any:
    """A `faint` lane ends, or doubles its weight, by the bit that choosing a move leaves unused."""
    faint &= lane.phase == Phase.SEEKING
    phase = jnp.where(faint & (word % 2 == 0), Phase.MISSED, lane.phase)
    return lane._replace(log_weight=lane.log_weight.plus(faint * jnp.log(2.0)), phase=phase)


def systematic(lanes: Any, potentials: Array, word: Array) -> Any:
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


def by_bins(places: Array, log_weights: Array, word: Array) -> tuple[Array, Array]:
    """Each child's parent and log weight. Every occupied bin gets as many children as any other."""
    count, order = len(places), jnp.argsort(places).astype(jnp.int32)
    bins, log_weights = places[order].astype(jnp.int32), log_weights[order]
    tops = jax.ops.segment_max(log_weights, bins, BINS, indices_are_sorted=True)
    shares = jnp.exp(log_weights - tops[bins])
    sums = jax.ops.segment_sum(shares, bins, BINS, indices_are_sorted=True)
    occupied, children = jnp.sum(sums > 0, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    ranks = children * occupied // count
    first, end = (-(-rank * count // occupied) for rank in (ranks, ranks + 1))
    own = jnp.argsort(sums == 0, stable=True)[ranks]
    points = ranks + (children - first + uniform(word)) / (end - first)
    parents = jnp.searchsorted(jnp.cumsum(shares / sums[bins]), points, side="right")
    # Rounding must not give a bin's weight to a state of the next.
    edges = jnp.searchsorted(bins, jnp.arange(BINS + 1, dtype=jnp.int32))
    parents = jnp.clip(parents, edges[own], edges[own + 1] - 1)
    return order[parents], (tops + jnp.log(sums))[own] - jnp.log((end - first).astype(float))


@pytree
class ByWeight:
    """Sequential Monte Carlo: no lane waits, and a population is resampled once it grows uneven."""

    def distance(self, x: Array) -> Array:
        return jnp.asarray(jnp.inf)

    def waits(self, lane: Any, level: Array) -> Array:
        return jnp.asarray(False)

    def is_due(self, potentials: Array, moving: Array) -> Array:
        weights = jnp.exp(potentials - jnp.max(potentials))
        return jnp.sum(weights) ** 2 / jnp.sum(weights**2) < _LEAST_ESS_SHARE * len(weights)


@pytree
class ByLevel:
    """Fixed-effort splitting: lanes wait at each whole level of the `distance` until none moves."""

    distance: Any

    def waits(self, lane: Any, level: Array) -> Array:
        return (lane.phase == Phase.SEEKING) & (self.distance(lane.state) <= level)

    def is_due(self, potentials: Array, moving: Array) -> Array:
        return ~jnp.any(moving)


Selection: TypeAlias = ByWeight | ByLevel
