"""A capped polymer that unzips from any break: is most of it gone within its shelf life?

Any bond can be cut by slow hydrolysis, the weak links sooner. A cut bond lays bare the next one
along, which then breaks quickly, unless it belongs to a stabilising unit. So the time at which a
bond breaks depends only on that of the bond before. The joint law of that time and of the number
of broken bonds is carried along the chain by quadrature.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxrare as jr

SHELF_LIFE = 2.0  # years


def _chain(small: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """Each bond's rates a year of hydrolysis and of unzipping, and the breaks that ruin it."""
    bond = np.arange(12 if small else 90)
    hydrolysis = (0.01 if small else 0.001) * np.where(bond % 7 == 2, 6.0, 1.0)
    unzipping = np.where(bond % 11 == 8, 0.3, 4.0 + 0.8 * (3 * bond % 5))
    return hydrolysis, unzipping, 9 if small else 60


def posed(small: bool = False) -> tuple[Any, Any]:
    hydrolysis, unzipping, ruin = _chain(small)
    same = np.eye(len(hydrolysis), dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        bare = jnp.pad(x[:-1], (1, 0))  # the cap protects the first bond
        return x + same, (params["hydrolysis"] + params["unzipping"] * bare) * (x == 0)

    model = jr.EventModel(
        events,
        start=[0] * len(hydrolysis),
        params={"hydrolysis": hydrolysis, "unzipping": unzipping},
        variables=[f"broken{number}" for number in range(len(hydrolysis))],
        labels={"ruined": lambda x: x.sum() >= ruin},
    )
    return model, jr.Reach("ruined", within=SHELF_LIFE)


def answer(small: bool = False) -> float:
    hydrolysis, unzipping, ruin = _chain(small)

    def ruined(steps: int) -> float:
        times, step = np.linspace(0, SHELF_LIFE, steps + 1, retstep=True)

        def integral(density: np.ndarray) -> np.ndarray:
            return cumulative_trapezoid(density, dx=step, initial=0)

        # By the number of breaks so far: the density of the latest bond's time of breaking, and
        # the chance that it lasts the whole shelf life.
        breaking = np.zeros((len(hydrolysis) + 1, steps + 1))
        lasting = np.eye(len(breaking))[0]
        for slow, fast in zip(hydrolysis, unzipping, strict=False):
            uncut, growth = np.exp(-slow * times), np.exp(fast * times)
            covered = uncut * (lasting[:, None] + integral(breaking[:, ::-1])[:, ::-1])
            bare = uncut * integral(breaking * growth) / growth
            breaking = np.roll(slow * covered + (slow + fast) * bare, 1, axis=0)
            lasting = covered[:, -1] + bare[:, -1]
        return (lasting + integral(breaking)[:, -1])[ruin:].sum()

    return float((4 * ruined(2000) - ruined(1000)) / 3)
