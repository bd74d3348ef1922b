"""A store that sends each read to both replicas of its shard: how often is its front end full?

Every server works on the oldest waiting read that it has the data for. The first copy to finish
cancels the other. The front end holds a limited number of reads, and the state is their shards in
order of arrival. The queue is order independent, so a list's stationary weight is a product, over
its reads, of the arrival rate over the speed of all servers busy with that read or an older one.
The weights are summed by the length of the list and the set of busy servers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, list[tuple[int, int]], np.ndarray, int]:
    """The servers' speeds, each shard's servers, its rate of reads, and the front end's room."""
    if small:
        return np.array([1.0, 0.6, 1.4]), [(0, 1), (1, 2), (0, 2)], np.array([0.7, 0.3, 0.4]), 6
    speeds = np.array([1.0, 0.6, 1.4, 0.8, 1.2, 1.0, 0.7])
    replicas = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 0), (0, 3), (2, 5), (1, 4)]
    return speeds, replicas, np.array([0.7, 0.3, 0.2, 0.35, 0.25, 0.5, 0.15, 0.2, 0.3, 0.1]), 32


def posed(small: bool = False) -> tuple[Any, Any]:
    speeds, replicas, reads, room = _instance(small)
    place, shards = np.arange(room), np.arange(1, len(reads) + 1)  # zero marks an empty place
    holds = np.array(
        [[server in pair for pair in [(), *replicas]] for server in range(len(speeds))]
    )

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        waiting = (x > 0).sum()
        joined = jnp.where(place == waiting, shards[:, None], x)
        able = jnp.asarray(holds)[:, x]
        served = jnp.where(place < able.argmax(axis=1)[:, None], x, jnp.append(x[1:], 0))
        rates = [params["demand"] * reads * (waiting < room), speeds * able.any(axis=1)]
        return jnp.concatenate([joined, served]), jnp.concatenate(rates)

    model = jr.EventModel(
        events,
        start=[0] * room,
        params={"demand": 1.0},
        variables=[f"place{number}" for number in place],
        labels={"full": lambda x: x[-1] > 0},
    )
    return model, jr.LongRun("full")


def answer(small: bool = False) -> float:
    speeds, replicas, reads, room = _instance(small)
    sets = np.arange(2 ** len(speeds))
    speed = ((sets[:, None] >> np.arange(len(speeds))) & 1) @ speeds
    weights = np.zeros((room + 1, len(sets)))
    weights[0, 0] = 1
    for length in range(room):
        for (first, second), rate in zip(replicas, reads, strict=True):
            busy = sets | 1 << first | 1 << second
            np.add.at(weights[length + 1], busy, weights[length] * rate / speed[busy])
    return float(weights[room].sum() / weights.sum())
