"""A parallel sweep over a square of tiles: is it still running at its deadline?

Each worker computes one row from left to right, and can start a tile only when the tile above is
done. A tile's time is exponential, at a rate that is the sum of a term for its worker and one for
its column. The finishing time is then a last-passage time, whose distribution is a ratio of two
determinants: that of (1 - exp(-rate * time)) / rate over that of 1 / rate. They nearly cancel, so
they are computed with many digits.
"""

from decimal import Decimal, localcontext
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """The workers' terms and the columns' terms, no two alike, and the deadline."""
    size, deadline = (6, 40) if small else (17, 125)
    place = np.arange(size)
    return 0.6 + 0.2 * np.sin(2.0 * place), 0.45 + 0.1 * np.cos(0.7 * place + 0.2), deadline


def posed(small: bool = False) -> tuple[Any, Any]:
    workers, columns, deadline = _instance(small)
    size = len(workers)
    advance = np.eye(size, dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        ready = x < jnp.append(size, x[:-1])
        return x + advance, (workers + jnp.asarray(columns)[jnp.minimum(x, size - 1)]) * ready

    model = jr.EventModel(
        events,
        start=[0] * size,
        variables=[f"row{number}" for number in range(size)],
        labels={"running": lambda x: x[-1] < size},
    )
    return model, jr.Stay("running", within=deadline)


def _determinant(rows: list[list[Decimal]]) -> Decimal:
    """By elimination. No pivot vanishes, as every leading block is that of a smaller square."""
    product = Decimal(1)
    while rows:
        top, *rest = rows
        product *= top[0]
        rows = [[row[j] - row[0] * top[j] / top[0] for j in range(1, len(top))] for row in rest]
    return product


def answer(small: bool = False) -> float:
    workers, columns, deadline = _instance(small)
    with localcontext(prec=200):
        rates = [[Decimal(worker) + Decimal(column) for column in columns] for worker in workers]
        timed = [[(1 - (-rate * deadline).exp()) / rate for rate in row] for row in rates]
        whole = [[1 / rate for rate in row] for row in rates]
        return float(1 - _determinant(timed) / _determinant(whole))
