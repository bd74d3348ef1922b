"""Computing the successors of many states at once, with all that the search needs of them."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.partition import Partition, group_words, level_words, packed
from jaxrare.analysis.settings import SEARCH
from jaxrare.backend import Use, compiled
from jaxrare.caching import cached_property
from jaxrare.engine.successors import differences, is_sparse
from jaxrare.models.changes import Changes, changes_of
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import has_fault
from jaxrare.models.task import Task, holds
from jaxrare.resources import check_deadline

_ELEMENTS_PER_CALL = 2**18
_ELEMENTS_AT_ONCE = 2**22
_LEVELS_PER_CALL = 2048
_STATES_AROUND = 64


class Successors(NamedTuple):
    """For n states: each one itself in column 0, and then its K successors."""

    states: np.ndarray  # (n, 1 + K, D)
    rates: np.ndarray  # (n, 1 + K) zero for a loop that ends nothing, and out of an invalid state
    words: np.ndarray  # (n, 1 + K, 3) two of the key by groups, and a hash of the state
    target: np.ndarray  # (n, 1 + K)
    avoid: np.ndarray  # (n, 1 + K)
    rewards: np.ndarray  # (n, 2) the rate of earning, and the final reward

    @property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of the n states themselves."""
        return np.arange(len(self.states)), np.zeros(len(self.states), int)

    @property
    def amounts(self) -> np.ndarray:
        """The (n, 3) sizes of each state's two `rewards`, and then one if it is in the target."""
        return np.column_stack([np.abs(np.nan_to_num(self.rewards)), self.target[:, 0]])


def _expand(
    dynamics: Dynamics, task: Task, groups: Array, salts: Array, packing: Any, states: Array
) -> Successors:
    def at(x: Array) -> Successors:
        moves = dynamics.moves(x)
        listed = jnp.concatenate([x[None], moves.successors])
        faulty = has_fault(moves.rates, dynamics.continuous)
        hashes = jnp.sum(listed.astype(jnp.uint32) * salts, axis=1, dtype=jnp.uint32)
        values = packed(packing, listed)
        words = [group_words(groups, values, 0), group_words(groups, values, 1), hashes]
        avoided = jax.vmap(lambda y: holds(task.avoid, y))(listed)
        idle = (hashes == hashes[0]) & ~avoided
        parts: Any = (
            listed,
            jnp.where(faulty | idle, 0, jnp.append(0, moves.rates)),
            jnp.stack(words, axis=1),
            jax.vmap(lambda y: holds(task.target, y))(listed),
            avoided,
            jnp.stack(task.rewards(x, moves, dynamics.params)),
        )
        return Successors(*parts)

    return jax.vmap(at)(states)


def in_batches(function: Any, arguments: tuple, states: np.ndarray, size: int) -> list[Any]:
    """Call `function(*arguments, batch)`, compiled, on padded batches of `size` states."""
    padded = np.concatenate([states, np.repeat(states[:1], -len(states) % size, axis=0)])
    return [
        compiled(function, Use.BRIEF)(*arguments, padded[first : first + size])
        for first in range(0, len(padded), size)
    ]


def for_each(function: Any, arguments: tuple, states: np.ndarray, size: int) -> Any:
    """The results of `in_batches`, joined so that each array has one row for each state."""
    parts = in_batches(function, arguments, states, size)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(states)], *parts)


def _levels_around(partition: Partition, dynamics: Dynamics, states: Array) -> Array:
    changes = changes_of(dynamics, states.shape[1])

    def at(x: Array) -> Array:
        return partition.levels_around(x, differences(changes, x, dynamics.moves(x)))

    return jax.vmap(at, out_axes=1)(states)


def _holding(predicate: Any, states: Array) -> Array:
    return jax.vmap(lambda x: holds(predicate, x))(states)


def members_of(predicate: Any, states: np.ndarray) -> np.ndarray:
    """The mask of the `states` that meet a task's predicate."""
    return for_each(_holding, (predicate,), states, _LEVELS_PER_CALL)


