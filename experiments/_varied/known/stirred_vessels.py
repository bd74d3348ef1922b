"""A slow-growing contaminant takes over a loop of culture vessels that exchange cells very fast.

Each vessel holds a fixed number of cells. Neighbours swap cells about a hundred times as often as
a cell divides and displaces another, so the model is stiff. A swap keeps the number of
contaminants, and in every vessel a division raises it FITNESS times as often as it lowers it. So
FITNESS ** -total is a martingale, and the chance of a takeover is that of a gambler's ruin.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

FITNESS = 0.85
TURNOVER = np.array([1.0, 0.4, 1.6, 0.7, 2.0, 0.3, 1.2, 0.8])
PUMPING = np.array([1500.0, 900.0, 2400.0, 1200.0, 600.0, 1800.0, 2100.0, 1000.0])


def _instance(small: bool) -> tuple[np.ndarray, int]:
    """The cells in each vessel, and the contaminants that start in the first."""
    return (np.array([9, 6, 12]), 2) if small else (np.array([24, 12, 30, 16, 10, 22, 18, 20]), 10)


def posed(small: bool = False) -> tuple[Any, Any]:
    cells, seeded = _instance(small)
    count = len(cells)
    one = np.eye(count, dtype=np.int32)
    onward = np.roll(one, -1, axis=0) - one
    changes = np.concatenate([one, -one, onward, -onward])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        share = x.astype(float) / cells
        following = jnp.roll(share, -1)
        contests = TURNOVER[:count] * cells * share * (1 - share)
        rates = [
            params["fitness"] * contests,
            contests,
            PUMPING[:count] * share * (1 - following),
            PUMPING[:count] * following * (1 - share),
        ]
        return x + changes, jnp.maximum(jnp.concatenate(rates), 0)

    model = jr.EventModel(
        events,
        seeded * one[0],
        {"fitness": FITNESS},
        variables=[f"vessel{i}" for i in range(count)],
        labels={"taken": lambda x: x.sum() >= cells.sum(), "clean": lambda x: x.sum() == 0},
    )
    return model, jr.Reach("taken", avoid="clean")


def answer(small: bool = False) -> float:
    cells, seeded = _instance(small)
    return float((FITNESS**-seeded - 1) / (FITNESS ** -int(cells.sum()) - 1))
