"""A proof-of-stake chain whose rewards are staked again: does any validator gain a majority?

Each block goes to a validator in proportion to its stake, and adds one unit to it. This is a Polya
urn, so one validator against all the rest is an urn of two colours, solved by stepping forward. The
validators' chances are added. That counts twice the paths on which two hold a majority in turn,
which the small instance has no time for, and which are negligible in the large one.
"""

from typing import Any

import numpy as np

import jaxrare as jr


def _instance(small: bool) -> tuple[list[int], int]:
    """The first stakes, and the number of blocks."""
    if small:
        return [4, 3, 3, 2], 14
    return [10, 9, 9, 7, 6, 5, 5, 4, 4, 3, 3, 2, 2, 2, 1, 1], 3000


def posed(small: bool = False) -> tuple[Any, Any]:
    stakes, blocks = _instance(small)
    rewards = np.eye(len(stakes), dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        running = x.sum() < sum(stakes) + blocks if small else True
        return x + rewards * running, x.astype(float) / x.sum()

    model = jr.EventModel(
        events,
        start=stakes,
        continuous=False,
        variables=[f"stake{number}" for number in range(len(stakes))],
        labels={"majority": lambda x: 2 * x.max() > x.sum()},
    )
    return model, jr.Reach("majority", within=blocks)


def answer(small: bool = False) -> float:
    stakes, blocks = _instance(small)
    first = sum(stakes)
    # The expected number of validators with each stake that have not yet held a majority.
    holders = np.bincount(stakes, minlength=(first + blocks) // 2 + 2).astype(float)
    stake = np.arange(len(holders))
    chance = 0.0
    for total in range(first, first + blocks):
        winners = holders * stake / total
        holders *= (total - stake) / total
        holders[1:] += winners[:-1]
        majority = 2 * stake > total + 1
        chance += holders[majority].sum()
        holders[majority] = 0
    return float(chance)
