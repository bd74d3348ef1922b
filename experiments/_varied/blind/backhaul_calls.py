"""Voice, video and data calls on a backhaul tree: how much revenue an hour is lost to blocking?

A call holds bandwidth on its site's link, on its region's link and on the trunk, and is refused if
any of them lacks room. Each site has a finite number of subscribers to each service. The chain is
reversible, with binomial weights cut off at the capacities. The weights of each link's load are
convolved up the tree, keeping apart the states in which a given call would be refused.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import binom

import jaxrare as jr

WIDTH = np.array([1, 3, 6])  # the units of bandwidth that a call of each service holds
ENDING = np.array([20.0, 6.0, 3.0])  # one over its mean length in hours
CALLING = np.array([1.2, 0.3, 0.12])  # calls an hour from an idle subscriber
PRICE = np.array([0.1, 0.8, 2.5])


def _network(small: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Subscribers by site and service; each site's region; site, region and trunk capacities."""
    if small:
        subscribers = np.array([[5, 3, 2], [4, 2, 2], [6, 3, 1]])
        return subscribers, np.array([0, 0, 1]), np.array([9, 8, 10]), np.array([13, 9]), 18
    size = np.array([1.0, 1.4, 0.8, 1.2, 0.7, 1.6, 1.0, 0.9])
    subscribers = np.rint(size[:, None] * [150, 50, 25]).astype(int)
    sites = np.array([100, 120, 90, 110, 90, 130, 100, 100])
    return subscribers, np.array([0, 0, 0, 1, 1, 2, 2, 2]), sites, np.array([200, 150, 210]), 380


def posed(small: bool = False) -> tuple[Any, Any]:
    subscribers, region, sites, regions, trunk = _network(small)
    members = (region == np.arange(len(regions))[:, None]).astype(np.int32)
    same = np.eye(subscribers.size, dtype=np.int32)

    def offered(x: Any, params: Any) -> tuple[Any, Any]:
        """The rate of new calls by site and service, and whether they would fit."""
        calls = x.reshape(subscribers.shape)
        load = calls @ WIDTH
        free = jnp.minimum(sites - load, (regions - members @ load)[region])
        free = jnp.minimum(free, trunk - load.sum())
        return params["calling"] * (subscribers - calls), free[:, None] >= WIDTH

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        rates, fits = offered(x, params)
        ending = x.reshape(subscribers.shape) * ENDING
        return x + np.vstack([same, -same]), jnp.append(rates * fits, ending)

    def lost(x: Any, params: Any) -> Any:
        rates, fits = offered(x, params)
        return (rates * ~fits * PRICE).sum()

    model = jr.EventModel(
        events,
        start=[0] * subscribers.size,
        params={"calling": CALLING},
        variables=[
            f"{kind}{site}" for site in range(len(sites)) for kind in ("voice", "video", "data")
        ],
    )
    return model, jr.LongRun(jr.Rewards(state=lost))


def answer(small: bool = False) -> float:
    subscribers, region, sites, regions, trunk = _network(small)
    loads = np.arange(trunk + 1)

    def link(parts: list[np.ndarray], capacity: int, width: int) -> np.ndarray:
        """The weights of each load: in row 0 if the call fits so far, and in row 1 if not."""

        def join(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            refused = np.convolve(a[1], b.sum(axis=0)) + np.convolve(a[0], b[1])
            return np.array([np.convolve(a[0], b[0]), refused])[:, : trunk + 1]

        fits, refused = reduce(join, parts) * (loads <= capacity)
        full = loads > capacity - width
        return np.array([fits * ~full, refused + fits * full])

    def weights(people: np.ndarray, caller: int, width: int) -> np.ndarray:
        """The total weights of the states that accept, and refuse, a call from one site."""
        leaves = []
        for site, counts in enumerate(people):
            services = [
                np.outer([1, 0], binom.pmf(loads // step, count, busy) * (loads % step == 0))
                for count, step, busy in zip(
                    counts, WIDTH, CALLING / (CALLING + ENDING), strict=False
                )
            ]
            leaves.append(link(services, sites[site], width * (site == caller)))
        branches = []
        for number, capacity in enumerate(regions):
            parts = [leaves[site] for site in np.flatnonzero(region == number)]
            branches.append(link(parts, capacity, width * (region[caller] == number)))
        return link(branches, trunk, width).sum(axis=1)

    lost = 0.0
    for (site, service), count in np.ndenumerate(subscribers):
        others = subscribers.copy()  # the caller is idle, and sees everybody else
        others[site, service] -= 1
        idle = count * ENDING[service] / (CALLING + ENDING)[service]
        lost += PRICE[service] * CALLING[service] * idle * weights(others, site, WIDTH[service])[1]
    return float(lost / weights(subscribers, 0, 0).sum())
