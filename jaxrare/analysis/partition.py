"""Partitions of the states into aggregate states, and the guide that looks up each one's value.

A state's aggregate is given by how many variables of each group hold each value, and by a few
features, such as how far one of the model's conditions is from holding. Its key is a sum of hashes,
in two 32-bit words.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.circuits import Circuit
from jaxrare.analysis.value_table import TableGuide
from jaxrare.engine.successors import Differences
from jaxrare.engine.tilt import Guide
from jaxrare.models.behaviour import scrambled
from jaxrare.products import dot
from jaxrare.pytrees import pytree

LEFT_OUT = -1
"""The group of a variable that makes no difference to the aggregate state."""

_SLOT_FACTORS = (0x9E3779B1, 0xC2B2AE3D)


def _salts(numbers: Any, word: int) -> Any:
    return scrambled(numbers.astype(np.uint32) * np.uint32(2) + np.uint32(word + 2**20))


def packed(packing: Array | None, states: Array) -> Array:
    """The states, with all of each part's values in the place of its first variable."""
    if packing is None:
        return states
    return dot(states.astype(jnp.float32), packing).astype(jnp.int32)


def _codes(groups: Array, values: Array, word: int) -> Array:
    codes = scrambled(values.astype(jnp.uint32) + _salts(groups, word))
    return jnp.where(groups == LEFT_OUT, 0, codes)


def group_words(groups: Array, states: Array, word: int) -> Array:
    """One 32-bit word of the keys of (..., D) states, from the variables alone."""
    return jnp.sum(_codes(groups, states, word), axis=-1, dtype=jnp.uint32)


def level_words(levels: Any, word: int) -> Any:
    """What the features' (features, ...) levels add to one word of a key, in NumPy or JAX."""
    salts = _salts(-2 - np.arange(len(levels)), word).reshape(-1, *[1] * (levels.ndim - 1))
    return scrambled(levels.astype(np.uint32) + salts).sum(axis=0, dtype=np.uint32)


@pytree
class Pointer:
    """A feature: the value of the part that another variable selects, such as the link in use."""

    variable: Any
    lowest: Any
    parts: Any  # (values,) the variable that each of its values selects
    size = 1

    def levels(self, states: Array) -> Array:
        """The selected part's value in each of (n, D) states."""
        part = jnp.asarray(self.parts).at[states[:, self.variable] - self.lowest].get(mode="clip")
        return jnp.abs(jnp.take_along_axis(states, part[:, None], axis=1)[:, 0])


@pytree
class Partition:
    """A partition of the states, by counts of interchangeable variables and by features."""

    groups: Any  # (D,) int32 variables of one group are counted, and not told apart
    features: tuple[Circuit | Pointer, ...] = ()
    packing: Any = None  # (D, D) float32, if there are parts of several variables

    def levels(self, states: Array) -> Array:
        """The (features, n) levels of (n, D) states."""
        return jnp.stack([feature.levels(states) for feature in self.features])

    def follows(self, written: np.ndarray) -> bool:
        """Whether `levels_around` serves for moves that change these (K, W) variables."""
        return all(isinstance(each, Circuit) and each.follows(written) for each in self.features)

    def levels_around(self, x: Array, differences: Differences) -> Array:
        """The (features, 1 + K) levels of a state and of its successors."""
        circuits: Any = self.features
        return jnp.stack([circuit.levels_around(x, differences) for circuit in circuits])

    def _words_around(self, x: Array, differences: Differences) -> Array:
        """`group_words` of a state and then of its successors, from what each move changes."""
        places: Any
        places, before, after = differences
        own = packed(self.packing, x)
        if self.packing is not None:
            packing = jnp.asarray(self.packing)
            firsts = jnp.argmax(packing * (1 - 0.5 * np.eye(len(x), dtype=np.float32)), axis=1)
            changed, places = places, jnp.concatenate([places, firsts[places]], axis=1)
            digits = packing[changed[:, :, None], places[:, None]].astype(jnp.int32)
            shifts = jnp.sum(digits * (after - before)[:, :, None], axis=1, dtype=jnp.int32)
            earlier = np.tri(places.shape[1], k=-1, dtype=bool)
            repeated = jnp.any((places[:, :, None] == places[:, None]) & earlier, axis=2)
            before, after = own[places], own[places] + jnp.where(repeated, 0, shifts)
        groups = jnp.asarray(self.groups)[places]
        gains = jnp.sum(_codes(groups, after, 0) - _codes(groups, before, 0), 1, jnp.uint32)
        return group_words(self.groups, own, 0) + jnp.pad(gains, (1, 0))

    def words(self, states: Array, differences: Differences | None = None) -> tuple[Array, Array]:
        """The first word of each state's key, and its level in the first feature."""
        if differences is None:
            words = group_words(self.groups, packed(self.packing, states), 0)
        else:
            words = self._words_around(states[0], differences)
        if not self.features:
            return words, jnp.zeros(len(states), jnp.int32)
        if differences is not None and self.follows(differences.variables):
            levels = self.levels_around(states[0], differences)
        else:
            levels = self.levels(states)
        return words + level_words(levels, 0), levels[0]


