"""Recognising models whose every move adds a constant vector, which can be stepped faster."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxrare.engine.choice import gather
from jaxrare.models.event import Dynamics, Moves

_MOST_MOVES = 64


def _successors(x: Array, dynamics: Dynamics) -> Array:
    return dynamics.events(x, dynamics.params)[0]


def increments(dynamics: Dynamics, size: int) -> np.ndarray | None:
    """The (K, D) matrix, if the model's successors are written as `x + matrix`."""
    state = jax.ShapeDtypeStruct((size,), jnp.int32)
    closed = jax.make_jaxpr(_successors)(state, dynamics)
    jaxpr = closed.jaxpr
    made_by = {out: equation for equation in jaxpr.eqns for out in equation.outvars}
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def maker(var: Any, primitive: str) -> Any:
        equation = None if isinstance(var, core.Literal) else made_by.get(var)
        return equation if equation and equation.primitive.name == primitive else None

    addition = maker(jaxpr.outvars[0], "add") if len(jaxpr.outvars) == 1 else None
    if addition is None:
        return None
    spread = maker(addition.invars[0], "broadcast_in_dim")
    if not spread or spread.invars[0] is not jaxpr.invars[0]:
        return None
    added = addition.invars[1]
    matrix = added.val if isinstance(added, core.Literal) else constants.get(added)
    if matrix is None or isinstance(matrix, jax.core.Tracer) or np.shape(matrix)[1:] != (size,):
        return None
    by_rows = tuple(spread.params["broadcast_dimensions"]) == (1,)
    return np.array(matrix, np.int32) if by_rows and len(matrix) <= _MOST_MOVES else None


def successor(
    x: Array, moves: Moves, move: Array, taken: Array, matrix: np.ndarray | None
) -> Array:
    """The state after `move`, if it is `taken`. Selects from a `matrix` beat a gather."""
    if matrix is None:
        return jnp.where(taken, gather(moves.successors, move), x)
    # The division, always by one, makes XLA compute the move once and not for each variable.
    move = jnp.where(taken, move, -1).astype(jnp.float32) / (1 + (move >> 30)).astype(jnp.float32)
    rows, zeros = range(len(matrix)), jnp.zeros(matrix.shape[1], jnp.int32)
    return x + reduce(lambda row, k: jnp.where(move == k, matrix[k], row), rows, zeros)
