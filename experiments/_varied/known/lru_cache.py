"""A cache that evicts the least recently used key: how often is the hottest key not in it?

Requests are independent, with Zipf popularities. Spread them out as Poisson streams and look back
in time. The hottest key is absent if, since its last request, at least as many other keys have been
requested as the cache holds. Given that time the keys are independent, which leaves one integral.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, int]:
    """The keys' popularities, and the number of slots."""
    keys, slots = (7, 4) if small else (80, 28)
    weights = np.arange(1, keys + 1) ** -1.1
    return weights / weights.sum(), slots


def posed(small: bool = False) -> tuple[Any, Any]:
    popularity, slots = _instance(small)
    keys = np.arange(len(popularity), dtype=np.int32)[:, None]

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        found = x == keys
        freed = jnp.where(found.any(axis=1), found.argmax(axis=1), slots - 1)
        rest = jnp.where(jnp.arange(1, slots) <= freed[:, None], x[:-1], x[1:])
        return jnp.concatenate([keys, rest], axis=1), jnp.asarray(params["popularity"])

    model = jr.EventModel(
        events,
        start=list(range(slots)),
        params={"popularity": popularity},
        continuous=False,
        variables=[f"slot{place}" for place in range(slots)],
        labels={"evicted": lambda x: (x != 0).all()},
    )
    return model, jr.LongRun("evicted")


def answer(small: bool = False) -> float:
    popularity, slots = _instance(small)
    step = 0.01
    ages = np.exp(np.arange(-10, 9, step))
    seen = np.zeros((slots + 1, len(ages)))  # other keys requested; the last row is "enough"
    seen[0] = 1
    for rate in popularity[1:]:
        more = seen[:-1] * -np.expm1(-rate * ages)
        seen[:-1] *= np.exp(-rate * ages)
        seen[1:] += more
    return float(step * np.sum(ages * popularity[0] * np.exp(-popularity[0] * ages) * seen[-1]))
