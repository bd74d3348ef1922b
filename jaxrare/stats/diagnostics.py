"""Whether a stream's samples support a normal interval."""

import math

import numpy as np

from jaxrare.stats.tally import Tally

LEAST_EFFECTIVE_SIZE = 24
_TAIL_INDEX_LIMIT = 0.5
_HEAVIEST_ALLOWED = 0.45
_NEGLIGIBLE_SHARE = 1e-3


def effective_size(tally: Tally) -> float:
    """How many equal samples would carry as much information: (Σw)² / Σw²."""
    squares = tally.comoments[0, 0] + tally.samples * tally.mean[0] ** 2
    return float((tally.samples * tally.mean[0]) ** 2 / squares) if squares else 0.0


def _tail(tally: Tally) -> np.ndarray:
    """The largest values, down to the first that is not in the tail; none if they are too few."""
    top = tally.largest[tally.largest > 0]
    count = min(len(top) - 1, tally.hits // 5, int(3 * math.sqrt(tally.hits)))
    return top[: count + 1 if count >= 4 else 0]


def tail_index(tally: Tally) -> float:
    """Hill's estimate of the largest values' tail index. From 0.5 on, the variance is infinite."""
    top = _tail(tally)
    return float(np.mean(np.log(top[:-1] / top[-1]))) if len(top) else 0.0


def tail_beyond(tally: Tally) -> float:
    """The root of the sum of squares that lies beyond the samples, if their tail goes on as it is.

    Most runs meet none of those values. Such a run's mean is low, and so is its variance.
    """
    top, index = _tail(tally), min(tail_index(tally), _HEAVIEST_ALLOWED)
    if not len(top):
        return 0.0
    usual_largest = top[-1] * (len(top) - 1) ** index
    return max(usual_largest - abs(tally.mean[0]), 0) / math.sqrt(1 - 2 * index)


def unseen_variance(tally: Tally) -> np.ndarray:
    """A sum of squares for a kind of path too rare to have been seen: one more, far from the mean.

    Without it a nearly perfect proposal would claim more digits than its samples can vouch for.
    A sample that is the mean of many paths is less likely to lie far out.
    """
    return (2 * tally.mean) ** 2 * math.sqrt(tally.samples / max(tally.paths, tally.samples))


def degrees_of_freedom(tally: Tally) -> float:
    """Satterthwaite's count for the variance, which is small when a few samples dominate it."""
    squares = tally.comoments[0, 0] + unseen_variance(tally)[0]
    noise = tally.fourth / squares**2 - 1 / tally.samples if squares else 0.0
    return max(1.0, min(tally.samples - 1, 2 / noise if noise > 0 else math.inf))


def doubt(tally: Tally, signed: bool) -> str | None:
    """Why the interval cannot be trusted yet, if it cannot. Signed values may rightly cancel."""
    size = tally.hits if signed else effective_size(tally)
    if size < LEAST_EFFECTIVE_SIZE:
        return f"the estimate rests on only about {size:.0f} of {tally.samples:,} samples"
    index = tail_index(tally)
    # Values far in the tail can do no harm while the largest of them is a speck of the total.
    share = tally.largest[0] / max(abs(tally.mean[0]) * tally.samples, 1e-300)
    if index > _TAIL_INDEX_LIMIT and share > _NEGLIGIBLE_SHARE:
        return f"the weights have a heavy tail (index {index:.2f}; the variance may be infinite)"
    return None
