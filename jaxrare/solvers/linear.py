"""Expected earnings until a chain leaves a set of states. See `fronts` for what a system is."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular

from jaxrare.models.graph import can_reach, none_adjacent
from jaxrare.models.matrices import row_indices
from jaxrare.solvers import fronts, iteration
from jaxrare.solvers.approximation import EPSILON, Approximation, divide_rows, off_diagonal, tiny
from jaxrare.solvers.budget import Budget, seconds

_DENSE = 200
_BLOCK = 2048


def _normalised(
    weights: sparse.csr_array, payload: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    weights = off_diagonal(weights)
    totals = weights.sum(axis=1) + payload[:, 0]
    return divide_rows(weights, totals), payload / totals[:, None]


def _thin_states(jumps: sparse.csr_array) -> np.ndarray:
    """The mask of some states, no two adjacent, whose elimination adds no more than it removes."""
    leaving, entering = np.diff(jumps.indptr), np.bincount(jumps.indices, minlength=jumps.shape[0])
    rank = np.random.default_rng(0).permutation(len(leaving))
    return none_adjacent(jumps, leaving * entering <= leaving + entering, -rank)


def _solve_block(
    jumps: sparse.csr_array, payload: np.ndarray, budget: Budget
) -> tuple[np.ndarray, float]:
    """The values of one block, and the relative error of any iteration."""
    size, dtype = len(payload), payload.dtype
    what = f"{size:,} states are too closely linked to eliminate, and iteration is too slow on them"
    if size <= _DENSE:
        budget.spend(seconds(dtype, calls=100 + 4 * size, flops=size**3), what)
        return fronts.absorb(np.hstack([jumps.toarray(), payload]), payload.shape[1] - 1), 0
    if dtype == np.float64 and np.all(jumps.indices < row_indices(jumps)):
        return spsolve_triangular(sparse.eye_array(size, format="csr") - jumps, payload), 0
    ordering = seconds(np.float64, calls=3000, entries=400 * jumps.nnz + 3000 * size)
    values = iteration.iterate(jumps, payload, budget, ordering) if ordering > 1 else None
    if values is None:
        budget.spend(ordering, what)
        plan = fronts.plan(jumps)
        cost = plan.cost(dtype)
        if cost > 1 and cost / 4 > ordering:
            values = iteration.iterate(
                jumps, payload, budget, cost / 4 if cost < budget.left else cost
            )
        if values is None:
            budget.spend(cost, what)
            return fronts.eliminate(jumps, payload, plan), 0
    return values, 4 * iteration.TOLERANCE


def _solve_in_blocks(
    jumps: sparse.csr_array, payload: np.ndarray, budget: Budget
) -> tuple[np.ndarray, float]:
    """Solve strongly connected components one after another, small ones several at a time."""
    links = sparse.csr_array((np.ones(jumps.nnz), jumps.indices, jumps.indptr), jumps.shape)
    component = csgraph.connected_components(links, connection="strong")[1]
    if np.any(component[row_indices(jumps)] < component[jumps.indices]):
        component[:] = 0  # SciPy numbers successors first, but does not promise to.
    order = np.argsort(component, kind="stable")
    jumps, payload = jumps[order][:, order], payload[order]
    sizes = np.bincount(component)
    ends = np.cumsum(sizes)
    cuts = (sizes > _BLOCK) | (np.diff(ends // _BLOCK, append=-1) != 0)
    values, error = np.zeros_like(payload), 0.0
    for low, high in pairwise([0, *ends[cuts]]):
        rows = jumps[low:high]
        known = payload[low:high] + rows @ values
        values[low:high], block_error = _solve_block(rows[:, low:high], known, budget)
        values[low:high, 0] = 1
        error += block_error
    return values[np.argsort(order)], error


def _solve(
    jumps: sparse.csr_array, payload: np.ndarray, budget: Budget
) -> tuple[np.ndarray, float]:
    """Take out thin states in rounds, which disposes of lines and trees, then solve the rest."""
    if len(payload) <= _DENSE:
        return _solve_block(jumps, payload, budget)
    entries = 60 * jumps.nnz + 60 * len(payload)
    budget.spend(seconds(payload.dtype, entries=entries), f"there are {len(payload):,} states")
    thin = _thin_states(jumps)
    if thin.mean() < 0.1:
        return _solve_in_blocks(jumps, payload, budget)
    rest = ~thin
    kept, onward = jumps[rest], jumps[thin][:, rest]
    inward = kept[:, thin]
    reduced = _normalised(kept[:, rest] + inward @ onward, payload[rest] + inward @ payload[thin])
    values = np.zeros_like(payload)
    values[rest], error = _solve(*reduced, budget)
    values[thin] = payload[thin] + onward @ values[rest]
    return values, error


def until_exit(
    weights: sparse.csr_array,
    active: np.ndarray,
    budget: Budget,
    *,
    final: Approximation | None = None,
    running: np.ndarray | None = None,
    killing: float = 0,
) -> Approximation:
    """The expected `running` (S, C) earnings while `active`, or the `final` value on leaving.

    Every active state must be able to leave, unless paths are also killed at the rate `killing`.
    """
    if final is None:
        assert running is not None
        values, sources = np.zeros_like(running), running.any(axis=1) & active
        final = Approximation(values, sources, 0.0, np.zeros_like(values[0]))
    else:
        values, sources = np.where(active[:, None], 0, final.values), final.support & ~active
    support = can_reach(weights, sources, active)
    active = active & support
    size, rows = int(active.sum()), weights[active]
    if not size:
        return final._replace(values=values, support=support)

    earned = rows @ values if running is None else running[active]
    jumps, payload = _normalised(
        rows[:, active], np.column_stack([rows @ ~active + killing, earned])
    )
    solved, error = _solve(jumps, np.column_stack([payload, np.ones(size)]), budget)
    values[active], moves = solved[:, 1:-1], solved[:, -1].max()
    # Each move of a path can lose one underflow for each state that was eliminated from its row.
    underflow = 4 * size * tiny(values.dtype) * moves * (1 + values.max(axis=0))
    rounding = 4 * (size + 1) * EPSILON + error
    return Approximation(values, support, final.rounding + rounding, final.underflow + underflow)
