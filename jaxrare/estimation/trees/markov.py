"""A fault tree at one time as a Markov model, for the methods that sample."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.errors import InputError
from jaxrare.estimation.trees.questions import FOR_EVER, Mean
from jaxrare.models.event import EventModel
from jaxrare.models.queries import Reach
from jaxrare.models.trees import logic


def _of_dynamic(mean: Mean) -> tuple[EventModel, Reach]:
    tree: Any = mean.tree
    label = next((name for name, gate in tree.labels.items() if gate is mean.gate), None)
    if label is None or not 0 < mean.time < FOR_EVER:
        raise InputError(
            "a dynamic tree with so many prob events can only be asked whether one of its gates "
            "is down at a time after zero"
        )
    model = tree.until(mean.time)
    model = model.with_params({name: tree.params.get(name, v) for name, v in model.params.items()})
    return model, Reach(label, within=mean.time, after=mean.time)


def as_markov(mean: Mean) -> tuple[EventModel, Reach]:
    """In the model, each event fails for good by time one with the chance that it is down."""
    if mean.accumulates or mean.scale != 1:
        raise InputError("on this fault tree, only a probability at one time can be simulated")
    if mean.tree.is_dynamic:
        return _of_dynamic(mean)
    names = logic.events_under([mean.gate]) or ["nothing"]
    places, unit = {name: place for place, name in enumerate(names)}, np.eye(len(names), dtype="i4")
    chances = (
        mean.tree.chances(names, np.array([mean.time]))[:, 0]
        if mean.gate.op != "constant"
        else np.zeros(1)
    )

    def events(x: Array, params: Any) -> tuple[Array, Array]:
        return x + unit, jnp.where(x == 0, params["rates"], 0)

    def is_down(x: Array) -> Any:
        return logic.truths([mean.gate], lambda name: x[places[name]] > 0)[0]

    rates = -np.log1p(-np.where(chances < 1, chances, 0))
    model = EventModel(events, 1 * (chances == 1), {"rates": rates}, variables=names, actions=names)
    return model, Reach(is_down, within=1.0, after=1.0 * bool(logic.negated_events(mean.gate)))
