"""Richardson's extrapolation, for answers whose error is a power series in a step's length."""

import math
from collections.abc import Sequence

import numpy as np

FEWEST = 4
_MOST = 6
_SAFETY = 20
"""Where an answer has a kink, its error falls only as the root of the step, and is then many times
its last change."""


def _at_zero(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the polynomial through the (n, ...) `values`."""
    others = [np.delete(steps, place) for place in range(len(steps))]
    weights = [np.prod(own / (own - step)) for step, own in zip(steps, others, strict=True)]
    return np.tensordot(weights, values, 1)


def extrapolated(steps: Sequence[float], values: Sequence) -> tuple[np.ndarray, np.ndarray]:
    """The limit and its error, by whichever degree changes least from one fit to the next."""
    lengths, given = np.array(steps), np.array(values, float)
    best, error = given[-1], np.full(given.shape[1:], math.inf)
    for count in range(2, min(len(lengths) - 1, _MOST) + 1) if len(lengths) >= FEWEST else ():
        found = _at_zero(lengths[-count:], given[-count:])
        rivals = [slice(-count - 1, -1), slice(-count - 1, None), slice(-count - 2, -2)]
        changes = [abs(_at_zero(lengths[own], given[own]) - found) for own in rivals]
        # Two fits may agree by chance, so an earlier one counts too.
        own = np.maximum(_SAFETY * np.maximum(*changes[:2]), changes[2])
        best, error = np.where(own < error, found, best), np.minimum(own, error)
    return best, error
