"""Eliminating a chain's self-loops and nearly closed cycles, exactly, to make its paths short.

A state is removed by joining each move into it to each move out of it. No number is subtracted, so
an exit of 1e-17 beside a loop of 1.0 keeps its digits, and every state left keeps its value.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.analysis.settings import SHARED
from jaxrare.errors import TooLargeError
from jaxrare.methods.tables.settings import TABLE
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.graph import closed_classes, none_adjacent
from jaxrare.models.matrices import row_indices, with_data
from jaxrare.proposals.tilting import terminal_tilt
from jaxrare.resources import check_deadline
from jaxrare.solvers.approximation import divide_rows, off_diagonal
from jaxrare.solvers.budget import Budget, seconds
from jaxrare.solvers.linear import until_exit

_SMALLEST_MOVE = 1e-290


def _guided_law(problem: Absorbing, log_values: np.ndarray) -> sparse.csr_array:
    law = with_data(problem.terminal.jumps, terminal_tilt(problem, log_values))
    return divide_rows(law, np.maximum(law.sum(axis=1), _SMALLEST_MOVE))


def moves_ahead(problem: Absorbing, log_values: np.ndarray) -> float | None:
    """The mean number of moves left at a random move of a tilted path, if cheap to compute.

    Unlike their mean length, it shows a few very long paths, each of which would hold up a batch.
    """
    law = _guided_law(problem, log_values)
    active = np.pad(problem.live & problem.reached, (0, law.shape[0] - len(log_values)))
    budget, ones = Budget(TABLE.brief_effort), np.ones((len(active), 1))
    try:
        with np.errstate(all="ignore"):
            lengths = until_exit(law, active, budget, running=ones).values
            summed = until_exit(law, active, budget, running=lengths).values
            length = summed[problem.root, 0] / lengths[problem.root, 0]
    except TooLargeError:
        return None
    return float(np.nan_to_num(length, nan=np.inf))


def _tight(problem: Absorbing, log_values: np.ndarray) -> np.ndarray:
    """The mask of the sets of states that a guided path can leave only by an unlikely move."""
    law = _guided_law(problem, log_values)
    likeliest = np.maximum.reduceat(law.data, law.indptr[:-1])[row_indices(law)]
    likely = with_data(law, 1.0 * (law.data >= TABLE.unlikely * likeliest))
    return closed_classes(likely)[: len(log_values)] >= 0


def _crowded(problem: Absorbing, log_values: np.ndarray) -> np.ndarray:
    """The mask of the floors of wells: states where guided paths, one from each state, gather."""
    size, onward = len(log_values), _guided_law(problem, log_values).T.tocsr()
    live = np.pad(problem.live, (0, onward.shape[0] - size))
    paths, visits = 1.0 * live, np.zeros(len(live))
    for sweep in range(TABLE.sweeps):
        check_deadline()
        paths = live * (onward @ paths)
        visits += paths * (2 * sweep >= TABLE.sweeps)
    return visits[:size] > TABLE.crowded * TABLE.sweeps / 2


def _tidied(
    problem: Absorbing, jumps: sparse.csr_array, gain: np.ndarray, kept: np.ndarray
) -> Absorbing:
    """The problem with new moves and gains, and no self-loops. States not `kept` end a path."""
    moves = off_diagonal(sparse.csr_array(sparse.diags_array(1.0 * kept) @ jumps))
    leaving = moves.sum(axis=1)
    ends = np.flatnonzero(leaving == 0)
    leaving[ends] = 1
    to_sink = (np.ones(len(ends)), (ends, np.full(len(ends), problem.root + 1)))
    moves = divide_rows(moves, leaving) + sparse.csr_array(to_sink, shape=moves.shape)
    moves.sort_indices()
    return replace(problem, jumps=moves, gain=kept * gain / leaving)


def _removable(jumps: sparse.csr_array, among: np.ndarray, room: int) -> np.ndarray:
    """The mask of non-adjacent states on cycles within `among`, whose fill-in fits in `room`."""
    size, sources, targets = len(among), row_indices(jumps), jumps.indices
    inner = among[sources] & among[targets]
    links = sparse.csr_array((np.ones(inner.sum()), (sources[inner], targets[inner])), jumps.shape)
    component = csgraph.connected_components(links, connection="strong")[1]
    least_in, least_out = np.ones(size), np.minimum.reduceat(jumps.data, jumps.indptr[:-1])
    np.minimum.at(least_in, targets, jumps.data)
    chosen = (np.bincount(component)[component] > 1) & (least_in * least_out > _SMALLEST_MOVE)
    fill = np.bincount(targets, minlength=size) * np.diff(jumps.indptr)
    rank = fill + np.random.default_rng(0).random(size)
    chosen = none_adjacent(jumps, chosen, rank)
    order = np.flatnonzero(chosen)[np.argsort(rank[chosen])]
    chosen[order[np.cumsum(fill[order]) > room]] = False
    return chosen


def collapsed(problem: Absorbing, log_values: np.ndarray) -> Absorbing:
    """A problem with the same answer, without the cycles that would hold up guided paths.

    Tight cycles go first. If paths are still long, so do the floors of wells, which have no one
    rare exit. What cannot be removed within a fixed effort and amount of memory is left as it is.
    """
    most_moves, effort = 2 * problem.jumps.nnz + SHARED.entries, TABLE.full_effort
    problem = _tidied(problem, problem.jumps, problem.gain, problem.live & problem.reached)
    crowded = np.zeros(len(log_values), bool)
    while effort > 0:
        check_deadline()
        jumps, room = problem.jumps, most_moves - problem.jumps.nnz
        effort -= seconds(np.float64, calls=1500, entries=120 * jumps.nnz)
        states = _removable(jumps, _tight(problem, log_values), room)
        if not states.any():
            states = _removable(jumps, crowded, room)
        if not states.any():
            if (moves_ahead(problem, log_values) or np.inf) <= SHARED.long_path:
                break
            effort -= seconds(np.float64, entries=2000 * jumps.nnz)
            crowded = _crowded(problem, log_values)
            states = _removable(jumps, crowded, room)
        if not states.any():
            break
        inward = jumps @ sparse.diags_array(1.0 * states)
        joined = jumps @ sparse.diags_array(1.0 * ~states) + inward @ jumps
        problem = _tidied(problem, joined, problem.gain + inward @ problem.gain, ~states)
    return problem
