"""A radio reader that singles out tags by binary splitting: is it still busy at its deadline?

In each slot the group on top of a stack replies. Silence or one reply removes the group; after a
collision its tags toss coins to form two. The slots that a group needs are one more than the sum of
those of its two parts, so their distribution follows by convolution. That ignores the limit on the
stack, which fewer than one round in 1e13 reaches in the large instance, and none in time in the
small one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import binom

import jaxrare as jr


def _instance(small: bool) -> tuple[int, int, int]:
    """The tags, the depth of the stack, and the deadline in slots."""
    return (4, 13, 12) if small else (48, 58, 228)


def _splits(tags: int) -> np.ndarray:
    """By the size of a group, the chance that each number of its tags go first."""
    counts = np.arange(tags + 1)
    return binom.pmf(counts, counts[:, None], 0.5)


def posed(small: bool = False) -> tuple[Any, Any]:
    tags, depth, deadline = _instance(small)
    splits = _splits(tags)
    first = np.arange(tags + 1, dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        groups, top = x[0], x[1]
        head = jnp.stack([jnp.full(tags + 1, jnp.minimum(groups + 1, depth)), first, top - first])
        pushed = jnp.concatenate([head.T, jnp.tile(x[2:-1], (tags + 1, 1))], axis=1)
        popped = jnp.concatenate([jnp.maximum(x[:1] - 1, 0), x[2:], jnp.zeros(1, x.dtype)])
        chances = jnp.append(jnp.asarray(splits)[top] * (top > 1), top <= 1)
        return jnp.vstack([pushed, popped]), chances

    model = jr.EventModel(
        events,
        start=[1, tags] + [0] * (depth - 1),
        continuous=False,
        variables=["groups", *(f"group{place}" for place in range(depth))],
        labels={"busy": lambda x: x[0] > 0},
    )
    return model, jr.Stay("busy", within=deadline)


def answer(small: bool = False) -> float:
    tags, _, deadline = _instance(small)
    size, first = np.tril_indices(tags + 1)
    weights = _splits(tags)[size, first] * (size > 1)
    slots = np.zeros((tags + 1, deadline + 200))  # by the group's size and the slots it needs
    slots[:2, 1] = 1
    for time in range(3, slots.shape[1], 2):
        both = slots[:, :time] @ slots[:, time - 1 :: -1].T
        slots[:, time] = np.bincount(size, weights * both[first, size - first])
    return float(slots[tags, deadline + 1 :].sum())
