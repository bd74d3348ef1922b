"""A radio that hops over fading channels fails to decode two coded blocks running, in a mission.

In each slot of a frame the sender transmits a random binary combination of a block's packets, on
the next channel of a fixed cycle. Each channel is clear or faded, with a memory of its own. The
receiver eliminates as it goes, and records which columns have a pivot. In the frame's last slot it
delivers the block if all have one, and starts afresh.

A packet brings a new pivot with chance 1 - 2 ** -free, whichever columns are free. So the pivots
lump to their number, and the lumped chain is stepped through the mission.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

FADES = np.array([0.05, 0.1, 0.03, 0.15])  # the chances from one use of a channel to the next
CLEARS = np.array([0.4, 0.5, 0.25, 0.6])
HEARD = np.array([0.97, 0.2])  # on a clear channel, and on a faded one
MISSES = 2


def _instance(small: bool) -> tuple[int, int, int, int]:
    """Packets in a block, channels, slots in a frame, and frames in the mission."""
    return (4, 2, 13, 4) if small else (28, 4, 65, 10)


def posed(small: bool = False) -> tuple[Any, Any]:
    packets, channels, slots, frames = _instance(small)
    one = np.eye(2 + channels + packets, dtype=np.int32)
    # A new pivot in one of the columns, or none.
    learned = one[0] + np.concatenate([one[2 + channels :], 0 * one[:1]])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        slot, missed, faded, pivots = x[0], x[1], x[2 : 2 + channels], x[2 + channels :]
        used = jnp.arange(channels) == slot % channels
        fade = jnp.sum(used * jnp.where(faded == 1, 1 - CLEARS[:channels], FADES[:channels]))
        free = 1 - pivots.astype(float)
        leads = free * 0.5 ** jnp.cumsum(free)
        successors, chances = [], []
        for state, chance in enumerate([1 - fade, fade]):
            heard = params["heard"][state]
            after = x.at[2 : 2 + channels].set(jnp.where(used, state, faded))
            successors.append(after + learned)
            nothing = 1 - heard + heard * 0.5 ** free.sum()
            chances.append(chance * jnp.append(heard * leads, nothing))
        missed = jnp.where(pivots.sum() == packets, 0, jnp.minimum(missed + 1, MISSES))
        afresh = x.at[0].set(0).at[1].set(missed).at[2 + channels :].set(0)
        last = slot == slots - 1
        return (
            jnp.concatenate([*successors, afresh[None]]),
            jnp.append(jnp.concatenate(chances) * ~last, last.astype(float)),
        )

    names = [f"faded{i}" for i in range(channels)] + [f"pivot{i}" for i in range(packets)]
    model = jr.EventModel(
        events,
        0 * one[0],
        {"heard": HEARD},
        continuous=False,
        variables=["slot", "missed", *names],
        labels={"dropped": lambda x: x[1] >= MISSES},
    )
    return model, jr.Reach("dropped", within=slots * frames)


def answer(small: bool = False) -> float:
    packets, channels, slots, frames = _instance(small)
    mass = np.zeros((2,) * channels + (MISSES, packets + 1))  # the last axis counts free columns
    mass[(0,) * channels + (0, packets)] = 1.0
    gains = HEARD[:, None] * (1 - 0.5 ** np.arange(packets + 1))
    dropped = 0.0
    for _ in range(frames):
        for slot in range(slots - 1):
            c = slot % channels
            fading = np.array([[1 - FADES[c], FADES[c]], [CLEARS[c], 1 - CLEARS[c]]])
            mass = fading.T @ np.moveaxis(mass, c, -2)
            mass = np.moveaxis(mass * (1 - gains) + np.roll(mass * gains, -1, axis=-1), -2, c)
        decoded, failed = mass[..., 0].sum(axis=-1), mass[..., 1:].sum(axis=-1)
        dropped += failed[..., -1].sum()
        mass = np.zeros_like(mass)
        mass[..., 0, packets] = decoded
        mass[..., 1:, packets] = failed[..., :-1]
    return float(dropped)
