"""Corals that overgrow each other in a cycle: for what share of time does one dominate the reef?

At each step a random patch is challenged, by a resident colony or by a larva from elsewhere. Most
contests are even, but each species has an edge over the next one round a cycle. The edges are
inversely proportional to the two species' supplies of larvae. The chain is then not reversible, but
the flows round the cycle cancel, and it keeps the Dirichlet-multinomial law of even contests. Each
species' cover is beta-binomial, and as no two can dominate at once their tails are added.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import betabinom

import jaxrare as jr

EDGE = 0.6  # the most by which the chances of the two sides of a contest differ


def _instance(small: bool) -> tuple[np.ndarray, int, int]:
    """Each species' supply of larvae, counted in colonies; the patches; and a dominant cover."""
    if small:
        return np.array([4.5, 2.0, 3.5, 2.5]), 16, 13
    return np.array([4.5, 2.0, 3.5, 2.5, 4.0, 3.0, 2.2, 3.8]), 160, 128


def posed(small: bool = False) -> tuple[Any, Any]:
    larvae, patches, dominant = _instance(small)
    count = len(larvae)
    same = np.eye(count, dtype=np.int32)
    cycle = np.roll(same, 1, axis=1) / np.outer(larvae, larvae)
    lead = (cycle - cycle.T) / cycle.max()
    winner, loser = np.nonzero(1 - same)
    changes = np.vstack([same[winner] - same[loser], 0 * same[0]])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        cover = x.astype(float)
        challenge = (cover + larvae)[winner] / (patches + larvae.sum()) * cover[loser] / patches
        taken = challenge * (1 + params["edge"] * lead[winner, loser]) / 2
        return x + changes, jnp.append(taken, 1 - taken.sum())

    model = jr.EventModel(
        events,
        start=[patches // count] * count,
        params={"edge": EDGE},
        continuous=False,
        variables=[f"species{number}" for number in range(count)],
        labels={"dominated": lambda x: x.max() >= dominant},
    )
    return model, jr.LongRun("dominated")


def answer(small: bool = False) -> float:
    larvae, patches, dominant = _instance(small)
    covers = np.arange(dominant, patches + 1)[:, None]
    return float(betabinom.pmf(covers, patches, larvae, larvae.sum() - larvae).sum())
