"""Searches of a chain's graph, in time linear in its size. An edge is a non-zero entry."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.models.matrices import row_indices


def _edges(matrix: sparse.csr_array, through: np.ndarray | None) -> sparse.csr_array:
    """The pattern of the edges that leave the states in `through`."""
    kept = matrix.data != 0
    if through is not None:
        kept &= np.repeat(through, np.diff(matrix.indptr))
    edges = sparse.csr_array((kept, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    edges.eliminate_zeros()
    return edges


def _search(edges: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """One breadth-first search from an extra state that leads to every source."""
    size = edges.shape[0]
    indices = np.concatenate([edges.indices, np.flatnonzero(sources)], dtype=np.int32)
    indptr = np.append(edges.indptr, len(indices)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]


def reachable_from(
    matrix: sparse.csr_array, start: np.ndarray, through: np.ndarray | None = None
) -> np.ndarray:
    """The mask of `start` and all it leads to, on paths that only leave states in `through`."""
    return _search(_edges(matrix, through), start)


def can_reach(
    matrix: sparse.csr_array, goal: np.ndarray, through: np.ndarray | None = None
) -> np.ndarray:
    """The mask of `goal` and all that leads to it, on paths that only leave states in `through`."""
    return _search(_edges(matrix, through).T.tocsr(), goal)


def closed_classes(matrix: sparse.csr_array) -> np.ndarray:
    """For each state, the number of its closed class (0, 1, ...), or -1 if it is transient."""
    edges = _edges(matrix, None)
    count, component = csgraph.connected_components(edges, connection="strong")
    source = component[row_indices(edges)]
    closed = np.ones(count, bool)
    closed[source[source != component[edges.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def none_adjacent(matrix: sparse.csr_array, chosen: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The mask `chosen`, less the higher in `rank` of any two that a move joins."""
    sources, targets, kept = row_indices(matrix), matrix.indices, chosen.copy()
    rivals = chosen[sources] & chosen[targets]
    sources, targets = sources[rivals], targets[rivals]
    kept[np.where(rank[sources] > rank[targets], sources, targets)] = False
    return kept
