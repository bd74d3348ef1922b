"""A route in the model's own names, and its short form."""

from collections import Counter
from itertools import groupby, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.event import Dynamics, EventModel
from jaxrare.reports.explanation import Route
from jaxrare.reports.modes import plain_name

_MOST_LINES = 10
_STAGES = 6
_MOST_LISTED = 6
_BATCH = 64


@jax.jit
def _likeliest_actions(dynamics: Dynamics, pairs: Array) -> Array:
    def action(pair: Array) -> Array:
        moves = dynamics.moves(pair[0])
        rates = jnp.where(jnp.all(moves.successors == pair[1], axis=1), moves.rates, -1)
        return moves.actions[jnp.argmax(rates)]

    return jax.lax.map(action, pairs)


def _actions(model: EventModel, states: np.ndarray) -> list[str]:
    pairs = np.stack([states[:-1], states[1:]], axis=1)
    batches = np.resize(pairs, (-(-len(pairs) // _BATCH), _BATCH, *pairs.shape[1:]))
    found = [a for batch in batches for a in _likeliest_actions(model.dynamics, batch).tolist()]
    return [model.action_name(action) for action in found[: len(pairs)]]


def _listed(items: list[str]) -> str:
    hidden = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {hidden} more" if hidden > 0 else "")


def _summary(model: EventModel, states: np.ndarray, actions: list[str]) -> list[str]:
    """A line for each run of like moves, or if those are too many, for each of a few stages."""

    def values(state: np.ndarray, shown: np.ndarray) -> str:
        return _listed([f"{model.variables[i]}={state[i]}" for i in np.flatnonzero(shown).tolist()])

    moves = zip(actions, np.diff(states, axis=0).tolist(), strict=True)
    cuts = np.cumsum([0] + [len(list(run)) for _, run in groupby(moves)])
    if len(cuts) > _MOST_LINES:
        cuts = np.linspace(0, len(actions), _STAGES + 1).astype(int)
    lines = [f"from {values(states[0], np.any(states != states[0], axis=0))}"]
    for first, last in pairwise(cuts):
        counts = Counter(actions[first:last]).most_common()
        done = _listed([name if count == 1 else f"{name} x{count}" for name, count in counts])
        lines.append(f"{done} -> {values(states[last], states[last] != states[first])}")
    return lines


def worded(model: Any, states: np.ndarray, mode: str, share: float | None) -> Route:
    if model.source is None:
        names = [plain_name(model, index) for index in states[:, 0]]
        shown, hidden = names, len(names) - _MOST_LINES
        if hidden > 1:
            half = _MOST_LINES // 2
            shown = [*names[:half], f"({hidden:,} more states)", *names[-half:]]
        return Route(mode, share, names, [], [" -> ".join(shown)])
    model, states = model.source, model.vectors(states)
    actions = _actions(model, states)
    named = [dict(zip(model.variables, state, strict=True)) for state in states.tolist()]
    return Route(mode, share, named, actions, _summary(model, states, actions))
