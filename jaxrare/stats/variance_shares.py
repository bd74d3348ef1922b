"""How much of a result's variance each of its random inputs explains on its own."""

from collections.abc import Mapping

import numpy as np
from scipy import special

_MOST_BINS = 24
_SORTED = 4096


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
    widest = min(-special.ndtri(8 / len(valid)), 3)
    levels = special.ndtr(np.linspace(-widest, widest, min(_MOST_BINS, int(len(valid) ** 0.5 / 2))))
    found, squares = {}, deviations**2
    for name, values in inputs.items():
        some = np.sort((own := values[valid])[:_SORTED])
        bins = np.searchsorted(some[(levels * len(some)).astype(int)], own)
        sizes, sums, squared = (np.bincount(bins, each) for each in (None, deviations, squares))
        explained = np.sum((sums**2 - squared) / np.maximum(sizes - 1, 1)) / len(valid)
        found[name] = float(np.clip(explained, 0, 1))
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
