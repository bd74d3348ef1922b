"""How much of a result's variance each of its random inputs explains on its own."""

from collections.abc import Mapping

import numpy as np

_GROWTH, _WIDEST = 1.5, 1 / 12
"""From either end, bins grow by this factor, until each holds this share of the samples."""


def _starts(count: int) -> np.ndarray:
    """The first rank in each bin."""
    half = [0]
    while half[-1] < count // 2:
        half.append(half[-1] + max(int(min(half[-1] * (_GROWTH - 1), count * _WIDEST)), 2))
    half.pop()
    return np.array([*half, *(count - rank for rank in half[:0:-1])])


def first_order_shares(results: np.ndarray, inputs: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Sobol's first-order indices, the largest first, from the samples that there are.

    Each is the variance of the result's mean over bins of one input, less what noise alone gives,
    over the whole variance. Bins are finer in the tails. The inputs may be of the first samples.
    """
    count = min(map(len, inputs.values()), default=0)
    valid = np.flatnonzero(np.isfinite(results[:count]))
    if len(valid) < 30 or not np.ptp(results[valid]):
        return dict.fromkeys(inputs, 0.0 if len(valid) >= 30 else np.nan)
    deviations = (results[valid] - results[valid].mean()) / results[valid].std()
    starts, found = _starts(len(valid)), {}
    sizes = np.diff(starts, append=len(valid))
    for name, values in inputs.items():
        ranked = deviations[np.argsort(values[valid])]
        sums, squared = np.add.reduceat([ranked, ranked**2], starts, axis=1)
        explained = np.sum((sums**2 - squared) / (sizes - 1)) / len(valid)
        found[name] = float(np.clip(explained, 0, 1))
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
