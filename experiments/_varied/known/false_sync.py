"""A receiver's correlator mistakes random payload for the sync word, allowing for a few bit errors.

The state is the shift register of the latest bits, so no state recurs in any useful time. The
question is the mean number of bits until a false lock.

Every word within the tolerance is a pattern. For each, a team of gamblers who bet on it from every
instant has a fair game (Li's martingale). Stopping these at the first lock gives one linear
equation for each pattern, in the mean time and the chances that each pattern comes first.
"""

from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

ONES = 0.42  # the chance that a payload bit is 1


def _instance(small: bool) -> tuple[np.ndarray, int]:
    """The sync word, oldest bit first, and the errors that the correlator allows."""
    word, tolerance = ("1110010110", 1) if small else (f"{0xB5_1ACF_FC1D:040b}", 2)
    return np.array([int(bit) for bit in word]), tolerance


def posed(small: bool = False) -> tuple[Any, Any]:
    word, tolerance = _instance(small)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        shifted = [jnp.concatenate([x[1:], jnp.array([bit], x.dtype)]) for bit in (0, 1)]
        return jnp.stack(shifted), jnp.array([1 - params["ones"], params["ones"]])

    model = jr.EventModel(
        events,
        np.zeros(len(word), dtype=np.int32),
        {"ones": ONES},
        continuous=False,
        variables=[f"bit{i}" for i in range(len(word))],
        labels={"locked": lambda x: (x != word).sum() <= tolerance},
    )
    return model, jr.TotalReward(1, until="locked")


def answer(small: bool = False) -> float:
    word, tolerance = _instance(small)
    size = len(word)
    errors = [e for k in range(tolerance + 1) for e in combinations(range(size), k)]
    patterns = np.array([word ^ np.isin(np.arange(size), e) for e in errors])
    codes = patterns @ (1 << np.arange(size - 1, -1, -1))
    payouts = np.cumprod(np.where(patterns, 1 / ONES, 1 / (1 - ONES)), axis=1)
    # What each team (row) holds when the register is each pattern or, last, its start.
    registers = np.append(codes, 0)
    holds = np.zeros((len(codes), len(registers)))
    for k in range(1, size + 1):
        agree = (codes >> (size - k))[:, None] == (registers & ((1 << k) - 1))
        holds += agree * payouts[:, k - 1, None]
    # The chances solve holds @ chances = mean time + what was held at the start, and sum to one.
    sides = np.column_stack([np.ones(len(codes)), holds[:, -1]])
    scale = payouts[:, -1:]
    per_step, head_start = np.linalg.solve(holds[:, :-1] / scale, sides / scale).sum(axis=0)
    return float((1 - head_start) / per_step)
