"""What the search found with one partition: an approximate answer, its routes, and a guide."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.analysis.circuits import MOST_LEVELS, Circuit
from jaxrare.analysis.partition import LEFT_OUT, AggregateGuide, AggregateSet, Pointer, cuckoo_table
from jaxrare.analysis.search.chain import AggregatedChain
from jaxrare.analysis.search.expanding import for_each
from jaxrare.analysis.search.exploring import Exploration, Values
from jaxrare.analysis.search.landmarks import Landmark, landmarks_of
from jaxrare.analysis.search.lumping import Members
from jaxrare.analysis.settings import SEARCH, SHARED, TINY
from jaxrare.analysis.value_table import TableGuide
from jaxrare.caching import cached_property


def _looked_up(guide: AggregateGuide, states: Any) -> tuple[Any, Any, Any]:
    return *guide.partition.words(states), guide.log_values(states, np.inf, 0)


@dataclass(frozen=True, eq=False)
class Abstraction:
    """A model's aggregated chain under one partition, and all that is read from its solution."""

    exploration: Exploration
    lacks_counts: bool
    """Whether the partition leaves out a variable that matters and has many values."""
    _shares: dict[int, float] = field(default_factory=dict)

    @property
    def chain(self) -> AggregatedChain:
        """The aggregated chain."""
        return self.exploration.chain

    @property
    def members(self) -> Members:
        """The real states that represent its aggregate states."""
        return self.exploration.lumping.members()

    @property
    def groups(self) -> np.ndarray:
        """For each variable, the group among which it is counted, or `LEFT_OUT`."""
        return self.exploration.partition.groups

    @property
    def circuits(self) -> tuple[Circuit | Pointer, ...]:
        """What tells aggregate states apart besides counts: any circuits, then any pointers."""
        return self.exploration.partition.features

    @property
    def exact(self) -> bool:
        """Whether the states of each aggregate were found to behave alike, so the chain lumps."""
        return self.exploration.exact

    @property
    def may_miss_cut_sets(self) -> bool:
        """Whether many small routes could be undervalued, which its own landmarks cannot show."""
        first = self.circuits[:1]
        return not self.exact and any(isinstance(c, Circuit) and c.lacks_cut_sets for c in first)

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the partition leaves out so much that the answer may be far off."""
        even = self.answer > 0 and self.log_weight_std < SEARCH.faithful
        faithful = self.exact or (even and self.length < SEARCH.far)
        return not self.exploration.complete or (self.lacks_counts and not faithful)

    @property
    def is_partial(self) -> bool:
        """Whether the partition leaves out a variable that matters, or was not fully explored."""
        left_out = (self.groups == LEFT_OUT) & self.exploration.expander.matters
        return not self.exploration.complete or (bool(left_out.any()) and not self.exact)

    @cached_property
    def _values(self) -> Values:
        return self.exploration.fine_values()

    @property
    def answer(self) -> float:
        """The aggregated chain's answer to the task, with rewards counted by absolute size."""
        return self._values.answer

    @property
    def size(self) -> int:
        """The number of aggregate states that were expanded."""
        return int(self.chain.open.sum())

    @property
    def length(self) -> float:
        """The mean number of moves in a path under the guide."""
        visits, horizon = self.chain.guided_visits, self.exploration.expander.task.horizon
        moves, time = visits.sum(), np.sum(visits / self.chain.pace)
        return float(moves if horizon is None else moves * horizon / max(time, horizon))

    @property
    def has_rare_part(self) -> bool:
        """Whether some of the answer is earned where few plain paths go."""
        if self.is_coarse:  # Its chances mean little, but a reward far above the rest is suspect.
            amounts, richest = self.members.rewards[:, :2], self.exploration.richest.max()
            if SHARED.negligible * richest > amounts.min(where=amounts > 0, initial=np.inf):
                return True
        return self.chain.has_rare_part or not self.answer > self.chain.worth * SHARED.common

    def dead_end(self) -> np.ndarray | None:
        """A reachable state that has no way out, if one was met."""
        members = self.members
        stuck = np.concatenate([members.states[members.stuck], self.exploration.seen.dead_ends])
        return stuck[0] if len(stuck) else None

    def regeneration_set(self, states: np.ndarray) -> tuple[AggregateSet, np.ndarray]:
        """A set that stationary paths often visit, and which of their `states` lie in it.

        It has the less valuable half of the aggregate states that hold several of the `states`.
        """
        size = self.exploration.expander.most_at_once
        words, levels, values = for_each(_looked_up, (self.guide,), states, size)
        promise = -levels if self.is_coarse else values
        _, places, counts = np.unique(words, return_inverse=True, return_counts=True)
        often = counts[places] >= min(SHARED.visits, np.quantile(counts[places], 0.8))
        inside = often & (promise <= np.median(promise[often]))
        return AggregateSet.of(self.exploration.partition, np.unique(words[inside])), inside

    @cached_property
    def log_weight_std(self) -> float:
        """The predicted standard deviation of the log weights of paths under the guide."""
        return self.chain.log_weight_std(self.members)

    @cached_property
    def landmarks(self) -> list[tuple[Landmark, float]]:
        """The rare conditions that the answer's paths enter, each with how often they do."""
        states, chances = self.exploration.starts
        return landmarks_of(self.chain, self.members, self.groups, states[np.argmax(chances)])

    def share(self, place: int) -> float:
        """The part of the answer that is lost if paths end at landmark number `place`."""
        if place not in self._shares:
            members, inside = self.members, np.zeros(len(self.chain.open), bool)
            inside[members.aggregates[self.landmarks[place][0].holds(members.states)]] = True
            rest = self.exploration.values_of(self.chain.cut_at(inside)).answer
            self._shares[place] = max(0.0, 1 - rest / max(self.exploration.values.answer, TINY))
        return self._shares[place]

    def example(self, landmark: Landmark) -> np.ndarray:
        """The state at the landmark that the answer's paths visit most."""
        states, visits = self.members.states, self.chain.guided_visits[self.members.aggregates]
        return states[np.argmax(landmark.holds(states) * visits)]

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A state from each of the `count` aggregates that matter most, and its log value."""
        aggregates, places = np.unique(self.members.aggregates, return_index=True)
        kept = np.sort(np.argsort(-self.chain.guided_visits[aggregates])[:count])
        values = self._values.table[-1, aggregates[kept]]
        return self.members.states[places[kept]], np.log(np.maximum(values, TINY))

    @property
    def log_ceiling(self) -> float:
        """The logarithm of the greatest value of any aggregate state."""
        return math.log(max(self._values.table.max(), TINY))

    @cached_property
    def guide(self) -> AggregateGuide:
        """The importance function that gives each state its aggregate's value."""
        found = self.exploration
        chain, lumping, (times, table, _) = found.chain, found.lumping, self._values
        if len(times) > 1 and found.expander.task.horizon is None:
            times = np.append(times[1] / 64, times[1:])
        elif len(times) > 1 and found.expander.dynamics.continuous:
            times, table = times[1:], table[1:]
        aggregates = np.flatnonzero(chain.open)
        table, levels = (
            table[:, aggregates],
            np.minimum(lumping.levels[aggregates], MOST_LEVELS - 1),
        )
        least = np.min(table, axis=1, where=table > TINY, initial=max(self.answer, TINY))
        logs = np.maximum(np.log(np.maximum(table, TINY)), np.log(least)[:, None] - SEARCH.barren)

        # An unexplored aggregate takes the mean of its level, or of the nearest level that has one.
        count = MOST_LEVELS if self.circuits else 1
        weights = np.maximum(chain.solved.times[aggregates], TINY)
        weights /= np.bincount(levels, weights)[levels]
        means = sparse.csr_array(
            (weights, (levels, np.arange(len(aggregates)))), (count, len(aggregates))
        )
        known = np.unique(np.append(levels, levels[:1] if len(aggregates) else 0))
        nearest = known[np.abs(np.arange(count)[:, None] - known).argmin(axis=1)]
        by_level = np.log(np.maximum(means @ np.exp(logs).T, TINY))[nearest].T

        room = 2 ** min(17, (SHARED.entries // len(table)).bit_length() + 1)
        held = cuckoo_table(lumping.words[aggregates], room)
        words = np.where(held >= 0, np.append(lumping.words[aggregates], np.uint32(0))[held], 0)
        columns = np.concatenate([np.where(held >= 0, count + held, 0), np.arange(count)])
        # Sizes are rounded up, so that other partitions and nearby models share compiled kernels.
        spare = count + len(held) // 4 - (count + len(aggregates))
        logs = np.pad(np.column_stack([by_level, logs]), ((0, 0), (0, max(spare, 0))))
        log_times = np.log(np.maximum(times, 1e-37))
        values = TableGuide(
            logs.astype(np.float32), columns.astype(np.int32), log_times.astype(np.float32)
        )
        return AggregateGuide(found.partition, words.astype(np.uint32), values)
