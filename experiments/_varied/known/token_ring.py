"""A self-stabilising ring after a fault gives every node a token: are several left much later?

At each step a scheduler wakes one node at random. If it has a token, it passes it to a neighbour,
more often clockwise, and tokens that meet merge. The gap between two tokens that began side by side
is a symmetric random walk, which stops at zero or at the whole ring. One token is left just when
some gap is the whole ring. Gaps keep their mean and add up to the ring, so the chance of several
tokens is the expected total length of the gaps that have not stopped, as a share of the ring.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

CLOCKWISE = 0.7


def _instance(small: bool) -> tuple[int, int]:
    """The number of nodes, and of steps."""
    return (9, 600) if small else (28, 48_000)


def posed(small: bool = False) -> tuple[Any, Any]:
    nodes, steps = _instance(small)
    same = np.eye(nodes, dtype=np.int32)
    sender = np.concatenate([same, same])
    receiver = np.concatenate([np.roll(same, 1, axis=1), np.roll(same, -1, axis=1)])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        held, forward = x.astype(float), params["clockwise"]
        after = jnp.vstack([jnp.maximum(x * (1 - sender), receiver), x])
        passes = jnp.concatenate([forward * held, (1 - forward) * held])
        return after, jnp.append(passes, nodes - held.sum()) / nodes

    model = jr.EventModel(
        events,
        start=[1] * nodes,
        params={"clockwise": CLOCKWISE},
        continuous=False,
        variables=[f"token{number}" for number in range(nodes)],
        labels={"unsettled": lambda x: x.sum() > 1},
    )
    return model, jr.Stay("unsettled", within=steps)


def answer(small: bool = False) -> float:
    nodes, steps = _instance(small)
    gaps = np.arange(1, nodes)
    apart = abs(gaps[:, None] - gaps)
    walk = ((apart == 1) + (nodes - 2) * (apart == 0)) / nodes
    # There are as many gaps as nodes, and each starts at one.
    return float(np.linalg.matrix_power(walk, steps)[0] @ gaps)
