"""Bellman backups, h(x) ← gain(x) + Σ p(x,y)·h(y), over the states of a chain."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.models.matrices import row_indices, with_data
from jaxrare.models.task import Task
from jaxrare.resources import check_deadline
from jaxrare.solvers.approximation import log_abs
from jaxrare.solvers.uniformisation import Ticks, mixtures, ticks_by, uniformised

_CALL_COST = 4_000
"""What a backup of any size costs, in moves."""

TOLERANCE = 0.02
"""The most by which a converged value can be wrong, as a share of it."""

_LEAST_RENEWAL = 1e-9
_LARGEST_RATIO = 1e100
_DEVIATIONS = 37  # past which Poisson probabilities underflow
_MOST_TABLE_ENTRIES = 2**24


class Backups(NamedTuple):
    log_values: np.ndarray
    converged: bool
    work: int  # in moves


def backup_cost(matrix: sparse.csr_array) -> int:
    """The work of one backup of every row, in moves."""
    return matrix.nnz + _CALL_COST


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


def _renewed(inner: sparse.csr_array, backups: int) -> float:
    """The least share of any value that no longer rests on the old values after some backups."""
    inherited = np.ones(inner.shape[0])
    for _ in range(backups):
        check_deadline()
        inherited = inner @ inherited
    return 1 - inherited.max()


def back_up(
    problem: Absorbing, log_values: np.ndarray, visited: np.ndarray, least: int, budget: float
) -> Backups:
    """Repeat backups at the `visited` states, at least `least` times if the budget allows.

    Values are held as ratios to their last logarithms, so they may lie far outside a float's range.
    Small changes alone do not show convergence, since a slow leak changes little in each backup. So
    the error is bounded: it is at most the change over the least share of a value that was renewed.
    """
    states, log_values = np.flatnonzero(visited), log_values.copy()
    rows = problem.jumps[states]
    sources = row_indices(rows)
    moving = rows.indices != states[sources]
    log_leaving = np.log(np.maximum(np.bincount(sources, rows.data * moving), 1e-300))
    log_moves = np.where(moving, np.log(rows.data) - log_leaving[sources], -np.inf)
    log_gains = log_abs(problem.gain[states]) - log_leaving
    cost = backup_cost(rows)
    work, count, repeats, converged = 0, 0, 16, False
    while not converged and work < budget:
        own = log_values[states]
        ratios = np.exp(np.minimum(log_moves + log_values[rows.indices] - own[sources], 200))
        scaled = with_data(rows, ratios)
        inner = scaled[:, states]
        outer = scaled @ (1.0 * ~visited) + np.exp(np.minimum(log_gains - own, 200))
        iterates, values = [], np.ones(len(states))
        for done in range(1, 3 * repeats + 1):
            check_deadline()
            values = inner @ values + outer
            if done % repeats == 0:
                iterates.append(values)
            if values.max() > _LARGEST_RATIO:
                break
        work, count = work + (done + 10) * cost, count + done
        values = np.maximum(values, 1 / _LARGEST_RATIO)
        if len(iterates) == 3:
            change = np.abs(values - 1).max()
            if count >= least and change < TOLERANCE / 4:
                renewed, work = _renewed(inner, done), work + done * cost
                converged = bool(renewed > _LEAST_RENEWAL and change < TOLERANCE * renewed)
            if not converged:
                values = _extrapolated(iterates[0], iterates[1], values)
            repeats = int(np.clip((budget - work) / (3 * cost), 1, math.ceil(1.6 * repeats)))
        log_values[states] = own + np.log(values)
    return Backups(log_values, converged, work)


class TimedBackups(NamedTuple):
    times: np.ndarray  # (T,) increasing times left
    log_values: np.ndarray  # (T, states) float32


def time_nodes(length: float, continuous: bool, most: int) -> np.ndarray:
    """Times at which to keep values: closer together near zero, where values change fastest."""
    if not continuous and length < most:
        return np.arange(length + 1)
    half = min(most // 2, 48 if continuous else most)
    shortest = length * 1e-4 if continuous else 1
    nodes = np.append(np.geomspace(shortest, length, half), np.linspace(0, length, half))
    return np.unique(nodes if continuous else np.append(np.round(nodes), length - 1))


def _tents(nodes: np.ndarray, count: int) -> list[Ticks]:
    """Each node's weights on the steps between its neighbours, of the first `count` steps.

    So a value that is positive at some step is positive at the nodes on both sides of it.
    """
    gaps = np.maximum(np.diff(nodes, prepend=nodes[0], append=nodes[-1]), 1).astype(int)
    tents = []
    for node, down, up in zip(nodes.astype(int), gaps, gaps[1:], strict=False):
        steps = np.arange(max(node - down + 1, 0), min(node + up, count))
        heights = 1 - np.maximum((node - steps) / down, (steps - node) / up)
        tents.append(Ticks(int(steps[0]), heights * 2 / (down + up)))
    return tents


def over_time(
    rates: sparse.csr_array,
    leaving: np.ndarray,
    inflow: np.ndarray,
    values: np.ndarray,
    times: np.ndarray,
    continuous: bool,
    budget: float,
) -> tuple[np.ndarray, int]:
    """Back `values` up through `times`: by steps, or by Poisson numbers of uniformised steps.

    If the budget allows too few steps, the fastest states are slowed, or in discrete time the last
    values stand for all later ones. Values may then be far too low.
    """
    cost = backup_cost(rates)
    most, speed = max(256.0, budget / cost), 1.0
    if continuous:
        speed = float(np.clip(leaving.max(), 1 / times[-1], most / times[-1]))
        mean = speed * times[-1]
        count = int(mean + _DEVIATIONS * math.sqrt(mean) + min(len(values), 256) + 1)
        laws = [ticks_by(time, speed) for time in times]
        laws = [Ticks(first, chances[: count - first]) for first, chances in laws]
    else:
        count = int(min(times[-1], most)) + 1
        laws = _tents(np.minimum(times, count - 1), count)
    pace = 1 / np.maximum(leaving, speed)
    return mixtures(uniformised(rates, leaving, pace), values, pace * inflow, laws), count * cost


def back_up_over_time(
    chain: Chain, task: Task, states: np.ndarray, steps: float, log_units: np.ndarray | None = None
) -> TimedBackups:
    """The values of `states` for each time left, in about `steps` steps. Others are worthless.

    With (S,) `log_units`, values are computed as multiples of those, lest they underflow.
    """

    def table(part: object, default: float = 0.0) -> np.ndarray:
        return np.abs(getattr(part, "values", np.full(chain.size, default)) * 1.0)

    target, avoid = table(task.target) > 0, table(task.avoid) > 0
    units = np.zeros(len(states)) if log_units is None else log_units[states]

    def scaled(amounts: np.ndarray) -> np.ndarray:
        return amounts if log_units is None else np.exp(log_abs(amounts) - units)

    worth = target * table(task.payoff, 1.0)
    rows, leaving = chain.matrix[states], chain.exit_rates[states]
    most = max(8, min(4096, _MOST_TABLE_ENTRIES // len(states)))
    window, values = task.horizon - (task.after or 0), scaled(table(task.final)[states])
    times, tables = [np.zeros(1)], [(log_abs(values[None]) + units).astype(np.float32)]
    if task.after and not chain.continuous:
        window += 1  # The step that opens the window may enter a target that is also avoided.
    for opened, begins, length in ((True, 0, window), (False, window, task.horizon - window)):
        if not opened and chain.continuous:
            values = np.where(target[states], scaled(worth[states]), values)
        if length > 0:
            stops = avoid | (target & opened)
            rates = (rows @ sparse.diags_array(1.0 * ~stops)).tocsr()[:, states]
            if log_units is not None:
                log_ratios = units[rates.indices] - units[row_indices(rates)]
                rates = with_data(rates, np.exp(log_abs(rates.data) + log_ratios))
            inflow = opened * scaled(rows @ worth + table(task.earn)[states])
            nodes, budget = (
                time_nodes(length, chain.continuous, most)[1:],
                steps * backup_cost(rates),
            )
            found, _ = over_time(rates, leaving, inflow, values, nodes, chain.continuous, budget)
            values = found[-1]
            times.append(begins + nodes)
            tables.append((log_abs(found) + units).astype(np.float32))
    return TimedBackups(np.concatenate(times), np.concatenate(tables))
