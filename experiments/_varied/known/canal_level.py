"""A canal pool run by a distant gate: the expected height of water over the bank a day from now.

What the gate does reaches the pool after a long delay. Every quarter of an hour the controller
forecasts the level, by adding its orders still on the way, and orders half of the error away, as
far as the gate allows. Run-off and withdrawals depend on the weather. The forecast and the weather
are a small Markov chain, and the true level is the forecast of one delay ago plus the disturbances
since. So that chain is stepped forward, with the controller left out for the last delay.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

WEATHER = np.array([[0.98, 0.018, 0.002], [0.15, 0.82, 0.03], [0.05, 0.25, 0.7]])
INFLOWS = np.arange(-1, 4)  # centimetres in one step
# The chance of each inflow when it is dry, showery and stormy.
CHANCES = np.array([[0.25, 0.6, 0.15, 0, 0], [0.1, 0.4, 0.4, 0.1, 0], [0, 0.1, 0.35, 0.35, 0.2]])


def _instance(small: bool) -> tuple[int, int, int, int]:
    """The delay, the largest order, the height of the bank, and the number of steps."""
    return (3, 3, 9, 20) if small else (14, 2, 50, 96)


def _order(forecast: Any, most: int) -> Any:
    """Half of the error with its sign changed, rounded towards zero and limited."""
    return (-((forecast + (forecast < 0)) // 2)).clip(-most, most)


def posed(small: bool = False) -> tuple[Any, Any]:
    delay, most, bank, steps = _instance(small)
    weather, inflow = np.indices(CHANCES.shape).reshape(2, -1)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        level, orders = x[1], x[2:]
        orders_after = jnp.append(orders[1:], _order(level + orders.sum(), most))
        after = jnp.column_stack(
            [weather, level + orders[0] + INFLOWS[inflow], jnp.tile(orders_after, (len(inflow), 1))]
        )
        return after, jnp.asarray(WEATHER)[x[0], weather] * CHANCES.ravel()

    model = jr.EventModel(
        events,
        start=[0] * (delay + 2),
        continuous=False,
        variables=["weather", "level", *(f"order{age}" for age in range(delay))],
    )
    return model, jr.InstantReward(lambda x: jnp.maximum(x[1] - bank, 0), at=steps)


def answer(small: bool = False) -> float:
    delay, most, bank, steps = _instance(small)
    levels = np.arange(INFLOWS.min() * steps, INFLOWS.max() * steps + 1)
    corrected = np.arange(len(levels)) + _order(levels, most)
    chances = np.outer([1.0, 0.0, 0.0], levels == 0)
    for step in range(steps):
        if step < steps - delay:
            chances = np.array([np.bincount(corrected, row, len(levels)) for row in chances])
        chances = WEATHER.T @ chances
        pairs = zip(INFLOWS, CHANCES.T, strict=True)
        chances = np.sum([p[:, None] * np.roll(chances, rise, axis=1) for rise, p in pairs], axis=0)
    return float(chances.sum(axis=0) @ np.maximum(levels - bank, 0))
