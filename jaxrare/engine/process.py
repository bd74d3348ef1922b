"""What the engine asks of a Markov process: to start and to step, from given random words.

A state is any pytree of arrays, and no process need list its moves. Methods are written for one
path, and the engine batches them with `vmap`; each path of such a batch runs in a *lane*. A process
is itself a pytree, so that its arrays are arguments of the compiled kernels.

A new kind of model subclasses `ParticleProcess`, and gives `words`, `start` and `step`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.backend import Use
from jaxrare.engine.outcome import Outcome, Phase, path_outcome
from jaxrare.engine.sums import Sum


class Process(Protocol):
    """How one path starts, moves and ends. It carries any pytree of arrays from step to step.

    `cost`, `use` and `by_columns` affect only the speed, and have defaults.
    """

    @property
    def words(self) -> int:
        """The uint32 words of noise that `start` and `step` each take."""

    def start(self, noise: Array) -> Any:
        """A new path."""

    def step(self, lane: Any, noise: Array) -> Any:
        """The path one step on. A finished path's outcome must not change."""

    def finished(self, lane: Any) -> Array:
        """Whether the path has ended."""

    def outcome(self, lane: Any) -> Any:
        """The result of a finished path. Samplers need it to be an `Outcome`."""

    @property
    def cost(self) -> int:
        """Roughly, the array elements that one step of one path touches."""
        return self.words + sum(leaf.size for leaf in jax.tree.leaves(lane_shapes(self)))

    @property
    def use(self) -> Use:
        """How much optimisation its steps repay, when they are compiled for a long run."""
        return Use.LONG

    @property
    def by_columns(self) -> bool:
        """Whether a path's `state` is a short vector, best held as one array for each entry."""
        return False


def lane_shapes(process: Process) -> Any:
    """The shapes and types of what one path carries."""
    return jax.eval_shape(process.start, jax.ShapeDtypeStruct((process.words,), jnp.uint32))


class Particle(NamedTuple):
    """A weighted path that can be resampled. Any named tuple with these fields serves as well."""

    state: Any  # any pytree of arrays
    phase: Array  # () int32, a `Phase`
    steps: Array  # () int32, the transitions made
    log_weight: Sum  # () the log likelihood ratio, and what resampling has added to it
    earned: Sum | None = None  # (C,) weighted rewards since the last resampling

    @classmethod
    def at(cls, state: Any, log_weight: Array | float = 0.0) -> "Particle":
        """A particle that starts in `state`."""
        return cls(state, jnp.int32(Phase.SEEKING), jnp.int32(0), Sum.of(log_weight))


def is_running(particle: Any) -> Array:
    """Whether a particle has yet to end, or the mask of those in a batch that have."""
    return particle.phase <= Phase.EARNING


class ParticleProcess(Process, Protocol):
    """A process whose paths are `Particle`s, which `step` ends by setting their phase.

    By default a path is paid its weight if it ends in `Phase.HIT`, and nothing otherwise. A process
    that uses `earned` adds it in its own `outcome`.
    """

    def settle(self, lane: Any) -> Any:
        """The particle after the checks that are too dear for every step, such as a step limit."""
        return lane

    def finished(self, lane: Any) -> Array:
        return ~is_running(self.settle(lane))

    def potential(self, lane: Any) -> Array:
        """The log of the particle's weight times an importance function, by which it is resampled.

        It affects only the variance, provided that it is finite wherever more can be paid.
        """
        return jnp.where(lane.phase == Phase.MISSED, -jnp.inf, lane.log_weight.value)

    def outcome(self, lane: Any) -> Outcome:
        phase, log_weight = self.settle(lane).phase, lane.log_weight.value
        paid = (phase == Phase.HIT).astype(float)[None]
        return path_outcome(log_weight, paid, lane.steps, phase, log_weight, lane.state)


class LongRunProcess(ParticleProcess, Protocol):
    """A particle process whose long-run averages can be estimated."""

    def visit(self, state: Any, earn: Any) -> tuple[Array, Array]:
        """The mean reward and the mean duration of one visit to `state`, at the reward rate `earn`.

        By default time counts steps, and `earn` is a function of the state.
        """
        return jnp.asarray(earn(state), float), jnp.ones(())

    def starting_from(self, starts: Any) -> "LongRunProcess":
        """The same process from another initial law. Only burn-ins need it."""
        raise NotImplementedError

    def can_gain(self, state: Any, task: Any) -> Array:
        """False only if a path of `task` that starts in `state` is sure to be paid nothing."""
        return jnp.asarray(True)
