"""One server that tours several queues: for what share of time is it tied up in a long batch?

On reaching a queue the server shuts a gate behind the jobs there, serves just those, and travels on
to the next. Each job served is in effect replaced by those that arrive during its service. So the
generating function of a batch is a product over all earlier journeys, which is expanded as a power
series. The shared waiting room is so large that the jobs it turns away do not affect the answer.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    """Each queue's rates of arrival, service and travel onward; a long batch; and the room."""
    if small:
        return np.array([0.06, 0.1, 0.04]), np.array([1.0, 1.6, 0.7]), np.array([2, 3, 1.5]), 2, 16
    arrival = np.array([0.10, 0.22, 0.05, 0.16, 0.08, 0.19, 0.12])
    service = np.array([1.0, 2.4, 0.6, 1.5, 0.9, 1.8, 1.4])
    return arrival, service, np.array([2.0, 1.0, 3.0, 1.5, 2.5, 0.8, 2.0]), 60, 600


def posed(small: bool = False) -> tuple[Any, Any]:
    arrival, service, travel, long, room = _instance(small)
    count = len(arrival)
    same = np.eye(count + 2, dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        waiting, batch, place = x[:count], x[-2], x[-1]
        ahead = (place + 1) % count
        gated = x.at[-2].set(waiting[ahead]).at[ahead].set(0).at[-1].set(ahead)
        joining = params["arrival"] * (waiting.sum() + batch < room)
        serving = jnp.asarray(service)[place] * (batch > 0)
        moving = jnp.asarray(travel)[place] * (batch == 0)
        successors = jnp.vstack([x + same[:count], x - same[-2], gated])
        return successors, jnp.concatenate([joining, jnp.array([serving, moving])])

    model = jr.EventModel(
        events,
        start=[0] * (count + 2),
        params={"arrival": arrival},
        variables=[f"queue{number}" for number in range(count)] + ["batch", "place"],
        labels={"tied_up": lambda x: x[-2] > long},
    )
    return model, jr.LongRun("tied_up")


def answer(small: bool = False) -> float:
    arrival, service, travel, long, _ = _instance(small)
    count, sizes = len(arrival), np.arange(long + 150)
    one = (sizes == 0).astype(float)
    tied_up = 0.0  # the mean time in a tour
    for queue in range(count):
        # What one job now at each queue adds to the batch, going back from the batch's gating.
        offspring = np.tile(one, (count, 1))
        offspring[queue] = sizes == 1
        batch, place = one, queue
        while offspring[:, 1:].sum() > 1e-14:
            place = (place - 1) % count
            exponent = arrival @ (one - offspring)
            batch = lfilter([1.0], one + exponent / travel[place], batch)
            offspring[place] = lfilter([1.0], one + exponent / service[place], one)
        tied_up += batch @ np.maximum(sizes - long, 0) / service[queue]
    tour = (1 / travel).sum() / (1 - (arrival / service).sum())
    return float(tied_up / tour)
