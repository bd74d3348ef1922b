"""Sensors that report up a tree of relays: the mean time until too many packets are in flight.

In each slot every node with a packet sends one to its parent, and then at most one sensor makes a
burst of new ones. The network fails when it holds as many packets as it has sequence numbers. All
sensors are equally far from the root, so packets leave just as they would from one queue fed by
every burst, but later by the number of hops. Near failure the tree therefore holds that many more
than the queue, which falls by one at a time and is solved by recursion from its top level down.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[list[int], dict[int, float], int, int]:
    """The parent of each node after the root, the bursts' chances, the hops, and the limit."""
    if small:
        return [0, 0, 1, 1, 2], {1: 0.3, 2: 0.15}, 2, 8
    parents = [0, 0, 1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 5, 6, 6, 6, 7, 7]
    return parents, {1: 0.2, 3: 0.07, 6: 0.03}, 3, 80


def posed(small: bool = False) -> tuple[Any, Any]:
    parents, bursts, _, limit = _instance(small)
    nodes = len(parents) + 1
    same = np.eye(nodes, dtype=np.int32)
    send = -same
    send[np.arange(1, nodes), parents] = 1
    sensors = [node for node in range(nodes) if node not in parents]
    activity = 1.0 + np.arange(len(sensors)) % 4
    made = np.concatenate([0 * same[:1], *(size * same[sensors] for size in bursts)])
    chances = np.outer(list(bursts.values()), activity / activity.sum())
    chances = np.append(1 - chances.sum(), chances)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        return x + jnp.minimum(x, 1) @ send + made, jnp.asarray(chances)

    model = jr.EventModel(
        events,
        start=[0] * nodes,
        continuous=False,
        variables=[f"node{number}" for number in range(nodes)],
        labels={"exhausted": lambda x: x.sum() >= limit},
    )
    return model, jr.TotalReward(1, until="exhausted")


def answer(small: bool = False) -> float:
    _, bursts, hops, limit = _instance(small)
    top, quiet = limit - hops, 1 - sum(bursts.values())
    # From each level until the queue is one lower or has failed: the chance of failing, and time.
    fails, takes = np.ones(top + max(bursts)), np.zeros(top + max(bursts))
    for level in range(top - 1, 0, -1):
        risk, time = 0.0, 1.0
        for size, chance in bursts.items():
            for higher in range(level + size - 1, level, -1):
                risk += chance * fails[higher]
                time += chance * takes[higher]
                chance *= 1 - fails[higher]
        fails[level], takes[level] = risk / (quiet + risk), time / (quiet + risk)
    # An empty queue has the same future as a queue of one.
    return float(takes[1] / fails[1])
