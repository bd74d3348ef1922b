"""Bellman backups, h(x) ← gain(x) + Σ p(x,y)·h(y), at the states that paths have visited."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxrare.engine.spread import check_deadline
from jaxrare.engine.task import Task
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.models.matrices import row_indices, with_data
from jaxrare.proposals.tilting import log_abs

_CALL_COST = 4_000
"""What a backup of any size costs, in moves."""

_TOLERANCE = 2e-3
_LARGEST_RATIO = 1e100
_MOST_TABLE_ENTRIES = 2**23


class Backups(NamedTuple):
    log_values: np.ndarray
    converged: bool
    work: int  # in moves


def _extrapolated(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Aitken's limit of three equally spaced iterates, if they share one rate of convergence."""
    earlier, later = (second - first) / third, (third - second) / third
    size = earlier @ earlier
    rate = (earlier @ later) / size if size else 0.0
    if (
        not 0.05 < rate < 1
        or np.abs(later - rate * earlier).max() > 0.2 * (1 - rate) * np.abs(later).max()
    ):
        return third
    return third * np.clip(1 + later * rate / (1 - rate), 0.5, None)


def back_up(
    problem: Absorbing, log_values: np.ndarray, visited: np.ndarray, least: int, budget: float
) -> Backups:
    """Repeat backups at the `visited` states, at least `least` times if the budget allows.

    Values are held as ratios to their last logarithms, so they may lie far outside a float's range.
    """
    states, log_values = np.flatnonzero(visited), log_values.copy()
    rows = problem.jumps[states]
    sources = row_indices(rows)
    moving = rows.indices != states[sources]
    log_leaving = np.log(np.maximum(np.bincount(sources, rows.data * moving), 1e-300))
    log_moves = np.where(moving, np.log(rows.data) - log_leaving[sources], -np.inf)
    log_gains = log_abs(problem.gain[states]) - log_leaving
    cost = rows.nnz + _CALL_COST
    work, count, repeats, converged = 0, 0, 16, False
    while not converged and work < budget:
        own = log_values[states]
        ratios = np.exp(np.minimum(log_moves + log_values[rows.indices] - own[sources], 200))
        scaled = with_data(rows, ratios)
        inner = scaled[:, states]
        outer = scaled @ (1.0 * ~visited) + np.exp(np.minimum(log_gains - own, 200))
        iterates, values = [], np.ones(len(states))
        for done in range(1, 3 * repeats + 1):
            values = inner @ values + outer
            if done % repeats == 0:
                check_deadline()
                iterates.append(values)
            if values.max() > _LARGEST_RATIO:
                break
        work, count = work + (done + 10) * cost, count + done
        values = np.maximum(values, 1 / _LARGEST_RATIO)
        if len(iterates) == 3:
            converged = count >= least and np.abs(np.log(values)).max() < _TOLERANCE
            values = _extrapolated(iterates[0], iterates[1], values)
            repeats = int(np.clip((budget - work) / (3 * cost), 1, math.ceil(1.6 * repeats)))
        log_values[states] = own + np.log(values)
    return Backups(log_values, converged, work)


class TimedBackups(NamedTuple):
    times: np.ndarray  # (T,) increasing times left
    values: np.ndarray  # (T, visited)
    work: int


def time_nodes(length: float, continuous: bool, most: int) -> np.ndarray:
    """Times at which to keep values: closer together near zero, where values change fastest."""
    if not continuous and length < most:
        return np.arange(length + 1)
    half = min(most // 2, 48 if continuous else most)
    shortest = length * 1e-4 if continuous else 1
    nodes = np.append(np.geomspace(shortest, length, half), np.linspace(0, length, half))
    return np.unique(nodes if continuous else np.round(nodes))


def over_time(
    rates: sparse.csr_array,
    leaving: np.ndarray,
    inflow: np.ndarray,
    values: np.ndarray,
    times: np.ndarray,
    continuous: bool,
    budget: float,
) -> tuple[np.ndarray, int]:
    """Back `values` up through `times`: by steps, or by Poisson numbers of uniformised steps."""
    cost = rates.nnz + _CALL_COST
    most, speed = max(256.0, budget / cost), 1.0
    if continuous:
        # Slowing the states that are too fast for the budget changes their values very little.
        speed = float(np.clip(leaving.max(), 1 / times[-1], most / times[-1]))
        means = speed * times
        count = int(means[-1] + 8 * math.sqrt(means[-1]) + min(len(values), 1000, most))
    else:
        count = int(min(times[-1], most)) + 1
    pace = 1 / np.maximum(leaving, speed)
    step = sparse.csr_array(
        sparse.diags_array(pace) @ rates + sparse.diags_array(1 - pace * leaving)
    )
    inflow, table = pace * inflow, np.zeros((len(times), len(values)))
    for first in range(0, count, 64):
        check_deadline()
        numbers, block = np.arange(first, min(first + 64, count)), []
        for _ in numbers:
            block.append(values)
            values = step @ values + inflow
        if continuous:
            log_shares = special.xlogy(numbers, means[:, None]) - special.gammaln(numbers + 1)
            shares = np.exp(log_shares - means[:, None])
        else:
            shares = 1.0 * (np.minimum(times, count - 1)[:, None] == numbers)
        used = shares.any(axis=1)
        table[used] += shares[used] @ np.array(block)
    return table, count * cost


def back_up_over_time(chain: Chain, task: Task, visited: np.ndarray, budget: float) -> TimedBackups:
    """The values of the `visited` states for each time left. Other states count as worthless."""

    def table(part: object, default: float = 0.0) -> np.ndarray:
        return np.abs(getattr(part, "values", np.full(chain.size, default)) * 1.0)

    target, avoid = table(task.target) > 0, table(task.avoid) > 0
    worth, states = target * table(task.payoff, 1.0), np.flatnonzero(visited)
    rows, leaving = chain.matrix[states], chain.exit_rates[states]
    most = max(8, min(4096, _MOST_TABLE_ENTRIES // len(states)))
    window, values = task.horizon - (task.after or 0), table(task.final)[states]
    times, tables, work = [np.zeros(1)], [values[None]], 0
    for opened, begins, length in ((True, 0, window), (False, window, task.after or 0)):
        if not opened:
            values = np.where(target[states], worth[states], values)
        if length > 0:
            stops = avoid | (target & opened)
            rates = (rows @ sparse.diags_array(1.0 * ~stops)).tocsr()[:, states]
            inflow = opened * (rows @ worth + table(task.earn)[states])
            nodes = time_nodes(length, chain.continuous, most)[1:]
            found, spent = over_time(
                rates, leaving, inflow, values, nodes, chain.continuous, budget
            )
            values, work = found[-1], work + spent
            times.append(begins + nodes)
            tables.append(found)
    return TimedBackups(np.concatenate(times), np.concatenate(tables), work)
