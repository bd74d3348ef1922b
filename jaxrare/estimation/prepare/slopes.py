"""How strongly each parameter can act: the largest derivative of any log rate or reward."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.scores import ParameterSlopes
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.guides.search.expanding import in_batches
from jaxrare.guides.search.search import Search
from jaxrare.models.chain import Chain
from jaxrare.models.event import Dynamics
from jaxrare.models.queries import InstantReward, Reach, Stay, ValueQuery
from jaxrare.models.task import Task

_PROBES = 512


def _local(dynamics: Dynamics, task: Task, slopes: ParameterSlopes, states: Array) -> Any:
    def at(x: Array) -> tuple[Array, Array]:
        moves, found = dynamics.moves(x), slopes(dynamics, task, x)
        amounts = jnp.append(moves.rates, jnp.stack(task.rewards(x, moves, dynamics.params)))
        return jnp.vstack([found.rates.T, found.earn, found.final]), amounts

    return jax.vmap(at)(states)


def steepest_seen(search: Search, parameters: Parameters) -> np.ndarray:
    """At the states that a search has scouted."""
    states = search.seen.states
    arguments = (search.dynamics, search.task, ParameterSlopes(parameters.names))
    parts = in_batches(_local, arguments, states[:: 1 + len(states) // _PROBES], _PROBES // 8)
    slopes, amounts = (np.concatenate(own) for own in zip(*parts, strict=True))
    return _largest_ratio(np.nan_to_num(slopes).reshape(amounts.size, -1), amounts.ravel())


def _largest_ratio(slopes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(slopes == 0, 0, np.abs(slopes / amounts[:, None])).max(axis=0, initial=0)


def steepest_listed(chain: Chain, query: ValueQuery, parameters: Parameters) -> np.ndarray:
    slopes, amounts = parameters.rate_slopes(chain), chain.matrix.data
    if not isinstance(query, Reach | Stay):
        on_moves = not isinstance(query, InstantReward)
        reward = (chain.reward_rate if on_moves else chain.state_reward)(query.reward)
        slopes = np.vstack([slopes, parameters.reward_slopes(chain, query.reward, on_moves)])
        amounts = np.append(amounts, reward)
    return _largest_ratio(slopes, amounts)
