"""Finding metastable basins: aggregate states from which paths seldom return to regenerate.

Regenerative cycles would hardly ever enter such a basin, though it may hold much of the long run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.analysis.search.chain import AggregatedChain, Averages
from jaxrare.analysis.search.expanding import members_of
from jaxrare.analysis.settings import SEARCH, SHARED
from jaxrare.caching import cached_property


def _earning(
    chain: AggregatedChain, jumps: Any, ending: np.ndarray, gains: np.ndarray
) -> AggregatedChain:
    """A chain with these `jumps`, an `ending` flow into the sink, and `gains` as its reward."""
    rows = np.arange(len(gains))
    sink = sparse.csr_array((ending, (rows, 0 * rows)), jumps.shape)
    rewards = np.column_stack([np.ones(len(gains)), gains, 0 * gains, 0 * gains])
    return replace(chain, averages=Averages(jumps + sink, chain.averages.amounts[:, :1] * rewards))


@dataclass(frozen=True, eq=False)
class Excursions:
    """The aggregated chain with no time bound, between visits to a regeneration set."""

    abstraction: Abstraction
    regenerating: np.ndarray
    """The mask of the set's aggregate states. It may be empty if the task itself ends there."""

    @classmethod
    def of(cls, abstraction: Abstraction, predicate: Any) -> "Excursions":
        """The excursions from the regeneration set that has this `predicate`."""
        chain, members = abstraction.chain, abstraction.members
        inside = np.zeros(len(chain.open), bool)
        if chain.stop_rate:
            inside[members.aggregates[members_of(predicate, members.states)]] = True
            inside[np.argmax(chain.solved.times * chain.open)] |= not inside.any()
        return cls(abstraction, inside)

    def _chain(self, gains: np.ndarray) -> AggregatedChain:
        """The chain of one excursion, which earns at the rate `gains`."""
        chain, inside = self.abstraction.chain, self.regenerating
        jumps = chain.averages.jumps
        outside = sparse.csr_array(jumps @ sparse.diags_array(1.0 * ~inside))
        visits = chain.solved.times * chain.pace * inside
        start = visits / visits.sum() if chain.stop_rate else chain.start
        earning = _earning(chain, outside, jumps @ (1.0 * inside), gains)
        return replace(earning, start=start, stop_rate=0.0)

    @cached_property
    def _steps(self) -> AggregatedChain:
        return self._chain(self.abstraction.chain.pace - self.abstraction.chain.stop_rate)

    @cached_property
    def _far(self) -> np.ndarray:
        """The aggregates from which a path is unlikely to regenerate in a great many steps."""
        chain = self._steps
        if chain.solved.values.max(initial=0) < SEARCH.far:
            return np.zeros(len(chain.open), bool)
        jumps, amounts = chain.averages
        rate = np.where(chain.open, chain.rates.sum(axis=1), 0)
        rate = np.where(rate > 0, rate, 1) / SEARCH.far
        return _earning(chain, jumps, amounts[:, 0] * rate, rate).solved.values > 0.5

    @cached_property
    def _weights(self) -> np.ndarray:
        """For each aggregate that is far, its share of the time or of the reward."""
        chain = self.abstraction.chain
        time = self._steps.solved.times * chain.open
        shares = [part / max(part.sum(), 1e-300) for part in (time, time * chain.rewards[:, 0])]
        return np.maximum(*shares) * self._far

    @property
    def _far_visits(self) -> np.ndarray:
        return (self._weights > 0) * self._steps.solved.times * self._steps.pace

    @property
    def is_uneven(self) -> bool:
        """Whether some of an excursion's mean length comes from a few that are very long."""
        return self._chain(np.ones(len(self.regenerating))).has_rare_part

    def basins(self) -> Iterator[int]:
        """An aggregate in each basin that matters: the most visited of those that are far from the
        regeneration set, and from the basins before it."""
        weights, inside, visits = self._weights, self.regenerating.copy(), self._far_visits
        while weights.sum() > SHARED.negligible:
            yield (aggregate := int(np.argmax(visits * (weights > 0))))
            near = self.abstraction.chain.rates[[aggregate]].indices
            inside[[aggregate, *near[visits[near] > 0.3 * visits[aggregate]]]] = True
            weights = weights * ~inside * Excursions(self.abstraction, inside)._far

    def state_in(self, aggregate: int) -> np.ndarray:
        """The most visited member of an aggregate state."""
        members = self.abstraction.members
        return members.states[
            np.argmax((members.aggregates == aggregate) * (members.visits + 1e-300))
        ]

    def is_closed(self, aggregate: int) -> bool:
        """Whether no path from an aggregate regenerates, or comes to one that is unexplored."""
        from scipy.sparse.csgraph import breadth_first_order

        reached = breadth_first_order(self._steps.rates, aggregate, return_predecessors=False)
        return bool(self._steps.open[reached].all())
