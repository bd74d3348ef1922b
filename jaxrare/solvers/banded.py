"""A differentiable solve for the reward to absorption, accurate however small the answer is.

States are eliminated one by one without a subtraction (Grassmann, Taksar and Heyman), inside the
band that a good ordering leaves. Time is S × bandwidth², and memory S × bandwidth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.errors import TooLargeError
from jaxrare.products import dot

_MOST_WORK = 5e10


def _shift(values: Array) -> Array:
    """Drop the first entry along every axis, and add a zero at the end."""
    return jnp.pad(values[(slice(1, None),) * values.ndim], (0, 1))


def _factorise(upper: Array, lower: Array, leaks: Array) -> tuple[Array, Array, Array]:
    """Each state's rates to and from the next states, and its total rate, when it is eliminated."""

    def eliminate(carry: tuple[Array, Array], state: tuple[Array, ...]) -> tuple:
        fill, leaked = carry
        row, column = state[0] + _shift(fill[0]), state[1] + _shift(fill[:, 0])
        leak = state[2] + leaked[0]
        pivot = jnp.sum(row) + leak
        fill = _shift(fill) + jnp.outer(column, row / pivot)
        return (fill, _shift(leaked) + column * (leak / pivot)), (row, column, pivot)

    band = upper.shape[1]
    start = jnp.zeros((band, band)), jnp.zeros(band)
    return jax.lax.scan(eliminate, start, (upper, lower, leaks))[1]


def _substitute(rows: Array, columns: Array, pivots: Array, earned: Array) -> Array:
    def forward(passed: Array, state: tuple[Array, ...]) -> tuple[Array, Array]:
        column, pivot, own = state
        share = (own + passed[0]) / pivot
        return _shift(passed) + column * share, share

    def backward(later: Array, state: tuple[Array, ...]) -> tuple[Array, Array]:
        row, pivot, share = state
        value = share + dot(row, later) / pivot
        return jnp.append(value, later[:-1]), value

    blank = jnp.zeros(rows.shape[1])
    _, shares = jax.lax.scan(forward, blank, (columns, pivots, earned))
    return jax.lax.scan(backward, blank, (rows, pivots, shares), reverse=True)[1]


class Elimination:
    """Solves Σ rate × (h[source] - h[destination]) = earned on `live` states, with h = 0 elsewhere.

    Every live state must be able to leave the live ones.
    """

    def __init__(self, source: np.ndarray, destination: np.ndarray, live: np.ndarray) -> None:
        self._live, size = live, len(live)
        edges = np.arange(len(source), dtype=np.int32)
        self._leaving = edges[live[source] & ~live[destination]]
        self._inner = edges[live[source] & live[destination] & (source != destination)]
        self._source, self._destination = source, destination
        ends = source[self._inner], destination[self._inner]
        graph = sparse.csr_array((np.ones(len(self._inner)), ends), (size, size))
        orders = np.arange(size), csgraph.reverse_cuthill_mckee(graph + graph.T, True)
        self._position = min(
            (np.argsort(order).astype(np.int32) for order in orders), key=self._band
        )
        band = self._band(self._position)
        if size * band**2 > _MOST_WORK:
            raise TooLargeError(
                f"{size:,} states with a bandwidth of {band:,} are too many for a differentiable "
                "exact answer; use a simulated objective"
            )

    def _band(self, position: np.ndarray) -> int:
        gaps = position[self._source[self._inner]] - position[self._destination[self._inner]]
        return int(np.abs(gaps).max(initial=1))

    def solver(self, rates: Array) -> Callable[[Array], Array]:
        """The map from the (S,) `earned` to h, differentiable in that and in the (E,) `rates`."""
        position, size = self._position, len(self._live)
        order, inner = np.argsort(position), rates[self._inner]
        here, there = position[self._source[self._inner]], position[self._destination[self._inner]]
        leaks = jnp.asarray(~self._live[order], float)
        leaks = leaks.at[position[self._source[self._leaving]]].add(rates[self._leaving])
        bands = jnp.zeros((2, size, self._band(position)))
        places = (here > there).astype(int), np.minimum(here, there), np.abs(here - there) - 1
        upper, lower = bands.at[places].add(jax.lax.stop_gradient(inner))
        rows, columns, pivots = _factorise(upper, lower, jax.lax.stop_gradient(leaks))

        def apply(h: Array) -> Array:
            return (leaks * h).at[here].add(inner * (h[here] - h[there]))

        def solve(earned: Array) -> Array:
            return jax.lax.custom_linear_solve(
                apply,
                jnp.where(self._live, earned, 0)[order],
                solve=lambda _, b: _substitute(rows, columns, pivots, b),
                transpose_solve=lambda _, b: _substitute(columns, rows, pivots, b),
            )[position]

        return solve
