"""An insect pest in a row of treated orchards: does it survive a long eradication campaign?

Eggs hatch, larvae mature, and adults lay clutches and fly to the next orchard. Individuals do not
interact, so this is a branching process. The chance that one individual still has descendants obeys
the backward equations, written here for survival so that nothing cancels.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxrare as jr

HATCH, MATURE, FLY = 1.0, 0.5, 0.15  # a week
EGG_DEATH, ADULT_DEATH = 0.4, 0.7


def _instance(small: bool) -> tuple[np.ndarray, np.ndarray, int, float, np.ndarray]:
    """Each orchard's laying and spraying rates, the clutch, the weeks, and the first counts."""
    if small:
        return np.array([0.1, 0.2]), np.array([1.5, 0.9]), 2, 8.0, np.array([0, 0, 0, 0, 1, 0])
    lay = np.array([0.40, 0.45, 0.35, 0.40, 0.38, 0.30])
    spray = np.array([2.0, 1.7, 1.9, 1.3, 0.7, 1.2])
    start = np.array([[30, 12, 0, 0, 0, 0], [14, 5, 2, 0, 0, 0], [8, 4, 1, 0, 0, 0]])
    return lay, spray, 4, 120.0, start.ravel()


def posed(small: bool = False) -> tuple[Any, Any]:
    lay, spray, clutch, weeks, start = _instance(small)
    count = len(lay)
    egg, larva, adult = np.eye(3 * count, dtype=np.int32).reshape(3, count, -1)
    flight = adult[1:] - adult[:-1]
    changes = np.concatenate(
        [clutch * egg, larva - egg, adult - larva, -egg, -larva, -adult, flight, -flight]
    )

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        eggs, larvae, adults = x.astype(float).reshape(3, count)
        room = x.sum() < 10 if small else True
        rates = [lay * adults * room, HATCH * eggs, MATURE * larvae]
        rates += [EGG_DEATH * eggs, params["spray"] * larvae, ADULT_DEATH * adults]
        return x + changes, jnp.concatenate([*rates, FLY * adults[:-1], FLY * adults[1:]])

    model = jr.EventModel(
        events,
        start=start,
        params={"spray": spray},
        variables=[f"{stage}{k}" for stage in ("eggs", "larvae", "adults") for k in range(count)],
        labels={"present": lambda x: x.sum() > 0},
    )
    return model, jr.Stay("present", within=weeks)


def answer(small: bool = False) -> float:
    lay, spray, clutch, weeks, start = _instance(small)

    def slope(_: float, survival: np.ndarray) -> np.ndarray:
        egg, larva, adult = survival.reshape(3, -1)
        brood = egg * sum((1 - egg) ** k for k in range(clutch))
        flight = np.diff(np.pad(adult, 1, mode="edge"), 2)
        return np.concatenate(
            [
                HATCH * (larva - egg) - EGG_DEATH * egg,
                MATURE * (adult - larva) - spray * larva,
                lay * (1 - adult) * brood + FLY * flight - ADULT_DEATH * adult,
            ]
        )

    ends = solve_ivp(slope, (0, weeks), np.ones(len(start)), "DOP853", rtol=1e-10, atol=1e-40)
    return float(-np.expm1(start @ np.log1p(-ends.y[:, -1])))
