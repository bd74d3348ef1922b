"""Exploring one partition, until what is unexplored cannot matter or the work runs out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxrare.analysis.partition import Partition
from jaxrare.analysis.search.chain import WORK_PER_MOVE, AggregatedChain, Averages
from jaxrare.analysis.search.expanding import Expander
from jaxrare.analysis.search.lumping import Lumping, Members
from jaxrare.analysis.search.rollouts import ExplorationSample
from jaxrare.analysis.settings import SEARCH, SHARED

_ROUGH_MOVES, _FINE_MOVES = SEARCH.brief_work / WORK_PER_MOVE, SEARCH.long_work / WORK_PER_MOVE
"""For values over time: while partitions are compared, and for those that will guide paths."""


class Values(NamedTuple):
    """The aggregate states' values as a function of the time left, and the start's value."""

    times: np.ndarray  # (T,) times left; one entry if the task has no clock
    table: np.ndarray  # (T, aggregates)
    answer: float


def _are_alike(members: Members) -> bool:
    """Whether each aggregate's members earn the same, and enter others at the same rates."""
    rates = members.rates.tocoo()
    rates.sum_duplicates()
    salts = np.random.default_rng(0).uniform(1, 2, rates.shape[1])[rates.col]
    terms = salts * (np.log(rates.data) + 1e3) * (rates.col != members.aggregates[rates.row])
    rewards = np.log(members.rewards + 1e-300) @ [1.0, 1.3, 1.7]
    signatures = np.bincount(rates.row, terms, len(members.aggregates)) + rewards
    one = np.zeros(rates.shape[1])
    one[members.aggregates] = signatures
    return bool(np.all(np.abs(signatures - one[members.aggregates]) < 1e-4))


