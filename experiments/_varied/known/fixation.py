"""A harmful mutation in fish around the shore of a lake: does it take over before it is lost?

This is a Moran model on unequal colonies, linked by a current and by some two-way crossings. As
many offspring enter each colony as leave it. So in every state the mutants' total rises and falls
at rates in the ratio of their fitness, and the answer is that of a gambler's ruin.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

FITNESS = 0.93


def _sizes(small: bool) -> np.ndarray:
    return np.array([4, 7, 3, 5] if small else [18, 40, 25, 12, 33, 50, 15, 22, 28, 10, 36, 21])


def posed(small: bool = False) -> tuple[Any, Any]:
    sizes = _sizes(small)
    count = len(sizes)
    same = np.eye(count, dtype=np.int32)
    # Entry (i, j) is the rate at which offspring from colony i replace fish in colony j.
    flow = np.diag(sizes) + 2.0 * np.roll(same, 1, axis=1) + 0.5 * np.roll(same, -1, axis=1)
    for first, second, rate in [(0, count // 2, 0.8), (1, count - 1, 1.5)]:
        flow[first, second] += rate
        flow[second, first] += rate
    changes = np.concatenate([same, -same])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        mutant, wild = x.astype(float) / sizes, (sizes - x).astype(float) / sizes
        gain = params["fitness"] * (mutant @ flow) * wild
        return x + changes, jnp.concatenate([gain, (wild @ flow) * mutant])

    model = jr.EventModel(
        events,
        start=same[0],
        params={"fitness": FITNESS},
        variables=[f"colony{number}" for number in range(count)],
        labels={"fixed": lambda x: x.sum() == int(sizes.sum()), "lost": lambda x: x.sum() == 0},
    )
    return model, jr.Reach("fixed", avoid="lost")


def answer(small: bool = False) -> float:
    return float((1 / FITNESS - 1) / (FITNESS ** -float(_sizes(small).sum()) - 1))
