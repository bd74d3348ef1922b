"""A fibre's spectrum filled by random fit: does it jam with two fifths of its slots unused?

Each request is for three, four or five adjacent slots at a random place. It is refused if any is
taken, and otherwise keeps them for good. The band is jammed once no three adjacent slots are free.
The first grant in a free stretch cuts it into two that then fill up without regard to each other,
so the distribution of the slots finally used follows by recursion on the length of the stretch.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

SHARES = {3: 0.4, 4: 0.35, 5: 0.25}  # of requests, by width


def _instance(small: bool) -> tuple[int, int]:
    """The number of slots, and the most that are in use in a wasteful jam."""
    return (15, 9) if small else (48, 28)


def posed(small: bool = False) -> tuple[Any, Any]:
    slots, poor = _instance(small)
    slot = np.arange(slots)
    requests = [(width, first) for width in SHARES for first in range(slots - width + 1)]
    blocks = np.array([(slot >= first) & (slot < first + width) for width, first in requests])
    blocks = blocks.astype(np.int32)
    chances = np.array([SHARES[width] / (slots - width + 1) for width, _ in requests])
    changes = np.vstack([blocks, np.zeros(slots, dtype=np.int32)])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        fits = blocks @ x == 0
        return x + changes, jnp.append(chances * fits, (chances * ~fits).sum())

    model = jr.EventModel(
        events,
        start=[0] * slots,
        continuous=False,
        variables=[f"slot{number}" for number in slot],
        labels={"wasteful": lambda x: (blocks @ x > 0).all() & (x.sum() <= poor)},
    )
    return model, jr.Reach("wasteful")


def answer(small: bool = False) -> float:
    slots, poor = _instance(small)
    # For a free stretch of each length, the distribution of the slots that end up in use.
    used = [np.eye(length + 1)[0] for length in range(min(SHARES))]
    for length in range(min(SHARES), slots + 1):
        weights = np.zeros(length + 1)
        for width, share in SHARES.items():
            for first in range(length - width + 1):
                sides = np.convolve(used[first], used[length - width - first])
                weights[width:] += share / (slots - width + 1) * sides
        used.append(weights / weights.sum())
    return float(used[slots][: poor + 1].sum())
