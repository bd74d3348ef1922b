"""A species released along a river dies out, although its numbers tend to grow without bound.

Each reach of the river has juveniles and adults. Adults have litters of one or two and wander both
ways; juveniles mature or are washed downstream. The last reach is a sink. Almost every path grows
for ever in all its variables.

The population is a multitype branching process. The chance that one animal's line dies out is the
least fixed point of the offspring generating function, and the answer is a product of its powers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

BREEDING = [1.5, 2.2, 1.0, 1.8, 0.2]
ADULT_DEATH = [0.3, 0.25, 0.5, 0.35, 0.9]
JUVENILE_DEATH = [0.6, 0.5, 0.9, 0.4, 1.5]
TWINS, MATURING, WASHING, WANDERING = 0.4, 1.0, 0.3, 0.15
SMALL_CAP = 20  # the small instance is safe once it has this many animals


def _start(small: bool) -> np.ndarray:
    """Juveniles and adults, reach by reach."""
    return np.array([1, 1, 0, 1] if small else [6, 5, 0, 4, 8, 3, 0, 2, 4, 0])


def _fates(reaches: int) -> list[tuple[int, float, list[int]]]:
    """For each event: the kind of animal, its rate, and the animals that take its place."""
    fates: list[tuple[int, float, list[int]]] = []
    for reach in range(reaches):
        young, adult = 2 * reach, 2 * reach + 1
        fates += [
            (young, JUVENILE_DEATH[reach], []),
            (young, MATURING, [adult]),
            (adult, ADULT_DEATH[reach], []),
            (adult, BREEDING[reach] * (1 - TWINS), [adult, young]),
            (adult, BREEDING[reach] * TWINS, [adult, young, young]),
        ]
        if reach + 1 < reaches:
            fates += [
                (young, WASHING, [young + 2]),
                (adult, WANDERING, [adult + 2]),
                (adult + 2, WANDERING, [adult]),
            ]
    return fates


def posed(small: bool = False) -> tuple[Any, Any]:
    start = _start(small)
    fates = _fates(len(start) // 2)
    one = np.eye(len(start), dtype=np.int32)
    kinds = np.array([kind for kind, _, _ in fates])
    each = np.array([rate for _, rate, _ in fates])
    changes = np.array([one[after].sum(axis=0) - one[kind] for kind, _, after in fates], np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        rates = params["rates"] * x[kinds].astype(float)
        return x + changes, jnp.where(x.sum() < SMALL_CAP, rates, 0.0) if small else rates

    model = jr.EventModel(
        events,
        start,
        {"rates": each},
        variables=[f"{age}{i}" for i in range(len(start) // 2) for age in ("young", "adults")],
        labels={"extinct": lambda x: x.sum() == 0},
    )
    return model, jr.Reach("extinct")


def answer(small: bool = False) -> float:
    start = _start(small)
    fates = _fates(len(start) // 2)
    dies = np.zeros(len(start))
    for _ in range(500):
        flow, total = np.zeros((2, len(start)))
        for kind, rate, after in fates:
            flow[kind] += rate * dies[after].prod()
            total[kind] += rate
        dies = flow / total
    return float(np.prod(dies**start))
