"""The aggregated Markov chain: its members' rates, averaged, and the values that they imply."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.analysis.search.lumping import Members
from jaxrare.analysis.settings import SEARCH, SHARED, TINY
from jaxrare.caching import cached_property
from jaxrare.models.task import Task
from jaxrare.solvers.backups import over_time, time_nodes
from jaxrare.solvers.factors import LEAK, factor, factoring_cost, swept

WORK_PER_MOVE = 2.5e-9


def _by_rows(factors: np.ndarray, matrix: Any) -> Any:
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


class Averages(NamedTuple):
    """Sums over passes of what one visit to each aggregate state brings."""

    jumps: Any  # (S, S) sparse
    amounts: np.ndarray  # (S, 4) the time held, and each of `Members.rewards` times that

    @classmethod
    def of(cls, members: Members, size: int) -> "Averages":
        """The averages over one pass's `members`, for `size` aggregate states."""
        shares = members.shares
        places = members.aggregates, np.arange(len(shares))
        mean = sparse.csr_array((shares * members.holds, places), shape=(size, len(shares)))
        amounts = np.column_stack([np.ones(len(shares)), members.rewards])
        return cls(mean @ members.rates, mean @ amounts)

    def after(self, earlier: "Averages", fading: float) -> "Averages":
        """These sums, plus those of `earlier` passes scaled by `fading`."""
        jumps, grown = earlier.jumps.copy(), len(self.amounts) - len(earlier.amounts)
        jumps.resize(self.jumps.shape)
        amounts = np.pad(earlier.amounts, ((0, grown), (0, 0)))
        return Averages(self.jumps + fading * jumps, self.amounts + fading * amounts)


class Solved(NamedTuple):
    """The solution of an aggregated chain, with its rate of stopping in place of a time bound."""

    times: np.ndarray  # (S,) the time spent in each, or the flow into one that is not open
    values: np.ndarray  # (S,)
    work: float


