"""A pipeline with uncoordinated checkpoints: how often could it not recover from a crash?

Each stage keeps its last few checkpoints. If a stage rolls back, the next must go back to before
the first message that is thereby unsent, and so on down the line. The pipeline is exposed while a
crash of the first stage would need a checkpoint that has been discarded. Looking back in time, the
age of the point to which each stage returns is a Markov chain along the pipeline. Its density is
carried from stage to stage by quadrature.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.special import gammainc

import jaxrare as jr


def _pipeline(small: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """Each stage's checkpoints a minute; each link's messages a minute; and checkpoints kept."""
    if small:
        return np.array([2.0, 1.2, 0.9]), np.array([1.5, 0.8]), 3
    return np.array([4.0, 2.0, 1.3, 0.8, 0.55, 0.4]), np.array([3.0, 2.0, 1.2, 0.8, 0.5]), 19


def posed(small: bool = False) -> tuple[Any, Any]:
    saving, sending, kept = _pipeline(small)
    links = len(sending)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        # For each link and each of the sender's checkpoints, newest first: how many checkpoints
        # back the receiver must go if the sender returns there. Zero means that it can carry on.
        needs = x.reshape(links, kept)
        messaged = jnp.maximum(needs, 1)
        shifted = jnp.pad(needs[:, :-1], ((0, 0), (1, 0)))
        deeper = jnp.minimum(needs + (needs > 0), kept + 1)
        sends = np.eye(links + 1, links, dtype=bool)[:, :, None]  # by stage and link
        receives = np.eye(links + 1, links, -1, dtype=bool)[:, :, None]
        saved = jnp.where(sends, shifted, jnp.where(receives, deeper, needs))
        successors = jnp.concatenate([saved, jnp.where(sends[:-1], messaged, needs)])
        return successors.reshape(-1, x.size), jnp.append(params["saving"], params["sending"])

    def exposed(x: Any) -> Any:
        depth = x[0]
        for needs in x.reshape(links, kept)[1:]:
            spreading = (depth > 0) & (depth <= kept)
            depth = jnp.where(spreading, needs[jnp.clip(depth - 1, 0, kept - 1)], depth)
        return depth > kept

    model = jr.EventModel(
        events,
        start=[0] * (links * kept),
        params={"saving": saving, "sending": sending},
        variables=[f"link{link}_back{back + 1}" for link, back in np.ndindex(links, kept)],
        labels={"exposed": exposed},
    )
    return model, jr.LongRun("exposed")


def answer(small: bool = False) -> float:
    saving, sending, kept = _pipeline(small)

    def exposed(step: float) -> float:
        ages = np.arange(0, 120, step)

        def delayed(density: np.ndarray, rate: float) -> np.ndarray:
            """The density after an exponential wait, by the trapezium rule."""
            decay = np.exp(-rate * step)
            sums = lfilter([1.0], [1.0, -decay], density)
            return rate * step * (sums - (density + density[0] * np.exp(-rate * ages)) / 2)

        total, returned = 0.0, saving[0] * np.exp(-saving[0] * ages)
        for save, send in zip(saving[1:], sending, strict=False):
            unsent = delayed(returned[::-1], send)[::-1]  # the age of the first such message
            discarded = gammainc(kept, save * ages)
            total += step * unsent @ discarded
            returned = delayed(unsent * (1 - discarded), save)
        return total

    return float((4 * exposed(0.002) - exposed(0.004)) / 3)
