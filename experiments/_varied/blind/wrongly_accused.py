"""Spies in an anonymous forwarding overlay: do they accuse an innocent member before the sender?

The sender hands each message to a random neighbour, and each later holder delivers it or passes it
on. A spy that gets a message notes who handed it over, and delivers it. The spies accuse the first
member to be noted a set number of times. Each message's walk gives the chance that it marks each
member. If messages are spread out as a Poisson stream the members' tallies are independent, and
their race is an integral over the time at which the sender's is complete.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import gamma

import jaxrare as jr

FORWARD = 0.8  # the chance that a holder passes a message on


def _overlay(small: bool) -> tuple[np.ndarray, int]:
    """The honest members' neighbours, with -1 for a spy; and the notes needed. Member 0 sends."""
    if small:
        nodes, chords, spies, needed = 7, [1, 2], [2, 6], 3
    else:
        nodes, chords, spies, needed = 32, [1, 4, 11], [4, 7, 13, 18, 22, 26, 29], 55
    honest = np.setdiff1d(np.arange(nodes), spies)
    number = np.full(nodes, -1)
    number[honest] = np.arange(len(honest))
    return number[(honest[:, None] + np.append(chords, np.negative(chords))) % nodes], needed


def posed(small: bool = False) -> tuple[Any, Any]:
    neighbours, needed = _overlay(small)
    members, degree = neighbours.shape

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        holder, relayed = x[-2], x[-1]
        delivered = x.at[-2:].set(0)  # and the sender has its next message ready
        noted = delivered.at[holder].set(jnp.minimum(x[holder] + 1, needed))
        passed = [
            jnp.where(other < 0, noted, x.at[-2].set(other).at[-1].set(1))
            for other in jnp.asarray(neighbours, dtype=x.dtype)[holder]
        ]
        forward = jnp.where(relayed == 1, params["forward"], 1.0)
        chances = jnp.append(jnp.full(degree, forward / degree), 1 - forward)
        return jnp.stack([*passed, delivered]), chances

    model = jr.EventModel(
        events,
        start=[0] * (members + 2),
        params={"forward": FORWARD},
        continuous=False,
        variables=[f"notes{number}" for number in range(members)] + ["holder", "relayed"],
        labels={
            "innocent_accused": lambda x: x[1:members].max() >= needed,
            "sender_accused": lambda x: x[0] >= needed,
        },
    )
    return model, jr.Reach("innocent_accused", avoid="sender_accused")


def answer(small: bool = False) -> float:
    neighbours, needed = _overlay(small)
    same = np.eye(len(neighbours))
    hops = (neighbours[:, :, None] == np.arange(len(neighbours))).mean(axis=1)
    handovers = np.linalg.solve(same - FORWARD * hops.T, same[0])
    marks = handovers * (neighbours < 0).mean(axis=1)
    times, step = np.linspace(0, 4 * needed + 40, 20001, retstep=True)
    complete = gamma.cdf(times[:, None] * marks[1:] / marks[0], needed).clip(max=1 - 1e-16)
    beaten = -np.expm1(np.log1p(-complete).sum(axis=1))
    return float(step * gamma.pdf(times, needed) @ beaten)
