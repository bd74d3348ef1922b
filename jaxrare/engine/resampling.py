"""Resampling, which moves effort among particles without bias, and the rules that select them."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.noise import uniform
from jaxrare.engine.outcome import Phase
from jaxrare.engine.process import ParticleProcess
from jaxrare.pytrees import pytree

_LEAST_ESS_SHARE = 0.5


def roulette(lane: Any, faint: Array, word: Array) -> Any:
    """Russian roulette: a `faint` particle ends, or doubles its weight, with equal chances.

    The word's lowest bit decides, which choosing a move leaves unused.
    """
    faint &= lane.phase == Phase.SEEKING
    phase = jnp.where(faint & (word % 2 == 0), Phase.MISSED, lane.phase)
    return lane._replace(log_weight=lane.log_weight.plus(faint * jnp.log(2.0)), phase=phase)


def systematic(potentials: Array, word: Array) -> tuple[Array, Array]:
    """Systematic resampling in proportion to exp(`potentials`).

    Returns each child's parent, and the change of log weight that gives it the mean potential.
    """
    size, largest = len(potentials), jnp.max(potentials)
    sums = jnp.cumsum(jnp.exp(potentials - largest))
    points = (jnp.arange(size) + uniform(word)) * (sums[-1] / size)
    last = jax.lax.argmax(sums, 0, jnp.int32)
    parents = jnp.minimum(jnp.searchsorted(sums, points, side="right"), last)
    # Parents of no potential can be drawn only by rounding.
    parents = jnp.where(
        potentials[parents] > -jnp.inf, parents, jax.lax.argmax(potentials, 0, jnp.int32)
    )
    return parents, largest - potentials[parents] + jnp.log(sums[-1] / size)


class Selection(Protocol):
    """When a population is resampled, and how. `particles` has leaves of shape (N, ...)."""

    stride: Any
    """If set, all particles take so many steps in each round."""

    def scores(self, process: ParticleProcess, particles: Any) -> Any:
        """What the particles are selected by, with leaves of shape (N, ...)."""

    def equipped(self, process: ParticleProcess, particles: Any) -> Any:
        """New particles, with anything that the selection has them carry."""
        return particles

    def stepped(self, particles: Any) -> Any:
        """The particles once they have taken a stride of steps."""
        return particles

    def is_due(self, scores: Any) -> Array:
        """Whether to resample now."""
        return jnp.asarray(True)

    def resampled(
        self, process: ParticleProcess, particles: Any, scores: Any, key: Array
    ) -> tuple[Any, Array]:
        """The children, and each one's parent. On average a parent's children have its weight."""


@pytree
class ByWeight(Selection):
    """Resampled importance sampling: resample when the effective sample size falls below half."""

    stride = None

    def scores(self, process: ParticleProcess, particles: Any) -> Array:
        return jax.vmap(process.potential)(particles)

    def is_due(self, scores: Array) -> Array:
        weights = jnp.exp(scores - jnp.max(scores))
        return jnp.sum(weights) ** 2 / jnp.sum(weights**2) < _LEAST_ESS_SHARE * len(weights)

    def resampled(
        self, process: ParticleProcess, particles: Any, scores: Array, key: Array
    ) -> tuple[Any, Array]:
        parents, change = systematic(scores, jax.random.key_data(key)[0])
        children = jax.tree.map(lambda leaf: leaf[parents], particles)
        return children._replace(log_weight=children.log_weight.plus(change)), parents


def resample(
    selection: Selection, process: ParticleProcess, particles: Any, scores: Any, key: Array
) -> tuple[Any, Array]:
    """One population's children, and the parent of each. They do not inherit what was earned."""
    children, parents = selection.resampled(process, particles, scores, key)
    return children._replace(earned=jax.tree.map(jnp.zeros_like, particles.earned)), parents
