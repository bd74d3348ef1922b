"""Quick solves by SuperLU, for rough values and for matrices that are no chain's."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxrare.resources import check_deadline

LEAK = 1e-13
"""The chance of ending at each move, which keeps a closed class from making the system singular."""
_MOST_SWEPT_MOVES = 6e7
_SETTLED = 0.01


def factor(matrix: Any, shift: float = 1.0, order: str = "MMD_AT_PLUS_A") -> linalg.SuperLU:
    """The LU factors of shift·I − matrix, without the pivoting that would mix small and large."""
    system = sparse.csc_array(shift * sparse.eye_array(matrix.shape[0], format="csr") - matrix)
    options = {"SymmetricMode": True, "Equil": False}
    return linalg.splu(system, order, diag_pivot_thresh=0, options=options)


def factoring_cost(matrix: Any) -> float:
    """A bound on the operations of `factor`, from the envelope of a banded ordering."""
    links = sparse.csr_array(matrix + matrix.T + sparse.eye_array(matrix.shape[0]))
    places = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[links.indices], links.indptr[:-1])
    return float(np.sum(np.square(widths, dtype=float)))


def swept(jumps: Any, right: np.ndarray, home: int) -> tuple[np.ndarray, int]:
    """Solve x = jumps·x + right by symmetric Gauss-Seidel sweeps. Returns their count too.

    Returns to the much-visited cell `home` would make the sweeps slow, so they are summed apart.
    """
    size = len(right)
    returning = jumps[:, [home]].toarray()
    jumps = jumps @ sparse.diags_array(1.0 * (np.arange(size) != home))
    lower, upper = sparse.tril(jumps), sparse.triu(jumps)
    forward, backward = factor(lower, order="NATURAL"), factor(upper, order="NATURAL")
    lower, upper, sides = lower.tocsr(), upper.tocsr(), np.column_stack([right, returning])
    parts, sweeps = np.zeros_like(sides), 0
    while sweeps < max(4, _MOST_SWEPT_MOVES / (jumps.nnz + 8 * size + 2e4)):
        check_deadline()
        before, sweeps = parts, sweeps + 1
        parts = backward.solve(lower @ forward.solve(upper @ parts + sides) + sides)
        if np.quantile((parts - before) / np.maximum(parts, 1e-300), 0.99) * sweeps < _SETTLED:
            break
    return parts[:, 0] + parts[:, 1] * parts[home, 0] / max(1 - parts[home, 1], LEAK), sweeps


def relative_values(rates: sparse.csr_array, earned: np.ndarray) -> tuple[float, np.ndarray]:
    """The average reward of a chain with one closed class, and values that are zero in state 0."""
    generator = sparse.diags_array(rates.sum(axis=1)) - rates
    system = sparse.hstack([np.ones((len(earned), 1)), generator.tocsc()[:, 1:]], format="csc")
    solution = linalg.spsolve(system, earned)
    return float(solution[0]), np.append(0.0, solution[1:])
