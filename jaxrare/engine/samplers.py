"""Sources of independent samples, drawn in numbered batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine import paths, populations
from jaxrare.engine.outcome import Summary, summarise
from jaxrare.engine.spread import device_memory, on_cpu, run_batches
from jaxrare.engine.table_walk import TableWalk
from jaxrare.engine.walk import Walk
from jaxrare.models.event import Dynamics

# Work is counted in array elements: a step of a table costs about one.
_CPU_LANE_ELEMENTS = 2**19
_ACCELERATOR_FACTOR = 32
_BYTES_PER_LANE_ELEMENT = 1024
"""A generous bound: noise for a block, temporaries, and the store of finished paths."""
_ELEMENTS_PER_CALL = 2**25
_MOST_OUTCOME_ELEMENTS = 2**19


class Sampler(Protocol):
    @property
    def paths_per_sample(self) -> int: ...

    def batch_sizes(self, steps_per_sample: float) -> tuple[int, int]:
        """The fewest samples worth a batch, and the most that one should hold."""

    def batches(self, key: Array, batches: Sequence[tuple[int, int]]) -> Iterator[Summary]:
        """The summaries of the `(number, samples)` batches, in order."""


def step_cost(process: TableWalk | Walk) -> int:
    """Roughly, the array elements that one step of one lane touches."""
    if isinstance(process, TableWalk):
        return 1
    state = jax.ShapeDtypeStruct(process.starts.states.shape[1:], jnp.int32)
    uniforms = jax.ShapeDtypeStruct((process.draws,), float) if process.draws else None
    listed = jax.eval_shape(Dynamics.moves, process.dynamics, state, uniforms)
    moves, variables = listed.successors.shape
    if process.guide is None and process.slopes is None:
        return 2 + (moves + variables) // 2
    return 8 + moves * (8 + variables)


def lane_count(cost: int) -> int:
    """Enough lanes to hide a step's overhead, and few enough for the cache or the device."""
    factor = 1 if on_cpu() else _ACCELERATOR_FACTOR
    wanted = factor * 2 ** int(np.clip(np.log2(_CPU_LANE_ELEMENTS / (8 * cost)), 4, 11))
    room = device_memory() / (_BYTES_PER_LANE_ELEMENT * cost)
    return 2 ** int(np.log2(np.clip(room, 1, wanted)))


def _pack_width(cost: int, lanes: int) -> int:
    """How many of a population's lanes to step at once. Idle lanes cost an accelerator little."""
    return min(lanes, max(32, lane_count(cost) // 16)) if on_cpu() else lanes


def _calls_every(cost: int, lanes: int) -> int:
    """The blocks to run between looks at the clock."""
    factor = 1 if on_cpu() else _ACCELERATOR_FACTOR
    return max(1, factor * _ELEMENTS_PER_CALL // (cost * lanes * paths.BLOCK))


def _when(done: Array, summary: Any) -> Summary:
    def nothing() -> Summary:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(summary))

    return jax.lax.cond(done, summary, nothing)


def path_kernel(args: Any, key: Array, size: Array, pool: paths.Pool) -> tuple[Any, Array, Summary]:
    process, blocks = args
    pool = paths.advance_pool(process, key, size, pool, blocks)

    def summary() -> Summary:
        outcomes = jax.vmap(process.outcome)(pool.ended)
        return summarise(outcomes, jnp.arange(len(outcomes.cut)) < size)

    done = paths.is_drained(pool, size)
    return pool, done, _when(done, summary)


def population_kernel(
    args: Any, key: Array, size: Array, state: populations.Populations
) -> tuple[Any, Array, Summary]:
    walk, distance, blocks = args
    width = _pack_width(step_cost(walk), state.lanes.phase.size)
    state = populations.advance_populations(walk, distance, key, size, state, blocks, width)
    done = jnp.all(state.done)

    def summary() -> Summary:
        outcomes = populations.population_outcomes(walk, state)
        return summarise(outcomes, jnp.arange(len(state.done)) < size)

    return state, done, _when(done, summary)


def zeros_like_result(build: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(build))


@dataclass(frozen=True, eq=False)
class PathSampler:
    """Each path is a sample. Memory is set by the batch, whatever the number of paths."""

    process: TableWalk | Walk
    paths_per_sample = 1

    @property
    def walk(self) -> Any:
        return self.process

    def walking(self, walk: Walk) -> "PathSampler":
        return PathSampler(walk)

    def _shape(self) -> tuple[int, int, int]:
        cost = step_cost(self.process)
        lanes = lane_count(cost)
        room = _MOST_OUTCOME_ELEMENTS * (1 if on_cpu() else _ACCELERATOR_FACTOR) // (4 * cost)
        return cost, lanes, int(np.clip(room, 8 * lanes, 2**19))

    def batch_sizes(self, steps_per_sample: float) -> tuple[int, int]:
        cost, lanes, capacity = self._shape()
        by_work = _calls_every(cost, lanes) * lanes * paths.BLOCK / max(steps_per_sample, 1)
        return lanes, int(np.clip(by_work, 8 * lanes, capacity))

    def call(self) -> tuple[Any, Any, Any]:
        """The kernel, its arguments and the state from which a batch starts."""
        cost, lanes, capacity = self._shape()
        blank = zeros_like_result(lambda: paths.blank_pool(self.process, lanes, capacity))
        return path_kernel, (self.process, np.int32(2 * _calls_every(cost, lanes))), blank

    def batches(self, key: Array, batches: Sequence[tuple[int, int]]) -> Iterator[Summary]:
        kernel, args, blank = self.call()
        return run_batches(kernel, args, key, batches, blank)


@dataclass(frozen=True, eq=False)
class PopulationSampler:
    """Each resampled population is a sample. With a `distance`, it splits at that one's levels."""

    walk: Walk
    paths_per_sample: int
    distance: Any = None

    def walking(self, walk: Walk) -> "PopulationSampler":
        return replace(self, walk=walk)

    def _count(self) -> int:
        return max(1, lane_count(step_cost(self.walk)) // self.paths_per_sample)

    def batch_sizes(self, steps_per_sample: float) -> tuple[int, int]:
        return self._count(), self._count()

    def call(self) -> tuple[Any, Any, Any]:
        """The kernel, its arguments and the state from which a batch starts."""
        count, size = self._count(), self.paths_per_sample
        blank = zeros_like_result(lambda: populations.blank_populations(self.walk, count, size))
        blocks = np.int32(2 * _calls_every(step_cost(self.walk), count * size))
        return population_kernel, (self.walk, self.distance, blocks), blank

    def batches(self, key: Array, batches: Sequence[tuple[int, int]]) -> Iterator[Summary]:
        kernel, args, blank = self.call()
        return run_batches(kernel, args, key, batches, blank)
