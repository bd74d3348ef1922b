"""Hashes of models and questions that are the same in every process.

A function is hashed by the operations and constants that JAX traces from it. So equal hashes prove
that two models are the same; `behaviour` decides when they are not equal.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.digests import digest
from jaxrare.errors import InputError
from jaxrare.models import questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel, cut_to_moves
from jaxrare.models.functions import feature_function
from jaxrare.models.matrices import square_matrix
from jaxrare.models.queries import SETS, ValueQuery


def traced(model: Model, function: Callable[..., Any], *more: Any) -> Any:
    state = jax.ShapeDtypeStruct((len(model.event_model.variables),), jnp.int32)
    # A fresh function leaves no trace cached. While one is, JAX 0.10 keeps the precision that it
    # gave to closed-over NumPy arrays, and a float32 run of the model would fail.
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(state, *more)


def traced_in_present_precision(model: Model, function: Callable[..., Any], *more: Any) -> Any:
    """As `traced`. If traces in the other precision hold on to its arrays, they are dropped."""
    with suppress(TypeError):
        jaxpr = traced(model, function, *more)
        literals = (v.aval for equation in jaxpr.eqns for v in equation.invars)
        types = {aval.dtype for aval in literals if jnp.issubdtype(aval.dtype, jnp.number)}
        if all(jax.dtypes.canonicalize_dtype(each) == each for each in types):
            return jaxpr
    jax.clear_caches()
    return traced(model, function, *more)


def model_fingerprint(model: Model) -> str:
    """A hash of the moves, the parameters and the start. Names of states play no part."""
    if isinstance(model, Chain):
        origin = model.origin and model_fingerprint(model.origin.model)
        return digest(model.continuous, model.matrix, model.start, origin)
    with jax.enable_x64(True):
        model.width  # noqa: B018  # Checks the model's shapes.
        leaves = jax.tree_util.tree_leaves_with_path(model.params)
        params = [(jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in leaves]
        moves = traced_in_present_precision(model, model.events, model.params)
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
