"""The particle loop: propagate, observe, decide whether to resample, and resample.

It is sequential Monte Carlo on a Feynman-Kac model. The `Selection` makes it resampled importance
sampling or an ensemble, and the `Observer` says what is estimated.
Resampling keeps every weighted mean unbiased but makes the particles of a population dependent, so
a whole population is one sample. G independent populations of N particles run side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.backend import pack_width
from jaxrare.engine.noise import random_words
from jaxrare.engine.outcome import Outcome, Phase, mean_outcome, step_limbs
from jaxrare.engine.paths import run_chosen, run_steps, select_lanes, start_lanes
from jaxrare.engine.process import ParticleProcess, is_running
from jaxrare.engine.resampling import Selection, resample
from jaxrare.pytrees import pytree

_PACKED_BLOCK = 8
"""The steps in a round, unless the selection has a stride."""


class Observer(Protocol):
    """Keeps a record of one population, from which its sample is made.

    `particles` has leaves of shape (N, ...), and `scores` are what the selection makes of them.
    """

    def begin(self, process: Any, particles: Any) -> Any:
        """The record of a new population."""

    def observe(
        self, process: Any, record: Any, particles: Any, scores: Any, key: Array
    ) -> tuple[Any, Any]:
        """The record and the particles, once a round's steps are accounted for."""
        return record, particles

    def is_over(self, record: Any, particles: Any) -> Array:
        """Whether the population has nothing more to show."""

    def inherit(self, record: Any, particles: Any, children: Any, parents: Array) -> Any:
        """The record once these particles have given way to copies of the (N,) `parents`."""

    def outcome(self, process: Any, record: Any, particles: Any) -> Outcome:
        """The population's sample."""


@pytree
class PathMean(Observer):
    """Estimates the mean result of a path, by running a population until all its paths have ended.

    The record is the mean of what was earned before the last resampling.
    """

    def begin(self, process: Any, particles: Any) -> Array | None:
        return None if particles.earned is None else jnp.zeros_like(particles.earned.value[0])

    def is_over(self, record: Any, particles: Any) -> Array:
        return ~jnp.any(is_running(particles))

    def inherit(self, record: Any, particles: Any, children: Any, parents: Array) -> Array | None:
        return None if record is None else record + jnp.mean(particles.earned.value, axis=0)

    def outcome(self, process: Any, record: Any, particles: Any) -> Outcome:
        if record is not None:
            particles = particles._replace(earned=particles.earned.plus(record))
        outcomes = jax.vmap(process.outcome)(particles)
        return mean_outcome(outcomes, jnp.ones(particles.phase.shape, bool))


class ParticleSystem(NamedTuple):
    """All that the particle loop runs: how particles move, are selected, and are observed."""

    process: ParticleProcess
    selection: Selection
    observer: Observer


class Populations(NamedTuple):
    """The state of the particle loop. All zeros stands for a batch that has not begun."""

    particles: Any  # (G, N, ...)
    records: Any  # (G, ...) the observer's
    steps: Array  # (G, 3) limbs of the count of transitions
    done: Array  # (G,)
    rounds: Array  # ()


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:]), tree)


def _grouped(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)


def _each(function: Callable[..., Any], *trees: Any) -> Any:
    """`vmap` over the populations. A single one does without it, and so compiles sooner."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: leaf[None], result)


def _propagated(system: ParticleSystem, state: Populations, key: Array) -> Any:
    """The particles after one round of steps.

    With a stride all move together, and the first round only selects among the starts. Otherwise a
    population lasts as long as its longest path, so only the particles that still move are stepped,
    in narrow packs.
    """
    process, stride, lanes = system.process, system.selection.stride, _flat(state.particles)
    if stride is not None:
        lanes = run_steps(process, lanes, key, stride * (state.rounds > 0))
        lanes = system.selection.stepped(lanes)
    else:
        moving = is_running(state.particles) & ~state.done[:, None]
        width = pack_width(process.cost, moving.size)
        lanes = run_chosen(process, lanes, moving.ravel(), key, width, _PACKED_BLOCK)
    return _grouped(jax.vmap(process.settle)(lanes), state.particles.phase.shape)


def _resampled(
    system: ParticleSystem, particles: Any, record: Any, scores: Any, key: Array
) -> tuple[Any, Any]:
    """One population's particles and record after resampling."""
    children, parents = resample(system.selection, system.process, particles, scores, key)
    return children, system.observer.inherit(record, particles, children, parents)


def one_round(system: ParticleSystem, key: Array, state: Populations) -> Populations:
    """Propagate, observe, and resample the populations that are due."""
    process, selection, observer = system
    own_key = jax.random.fold_in(key, state.rounds)

    particles = _propagated(system, state, own_key)
    taken = jnp.sum(particles.steps - state.particles.steps, axis=1, dtype=jnp.int32)

    scores = _grouped(selection.scores(process, _flat(particles)), particles.phase.shape)
    words = random_words(key, state.rounds + 1, (len(state.done), 2))
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    observe = partial(observer.observe, process)
    records, particles = _each(observe, state.records, particles, scores, keys)

    faulty = jnp.any(particles.phase == Phase.FAULT, axis=1)
    done = state.done | faulty | _each(observer.is_over, records, particles)
    due, kept = ~done & _each(selection.is_due, scores), (particles, records)

    def resampled() -> tuple[Any, Any]:
        drawn = _each(partial(_resampled, system), particles, records, scores, keys)
        return drawn if len(due) == 1 else select_lanes(due, drawn, kept)

    particles, records = jax.lax.cond(jnp.any(due), resampled, lambda: kept)
    steps = state.steps + step_limbs(taken)
    return Populations(particles, records, steps, done, state.rounds + 1)


def begin(system: ParticleSystem, key: Array, count: int, size: int) -> Populations:
    """`count` new populations of `size` particles each."""
    lanes = start_lanes(system.process, key, 0, count * size)
    particles = _grouped(system.selection.equipped(system.process, lanes), (count, size))
    return Populations(
        particles,
        records=_each(partial(system.observer.begin, system.process), particles),
        steps=jnp.zeros((count, 3), jnp.int32),
        done=jnp.zeros(count, bool),
        rounds=jnp.zeros((), jnp.int32),
    )


def resume(system: ParticleSystem, key: Array, state: Populations, count: Array) -> Populations:
    """The `state` of a batch, with its first `count` populations begun if it was blank."""

    def begun() -> Populations:
        unused = jnp.arange(len(state.done)) >= count
        return begin(system, key, *state.particles.phase.shape)._replace(done=unused)

    return jax.lax.cond(state.rounds == 0, begun, lambda: state)


def advance(system: ParticleSystem, key: Array, state: Populations, rounds: Any) -> Populations:
    """Run the particle loop for `rounds` more rounds, or until every population is done.

    A population is done when its observer says so, or when one of its particles meets a fault.
    The result does not depend on how the rounds are divided among calls with the same `key`.
    """

    def unfinished(later: Populations) -> Array:
        return ~jnp.all(later.done) & (later.rounds - state.rounds < rounds)

    return jax.lax.while_loop(unfinished, partial(one_round, system, key), state)


def outcomes(system: ParticleSystem, state: Populations) -> Outcome:
    """The sample of each population, stacked."""
    outcome = partial(system.observer.outcome, system.process)
    return _each(outcome, state.records, state.particles)._replace(steps=state.steps)
