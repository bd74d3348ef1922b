"""A corrupt package slips past three checksum gates, through rings of mirrors, into a release.

Mirrors in a zone copy from their neighbours. The first mirror of each zone also pulls from the zone
before, through a check that replaces a corrupt copy with a good one, but for a few in a million. A
release is cut at a random time. It is bad if the serving mirrors, in the last zone, are all
corrupt. That condition mentions none of the gates.

This is a voter model, so it is dual to coalescing random walks. Trace the serving mirrors' copies
back in time: all are corrupt if every walk gets through its gates and ends on a mirror that began
corrupt. The walks have a few thousand states, and iteration solves them without subtraction.
"""

from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxrare as jr

MISSES = [8e-6, 3e-6, 6e-6]
FORWARD, BACKWARD = [2.0, 1.5, 2.5, 3.0], [0.5, 1.0, 0.7, 0.6]
PULL, REFRESH, RELEASE = 1.0, 0.3, 0.04


def _instance(small: bool) -> tuple[list[int], int]:
    """The mirrors in each zone, and how many of the last zone serve."""
    return ([2, 2, 2, 3], 2) if small else ([7, 9, 8, 8], 3)


def _links(zones: list[int]) -> list[tuple[int, int, float, float]]:
    """For each link: who copies, from whom, how often, and the chance that corruption survives."""
    links = [(0, 0, REFRESH, 0.0)]  # the first mirror refreshes from a good master
    first = 0
    for zone, size in enumerate(zones):
        for i in range(size):
            links.append((first + i, first + (i - 1) % size, FORWARD[zone], 1.0))
            links.append((first + i, first + (i + 1) % size, BACKWARD[zone], 1.0))
        if zone:
            links.append((first, first - 1, PULL, MISSES[zone - 1]))
        first += size
    return links


def posed(small: bool = False) -> tuple[Any, Any]:
    zones, serving = _instance(small)
    mirrors = sum(zones)
    taker, giver, rate, survives = (np.array(part) for part in zip(*_links(zones), strict=True))
    one = np.eye(mirrors + 1, dtype=np.int32)
    changes = np.concatenate([one[:-1], -one[:-1], one[-1:]])
    takes = np.eye(mirrors)[:, taker]

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        corrupt = x[:-1].astype(float)
        arrives = survives * corrupt[giver]
        spoil = (1 - corrupt) * (takes @ (rate * arrives))
        mend = corrupt * (takes @ (rate * (1 - arrives)))
        rates = jnp.concatenate([spoil, mend, jnp.array([params["release"]])])
        return x + changes, rates * (x[-1] == 0)

    model = jr.EventModel(
        events,
        one[: zones[0]].sum(axis=0),
        {"release": RELEASE},
        variables=[f"z{z}m{i}" for z, size in enumerate(zones) for i in range(size)] + ["cut"],
        labels={
            "bad": lambda x: (x[-1] == 1) & (x[mirrors - serving : mirrors].sum() == serving),
            "over": lambda x: (x[-1] == 1) | (x[:-1].sum() == 0),
        },
    )
    return model, jr.Reach("bad", avoid="over")


def answer(small: bool = False) -> float:
    zones, serving = _instance(small)
    mirrors, links = sum(zones), _links(zones)
    sets = [frozenset(s) for k in range(serving) for s in combinations(range(mirrors), k + 1)]
    index = {walks: i for i, walks in enumerate(sets)}
    total = np.full(len(sets), RELEASE)
    rows, columns, flows = [], [], []
    for i, walks in enumerate(sets):
        for taker, giver, rate, survives in links:
            if taker in walks:
                total[i] += rate
                rows.append(i)
                columns.append(index[(walks - {taker}) | {giver}])
                flows.append(rate * survives)
    moves = sparse.csr_array((flows, (rows, columns)), shape=(len(sets), len(sets)))
    ends = RELEASE * np.array([max(walks) < zones[0] for walks in sets])
    value = np.zeros(len(sets))
    for _ in range(20_000):
        value, last = (ends + moves @ value) / total, value
        if np.all(value - last <= 1e-12 * value):
            break
    return float(value[index[frozenset(range(mirrors - serving, mirrors))]])
