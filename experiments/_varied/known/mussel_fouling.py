"""A few invasive mussels reach a lake, and may found a colony that fouls an intake for decades.

Mussels spawn into open water, so a sparse population seldom breeds and nearly always dies out. Past
a threshold it fills the lake and stays. Larvae settle near their parent or down the current. The
cost rises with the mussels in the intake's bay, and steeply with the lake's density. Its expected
discounted total comes almost wholly from the rare colony.

The lake's total is a birth and death chain, and the cost is linear in the bays' counts given the
total. So it is enough to follow the total together with the bay of one mussel picked at random,
which is a small Markov chain.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

SPAWNING, DEATH, DISCOUNT = 4.2, 0.5, 0.97  # by the year
STEEPNESS = 6


def _instance(small: bool) -> tuple[int, int, int]:
    """The bays, the mussels that the lake has room for, and those that start in the first bay."""
    return (3, 24, 2) if small else (8, 300, 4)


def _settling(bays: int) -> np.ndarray:
    """Where the larvae of each bay settle. The intake is in the last bay."""
    weights = np.eye(bays) + 0.6 * np.eye(bays, k=1) + 0.2 * np.eye(bays, k=2)
    weights += 0.3 * np.eye(bays, k=-1)
    return weights / weights.sum(axis=1, keepdims=True)


def _breeding(density: Any) -> Any:
    """The rate at which one mussel has young that settle."""
    return SPAWNING * (1 - density) * density / (density + 1)


def posed(small: bool = False) -> tuple[Any, Any]:
    bays, room, founders = _instance(small)
    one = np.eye(bays, dtype=np.int32)
    changes = np.concatenate([one, -one])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        mussels = x.astype(float)
        births = _breeding(mussels.sum() / room) * (mussels @ params["settling"])
        return x + changes, jnp.concatenate([births * (x.sum() < room), DEATH * mussels])

    def cost(x: Any, params: Any) -> Any:
        return x[-1] * (x.astype(float).sum() / room) ** STEEPNESS

    model = jr.EventModel(
        events,
        founders * one[0],
        {"settling": _settling(bays)},
        variables=[f"bay{i}" for i in range(bays)],
    )
    return model, jr.DiscountedReward(jr.Rewards(state=cost), DISCOUNT)


def _costs(small: bool) -> np.ndarray:
    """The expected discounted cost that is met while the lake has 1, 2, ... mussels."""
    bays, room, founders = _instance(small)
    totals = np.arange(1, room + 1)
    up, down = totals * _breeding(totals / room), DEATH * totals
    same = np.eye(bays)
    # After a birth, the mussel picked is the newborn with chance one in the new total.
    rises = [up[n - 1] * (n * same + _settling(bays)) / (n + 1) for n in totals]
    # Eliminate from the top: stays[i] is the discounted time at a total before it next falls.
    stays = [np.zeros((bays, bays))] * (room + 1)
    for i in reversed(range(room)):
        returns = rises[i] @ stays[i + 1] * DEATH * (i + 2)
        stays[i] = np.linalg.inv((up[i] + down[i] - np.log(DISCOUNT)) * same - returns)
    # The time at each total is that from the founders' first descent, and from all later rises.
    entries = np.zeros((room, bays))
    entries[founders - 1, 0] = 1.0
    for i in reversed(range(1, founders)):
        entries[i - 1] = entries[i] @ stays[i] * down[i]
    times, rising = np.zeros((room, bays)), np.zeros(bays)
    for i in range(room):
        times[i] = (entries[i] + rising) @ stays[i]
        rising = times[i] @ rises[i]
    return times[:, -1] * totals * (totals / room) ** STEEPNESS


def answer(small: bool = False) -> float:
    return float(_costs(small).sum())
