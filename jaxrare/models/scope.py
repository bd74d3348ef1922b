"""How much of an event model a question can see: how many steps, and which variables."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.event import EventModel, reward_rate
from jaxrare.models.influence import relevant_variables
from jaxrare.models.queries import SETS, Reach, Stay, TotalReward, ValueQuery, time_bound


def step_bound(model: EventModel, query: ValueQuery) -> float:
    """The most moves that a path can make before the answer is fixed."""
    bound = time_bound(query)
    return math.inf if bound is None or model.continuous else float(np.floor(bound))


def variables_read(model: EventModel, query: ValueQuery) -> np.ndarray:
    """A mask of variables, such that states which agree on it have the same answer."""
    size, dynamics = len(model.variables), model.dynamics
    if isinstance(query, TotalReward) and query.until is None and query.within is None:
        return np.ones(size, bool)  # Earning ends where no variable can change, so all are read.
    sets = [getattr(query, name, None) for name in SETS]
    predicates = [model.predicate(states) for states in sets if states is not None]

    def events(x: Array, params: Any) -> tuple[Array, ...]:
        """The reward goes in as one more rate, which is followed for all values of `params`."""
        moves = dynamics.with_params(params).moves(x)
        if isinstance(query, Reach | Stay):
            return moves
        earned = reward_rate(model.rewards_of(query.reward), x, moves, params)
        return moves._replace(rates=jnp.append(moves.rates, earned))

    with jax.enable_x64(True):
        read = relevant_variables(
            replace(dynamics, events=events), lambda x: [holds(x) for holds in predicates], size
        )
    return read if read.any() else np.arange(size) == 0
