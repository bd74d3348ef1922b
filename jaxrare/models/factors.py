"""Moves that are products of what several parts do, multiplied out only where they are possible.

An `events` function may offer `factored(x, params)`: a list of products, each a list of `Factor`.
Its K moves are those products in turn, with the last factor's outcome varying fastest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

WIDE = 2048
"""From so many moves a state, it pays to leave out the impossible ones."""


class Factor(NamedTuple):
    """The n outcomes of one part."""

    changes: Any  # (n, D) added to the state
    weights: Any  # (n,)
    faulty: Any  # (n,) an error, if the whole move is possible


class Edges(NamedTuple):
    """The possible moves out of some states, in order of state and then of move."""

    source: np.ndarray  # (E,)
    move: np.ndarray  # (E,)
    successors: np.ndarray  # (E, D)
    rates: np.ndarray  # (E,)


def _product(states: np.ndarray, factors: Sequence[Factor], first: int) -> Edges:
    is_enabled = np.all([factor.weights.any(axis=1) for factor in factors], axis=0)
    source = np.flatnonzero(is_enabled)
    move, successors, rates = np.zeros_like(source), states[source], np.ones(len(source))
    for changes, weights, faulty in factors:
        edge, outcome = np.nonzero(weights[source])
        source, move = source[edge], move[edge] * weights.shape[1] + outcome
        successors = successors[edge] + changes[source, outcome]
        rates = np.where(faulty[source, outcome], np.nan, rates[edge] * weights[source, outcome])
    return Edges(source, first + move, successors, rates)


def multiplied_out(states: np.ndarray, products: Sequence[Sequence[Factor]]) -> Edges:
    """The factors' arrays have a leading axis, over the `states`."""
    parts, first = [], 0
    for factors in products:
        parts.append(_product(states, factors, first))
        first += int(np.prod([factor.weights.shape[1] for factor in factors]))
    edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
    possible = np.flatnonzero(edges.rates)
    order = possible[np.argsort(edges.source[possible], kind="stable")]
    return Edges(*(part[order] for part in edges))
