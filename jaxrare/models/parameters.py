"""Choosing among a model's parameters, to differentiate by or to change."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.errors import InputError, unknown_name
from jaxrare.models.chain import Chain
from jaxrare.models.delays.clocks import NOT_MARKOV
from jaxrare.models.event import UNSCHEDULED, EventModel
from jaxrare.models.queries import ValueQuery


def check_event_model(model: Any) -> None:
    if not isinstance(model, EventModel):
        raise InputError(
            "this needs an EventModel, whose rates are functions of parameters; "
            f"got {type(model).__name__}"
        )
    if model.schedule:
        raise InputError(UNSCHEDULED)
    if model.delays:
        raise InputError(NOT_MARKOV)
    _ = model.width


def check_value_query(query: Any) -> None:
    if not isinstance(query, ValueQuery):
        raise InputError(f"this needs a query with a numeric answer, such as Reach; got {query!r}")


def free_params(params: Any, wrt: str | Sequence[str] | None) -> Any:
    """The entries of `params` that `wrt` names; by default every leaf that is not an integer."""
    if wrt is None:
        free = jax.tree.map(
            lambda leaf: leaf if jnp.issubdtype(jnp.asarray(leaf).dtype, jnp.floating) else None,
            params,
        )
    else:
        known = params if isinstance(params, Mapping) else {}
        names = [wrt] if isinstance(wrt, str) else wrt
        for name in names:
            if name not in known:
                raise unknown_name("parameter", name, known)
        free = {name: known[name] for name in names}
    if not jax.tree.leaves(free):
        raise InputError("there is no real-valued parameter to differentiate with respect to")
    return free


def selected(params: Any, names: tuple[str, ...] | None) -> Any:
    """The named entries of a dictionary of parameters, or the whole pytree, as floats."""
    chosen = params if names is None else [params[name] for name in names]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), chosen)


def replaced(params: Any, names: tuple[str, ...] | None, chosen: Any) -> Any:
    """The inverse of `selected`."""
    return chosen if names is None else {**params, **dict(zip(names, chosen, strict=True))}


def as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def copied(tree: Any) -> Any:
    """`tree` with its NumPy arrays copied, for a kernel to close over.

    JAX 0.10 remembers a 64-bit array as 32-bit once it has traced it so, even under `enable_x64`.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def merge_params(params: Any, free: Any) -> Any:
    """`params`, with whatever `free` holds in its place. A dictionary may be given in part."""
    if free is None:
        return copied(params)
    if isinstance(params, Mapping) and isinstance(free, Mapping):
        for name in free:
            if name not in params:
                raise unknown_name("parameter", name, params)
        return {name: merge_params(value, free.get(name)) for name, value in params.items()}
    if jax.tree_util.all_leaves([free]):
        return free
    if jax.tree_util.all_leaves([params]):
        return jnp.asarray(free)
    return jax.tree.map(
        lambda new, old: merge_params(old, new), free, params, is_leaf=lambda new: new is None
    )


def all_finite(tree: Any) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))


def check_model(model: Any) -> None:
    if not isinstance(model, Chain | EventModel):
        raise InputError(
            f"the model must be a Chain or an EventModel, not {type(model).__name__}; "
            "wrap a matrix in jr.Chain, or read a file with jr.load"
        )
