"""Hashes of models and questions that are the same in every process.

A function is hashed by the operations and constants that JAX traces from it. So equal hashes prove
that two models are the same; `behaviour` decides when they are not equal.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxrare.errors import InputError
from jaxrare.models import questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel, cut_to_moves
from jaxrare.models.functions import feature_function
from jaxrare.models.matrices import square_matrix
from jaxrare.models.queries import SETS, ValueQuery

_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")


def _program(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr's operations, with its variables numbered in the order of their first use."""
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list[Any]:
        return [
            np.asarray(v.val) if hasattr(v, "val") else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    yield named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        settings = {k: v for k, v in equation.params.items() if k != "name" and v is not None}
        yield equation.primitive.name, settings, named([*equation.invars, *equation.outvars])
    yield named(jaxpr.outvars)


def _pieces(value: Any) -> Iterator[Any]:
    """A value as buffers, in a way that no other value shares."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        kind = "<i8" if value.dtype.kind in "biu" else "<f8"
        yield f"{kind}{value.shape}".encode()
        yield np.ascontiguousarray(value, kind).ravel()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif sparse.issparse(value):
        yield from _pieces([value.indptr, value.indices, value.data])
    elif hasattr(value, "eqns"):
        constants = [np.asarray(c) if np.isscalar(c) else c for c in getattr(value, "consts", ())]
        yield from _pieces([constants, list(_program(getattr(value, "jaxpr", value)))])
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield from _pieces(np.asarray(value))
    else:
        opaque = callable(value) or hasattr(value, "call_wrapped")
        text = type(value).__name__ if opaque else repr(value)
        text = text if isinstance(value, str) else _ADDRESS.sub("", text)
        yield f"{len(text)}:{text}".encode(errors="backslashreplace")


def digest(*values: Any) -> str:
    hashed = hashlib.sha256()
    for piece in _pieces(values):
        hashed.update(piece)
    return hashed.hexdigest()[:32]


def traced(model: Model, function: Callable[..., Any], *more: Any) -> Any:
    state = jax.ShapeDtypeStruct((len(model.event_model.variables),), jnp.int32)
    # A fresh function leaves no trace cached. While one is, JAX 0.10 keeps the precision that it
    # gave to closed-over NumPy arrays, and a float32 run of the model would fail.
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(state, *more)


def model_fingerprint(model: Model) -> str:
    """A hash of the moves, the parameters and the start. Names of states play no part."""
    if isinstance(model, Chain):
        origin = model.origin and model_fingerprint(model.origin.model)
        return digest(model.continuous, model.matrix, model.start, origin)
    with jax.enable_x64(True):
        model.width  # noqa: B018  # Checks the model's shapes.
        leaves = jax.tree_util.tree_leaves_with_path(model.params)
        params = [(jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in leaves]
        moves = traced(model, model.events, model.params)
        return digest(model.continuous, moves, params, model.starts, *(model.schedule or ()))


def _set(model: Model, states: Any) -> Any:
    predicate = questions.set_of(model, states)
    return predicate.values if isinstance(model, Chain) else traced(model, predicate)


def _reward(model: Model, reward: Any) -> Any:
    if isinstance(model, Chain):
        return model.state_reward(reward), model.reward_rate(reward)
    earn = questions.earning(model, reward)

    def earned(x: jax.Array, params: Any) -> jax.Array:
        return earn(x, cut_to_moves(model.events(x, params)), params)

    return traced(model, earned, model.params)


def question_parts(model: Model, query: ValueQuery) -> list[Any]:
    parts: list[Any] = [type(query).__name__]
    for field in fields(query):
        value = getattr(query, field.name)
        if value is not None and field.name in (*SETS, "reward"):
            value = (_reward if field.name == "reward" else _set)(model, value)
        elif value is not None:
            value = float(value)
        parts.append(value)
    return parts


def proposal_parts(proposal: Any) -> Any:
    if isinstance(proposal, Chain | EventModel):
        return model_fingerprint(proposal)
    return None if proposal is None else square_matrix(proposal, "the proposal")


def hint_parts(model: Model, features: Any, distance: Any, guide: Any) -> list[Any]:
    """The functions with which the user steers the sampling."""
    hints: list[Any] = [None, None, None]
    if features is not None:
        hints[0] = traced(model, feature_function(model, features))
    if distance is not None and isinstance(model, Chain):
        hints[1] = model.state_reward(distance)
    try:
        if distance is not None and isinstance(model, EventModel):
            hints[1] = traced(model, distance)
        if guide is not None:
            try:
                hints[2] = traced(model, guide)
            except TypeError:
                hints[2] = traced(model, guide, 1.0)
    except TypeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"a distance or guide must be a JAX function ({cause})") from error
    return hints
