"""Learning a value for each state of a chain, from paths and backups along them.

Values start from the most likely paths. Each round runs paths under the tilt that they imply,
and more to explore: plain ones that leave those paths, and tilted ones from states not yet seen,
which find the routes that no single likely path reveals. Values are backed up wherever paths went.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.table_walk import Tables, tabulate
from jaxrare.engine.task import Task
from jaxrare.engine.visits import table_visits
from jaxrare.guides.backups import back_up, back_up_over_time
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.proposals.learner import Lesson, spread_of
from jaxrare.proposals.tilting import cashed_tilt, log_abs, most_likely_values

_PATHS = 1024
_LONGEST_PATH = 2**13
_MOST_ROUNDS = 14
_ROUND_WORK = 1.5e9
_TOTAL_WORK = 8e9
_TABLE_WORK = 150  # for each move
_SETTLED_CHANGE = 0.02
_UNSEEN = -2000.0
"""Added to the log value of a state and time from which no reward has been found."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableGuide:
    """Log values by state, interpolated in the logarithm of the time left."""

    table: Any  # (T, columns)
    columns: Any  # (S,) each state's column
    log_times: Any  # (T,)

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        table, columns = jnp.asarray(self.table), jnp.asarray(self.columns)[states[:, 0]]
        count = len(table)
        if count == 1:
            return table[0, columns]
        log_time = jnp.log(jnp.maximum(remaining, 1e-37)).astype(table.dtype)
        place = jnp.interp(log_time, self.log_times, jnp.arange(count, dtype=table.dtype))
        row = jnp.clip(place.astype(jnp.int32), 0, count - 2)
        return table[row, columns] + (place - row) * (table[row + 1, columns] - table[row, columns])

    def credit(self, x: Array, mode: Array, in_target: Array) -> tuple[Array, Array]:
        return in_target, jnp.asarray(1.0)


@dataclass(frozen=True, eq=False)
class TableLearner:
    """Learns the values of `task` on `chain`; `problem` is the task with no clock."""

    chain: Chain
    task: Task
    problem: Absorbing
    start: np.ndarray
    warm_values: np.ndarray | None = None

    @cached_property
    def _plain(self) -> Tables:
        return tabulate(self.problem, None, max_steps=_LONGEST_PATH)

    def begin(self) -> Lesson:
        log_values = most_likely_values(self.problem)
        if self.warm_values is not None:
            log_values = np.where(
                self.problem.live, np.fmax(log_values, self.warm_values), log_values
            )
        arrays = {"visited": np.zeros(len(log_values), bool), "work": np.zeros(())}
        return Lesson(
            {**arrays, "log_values": log_values, "log_value": log_values[self.problem.root]}
        )

    def tables(self, lesson: Lesson, max_steps: int) -> Tables:
        weights = cashed_tilt(self.problem, lesson.arrays["log_values"])
        return tabulate(self.problem.cashed, weights, max_steps=max_steps)

    def guide(self, lesson: Lesson) -> TableGuide:
        if "times" not in lesson.arrays:
            values = lesson.arrays["log_values"]
            # A start that would stop the path on return is worth what its first move leads to.
            values = np.where(self.problem.stops, values[self.problem.root], values)
            values = np.maximum(values[None, : self.chain.size], -1e30).astype(np.float32)
            return TableGuide(
                values, np.arange(self.chain.size, dtype=np.int32), np.zeros(1, np.float32)
            )
        known = self._timed_states(lesson.arrays["visited"])
        columns = np.where(known, np.cumsum(known) - 1, known.sum()).astype(np.int32)
        fallback = (
            np.maximum(lesson.arrays["log_values"][: self.chain.size][known], _UNSEEN) + _UNSEEN
        )
        table = np.maximum(lesson.arrays["table"], fallback)
        table = np.pad(table, ((0, 0), (0, 1)), constant_values=2 * _UNSEEN).astype(np.float32)
        times = np.maximum(lesson.arrays["times"], 1e-37)
        if self.chain.continuous and len(times) > 1:
            table, times = table[1:], times[1:]
        return TableGuide(table, columns, np.log(times).astype(np.float32))

    def _timed_states(self, visited: np.ndarray) -> np.ndarray:
        return visited[: self.chain.size] | (self.start > 0)

    def _explore(
        self, lesson: Lesson, key: Array
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The states visited so far, the tilted paths' results and lengths, and all steps taken."""
        problem, visited = self.problem, lesson.arrays["visited"].copy()
        keys = jax.random.split(key, 4)
        shuffle = np.random.default_rng(np.asarray(jax.random.key_data(keys[3]))).permutation
        guided, steps = self.tables(lesson, _LONGEST_PATH), 0

        def run(tables: Tables, starts: np.ndarray, key: Array, length: int) -> Any:
            nonlocal steps
            seen = table_visits(
                tables, shuffle(np.flatnonzero(starts)), key, paths=_PATHS, steps=length
            )
            visited[tables.sources[seen.counts > 0]] = True
            steps += int(seen.steps.sum())
            return seen

        main = run(guided, np.arange(len(visited)) == problem.root, keys[0], _LONGEST_PATH)
        run(self._plain, visited, keys[1], min(_LONGEST_PATH, 64 << lesson.rounds))
        unseen = problem.live & problem.reached & ~visited
        if unseen.any():
            run(guided, unseen, keys[2], int(np.clip(2**24 / unseen.sum(), 16, _LONGEST_PATH)))
        return visited, main.log_results, main.steps, steps

    def improve(self, lesson: Lesson, key: Array) -> Lesson:
        problem, before = self.problem, lesson.arrays
        visited, results, lengths, steps = self._explore(lesson, key)
        least = int(lengths.mean())
        backups = back_up(problem, before["log_values"], visited, least, _ROUND_WORK)
        arrays = {"visited": visited, "log_values": backups.log_values}
        log_value, work, spread = backups.log_values[problem.root], backups.work, spread_of(results)
        if self.task.timed:
            known = self._timed_states(visited)
            timed = back_up_over_time(self.chain, self.task, known, _ROUND_WORK)
            arrays |= {"times": timed.times, "table": log_abs(timed.values).astype(np.float32)}
            log_value = log_abs(np.atleast_1d(timed.values[-1] @ self.start[known]))[0]
            work, spread = work + timed.work, math.inf
        work += before["work"] + _TABLE_WORK * problem.jumps.nnz
        complete = not np.any(problem.live & problem.reached & ~visited)
        steady = (
            lesson.rounds >= 2
            and abs(max(log_value, -1e30) - before["log_value"]) < _SETTLED_CHANGE
        )
        settled = bool((backups.converged or self.task.timed) and (complete or steady))
        # A route that is still being uncovered can leave the value steady for a round or two.
        keep_looking = not complete and visited.sum() > 1.05 * before["visited"].sum()
        done = (
            (settled and not keep_looking)
            or work > _TOTAL_WORK
            or lesson.rounds + 1 >= _MOST_ROUNDS
        )
        arrays |= {"work": np.array(work), "log_value": np.array(log_value)}
        return Lesson(arrays, lesson.rounds + 1, lesson.steps + steps, bool(done), settled, spread)
