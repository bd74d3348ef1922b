"""Forced sales that set off more sales across sectors: what is a far-out crash option worth?

A sale lowers an index by its sector's weight and leaves an alarm, which raises the rate of sales in
that sector and the others until it fades. Trading halts once the index has fallen by a limit. The
option pays the fall beyond a strike at the close, up to that limit. The alarms form a branching
process with immigration, so the generating function of the fall obeys differential equations. They
are integrated as power series, whose small coefficients keep their relative accuracy.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxrare as jr

HOURS = 6.5
ORDER = 800  # falls of more ticks than this would be negligible even with no halt


def _market(small: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Ticks for a sale, and hourly rates: of unprompted sales, of fading, and of prompted sales."""
    ticks = np.array([3, 2, 1] if small else [3, 2, 2, 1, 1, 1, 1, 1])
    count = len(ticks)
    same = np.eye(count)
    fading = np.linspace(2.0, 4.0, count)
    # Entry (i, j) is the mean number of sales in sector j that an alarm in sector i prompts.
    prompted = 0.25 * same + 0.1 * np.roll(same, 1, axis=1) + 0.1 * ticks[:, None] / count
    return ticks, np.linspace(0.1, 0.3, count), fading, fading[:, None] * prompted


def _option(small: bool) -> tuple[int, int]:
    """The strike and the limit, in ticks."""
    return (9, 14) if small else (300, 340)


def posed(small: bool = False) -> tuple[Any, Any]:
    ticks, calm, fading, contagion = _market(small)
    strike, limit = _option(small)
    count = len(ticks)
    alarm = np.eye(count, count + 1, dtype=np.int32)
    changes = np.concatenate([alarm, -alarm])
    changes[:count, -1] = ticks

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        alarms = x[:-1].astype(float)
        sales = calm + params["nerves"] * (alarms @ contagion)
        return x + changes, jnp.concatenate([sales, fading * alarms]) * (x[-1] < limit)

    model = jr.EventModel(
        events,
        start=[0] * (count + 1),
        params={"nerves": 1.0},
        variables=[*(f"alarms{sector}" for sector in range(count)), "fall"],
    )
    return model, jr.InstantReward(lambda x: jnp.clip(x[-1], strike, limit) - strike, at=HOURS)


def answer(small: bool = False) -> float:
    ticks, calm, fading, contagion = _market(small)
    strike, limit = _option(small)
    one = np.eye(1, ORDER)[0]

    def slope(time: float, flat: np.ndarray) -> np.ndarray:
        """A series for the fall due to one alarm in each sector, then the whole fall's log."""
        series = flat.reshape(-1, ORDER)[:-1]
        sale = np.array([np.pad(s, (t, 0))[:ORDER] for s, t in zip(series, ticks, strict=True)])
        sale -= one
        pairs = zip(series, contagion @ sale, strict=True)
        growth = np.array([np.convolve(own, caused)[:ORDER] for own, caused in pairs])
        return np.append(growth + fading[:, None] * (one - series), calm @ sale)

    first = np.append(np.tile(one, len(ticks)), np.zeros(ORDER))
    solved = solve_ivp(slope, (0, HOURS), first, "DOP853", [HOURS], rtol=1e-9, atol=1e-24)
    logarithm, fall = solved.y[-ORDER:, 0], np.arange(ORDER)
    chances = np.exp(logarithm[0]) * one
    for total in range(1, ORDER):
        chances[total] = (fall * logarithm)[total:0:-1] @ chances[:total] / total
    return float(chances @ (np.clip(fall, strike, limit) - strike))
