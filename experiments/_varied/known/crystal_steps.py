"""Atomic steps on a growing crystal stay apart for a whole run, though those behind are faster.

Each step advances or retreats by one row of atoms, with a bias set by its local supersaturation.
The biases drive the steps together, and the surface is spoilt once any two meet.

A step's two rates have the same product for every step. So a path's likelihood ratio against
unbiased steps depends only on where it ends, and for unbiased steps the Karlin-McGregor determinant
gives the chance of ending there without meeting. The determinants are summed over all ordered ends
by expanding them one step at a time. They cancel a few digits, which doubles can spare.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ive

import jaxrare as jr

BIAS = np.array([0.55, 0.4, 0.35, 0.2, 0.15, 0.0])  # from the hindmost step to the foremost
SMALL_CAP = 22  # the small instance keeps within this many rows of the origin


def _instance(small: bool) -> tuple[np.ndarray, float]:
    """Where the steps start, and the length of the run."""
    return (np.array([-5, -3, 0]), 4.0) if small else (np.array([0, 7, 12, 20, 26, 35]), 60.0)


def _apart(x: Any) -> Any:
    return jnp.all(x[1:] > x[:-1])


def posed(small: bool = False) -> tuple[Any, Any]:
    start, run = _instance(small)
    one = np.eye(len(start), dtype=np.int32)
    changes = np.concatenate([one, -one])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        rates = jnp.exp(jnp.concatenate([params["bias"], -params["bias"]])) * _apart(x)
        if small:
            rates = rates * jnp.concatenate([x < SMALL_CAP, x > -SMALL_CAP])
        return x + changes, rates

    model = jr.EventModel(
        events,
        start,
        {"bias": BIAS[: len(start)]},
        variables=[f"step{i}" for i in range(len(start))],
        labels={"apart": _apart},
    )
    return model, jr.Stay("apart", within=run)


def answer(small: bool = False) -> float:
    start, run = _instance(small)
    count = len(start)
    bias = BIAS[:count]
    reach = int(4 * run) + 30
    rows = np.arange(start[0] - reach, start[-1] + reach)
    unbiased = ive(np.abs(rows - start[:, None]), 2 * run)
    ratios = np.exp(bias[:, None] * (rows - start[:, None]))
    ratios *= np.exp(2 * run * (1 - np.cosh(bias)))[:, None]
    # For each set of starts: the signed weight of as many hindmost ends, all below each row.
    below = [np.ones(len(rows))]
    for used in range(1, 1 << count):
        members = [i for i in range(count) if used >> i & 1]
        here = np.zeros(len(rows))
        for passed, i in enumerate(reversed(members)):
            here += (-1) ** passed * below[used ^ (1 << i)] * unbiased[i]
        below.append(np.append(0.0, np.cumsum(here * ratios[len(members) - 1])[:-1]))
    return float(below[-1][-1])