def _slots(words: Any, size: int) -> list[Any]:
    shift = np.uint32(33 - size.bit_length())
    return [((words * np.uint32(factor)) >> shift).astype(np.int32) for factor in _SLOT_FACTORS]


def cuckoo_table(words: np.ndarray, least: int = 1024) -> np.ndarray:
    """A cuckoo hash table of `words`: for each slot, the index of the word in it, or -1."""
    size = max(least, 2 ** int(4 * len(words)).bit_length())
    first, second = (slots.tolist() for slots in _slots(words, size))
    table = [-1] * size
    for index in np.unique(words, return_index=True)[1].tolist():
        slot = first[index]
        for _ in range(64):  # A word that finds no place counts as unexplored, which is no error.
            table[slot], index = index, table[slot]
            if index < 0:
                break
            slot = first[index] + second[index] - slot
    return np.array(table, np.int32)


def _places(held: Any, words: Array, otherwise: Any) -> Array:
    """The slot that holds each word."""
    held = jnp.asarray(held)
    for slots in _slots(words, len(held)):
        otherwise = jnp.where(
            held.at[slots].get(mode="promise_in_bounds") == words, slots, otherwise
        )
    return otherwise


@pytree
class AggregateSet:
    """The predicate of being in one of some aggregate states."""

    partition: Partition
    words: Any  # (slots,) uint32

    @classmethod
    def of(cls, partition: Partition, words: np.ndarray) -> "AggregateSet":
        """The set of the aggregate states whose keys begin with these `words`."""
        held = cuckoo_table(words, 2**14)
        return cls(partition, words[np.maximum(held, 0)])

    def __call__(self, x: Array) -> Array:
        return _places(self.words, self.partition.words(jnp.asarray(x)[None])[0], -1)[0] >= 0


@pytree
class AggregateGuide(Guide):
    """An importance function that gives each state the value of its aggregate state.

    One that the search never met is valued by its first feature's level.
    """

    partition: Partition
    words: Any  # (slots,) uint32 the first word of the key that each slot holds
    values: TableGuide  # by slot, and after the slots by level

    def log_values(self, states: Array, remaining: Any, mode: Any) -> Array:
        """The log values of (n, D) states, with the time `remaining`."""
        return self.log_values_around(states, None, remaining)

    def log_values_around(
        self, states: Array, differences: Differences | None, remaining: Any
    ) -> Array:
        """The same; quicker if given the `differences` of the other states from the first."""
        words, levels = self.partition.words(states, differences)
        unknown = jnp.minimum(len(self.words) + levels, len(self.values.columns) - 1)
        places = _places(self.words, words, unknown)[:, None]
        return self.values.log_values(places, remaining, jnp.int32(0))
