"""Where a probability is above zero, and where it is one, from a chain's graph alone."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.models.chain import Chain
from jaxrare.models.graph import can_reach, closed_classes
from jaxrare.models.matrices import with_data
from jaxrare.models.queries import LongRun, Reach, Stay
from jaxrare.resources import check_deadline


def _repeated(step: Callable[[np.ndarray], np.ndarray], mask: np.ndarray, times: int) -> np.ndarray:
    """Once the masks repeat, whole periods are skipped."""
    marked, marked_at, done = mask, 0, 0
    while done < times:
        check_deadline()
        mask, done = step(mask), done + 1
        if np.array_equal(mask, marked):
            times = done + (times - done) % (done - marked_at)
        if done >= 2 * marked_at:
            marked, marked_at = mask, done
    return mask


def _until(
    chain: Chain, target: np.ndarray, avoid: np.ndarray, query: Reach | Stay
) -> tuple[np.ndarray, np.ndarray]:
    """Where some paths reach the target as asked, and where some do not."""
    edges, going = with_data(chain.matrix, np.ones(chain.matrix.nnz)), ~avoid & ~target
    after = query.after if chain.continuous else math.ceil(query.after)
    length = None if query.within is None else query.within - after
    succeeds = can_reach(edges, target, going)
    if length is None:
        fails = can_reach(edges, ~succeeds, going)
    elif chain.continuous:
        succeeds, fails = succeeds if length else target, ~target
    elif length < 0:
        return np.zeros_like(target), np.ones_like(target)
    else:
        steps = math.floor(length)
        succeeds = _repeated(lambda some: target | going & (edges @ some > 0), target, steps)
        fails = _repeated(lambda some: ~target & (avoid | (edges @ some > 0)), ~target, steps)
    if chain.continuous and after:
        return can_reach(edges, succeeds & ~avoid, ~avoid), can_reach(edges, fails | avoid)
    return (
        _repeated(lambda some: ~avoid & (edges @ some > 0), succeeds, int(after)),
        _repeated(lambda some: avoid | (edges @ some > 0), fails, int(after)),
    )


def _possibilities(chain: Chain, query: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The masks of the states where the answer is above zero, and below one.

    `None` unless the query is a probability or a share of time.
    """
    if isinstance(query, Reach):
        avoid = chain.select(query.avoid)
        if not query.avoid_start and np.any(avoid & (chain.start > 0)):
            return None
        return _until(chain, chain.select(query.target), avoid, query)
    if isinstance(query, Stay):
        return _until(chain, ~chain.select(query.inside), chain.select(None), query)[::-1]
    if isinstance(query, LongRun) and chain.rewards_of(query.reward).move is None:
        earned, recurrent = chain.state_reward(query.reward), closed_classes(chain.matrix) >= 0
        if np.all((earned == 0) | (earned == 1)):
            inside, outside = (can_reach(chain.matrix, recurrent & (earned == n)) for n in (1, 0))
            return inside, outside
    return None


def extremes(chain: Chain, query: Any) -> np.ndarray | None:
    """Values that compare with zero and with one as the query's do: 0, 1/2 or 1 in each state."""
    found = _possibilities(chain, query)
    return None if found is None else (1.0 + found[0] - found[1]) / 2
