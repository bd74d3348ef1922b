"""Firms in several sectors switch among three rival standards, each of which can lock in.

A firm weighs its sector's own taste against each standard's share of the whole market, and chooses
by the logit rule. So the market has three metastable basins. The question is the long-run share of
time for which the first sector's licence bill is over its budget, mostly in the two rarer basins.

The game has a potential, so the chain is reversible and its stationary law is a Gibbs measure: a
multinomial for each sector, times a function of the market's totals. Convolving the other sectors
leaves a sum of positive terms over those totals and the first sector's counts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import convolve2d
from scipy.special import factorial

import jaxrare as jr

PULL = 4.0
TASTE = np.array(
    [
        [0.0, 0.0, -0.3],
        [0.0, 0.2, -0.6],
        [0.0, -0.3, -0.1],
        [0.0, 0.1, -0.5],
        [0.0, -0.2, -0.4],
        [0.0, -0.1, -0.25],
    ]
)
REVIEWS = np.array([1.0, 0.5, 2.0, 0.8, 1.5, 1.2])
FEES = np.array([0, 1, 2])
SWITCHES = [(old, new) for old in range(3) for new in range(3) if old != new]


def _instance(small: bool) -> tuple[list[int], int]:
    """The firms in each sector, and the least bill that is over budget."""
    return ([5, 4, 3], 9) if small else ([12, 8, 10, 7, 11, 9], 18)


def posed(small: bool = False) -> tuple[Any, Any]:
    firms, bill = _instance(small)
    sectors = len(firms)
    one = np.eye(3 * sectors, dtype=np.int32).reshape(sectors, 3, -1)
    old, new = np.array(SWITCHES).T
    changes = (one[:, new] - one[:, old]).reshape(6 * sectors, -1)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        users = x.astype(float).reshape(sectors, 3)
        others = users.sum(axis=0) - np.eye(3)  # by the standard that the firm has now
        utility = TASTE[:sectors, None, :] + params["pull"] * others / sum(firms)
        choice = jax.nn.softmax(utility, axis=-1)
        rates = REVIEWS[:sectors, None] * users[:, old] * choice[:, old, new]
        return x + changes, jnp.ravel(rates)

    model = jr.EventModel(
        events,
        np.outer(firms, [1, 0, 0]).ravel(),
        {"pull": PULL},
        variables=[f"{standard}{i}" for i in range(sectors) for standard in "abc"],
        labels={"over": lambda x: (x[:3] * FEES).sum() >= bill},
    )
    return model, jr.LongRun("over")


def _sector(firms: int, taste: np.ndarray) -> np.ndarray:
    """A sector's weights, by its users of the second and third standards."""
    b, c = np.indices((firms + 1, firms + 1))
    a = np.maximum(firms - b - c, 0)
    ways = factorial(firms) / (factorial(a) * factorial(b) * factorial(c))
    return (b + c <= firms) * ways * np.exp(taste[0] * a + taste[1] * b + taste[2] * c)


def _weights(small: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the market's totals: in all, and with the first sector over budget."""
    firms, bill = _instance(small)
    first, *others = (_sector(size, TASTE[i]) for i, size in enumerate(firms))
    rest = np.ones((1, 1))
    for part in others:
        rest = convolve2d(rest, part)
    b, c = np.indices((firms[0] + 1, firms[0] + 1))
    over = FEES[0] * (firms[0] - b - c) + FEES[1] * b + FEES[2] * c >= bill
    total = sum(firms)
    b, c = np.indices((total + 1, total + 1))
    herding = np.exp(PULL * ((total - b - c) ** 2 + b**2 + c**2) / (2 * total))
    return herding * convolve2d(rest, first), herding * convolve2d(rest, first * over)


def answer(small: bool = False) -> float:
    every, over = _weights(small)
    return float(over.sum() / every.sum())
