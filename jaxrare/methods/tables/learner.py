"""An importance function for a chain: the log value of each state, by elimination or backups.

No state is left out, since paths never go where a guide wrongly says that there is nothing to gain.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.analysis.settings import SHARED
from jaxrare.analysis.value_table import TableGuide
from jaxrare.caching import cached_property
from jaxrare.engine.clock import PIECES
from jaxrare.engine.table_walk import Tables, tabulate
from jaxrare.engine.visits import table_visits
from jaxrare.errors import TooLargeError
from jaxrare.methods.tables.collapsing import collapsed, moves_ahead
from jaxrare.methods.tables.settings import TABLE
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.models.questions import absorbing_of
from jaxrare.models.task import Lookup, Task
from jaxrare.proposals.learner import Iterate, spread_of
from jaxrare.proposals.tilting import most_likely_values, terminal_tilt
from jaxrare.solvers.approximation import log_abs
from jaxrare.solvers.backups import back_up, back_up_over_time, backup_cost
from jaxrare.solvers.budget import Budget
from jaxrare.solvers.linear import until_exit

_UNDERFLOW = -650.0
_UNSEEN = -2000.0  # added to the log value of a state from which no reward can be had in time


def _solved(problem: Absorbing, log_values: np.ndarray, number: int = 0) -> tuple[np.ndarray, bool]:
    """Improve log values with no time bound, and say whether they have converged.

    Elimination is tried first, and then Bellman backups, within the budget of round `number`.
    """
    effort, work = TABLE.rounds[number]
    needed, budget = problem.live & problem.reached, Budget(effort)
    with suppress(TooLargeError), np.errstate(all="ignore"):
        for dtype in (np.float64, np.longdouble):
            jumps = problem.jumps.astype(dtype)
            earned = np.abs(problem.gain) + jumps @ np.abs(problem.payoff)
            found = until_exit(jumps, needed, budget, running=earned[:, None])
            values = found.values[:, 0]
            if np.all((values > 1e3 * found.underflow[0]) & (values < np.inf), where=needed):
                return np.where(needed, np.log(values), log_values).astype(float), True
    return back_up(problem, log_values, needed, 0, work)[:2]


@dataclass(frozen=True, eq=False)
class TableLearner:
    """Computes the values of `task` on `chain`. `problem` is the task without its time bound."""

    chain: Chain
    task: Task
    problem: Absorbing
    start: np.ndarray
    warm_values: np.ndarray | None = None

    @cached_property
    def _timed_states(self) -> np.ndarray:
        return (self.problem.live & self.problem.reached)[: self.chain.size] | (self.start > 0)

    def is_partial(self, iterate: Iterate) -> bool:
        """Whether a stored iterate was learned only where paths went, and may lack a route."""
        visited, needed = iterate.arrays.get("visited"), self.problem.live & self.problem.reached
        return visited is not None and not (iterate.done and np.all(visited[needed]))

    def begin(self) -> Iterate:
        """Value each state by its likeliest path, or by its earlier value if that is higher."""
        log_values = most_likely_values(self.problem)
        if self.warm_values is not None:
            np.fmax(log_values, self.warm_values, out=log_values, where=self.problem.live)
        return Iterate({"log_values": log_values, "log_value": log_values[self.problem.root]})

    def tables(self, iterate: Iterate, max_steps: int, collapse: bool = False) -> Tables:
        """Alias tables of the tilted chain. With `collapse`, paths skip loops and tight cycles."""
        log_values = iterate.arrays["log_values"]
        problem = collapsed(self.problem, log_values) if collapse else self.problem
        return tabulate(problem.terminal, terminal_tilt(problem, log_values), max_steps=max_steps)

    def path_length(self, iterate: Iterate) -> float:
        """The length of tilted paths with no time bound: computed, or else as last sampled."""
        length = moves_ahead(self.problem, iterate.arrays["log_values"])
        return float(iterate.arrays.get("length", 0)) if length is None else length

    @property
    def timed_length(self) -> float:
        """A guess at a path's steps under a time bound, which cuts its holding times in pieces."""
        fastest = self.chain.exit_rates[self._timed_states].max(initial=0)
        return (self.task.horizon or np.inf) * fastest + PIECES * self.chain.continuous

    def guide(self, iterate: Iterate) -> TableGuide:
        """The values by state and time left, for paths that cannot use alias tables."""
        values, size = np.maximum(iterate.arrays["log_values"], -1e30), self.chain.size
        if "times" not in iterate.arrays:
            # A start that would stop the path on return is worth what its first move leads to.
            values = np.where(self.problem.stops, values[self.problem.root], values)
            table = values[None, :size].astype(np.float32)
            return TableGuide(table, np.arange(size, dtype=np.int32), np.zeros(1, np.float32))
        known = self._timed_states
        columns = np.where(known, np.cumsum(known) - 1, known.sum()).astype(np.int32)
        fallback, table = (
            (values[:size][known] + _UNSEEN).astype(np.float32),
            iterate.arrays["table"],
        )
        table = np.where(table > -np.inf, table, fallback)
        table = np.pad(table, ((0, 0), (0, 1)), constant_values=table.min() + _UNSEEN)
        times = np.maximum(iterate.arrays["times"], 1e-37)
        if self.chain.continuous and self.task.horizon is None:
            times[0] = times[1] / 1e3  # The first row serves from when the target counts.
        elif self.chain.continuous and len(times) > 1:
            table, times = table[1:], times[1:]
        return TableGuide(table, columns, np.log(times).astype(np.float32))

    @cached_property
    def _bounded(self) -> tuple[Task, bool]:
        """The task with a finite horizon, and whether the values paid there have converged.

        A task that has none ends when its target begins to count, with the values from then on.
        """
        chain, task = self.chain, self.task
        if task.horizon is not None:
            return task, True
        opened, start = replace(task, after=None), self._timed_states / self._timed_states.sum()
        problem = absorbing_of(chain, opened, start)
        log_values, settled = _solved(problem, most_likely_values(problem))
        values = np.exp(log_values[: chain.size])
        # A path may still be waiting in a start that would stop it on return.
        values = np.where(problem.stops[: chain.size], chain.jumps @ values, values)
        return replace(task, horizon=task.after, final=Lookup(values)), settled

    def _over_time(self, iterate: Iterate) -> Iterate:
        """Back up over the whole time bound, or over four times the last round's steps.

        With too few steps, the values have settled once more steps change none of them.
        """
        chain, states, before = self.chain, np.flatnonzero(self._timed_states), iterate.arrays
        cost = backup_cost(chain.matrix[states])
        task, converged = self._bounded
        full = task.horizon * chain.exit_rates[states].max()
        steps = max(TABLE.least_steps, TABLE.first_timed_work / cost) * 4**iterate.rounds
        whole = bool(full <= 4 * steps and (full <= steps or full * cost <= TABLE.most_timed_work))
        steps = full + 1 if whole else steps
        log_values, units = before["log_values"], None
        for _ in range(2):  # If the values underflow, again in units of those with no time bound.
            with np.errstate(over="ignore", invalid="ignore"):
                times, table = back_up_over_time(chain, task, states, steps, units)
            sized = table[-1] - (0 if units is None else units[states]) > _UNDERFLOW
            in_range = sized[self.start[states] > 0].any() and np.all(table < np.inf)
            if in_range or units is not None:
                break
            log_values = _solved(self.problem, log_values)[0]
            units = np.where(log_values > -np.inf, log_values, log_values[self.problem.root])
        steady = "table" in before and np.allclose(
            table[-1, sized], before["table"][-1, sized], rtol=0, atol=TABLE.settled_change
        )
        settled = bool(converged and in_range and (whole or steady))
        arrays = {
            "log_values": log_values,
            "log_value": np.array(logsumexp(table[-1] + log_abs(self.start[states]))),
            "exact": np.array(whole and settled),
            "times": times,
            "table": np.where(table < np.inf, table, -np.inf),
        }
        done = settled or whole or min(full, 4 * steps) * cost > TABLE.most_timed_work
        return Iterate(arrays, iterate.rounds + 1, done=bool(done), settled=settled)

    def improve(self, iterate: Iterate, key: Array) -> Iterate:
        """Run a round. With no time bound, the first only measures the paths before learning."""
        if self.task.timed:
            return self._over_time(iterate)
        root, log_values, settled = self.problem.root, iterate.arrays["log_values"], False
        if iterate.rounds:
            log_values, settled = _solved(self.problem, log_values, iterate.rounds - 1)
        arrays = {"log_values": log_values, "log_value": log_values[root]}
        longest = 2 * SHARED.long_path  # Past this, paths call for collapsing anyway.
        tables = self.tables(Iterate(arrays), longest)
        seen = table_visits(tables, root, key, paths=SHARED.pilot_paths[0], steps=longest)
        length = seen.steps.mean() if seen.finished.all() else longest
        arrays["length"] = np.array(length)
        steps, cv = iterate.steps + int(seen.steps.sum()), spread_of(seen.log_results)
        done = settled or iterate.rounds == len(TABLE.rounds)
        return Iterate(arrays, iterate.rounds + 1, steps, done, settled, cv)
