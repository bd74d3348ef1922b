"""The cone of influence: the state variables that can change the answer to a question."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.dependence import Tracker, independent
from jaxrare.models.dynamics import Dynamics


def _cone(dynamics: Dynamics, readers: Callable[[Array], Any], size: int) -> np.ndarray:
    def program(x: Array, dynamics: Dynamics) -> Any:
        return *dynamics.moves(x), readers(x)

    closed = jax.make_jaxpr(program)(jax.ShapeDtypeStruct((size,), jnp.int32), dynamics)
    tracker = Tracker(size)
    params = [independent(aval.shape) for aval in closed.in_avals[1:]]
    successors, *read = tracker.run(closed, [tracker.source(), *params])
    relevant = np.zeros(size, bool)
    found = np.any([tracker.mask(flow.reads) for flow in read], axis=0)
    while (new := found & ~relevant).any():
        relevant |= new
        found = tracker.mask(successors.reads[:, new])
    return relevant


def relevant_variables(
    dynamics: Dynamics, readers: Callable[[Array], Any], size: int
) -> np.ndarray:
    """The mask of the `size` variables that a rate, an action or `readers(x)` may depend on.

    So may the update of any variable in the mask. States that agree on the mask therefore have the
    same future as far as `readers` can tell, whatever the values of the model's parameters. If the
    programs cannot be followed, every variable is in it.

    >>> def queue(x, params):  # the second variable counts departures
    ...     return x + jnp.array([[1, 0], [-1, 1]]), jnp.array([1.0, 2.0 * (x[0] > 0)])
    >>> relevant_variables(Dynamics(None, queue, True), lambda x: x[0] >= 9, 2).tolist()
    [True, False]
    """
    if dynamics.schedule or dynamics.delays:  # Rates alone do not show what clocks decide.
        return np.ones(size, bool)
    try:
        with np.errstate(all="ignore"):
            return _cone(dynamics, readers, size)
    except Exception:  # A faulty program is reported by whatever runs it.
        return np.ones(size, bool)