@dataclass(eq=False)
class Expander:
    """Computes successors, and counts the search's `work`, so that no clock decides anything."""

    dynamics: Dynamics
    task: Task
    matters: np.ndarray
    """The mask of variables that can bear on the task."""
    packing: np.ndarray | None = field(default=None, init=False)
    work: float = field(default=0.0, init=False)
    count: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        state = jax.ShapeDtypeStruct(self.matters.shape, jnp.int32)
        moves, size = jax.eval_shape(self.dynamics.moves, state).successors.shape
        self.elements = (moves + 1) * (size + 6)  # in the arrays of one state's successors
        self._batch = 2 ** int(np.clip(math.log2(_ELEMENTS_PER_CALL / self.elements), 0, 8))
        self.most_at_once = int(np.clip(_ELEMENTS_AT_ONCE // self.elements, self._batch, 4096))
        """The most states whose successors should be held in memory together."""

    @property
    def work_per_state(self) -> float:
        """The mean work so far for each state that was expanded."""
        return self.work / max(self.count, 1)

    def affordable_probes(self, variables: int) -> int:
        """At how many states so many variables can each be changed, with brief work."""
        return int(np.clip(SEARCH.brief_work / self.work_per_state / variables, *SEARCH.probes))

    @property
    def stop_rate(self) -> float:
        """The constant rate of stopping that stands in for a time bound, or equals a discount."""
        task = self.task
        if task.fading is not None:
            return task.fading
        if task.discount is not None:
            return -math.log(task.discount) if self.dynamics.continuous else 1 / task.discount - 1
        return 1 / (task.horizon or task.after) if task.horizon or task.after else 0.0

    @cached_property
    def _arguments(self) -> tuple:
        odd = np.random.default_rng(0).integers(2**32, size=len(self.matters), dtype=np.uint32) | 1
        return jax.device_put((self.dynamics, self.task, odd * self.matters))

    def __call__(self, states: np.ndarray, groups: np.ndarray | None = None) -> Successors:
        """The successors of (n, D) states, with their keys under any `groups` of variables."""
        check_deadline()
        dynamics, task, salts = self._arguments
        groups = np.arange(len(self.matters)) if groups is None else groups
        arguments = (dynamics, task, jnp.asarray(groups, jnp.int32), salts, self.packing)
        expanded = for_each(_expand, arguments, states, self._batch)
        expanded = expanded._replace(
            rates=np.asarray(expanded.rates, float), rewards=np.asarray(expanded.rewards, float)
        )
        moves, calls = np.count_nonzero(expanded.rates), math.ceil(len(states) / self._batch)
        self.work += 5e-4 + calls * (1e-4 + 5e-9 * self._batch * self.elements) + 1e-7 * moves
        self.count += len(states)
        return expanded

    def hits(self, expanded: Successors, at: Any) -> np.ndarray:
        """Which of the states at the index `at` end a path by being in the target."""
        return expanded.target[at] & (self.task.after is None)

    @cached_property
    def _changes(self) -> Changes:
        return changes_of(self.dynamics, len(self.matters))

    def _levels(self, partition: Partition, expanded: Successors, at: Any) -> np.ndarray:
        size, changes = len(self.matters), self._changes
        if is_sparse(changes, size) and partition.follows(changes.variables):
            arguments = partition, self._arguments[0]
            parts = in_batches(_levels_around, arguments, expanded.states[:, 0], _STATES_AROUND)
            return np.concatenate(parts, axis=1)[:, *at]
        parts = in_batches(Partition.levels, (partition,), expanded.states[at], _LEVELS_PER_CALL)
        return np.concatenate(parts, axis=1)[:, : len(at[0])]

    def keys(
        self, partition: Partition, expanded: Successors, at: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 64-bit keys of the states at the index `at`, and their first feature's levels."""
        words = expanded.words[at][:, :2].copy()
        levels = np.zeros((1, len(words)), np.int32)
        if partition.features and len(words):
            levels, calls = (
                self._levels(partition, expanded, at),
                -(-len(words) // _LEVELS_PER_CALL),
            )
            words += np.stack([level_words(levels, 0), level_words(levels, 1)], axis=1)
            atoms = sum(feature.size for feature in partition.features) + len(self.matters)
            self.work += calls * (1e-4 + 6e-9 * _LEVELS_PER_CALL * atoms)
        return words[:, 0] | (words[:, 1].astype(np.uint64) << 32), levels[0]
