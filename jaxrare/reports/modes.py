"""The named parts into which an event is split."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.analysis.modes import MOST_MODES, failure_modes
from jaxrare.backend import compiled
from jaxrare.formats.conditions import read_states
from jaxrare.models import questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.functions import state_function
from jaxrare.models.queries import StateSet
from jaxrare.models.task import holds
from jaxrare.reports.events import Event
from jaxrare.reports.naming import mode_names

OTHER = "other"
_FEWEST_PARTS, _ENDS_TRIED = 3, 32


class NamedModes(NamedTuple):
    names: list[str]
    claims: Any
    """`x -> (modes,)`, as a pytree: whether each mode holds, or else its share."""


def shares_at(claims: Any, x: Array) -> Array:
    """Equal shares for the modes that hold at `x`. The last is for a state in none of them."""
    if (claimed := claims(x)).dtype != bool:
        rest = 1 - jnp.sum(claimed)
        return jnp.append(claimed, jnp.where(rest > 1e-9, rest, 0))
    claimed = jnp.append(claimed, ~jnp.any(claimed))
    return claimed / jnp.sum(claimed, dtype=float)


def _each_holds(sets: list[Any], x: Array) -> Array:
    return jnp.stack([holds(states, x) for states in sets])


def _is_each(indices: Array, x: Array) -> Array:
    return jnp.asarray(indices) == x[0]


def _nearest(distances: Any, x: Array) -> Array:
    """In the event, the least distance is zero but for rounding."""
    apart = distances(x)
    return apart == jnp.min(apart)


def given_modes(model: Model, sets: Mapping[str, StateSet]) -> NamedModes:
    parts = [questions.set_of(model, read_states(model, states)) for states in sets.values()]
    return NamedModes(list(map(str, sets)), Partial(_each_holds, parts))


def _covering_labels(chain: Chain, inside: np.ndarray) -> list[str]:
    """The labels that are smaller parts of the event, if between them they make all of it."""
    masks = {label: chain.select(states) for label, states in chain.labels.items()}
    parts = [
        label
        for label, mask in masks.items()
        if 0 < mask.sum() < inside.sum() and not np.any(mask & ~inside)
    ]
    covered = np.any([masks[label] for label in parts], axis=0)
    return parts if len(parts) <= MOST_MODES and np.array_equal(covered, inside) else []


def plain_name(chain: Chain, index: int) -> str:
    return chain.state_name(index) if chain.names is None else chain.names[index]


def _changes(start: np.ndarray, parts: np.ndarray, x: Array) -> Array:
    changes = jnp.abs(x - start)[parts].astype(float)
    return changes[:MOST_MODES] / jnp.maximum(jnp.sum(changes), 1)


def _k_of_n(model: Any, target: Any, ends: Callable[[], list[np.ndarray]]) -> NamedModes | None:
    """A mode for each of the n parts, if the event is that any k of them have failed.

    In a state of the event, a part is critical if the event ends once it is put back as it started.
    Another variable is a part too if its own change would then bring the event back.
    """
    start = model.source.starts[0][np.argmax(model.source.starts[1])]
    if len(start) < _FEWEST_PARTS or not (seen := ends()[:_ENDS_TRIED]):
        return None
    unit, is_in = np.eye(len(start), dtype=np.int32), compiled(jax.vmap(holds, (None, 0)), None)
    states, found, sets = model.vectors(np.array(seen)), np.zeros(len(start)), set()
    for x in states:
        if (critical := ~np.asarray(is_in(target, mended := x + unit * (start - x)))).any():
            short = mended[np.argmax(critical)]
            found += critical + np.any([is_in(target, short + w * unit) for w in (1, -1)], axis=0)
            sets.add(critical.tobytes())
    parts = np.argsort(-found, kind="stable")[: np.count_nonzero(found)]
    if len(parts) < _FEWEST_PARTS or len(sets) < 2:
        return None
    if np.abs(states - start)[:, parts].sum(axis=1).min() > len(parts):
        return None  # It is a total, such as that of the jobs in some queues.
    names = [model.source.variables[part] for part in parts[:MOST_MODES]]
    return NamedModes(names, state_function(model, partial(_changes, start, parts)))


def found_modes(
    model: Any, event: Event, commonest_ends: Callable[[], list[np.ndarray]]
) -> NamedModes:
    """The ways in which the event's formula can hold; for a plain chain, its labels or states."""
    is_mask = isinstance(event.states, np.ndarray) and event.states.dtype == bool
    if model.source is not None and not is_mask:
        target, variables = event.predicate(model.source), model.source.variables
        modes = failure_modes(target, len(variables))
        if len(modes) == 1 and (by_part := _k_of_n(model, target, commonest_ends)):
            return by_part
        distances = state_function(model, modes.distances)
        return NamedModes(mode_names(target, variables), Partial(_nearest, distances))
    inside = event.predicate(model).values
    if labels := _covering_labels(model, inside):
        return given_modes(model, {label: model.labels[label] for label in labels})
    indices = np.flatnonzero(inside).astype(np.int32)
    if len(indices) > MOST_MODES:
        indices = np.array([end[0] for end in commonest_ends()[:MOST_MODES]], np.int32)
    return NamedModes([plain_name(model, i) for i in indices.tolist()], Partial(_is_each, indices))
