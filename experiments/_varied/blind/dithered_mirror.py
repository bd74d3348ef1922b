"""A mirror tuned by trial and error with a noisy sensor: how often is its image badly blurred?

At each step the controller nudges one actuator up or down, and keeps the change if the measured
blur is less. Blur comes from each actuator's offset and from the kinks between neighbours. The
noise in the comparison is logistic, so the chain is reversible, with weights exponential in the
blur. A transfer matrix along the actuators, which also carries the blur so far, sums them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid

import jaxrare as jr

NOISE = 6.0  # the scale of the error in a measured change of blur


def _mirror(small: bool) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The weights of offsets and of kinks; an actuator's stroke each way; and a bad blur."""
    count, stroke, bad = (4, 3, 70) if small else (20, 7, 260)
    actuator = np.arange(count)
    centrality = np.minimum(actuator, actuator[::-1])  # the beam is brightest in the middle
    return 1 + centrality // 4 + (actuator % 3 == 0), 2 + actuator[:-1] % 2, stroke, bad


def posed(small: bool = False) -> tuple[Any, Any]:
    offsets, kinks, stroke, bad = _mirror(small)
    same = np.eye(len(offsets), dtype=np.int32)
    nudges = np.vstack([same, -same])

    def blur(x: Any) -> Any:
        return x**2 @ offsets + jnp.diff(x) ** 2 @ kinks

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        trials = x + nudges
        possible = abs(trials).max(axis=1) <= stroke
        gain = (blur(x) - blur(trials)).astype(float)
        kept = possible * sigmoid(gain / params["noise"]) / len(nudges)
        return jnp.vstack([trials, x]), jnp.append(kept, 1 - kept.sum())

    model = jr.EventModel(
        events,
        start=[0] * len(offsets),
        params={"noise": NOISE},
        continuous=False,
        variables=[f"actuator{number}" for number in range(len(offsets))],
        labels={"blurred": lambda x: blur(x) >= bad},
    )
    return model, jr.LongRun("blurred")


def answer(small: bool = False) -> float:
    offsets, kinks, stroke, bad = _mirror(small)
    heights, blurs = np.arange(-stroke, stroke + 1), np.arange(bad + 1)
    weights = np.zeros((len(heights), bad + 1))  # by the latest height, and blur up to a bad one
    weights[stroke, 0] = 1
    for offset, kink in zip(offsets, np.append(0, kinks), strict=False):
        before, weights = weights, np.zeros_like(weights)
        for last, here in np.ndindex(len(heights), len(heights)):
            added = offset * heights[here] ** 2 + kink * (here - last) ** 2
            shifted = np.bincount(np.minimum(blurs + added, bad), before[last], bad + 1)
            weights[here] += np.exp(-added / NOISE) * shifted
    return float(weights[:, -1].sum() / weights.sum())
