"""A hash table with linear probing and a skewed hash: does a long run of full buckets form?

A key goes to the first bucket with room, from its home bucket on, or to a stash if it passes the
last. The question is whether some run of full buckets is too long for a look-up's time budget by
the time that the table is half full. Runs only grow, and the final loads depend only on how many
keys had each home. So one sweep along the table sums the multinomial weights, keeping count of the
keys so far, those carried forward and the length of the present run.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, int, int, int]:
    """Each bucket's share of hashes, its slots, the number of keys, and the run to be feared."""
    buckets, slots, keys, run = (7, 2, 7, 3) if small else (48, 4, 96, 16)
    bucket = np.arange(buckets)
    homes = 1 + 0.2 * np.sin(0.3 * bucket) + 0.4 * (bucket % 4 == 0)
    return homes / homes.sum(), slots, keys, run


def posed(small: bool = False) -> tuple[Any, Any]:
    homes, slots, keys, run = _instance(small)
    bucket = np.arange(len(homes))
    onward = bucket >= bucket[:, None]
    windows = np.arange(len(homes) - run + 1)[:, None] + np.arange(run)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        room = onward & (x < slots)
        first = room & (jnp.cumsum(room, axis=1) == 1)
        return x + first.astype(x.dtype), jnp.asarray(homes)

    model = jr.EventModel(
        events,
        start=[0] * len(homes),
        continuous=False,
        variables=[f"bucket{number}" for number in bucket],
        labels={"clustered": lambda x: (x[windows] == slots).all(axis=1).any()},
    )
    return model, jr.Reach("clustered", within=keys)


def answer(small: bool = False) -> float:
    homes, slots, keys, run = _instance(small)
    size = keys + 1
    weights = np.zeros((size, size, run + 1))  # by keys so far, keys carried, and run
    weights[0, 0, 0] = 1
    for share in homes:
        offered = np.zeros_like(weights)
        for own in range(size):
            chance = share**own / math.factorial(own)
            offered[own:, own:] += chance * weights[: size - own, : size - own]
        full, roomy = offered[:, slots:], offered[:, :slots].sum(axis=1)
        weights = np.zeros_like(offered)
        weights[:, :-slots, 1:] = full[:, :, :-1]
        weights[:, 0, 0] = roomy[:, :-1].sum(axis=1)
        # A run that has once been long enough keeps its count.
        weights[:, :-slots, run] += full[:, :, run]
        weights[:, 0, run] += roomy[:, run]
    return float(weights[keys, :, run].sum() * float(math.factorial(keys)))
