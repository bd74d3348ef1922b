"""A T cell that meets only the body's own peptides: for what share of time is it triggered?

Peptides of several kinds compete for the cell's receptors. A bound receptor is modified in steps,
loses them all when the peptide leaves, and signals after the last. The cell is triggered while
enough receptors signal at once. The reactions are complex balanced, so the stationary law is a
product of Poisson weights, held to the conserved totals. The sum is a convolution over the kinds
of peptide, by the number of receptors bound and the number that signal.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.signal import convolve2d
from scipy.stats import binom

import jaxrare as jr

BINDING, MODIFYING = 0.004, 1.0  # rates a second, for a free pair and for a bound receptor


def _instance(small: bool) -> tuple[int, np.ndarray, np.ndarray, int, int]:
    """Receptors, peptides of each kind, their rates of leaving, steps, and signals that trigger."""
    if small:
        return 5, np.array([4, 3]), np.array([1.2, 0.5]), 2, 3
    return 60, np.array([120, 40, 12]), np.array([3.0, 1.2, 0.5]), 5, 11


def posed(small: bool = False) -> tuple[Any, Any]:
    receptors, peptides, leaving, steps, enough = _instance(small)
    shape = (len(peptides), steps + 1)
    one = np.eye(math.prod(shape), dtype=np.int32).reshape(*shape, -1)
    changes = np.vstack([one[:, 0], *(one[:, 1:] - one[:, :-1]), *-one])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        bound = x.reshape(shape).astype(float)
        bind = params["binding"] * (receptors - bound.sum()) * (peptides - bound.sum(axis=1))
        modify, leave = params["modifying"] * bound[:, :-1], leaving[:, None] * bound
        return x + changes, jnp.concatenate([bind, modify.ravel(), leave.ravel()])

    model = jr.EventModel(
        events,
        start=[0] * math.prod(shape),
        params={"binding": BINDING, "modifying": MODIFYING},
        variables=[f"kind{kind}_step{step}" for kind, step in np.ndindex(shape)],
        labels={"triggered": lambda x: x.reshape(shape)[:, -1].sum() >= enough},
    )
    return model, jr.LongRun("triggered")


def answer(small: bool = False) -> float:
    receptors, peptides, leaving, steps, enough = _instance(small)
    count = np.arange(receptors + 1)
    weights = np.ones((1, 1))  # by receptors bound, and receptors that signal
    for copies, rate in zip(peptides, leaving, strict=True):
        bound = np.array([math.comb(copies, n) * (BINDING / rate) ** n for n in count])
        signal = binom.pmf(count, count[:, None], (MODIFYING / (MODIFYING + rate)) ** steps)
        weights = convolve2d(weights, bound[:, None] * signal)[: len(count), : len(count)]
    by_signal = np.array([float(math.perm(receptors, n)) for n in count]) @ weights
    return float(by_signal[enough:].sum() / by_signal.sum())
