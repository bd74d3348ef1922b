"""Values after a time, as a mixture of those after each number of ticks.

One tick takes v to step·v + inflow. Only non-negative numbers are multiplied and added.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike
from scipy import sparse

from jaxrare.resources import check_deadline
from jaxrare.solvers.approximation import tiny


class Ticks(NamedTuple):
    """A law on the number of ticks: `chances[k]` is that of `first + k`."""

    first: int
    chances: np.ndarray

    @property
    def end(self) -> int:
        return self.first + len(self.chances)


def most_ticks(mean: float, dtype: DTypeLike) -> float:
    """A count past which Poisson probabilities underflow, by Bernstein's inequality."""
    depth = -float(np.log(tiny(dtype)))
    return mean + math.sqrt(2 * depth * mean) + depth


def ticks_by(time: float, rate: Any) -> Ticks:
    """Poisson at this `rate`, as far as floats can tell; with none, one tick a step."""
    if rate is None:
        return Ticks(int(time), np.ones(1))
    mean = np.multiply(rate, time)
    mode, last = int(mean), int(most_ticks(float(mean), mean.dtype))
    below = np.cumprod(np.arange(mode, max(2 * mode - last, 0), -1) / mean)[::-1]
    terms = np.concatenate([below, [1], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    return Ticks(mode - len(below), np.trim_zeros(terms / terms.sum(), "b"))


def uniformised(rates: sparse.csr_array, leaving: np.ndarray, pace: Any) -> sparse.csr_array:
    """One tick's matrix, if in each state a tick stands for the time `pace`."""
    pace = np.broadcast_to(pace, leaving.shape)
    return sparse.csr_array(
        sparse.diags_array(pace) @ rates + sparse.diags_array(1 - pace * leaving)
    )


def mixtures(step: Any, values: np.ndarray, inflow: Any, laws: Sequence[Ticks]) -> np.ndarray:
    """For each of the `laws`, the mean of the values after that many ticks."""
    table = np.zeros((len(laws), *values.shape), values.dtype)
    count, stride = max(law.end for law in laws), int(np.clip(2**21 // values.size, 1, 64))
    for first in range(0, count, stride):
        check_deadline()
        block = np.empty((min(stride, count - first), *values.shape), values.dtype)
        for row in block:
            row[...], values = values, step @ values + inflow
        shares = np.zeros((len(laws), len(block)), values.dtype)
        for row, (begins, chances) in zip(shares, laws, strict=True):
            part = chances[max(first - begins, 0) : max(first + len(block) - begins, 0)]
            row[max(begins - first, 0) :][: len(part)] = part
        used = shares.any(axis=1)
        table[used] += np.tensordot(shares[used], block, 1)
    return table


def traced_mixture(step: Callable[[Array], Array], values: Array, inflow: Any, law: Ticks) -> Array:
    """The same for one law, in a form that JAX can differentiate."""

    def tick(carry: tuple[Array, Array], chance: Any) -> tuple[tuple[Array, Array], None]:
        return (step(carry[0]) + inflow, carry[1] + chance * carry[0]), None

    return jax.lax.scan(tick, (values, 0 * values), np.pad(law.chances, (law.first, 0)))[0][1]