def _signatures(
    expander: Expander, partition: Partition, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's word, and a number that stands for its rates into other aggregates."""
    expanded = expander(states, partition.groups)
    own, at = expander.keys(partition, expanded, expanded.own)[0], np.nonzero(expanded.rates)
    keys = expander.keys(partition, expanded, at)[0]
    salts = (1 + keys % 1009 / 1009) * (keys != own[at[0]])
    salts = np.where(expanded.avoid[at] | expanded.target[at], 3.0 + expanded.target[at], salts)
    totals = np.bincount(at[0], salts * expanded.rates[at], len(states))
    return own.astype(np.uint32), np.log(totals + 1e-300)


@dataclass(eq=False)
class Exploration:
    """The growing aggregated chain of one partition, and the rule for when to stop growing it."""

    expander: Expander
    partition: Partition
    starts: tuple[np.ndarray, np.ndarray]
    seen: ExplorationSample
    random: np.random.Generator
    alike: bool = False
    """Whether one state may stand for each aggregate, until that is found to be wrong."""
    deep: bool = False
    """Whether an aggregate may hold paths so long that any chance of entering it matters."""
    complete: bool = field(default=False, init=False)
    exact: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        slots = 1 if self.alike else SEARCH.slots[0]
        self.lumping = Lumping(self.expander, self.partition, slots, self.random)
        self.richest = self.seen.richest
        self._earlier: Averages | None = None
        self._stake = 0.0
        self._values: Values | None = None
        payoff = self.expander.task.payoff
        self._payoff = 1.0 if payoff is None else abs(float(payoff(self.starts[0][0])))

    def _solve(self) -> None:
        lumping, members = self.lumping, self.lumping.members()
        averages = Averages.of(members, lumping.size)
        if self._earlier is not None:
            averages = averages.after(self._earlier, SEARCH.fading)
        start = np.pad(lumping.start, (0, lumping.size - len(lumping.start)))
        worths = self._payoff * lumping.ends * (np.arange(lumping.size) > 0)
        self.chain = AggregatedChain(averages, start, worths, self._payoff, self.expander.stop_rate)
        self.richest = np.maximum(self.richest, members.rewards[:, :2].max(0, initial=0))
        self.expander.work += self.chain.solved.work
        lumping.reweigh(self.chain.solved.times * self.chain.pace)
        self._values = None

    def values_of(self, chain: AggregatedChain, moves: float = _ROUGH_MOVES) -> Values:
        """The task's values on `chain`. Those over time may take about this many `moves`."""
        task, continuous = self.expander.task, self.expander.dynamics.continuous
        if task.timed:
            times, table, work = chain.over_time(task, continuous, moves)
            self.expander.work += work
        else:
            times, table = np.zeros(1), chain.solved.values[None]
        return Values(times, table, float(chain.start @ table[-1]))

    @property
    def values(self) -> Values:
        """The task's values on the chain as it was last solved."""
        self._values = self._values or self.values_of(self.chain)
        return self._values

    def fine_values(self) -> Values:
        """The `values`, with more steps through time if the chain is exact and they had too few."""
        task, chain = self.expander.task, self.chain
        steps = (task.horizon or task.after or 0) * chain.rates.sum(axis=1).max()
        too_few = _ROUGH_MOVES < steps * chain.rates.nnz < _FINE_MOVES
        if self.exact and too_few and steps < SHARED.long_path:
            return self.values_of(chain, _FINE_MOVES)
        return self.values

    @property
    def is_even(self) -> bool:
        """Whether an aggregate's states differ so little that their weights hardly matter."""
        chain = self.chain
        return chain.worth > 0 and chain.log_weight_std(self.lumping.members()) < SEARCH.even

    @property
    def _ceiling(self) -> float:
        """The most that a state can be worth, as far as is known."""
        chain, task = self.chain, self.expander.task
        span = 1 / chain.stop_rate if chain.stop_rate else 10 * chain.solved.times[chain.open].sum()
        paid = self._payoff * (task.target is not None) + self.richest @ [span, 1]
        return max(paid, chain.solved.values.max(), 1e-300)

    @property
    def _hidden(self) -> float:
        """The chance of coming to an aggregate state that has not been expanded."""
        return float(self.chain.solved.times[~self.chain.open & ~self.lumping.ends].sum())

    @property
    def _floor(self) -> float:
        stake = self._stake or self.lumping.arrived * self._payoff
        return SHARED.negligible * stake / (self.lumping.size + 100)

    def _is_complete(self) -> bool:
        self._stake = self.chain.worth / self._ceiling
        if self._hidden <= SHARED.negligible * self._stake and self.expander.task.timed:
            self._stake = min(self._stake, self.values.answer / self._ceiling)
        if self.deep:
            self._stake = min(self._stake, SEARCH.deep_stake)
        return self._hidden <= SHARED.negligible * self._stake

    def explore(self, work: float, most_aggregates: int) -> bool:
        """Run or resume the first pass, within these budgets. Returns whether it is complete."""
        lumping, limit, due = self.lumping, self.expander.work + work, 512
        if not lumping.passes:
            lumping.begin_pass(*self.starts, 0.0, lumping.slots)
        while not self.complete and self.expander.work < limit and lumping.size < most_aggregates:
            advanced = lumping.advance(self._floor)
            earns = self.richest.any() and lumping.size > due
            if earns or not advanced:
                self._solve()
                self.complete, due = self._is_complete(), 2 * lumping.size
                if not self.complete and not lumping.advance(self._floor):
                    break
        if self.complete and self.deep:
            self._deepen()
        if self.complete:
            self.exact = _are_alike(lumping.members()) and self._agrees_with_sample()
        return self.complete

    def _deepen(self) -> None:
        """Go on past what is needed, as far as a little more work allows."""
        lumping, expander = self.lumping, self.expander
        limit, most = expander.work + SEARCH.deeper_work, lumping.size + 4096
        while expander.work < limit and lumping.size < most and lumping.advance(SEARCH.deepest):
            pass
        self._solve()
        self._stake = min(self._stake, max(self._hidden, SEARCH.deepest) / SHARED.negligible)

    def _agrees_with_sample(self) -> bool:
        """Whether the exploration sample's states behave as their aggregates' members do."""
        members, most = self.lumping.members(), min(self.expander.most_at_once, SEARCH.sample)
        states = self.random.permutation(self.seen.states)[:most]
        words, signatures = _signatures(self.expander, self.partition, states)
        chosen = np.flatnonzero(np.isin(self.lumping.words[members.aggregates], words))[:most]
        if not len(chosen):
            return True
        own = _signatures(self.expander, self.partition, members.states[chosen])
        known = dict(zip(*own, strict=True))
        return all(abs(known.get(w, s) - s) < 1e-4 for w, s in zip(words, signatures, strict=True))

    def refine(self, work: float) -> None:
        """Run further passes, so that each aggregate's states are weighted as paths find them."""
        lumping, expander, began = self.lumping, self.expander, self.expander.work
        if not self.complete:
            self._solve()
            self._is_complete()
        if self.exact:
            return
        each = expander.work_per_state * (1 + len(self.partition.features))
        slots = int(
            np.clip(work / SEARCH.passes / each / max(self.chain.open.sum(), 1), *SEARCH.slots)
        )
        for number in range(4 * SEARCH.passes):
            if expander.work > began + work * (1 - 1 / (number + 2)):
                break
            self._earlier = self.chain.averages
            lumping.begin_pass(*self.starts, self._floor, slots)
            while expander.work < began + work and lumping.advance(self._floor):
                pass
            self._solve()
            stake = self.chain.worth / self._ceiling
            self._stake = min(self._stake or stake, stake)
