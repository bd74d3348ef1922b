"""Monomers that cross-link in a droplet of resin: does a large cluster form early in the cure?

Two clusters join at a rate proportional to the product of their sizes, so the clusters at any time
are the components of an Erdos-Renyi graph. The chance of a large one follows by removing one
monomer's component at a time. The chance that a set is connected comes from the recursion of
Mallows and Riordan, which has no subtraction.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp

import jaxrare as jr


def _instance(small: bool) -> tuple[int, int, float]:
    """The monomers, the size of a large cluster, and the time."""
    return (20, 7, 0.3) if small else (600, 19, 0.16)


def posed(small: bool = False) -> tuple[Any, Any]:
    monomers, large, time = _instance(small)
    first, second = np.triu_indices(large - 1)  # a cluster's index is its size less one
    unit = np.eye(large, dtype=np.int32)
    changes = unit[np.minimum(first + second + 1, large - 1)] - unit[first] - unit[second]
    alike = (first == second).astype(float)
    kernel = (first + 1) * (second + 1) / (1 + alike) / monomers

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        counts = x.astype(float)
        pairs = counts[first] * jnp.maximum(counts[second] - alike, 0)
        return x + changes, params["linking"] * kernel * pairs * (x[-1] == 0)

    model = jr.EventModel(
        events,
        start=monomers * unit[0],
        params={"linking": 1.0},
        variables=[*(f"size{size}" for size in range(1, large)), "large"],
        labels={"gelled": lambda x: x[-1] > 0},
    )
    return model, jr.Reach("gelled", within=time)


def _log_choose(n: int, k: np.ndarray) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def answer(small: bool = False) -> float:
    monomers, large, time = _instance(small)
    exposure = time / monomers  # a pair is not linked with probability exp(-exposure)
    connected = np.zeros(monomers + 1)  # logarithms, by size
    gelled = np.zeros(monomers + 1)  # by the number of monomers left
    for n in range(2, monomers + 1):
        k = np.arange(1, n)
        links = np.log(np.expm1(k * exposure)) - k * (n - k) * exposure
        connected[n] = logsumexp(
            _log_choose(n - 2, k - 1) + links + connected[k] + connected[n - k]
        )
        k = np.arange(1, n + 1)
        component = np.exp(_log_choose(n - 1, k - 1) + connected[k] - k * (n - k) * exposure)
        gelled[n] = component @ np.where(k >= large, 1.0, gelled[n - k])
    return float(gelled[monomers])
