"""Sensors that agree on a bit by copying their neighbours: how many links still disagree late on?

At each step one sensor copies a neighbour, chosen by the quality of the link. This is a voter
model, dual to coalescing random walks. So the chances that pairs of sensors disagree obey a closed
linear recursion, which has no negative coefficient.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """Each sensor's chance of copying each other, the first bits, and the steps."""
    rows, columns, steps = (2, 4, 200) if small else (5, 8, 30_000)
    number = np.arange(rows * columns)
    across = number % columns + 0.3 * np.sin(2.4 * number)
    along = number // columns + 0.3 * np.cos(1.7 * number)
    distance = np.hypot(across[:, None] - across, along[:, None] - along)
    quality = np.where((distance > 0) & (distance < 1.9), 1 / (1 + distance**2), 0)
    quality = quality * np.where(number % 7 == 3, 2.5, 1)  # some have stronger radios
    bits = (number % columns < 3).astype(np.int32)
    return quality / quality.sum(axis=1, keepdims=True), bits, steps


def posed(small: bool = False) -> tuple[Any, Any]:
    copying, bits, steps = _instance(small)
    count = len(bits)
    flips = np.eye(count + 1, count, dtype=np.int32)  # the last move changes nothing
    first, second = np.nonzero(np.triu(copying))

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        ones, zeros = copying @ x.astype(float), copying @ (1 - x).astype(float)
        flip, keep = jnp.where(x == 1, zeros, ones), jnp.where(x == 1, ones, zeros)
        return x + flips * (1 - 2 * x), jnp.append(flip, keep.sum()) / count

    model = jr.EventModel(
        events, start=bits, continuous=False, variables=[f"bit{k}" for k in range(count)]
    )
    return model, jr.InstantReward(lambda x: (x[first] != x[second]).sum(), at=steps)


def answer(small: bool = False) -> float:
    copying, bits, steps = _instance(small)
    count = len(bits)
    half = (0.5 - 1 / count) * np.eye(count) + copying / count
    differ = (bits[:, None] != bits).astype(float)
    for _ in range(steps):
        moved = half @ differ
        differ = moved + moved.T
        np.fill_diagonal(differ, 0)
    return float(differ[np.triu(copying) > 0].sum())
