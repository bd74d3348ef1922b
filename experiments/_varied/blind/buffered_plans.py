"""An unstable plant steered over a lossy network: the mean time until its error trips a shutdown.

At each step the controller sends a plan of future inputs, which is delayed at random or lost, the
more so during congestion. The actuator follows the newest plan that it has. While there is one the
error is halved at each step, and otherwise it grows. All that matters of the packets in flight is
which future steps their plans will cover, and there are few such patterns. That smaller chain is
stepped forward until its chance of tripping in a step has settled.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxrare as jr

NETWORK = np.array([[0.99, 0.01], [0.12, 0.88]])  # from and to a clear and a congested network
LOSS = np.array([0.02, 0.55])
GUSTS, GUST_CHANCES = np.array([-1, 0, 1]), np.array([0.2, 0.6, 0.2])


def _loop(small: bool) -> tuple[np.ndarray, int, int]:
    """The chances of loss and of each delay, by congestion; a plan's length; the trip level."""
    longest, plan, limit = (3, 5, 6) if small else (12, 24, 20)
    delay = np.arange(1, longest + 1)
    shape = np.array([0.5**delay, delay**2 * 0.75**delay])
    delivered = (1 - LOSS[:, None]) * shape / shape.sum(axis=1, keepdims=True)
    return np.column_stack([LOSS, delivered]), plan, limit


def _drift(error: Any, steered: Any) -> Any:
    """The next error before the gust, for NumPy or JAX integers."""
    size = abs(error)
    size = steered * (size // 2) + (1 - steered) * (size + (size + 1) // 3)
    return size * (2 * (error > 0) - 1)


def posed(small: bool = False) -> tuple[Any, Any]:
    fates, plan, limit = _loop(small)
    longest = fates.shape[1] - 1
    gust, network, delay = np.indices((len(GUSTS), 2, longest + 1)).reshape(3, -1)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        # The packets are listed newest first, by the steps until they arrive, or zero for none.
        error, congested, inputs, packets = x[0], x[1], x[2], x[3:]
        arriving = jnp.where(packets == 1, plan - 1 - np.arange(longest), 0)
        errors = jnp.clip(_drift(error, 1 * (inputs > 0)) + GUSTS[gust], -limit, limit)
        left = jnp.full(len(gust), jnp.maximum(inputs - 1, arriving.max()))
        older = jnp.tile(jnp.maximum(packets[:-1] - 1, 0), (len(gust), 1))
        successors = jnp.column_stack([errors, network, left, delay, older]).astype(x.dtype)
        changing = jnp.asarray(params["network"])[congested, network]
        return successors, GUST_CHANCES[gust] * changing * fates[network, delay]

    model = jr.EventModel(
        events,
        start=[0, 0, plan] + [0] * longest,
        params={"network": NETWORK},
        continuous=False,
        variables=["error", "congested", "inputs"] + [f"packet{age}" for age in range(longest)],
        labels={"tripped": lambda x: abs(x[0]) >= limit},
    )
    return model, jr.TotalReward(1, until="tripped")


def answer(small: bool = False) -> float:
    fates, plan, limit = _loop(small)
    covers = [0] + [2**plan - 2**delay for delay in range(1, fates.shape[1])]  # steps, as bits
    patterns, number, rows = [2**plan - 1], {2**plan - 1: 0}, []
    for pattern in patterns:
        for cover in covers:
            later = pattern >> 1 | cover
            if later not in number:
                number[later] = len(patterns)
                patterns.append(later)
            rows.append(number[later])
    count = len(patterns)
    columns = np.repeat(np.arange(count), len(covers))
    sending = [
        sparse.csr_matrix((np.tile(chances, count), (rows, columns)), shape=(count, count))
        for chances in fates
    ]
    steered = np.array(patterns)[:, None] & 1

    # The plant is symmetric, so only the size of the error is kept. The last size is a trip.
    sizes, plant = np.arange(limit), np.zeros((2, limit, limit + 1))
    for mode in (0, 1):
        for gust, chance in zip(GUSTS, GUST_CHANCES, strict=False):
            plant[mode, sizes, np.minimum(abs(_drift(sizes, mode) + gust), limit)] += chance

    law, steps = np.zeros((2, count, limit)), 0.0
    law[0, 0, 0] = 1
    for _ in range(600):
        alive = law.sum()
        moved = np.where(steered, law @ plant[1], law @ plant[0])
        hazard = moved[..., -1].sum() / alive
        moved = np.tensordot(NETWORK.T, moved[..., :-1], 1)
        law = np.array([send @ part for send, part in zip(sending, moved, strict=False)])
        steps += alive
    return float(steps + law.sum() / hazard)
