"""Nested dissection: an order of elimination that keeps a sparse system sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.resources import check_deadline

_LEAF = 96


def _levels(graph: sparse.csr_array, part: np.ndarray) -> np.ndarray:
    """Each node's distance from a node at the rim of its connected part."""
    level = -np.diff(graph.indptr)
    last = np.cumsum(np.bincount(part)) - 1
    for _ in range(2):
        rim = np.argsort(part * (np.ptp(level) + 1) + level, kind="stable")[last]
        level = csgraph.dijkstra(graph, indices=rim, min_only=True).astype(np.int64)
    return level


def _separators(graph: sparse.csr_array, part: np.ndarray) -> np.ndarray:
    """The mask of a set that cuts each connected part in two, or of the part if none will do."""
    level = _levels(graph, part)
    stride = level.max() + 1
    layers, layer, width = np.unique(part * stride + level, return_inverse=True, return_counts=True)
    owner, sizes = layers // stride, np.bincount(part)
    before = np.cumsum(width) - width - (np.cumsum(sizes) - sizes)[owner]
    after = sizes[owner] - before - width
    merit = before * after / width
    best = np.lexsort((merit, owner))[np.cumsum(np.bincount(owner)) - 1]
    whole = (sizes <= _LEAF) | (merit[best] == 0)
    leads_on = graph @ (layer == best[part] + 1) > 0
    return whole[part] | ((layer == best[part]) & leads_on)


def dissect(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """An order of a symmetric graph's nodes, and the offsets of the groups to eliminate at once.

    All the parts at one depth are cut together. Hubs would hide every cut, so they go last.
    """
    degree = np.diff(graph.indptr)
    cut = degree > 10 * degree.mean() + 30
    nodes = np.arange(len(degree))
    groups, sizes = [nodes[cut]], [np.array([cut.sum()])]
    while not cut.all():
        check_deadline()
        nodes, graph = nodes[~cut], graph[~cut][:, ~cut]
        part = csgraph.connected_components(graph, connection="strong")[1].astype(np.int64)
        cut = _separators(graph, part)
        groups.append(nodes[cut][np.argsort(part[cut], kind="stable")])
        sizes.append(np.bincount(part[cut]))
    return np.concatenate(groups[::-1]), np.unique(np.cumsum(np.concatenate([[0], *sizes[::-1]])))