@dataclass(frozen=True, eq=False)
class AggregatedChain:
    """A Markov chain on the S aggregate states that have been met.

    Rewards count by their absolute size. Aggregates that were never expanded are worth nothing.
    """

    averages: Averages
    start: np.ndarray
    worths: np.ndarray
    """For each aggregate, what is paid on entering it, if paths end there."""
    payoff: float
    stop_rate: float

    @cached_property
    def open(self) -> np.ndarray:
        """The mask of the aggregate states that have been expanded."""
        return self.averages.amounts[:, 0] > 0

    @cached_property
    def _time(self) -> np.ndarray:
        return np.where(self.open, self.averages.amounts[:, 0], 1)

    @cached_property
    def rates(self) -> Any:
        """The sparse rates between distinct aggregate states."""
        jumps = self.averages.jumps
        rates = _by_rows(1 / self._time, jumps - sparse.diags_array(jumps.diagonal()))
        rates.eliminate_zeros()
        return rates

    @cached_property
    def rewards(self) -> np.ndarray:
        """The time averages of `Members.rewards` in each aggregate state."""
        return self.averages.amounts[:, 1:] / self._time[:, None]

    @cached_property
    def pace(self) -> np.ndarray:
        """The visits to real states per unit of time in each aggregate; one if it is not open."""
        return np.where(self.open, self.averages.jumps.sum(axis=1) / self._time + self.stop_rate, 1)

    def gains(self, rewards: np.ndarray) -> np.ndarray:
        """The rate of earning that (n, 3) `rewards` mean, with what is paid when a path stops."""
        earn, final, inside = rewards.T
        return earn + self.stop_rate * (final + self.payoff * inside)

    def cut_at(self, ends: np.ndarray) -> "AggregatedChain":
        """The same chain, with paths ending in the aggregate states of the mask `ends`."""
        jumps, amounts = self.averages
        averages = Averages(_by_rows(1.0 * ~ends, jumps), amounts * ~ends[:, None])
        return replace(self, averages=averages)

    @cached_property
    def solved(self) -> Solved:
        """The occupation times and the values, by elimination or else by iteration."""
        leaving = self.rates.sum(axis=1) + self.stop_rate
        leaving = np.where(leaving > 0, leaving * (1 + LEAK), self.pace * LEAK**self.open)
        jumps = _by_rows(1 / leaving, self.rates)
        right = self.gains(self.rewards) / leaving + self.worths
        kept = np.flatnonzero(self.open)
        visits, values, work = self.start.copy(), right.copy(), 2e-3 + 2e-7 * jumps.nnz
        if len(kept):
            rows = jumps[kept]
            inner, right = rows[:, kept], right[kept] + rows @ self.worths
            cost = factoring_cost(inner)
            if cost * WORK_PER_MOVE < SEARCH.long_work:
                factors = factor(inner)
                inside, values[kept] = factors.solve(self.start[kept], "T"), factors.solve(right)
                work += 3e-10 * cost
            else:
                flows = self.start[kept]
                for _ in range(32):
                    flows = inner.T @ flows + flows
                home = int(np.argmax(flows / leaving[kept]))
                inside, forward = swept(inner.T.tocsr(), self.start[kept], home)
                values[kept], backward = swept(inner, right, home)
                work += 3 * WORK_PER_MOVE * (forward + backward) * (inner.nnz + 8 * len(kept))
            visits += rows.T @ inside
        return Solved(np.abs(visits) / leaving, np.abs(values), work)

    @property
    def worth(self) -> float:
        """The value of the start, with the rate of stopping in place of any time bound."""
        return float(self.start @ self.solved.values)

    @cached_property
    def guided_visits(self) -> np.ndarray:
        """The mean visits to each aggregate state under the zero-variance change of measure."""
        times, values, _ = self.solved
        return times * self.pace * values * self.open / max(self.worth, TINY)

    @property
    def has_rare_part(self) -> bool:
        """Whether some of the answer is earned in states that are worth far more than the start."""
        times, values, _ = self.solved
        earned = times * np.where(self.open, self.gains(self.rewards), self.worths)
        rare = SHARED.common * values > (self.worth / max(self.start.sum(), TINY))
        return bool(earned[rare].sum() > SHARED.negligible * self.worth)

    def log_weight_std(self, members: Members) -> float:
        """The deviation of a path's log weight, were the Bellman residuals along it independent."""
        values = self.solved.values
        onward = members.holds * (members.rates @ values + self.gains(members.rewards))
        ratios = np.clip(onward / np.maximum(values[members.aggregates], TINY), 1e-3, 1e3)
        visits = self.guided_visits[members.aggregates] * members.shares
        return math.sqrt(np.sum(visits * (ratios - 1) * np.log(ratios)))

    def _once_open(self) -> np.ndarray:
        """With no horizon, the values from the time at which the target begins to count."""
        ended = self.open & (self.rewards[:, 2] > 0.5)
        worths = self.worths + self.payoff * ended
        return replace(self.cut_at(ended), worths=worths, stop_rate=0.0).solved.values

    def over_time(
        self, task: Task, continuous: bool, moves: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """A grid of times left, the (times, S) values at them, and the work that this took."""
        kept = np.flatnonzero(self.open)
        rows, (earn, values, inside) = self.rates[kept], self.rewards[kept].T
        rates, leaving, inflow = rows[:, kept], rows.sum(axis=1), earn + rows @ self.worths
        most = int(np.clip(SHARED.entries // len(self.open), 8, 48 if continuous else 1024))
        before = float(task.after or 0)
        window = 0.0 if task.horizon is None else float(task.horizon) - before
        if task.horizon is None:
            values = self._once_open()[kept]
        times, tables, work = [np.zeros(1)], [values[None]], 0

        def advance(rates: Any, inflow: np.ndarray, values: np.ndarray, length: float) -> Any:
            nonlocal work
            if length > 0 and len(kept):
                nodes = time_nodes(length, continuous, most)[1:]
                table, spent = over_time(rates, leaving, inflow, values, nodes, continuous, moves)
                times.append(times[-1][-1] + nodes)
                tables.append(table)
                values, work = table[-1], work + spent
            return values

        missing = rates @ sparse.diags_array(1 - inside)
        values = advance(missing, inflow + self.payoff * (rates @ inside), values, window)
        advance(rates, 0 * inflow, self.payoff * inside + (1 - inside) * values, before)
        table = np.repeat(self.worths[None], sum(map(len, times)), axis=0)
        table[:, kept] = np.concatenate(tables)
        return np.concatenate(times), table, WORK_PER_MOVE * work
