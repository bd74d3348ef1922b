"""Hashes of models and questions that are the same in every process.

A function is hashed by the operations and constants that JAX traces from it. So equal hashes prove
that two models are the same; `behaviour` decides when they are not equal.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.digests import Snapshot, digest
from jaxrare.errors import InputError
from jaxrare.models import questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.dynamics import cut_to_moves
from jaxrare.models.event import EventModel
from jaxrare.models.functions import feature_function, takes_time
from jaxrare.models.matrices import square_matrix
from jaxrare.models.programs import as_written
from jaxrare.models.queries import SETS, ValueQuery
from jaxrare.traces import read_trace


def traced(model: Model, function: Callable[..., Any], *more: Any) -> Snapshot:
    state = jax.ShapeDtypeStruct((len(model.event_model.variables),), jnp.int32)
    return read_trace(function, (state, *more), lambda closed, _: Snapshot(closed))


def model_fingerprint(model: Model) -> str:
    """A hash of the moves, the parameters and the start. Names of states play no part."""
    if isinstance(model, Chain):
        origin = model.origin and model_fingerprint(model.origin.model)
        return digest(model.continuous, model.matrix, model.start, origin)
    with jax.enable_x64(True):
        model.width  # noqa: B018  # Checks the model's shapes.
        leaves = jax.tree_util.tree_leaves_with_path(model.params)
        params = [(jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in leaves]
        moves = traced(model, model.events, model.dynamics.params)
        clocks = [*(model.schedule or ()), *([model.delays.fingerprint] if model.delays else ())]
        return digest(model.continuous, moves, params, model.starts, *clocks)


def _set(model: Model, states: Any) -> Any:
    checked = questions.set_of(model, states)
    if isinstance(model, Chain):
        return checked.values
    with as_written():
        return traced(model, questions.set_of(model, states))


def _reward(model: Model, reward: Any) -> Any:
    if isinstance(model, Chain):
        return model.state_reward(reward), model.reward_rate(reward)
    questions.earning(model, reward)  # Checks it.
    with as_written():
        earn = questions.earning(model, reward)

    def earned(x: jax.Array, params: Any) -> jax.Array:
        return earn(x, cut_to_moves(model.events(x, params)), params)

    return traced(model, earned, model.dynamics.params)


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
        with as_written():
            hints[0] = traced(model, feature_function(model, features))
    if distance is not None and isinstance(model, Chain):
        hints[1] = model.state_reward(distance)
    try:
        if distance is not None and isinstance(model, EventModel):
            hints[1] = traced(model, distance)
        if guide is not None:
            hints[2] = traced(model, guide, *[1.0] * takes_time(guide))
    except TypeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"a distance or guide must be a JAX function ({cause})") from error
    return hints
