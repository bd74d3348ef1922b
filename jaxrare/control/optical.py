"""Routing and wavelength assignment in an optical network without wavelength conversion."""

from collections.abc import Sequence
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.checks import check_counts
from jaxrare.control.controlled import ControlledModel
from jaxrare.errors import InputError

_BITS = 31


def _route_links(links: np.ndarray, routes: int) -> np.ndarray:
    """The (pairs, routes, links) mask of each pair's shortest routes. A missing route is empty."""
    nodes, numbers = links.max() + 1, {frozenset(link): k for k, link in enumerate(links.tolist())}
    graph = sparse.csr_array((np.ones(len(links)), links.T.astype(np.int32)), (nodes, nodes))
    pairs = list(combinations(range(nodes), 2))
    used = np.zeros((len(pairs), routes, len(links)), bool)
    for pair, (source, sink) in enumerate(pairs):
        _, found = csgraph.yen(
            graph, source, sink, routes, directed=False, return_predecessors=True
        )
        if not len(found):
            raise InputError(f"no route joins nodes {source} and {sink}")
        for route, previous in enumerate(found):
            node = sink
            while node != source:
                used[pair, route, numbers[frozenset((node, previous[node]))]] = True
                node = previous[node]
    return used


def _packed(masks: np.ndarray) -> np.ndarray:
    """Masks over the routes, along the last axis, as words of 31 bits."""
    words = -(-masks.shape[-1] // _BITS)
    padded = np.zeros((*masks.shape[:-1], words * _BITS), np.int32)
    padded[..., : masks.shape[-1]] = masks
    bits = padded.reshape(*masks.shape[:-1], words, _BITS) << np.arange(_BITS)
    return bits.sum(axis=-1).astype(np.int32)


def optical_network(
    links: Sequence[tuple[int, int]],
    wavelengths: int,
    load: float | Sequence[float],
    *,
    routes: int = 2,
) -> ControlledModel:
    """A network of two-way `links` between nodes 0, 1, ..., each with the same `wavelengths`.

    Calls between each pair of nodes, (0, 1), (0, 2), ..., arrive at rate `load` and last for an
    exponential time of mean 1. A call needs one wavelength that is free all along one of the pair's
    `routes` shortest routes, and a lost call earns -1. Action r × `wavelengths` + w assigns route r
    and wavelength w, and the last action refuses. Events are named "arrival" and "departure".
    """
    check_counts(wavelengths=wavelengths, routes=routes)
    ends = np.asarray(links)
    if ends.dtype.kind not in "iu" or ends.shape[1:] != (2,) or not ends.size or ends.min() < 0:
        raise InputError(f"links must be pairs of node numbers; got {links!r}")
    if len({frozenset(link) for link in ends.tolist() if link[0] != link[1]}) < len(ends):
        raise InputError("each link must join two different nodes, and be listed once")
    used = _route_links(ends, routes)
    pairs, flat = len(used), used.reshape(-1, len(ends))
    loads = np.asarray(load, float)
    if loads.shape not in ((), (pairs,)) or not np.all(np.isfinite(loads) & (loads >= 0)):
        raise InputError(f"load needs one number or {pairs}, zero or more; got {load!r}")

    # The state holds, for each wavelength, a bit for each route that carries a call on it. Every
    # link and wavelength has a clock that ends the call, if any, whose first link it is. The rates
    # are then the same in every state, so copies of the network can share their events exactly.
    exists = used.any(axis=2)
    own_bit = _packed(np.eye(len(flat), dtype=bool))
    clashes = _packed(flat @ flat.T).reshape(pairs, routes, -1)
    begins_at = _packed((flat & (flat.cumsum(axis=1) == 1)).T)
    clocks = len(ends) * wavelengths
    rates = np.concatenate([np.broadcast_to(loads, pairs), np.ones(clocks)])
    colours, refuse = np.arange(wavelengths, dtype=np.int32)[:, None], routes * wavelengths

    def allowed(x: Array, event: Array) -> Array:
        pair = jnp.minimum(event, pairs - 1)
        blocking = x.reshape(wavelengths, -1) & jnp.asarray(clashes)[pair][:, None]
        usable = jnp.asarray(exists)[pair] & (event < pairs)
        return jnp.append(jnp.all(blocking == 0, axis=2) & usable[:, None], True)

    def act(x: Array, event: Array, action: Array) -> tuple[Array, Array]:
        arrives, (route, colour) = event < pairs, jnp.divmod(action, wavelengths)
        link, ending = jnp.divmod(jnp.maximum(event - pairs, 0), wavelengths)
        bit = jnp.take(own_bit, event * routes + route, axis=0, mode="clip")
        added = jnp.where(arrives & (action < refuse) & (colours == colour), bit, 0)
        removed = jnp.where(~arrives & (colours == ending), jnp.asarray(begins_at)[link], 0)
        lost = arrives & (action == refuse)
        return (x | added.ravel()) & ~removed.ravel(), jnp.where(lost, -1.0, 0.0)

    return ControlledModel(
        lambda x: jnp.asarray(rates, float),
        allowed,
        act,
        np.zeros(wavelengths * own_bit.shape[1], np.int32),
        events=["arrival"] * pairs + ["departure"] * clocks,
    )


def first_fit(x: Array, event: Array, params: object = None) -> Array:
    """The first action allowed: here, the shortest route with room, on its lowest wavelength."""
    return jnp.zeros((), jnp.int32)
