"""Discovering the aggregate states best first, each represented by a few real states.

Each aggregate has some slots. A state that a move leads to competes for the slot that its hash
names, in proportion to the probability that flows along the move, and the slot keeps the sum of
those flows as its weight. So a move of 1e-9 is followed for the price of any other, and an
aggregate's rates are averaged as paths would find them. This is Chen's stratified sampling of a
tree.

Where the states of an aggregate differ, further passes move the slots' states on, with the
aggregates' weights taken from the solved chain, as in iterative aggregation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.analysis.partition import Partition
from jaxrare.analysis.search.expanding import Expander, Successors
from jaxrare.analysis.settings import SEARCH, TINY
from jaxrare.models.behaviour import scrambled

SINK = 0
"""The aggregate of the states in which a path ends and is worth nothing."""

_ENDING = np.uint64(0x9E3779B97F4A7C15)


class Members(NamedTuple):
    """The real states that represent the aggregate states."""

    states: np.ndarray  # (n, D)
    aggregates: np.ndarray  # (n,)
    visits: np.ndarray  # (n,) only their ratios within an aggregate mean anything
    holds: np.ndarray  # (n,) the mean time of a visit
    rewards: np.ndarray  # (n, 3) as in `Successors.amounts`
    stuck: np.ndarray  # (n,) whether it has no way out
    rates: Any  # (n, aggregates) sparse

    @property
    def shares(self) -> np.ndarray:
        """Each member's share of the visits to its aggregate state."""
        return self.visits / np.bincount(self.aggregates, self.visits)[self.aggregates]


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    grown = np.zeros((2 * size, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


class _Numbering:
    """Numbers for keys, in the order in which they come."""

    def __init__(self, first: int) -> None:
        self._keys, self._numbers, self.next = np.zeros(0, np.uint64), np.zeros(0, int), first

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The keys' places in order, and their numbers, or -1."""
        places, numbers = np.searchsorted(self._keys, keys), np.full(len(keys), -1)
        if len(self._keys):
            nearest = np.minimum(places, len(self._keys) - 1)
            numbers = np.where(self._keys[nearest] == keys, self._numbers[nearest], -1)
        return places, numbers

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        """The numbers of distinct keys in increasing order, of which some may be new."""
        places, numbers = self.find(keys)
        new = np.flatnonzero(numbers < 0)
        if len(new):
            numbers[new], self.next = self.next + np.arange(len(new)), self.next + len(new)
            self._keys = np.insert(self._keys, places[new], keys[new])
            self._numbers = np.insert(self._numbers, places[new], numbers[new])
        return numbers


class Lumping:
    """The aggregate states met so far, and the real states that wait in their slots."""

    def __init__(
        self, expander: Expander, partition: Partition, slots: int, random: np.random.Generator
    ) -> None:
        self.expander, self.partition, self.slots, self._random = expander, partition, slots, random
        self._numbers, self._slot_numbers = _Numbering(SINK + 1), _Numbering(0)
        self.words = np.zeros(1, np.uint32)  # the first word of each aggregate's key
        self.levels = np.zeros(1, np.int32)  # each one's level in the first feature
        self.ends = np.ones(1, bool)  # whether paths end in it, as in the sink and the target
        self._states = np.zeros((0, len(partition.groups)), np.int32)
        self._owners, self._done = np.zeros(0, np.int32), np.zeros(0, bool)
        self._flows, self._bids = np.zeros(0), np.zeros(0)
        self._members: list[Members] = []
        self.passes = 0
        self.start: np.ndarray = np.zeros(1)

    @property
    def size(self) -> int:
        """The number of aggregate states met so far."""
        return self._numbers.next

    def _keys_of(self, expanded: Successors, at: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The keys and levels of the states at the index `at`, and which of them hit the target."""
        keys, levels = self.expander.keys(self.partition, expanded, at)
        ending = self.expander.hits(expanded, at)
        return keys + ending * _ENDING, levels, ending

    def look_up(self, states: np.ndarray) -> tuple[Successors, np.ndarray, np.ndarray]:
        """The successors of `states`, the states' own aggregates, and those that the moves enter.

        The moves are in the order of `np.nonzero(rates)`. An aggregate that was never met is -1.
        """
        expanded = self.expander(states, self.partition.groups)
        at = np.nonzero(expanded.rates)
        own = self._numbers.find(self._keys_of(expanded, expanded.own)[0])[1]
        keys, _, ending = self._keys_of(expanded, at)
        onward = np.where(expanded.avoid[at] & ~ending, SINK, self._numbers.find(keys)[1])
        return expanded, own, onward

    def _arrive(self, expanded: Any, at: Any, flows: np.ndarray, avoided: np.ndarray) -> np.ndarray:
        """Offer the states at the index `at` to their slots. Returns their aggregates."""
        keys, levels, ending = self._keys_of(expanded, at)
        live = np.flatnonzero(ending | ~avoided)
        keys, first, places = np.unique(keys[live], return_index=True, return_inverse=True)
        numbers = self._numbers(keys)
        new = numbers >= len(self.ends)
        self.words = np.append(self.words, keys[new].astype(np.uint32))
        self.levels = np.append(self.levels, levels[live[first[new]]])
        self.ends = np.append(self.ends, ending[live[first[new]]])
        aggregates = np.full(len(flows), SINK)
        aggregates[live] = numbers[places]

        hashes = scrambled(expanded.words[at][live, 2] + np.uint32(self.passes))
        names, places = np.unique(aggregates[live] << 20 | hashes % self.slots, return_inverse=True)
        slots = self._slot_numbers(names.astype(np.uint64))
        self._states, self._owners, self._done, self._flows, self._bids = (
            _grown(part, self._slot_numbers.next)
            for part in (self._states, self._owners, self._done, self._flows, self._bids)
        )
        flows = np.maximum(flows[live], TINY)
        self._owners[slots] = names >> 20
        self._flows[slots] += np.bincount(places, flows, len(slots))
        bids = flows / (self._random.exponential(size=len(flows)) + 1e-8)
        np.maximum.at(self._bids, slots[places], bids)
        won = np.flatnonzero(bids == self._bids[slots[places]])
        self._states[slots[places[won]]] = expanded.states[at[0][live[won]], at[1][live[won]]]
        return aggregates

    def _take(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        taken = self._states[slots], self._owners[slots], self._flows[slots]
        self._flows[slots], self._bids[slots], self._done[slots] = 0, 0, True
        return taken

    def _expand(self, states: np.ndarray, aggregates: np.ndarray, visits: np.ndarray) -> None:
        expanded = self.expander(states, self.partition.groups)
        at = np.nonzero(expanded.rates)
        rates, totals = expanded.rates[at], expanded.rates.sum(axis=1) + self.expander.stop_rate
        flows = visits[at[0]] * (rates / totals[at[0]])
        onward = self._arrive(expanded, at, flows, expanded.avoid[at])
        self.expander.work += 7e-4 + 3e-7 * len(rates)
        stuck = np.flatnonzero(totals == 0)
        entries = np.append(at[0], stuck), np.append(onward, np.full(len(stuck), SINK))
        matrix = sparse.csr_array(
            (np.append(rates, np.ones(len(stuck))), entries), shape=(len(states), self.size)
        )
        totals[stuck] = 1
        is_stuck = expanded.rates.max(axis=1) == 0
        members = Members(
            states, aggregates, visits, 1 / totals, expanded.amounts, is_stuck, matrix
        )
        self._members.append(members)

    def begin_pass(self, starts: np.ndarray, chances: np.ndarray, floor: float, slots: int) -> None:
        """Begin a pass from the `starts`, and from what waits in aggregates above `floor`."""
        launched = []
        for first in range(0, len(starts), self.expander.most_at_once):
            own = slice(first, first + self.expander.most_at_once)
            expanded = self.expander(starts[own], self.partition.groups)
            avoided = expanded.avoid[:, 0] & self.expander.task.avoid_start
            launched.append(self._arrive(expanded, expanded.own, chances[own], avoided))
        self.start = np.bincount(np.concatenate(launched), chances)
        self._members, self._done[:] = [], False
        taken = self._take(self._waiting(floor))
        self._flows[self.ends[self._owners]] *= 0.5
        self._bids[self.ends[self._owners]] *= 0.5
        self.passes, self.slots = self.passes + 1, slots
        for first in range(0, len(taken[0]), self.expander.most_at_once):
            self._expand(*(part[first : first + self.expander.most_at_once] for part in taken))

    def _waiting(self, floor: float) -> np.ndarray:
        """The slots that may yet be expanded in this pass."""
        owners = self._owners
        wanted = ~self.ends & (np.bincount(owners, self._flows, self.size) > floor)
        if self.passes > 1:
            wanted[owners[self._done]] = False
        return np.flatnonzero((self._flows > 0) & ~self._done & wanted[owners])

    def advance(self, floor: float) -> bool:
        """Expand the likeliest waiting states in aggregates with a flow above `floor`, if any."""
        slots = self._waiting(floor)
        self.expander.work += 2e-8 * len(self._flows)
        most = min(self.expander.most_at_once, max(SEARCH.sample, len(slots) // 2))
        if len(slots) > most:
            slots = slots[np.argpartition(-self._flows[slots], most)[:most]]
        if len(slots):
            self._expand(*self._take(slots))
        return bool(len(slots))

    @property
    def arrived(self) -> float:
        """The flow that has entered the target."""
        return float(self._flows @ self.ends[self._owners])

    def members(self) -> Members:
        """The states expanded in this pass."""
        if not self._members:
            nothing, rates = np.zeros(0), sparse.csr_array((0, self.size))
            aggregates, rewards = np.zeros(0, int), np.zeros((0, 3))
            return Members(
                self._states[:0], aggregates, nothing, nothing, rewards, nothing > 0, rates
            )
        *arrays, matrices = zip(*self._members, strict=True)
        for matrix in matrices:
            matrix.resize(matrix.shape[0], self.size)
        self._members = [Members(*map(np.concatenate, arrays), sparse.vstack(matrices, "csr"))]  # type: ignore[call-arg]
        return self._members[0]

    def reweigh(self, visits: np.ndarray) -> None:
        """Scale the flows in each aggregate state to the solved number of `visits`."""
        visits = np.maximum(visits, TINY)
        totals = np.maximum(np.bincount(self._owners, self._flows, self.size), TINY)
        for part in (self._flows, self._bids):
            part[:] = part / totals[self._owners] * visits[self._owners]
        members = self.members()
        totals = np.bincount(members.aggregates, members.visits, self.size)
        members.visits[:] = members.visits / totals[members.aggregates] * visits[members.aggregates]
        np.maximum(members.visits, TINY, out=members.visits)
