"""Expected values after a fixed time, by sums and products of non-negative numbers alone."""

import numpy as np
from scipy import sparse

from jaxrare.models.graph import can_reach
from jaxrare.resources import check_deadline
from jaxrare.solvers.approximation import EPSILON, Approximation, off_diagonal, tiny
from jaxrare.solvers.budget import MEMORY_BYTES, Budget, seconds
from jaxrare.solvers.uniformisation import Ticks, mixtures, most_ticks, ticks_by, uniformised

_TAYLOR_TERMS = 30


def _power(matrix: np.ndarray, values: np.ndarray, count: int, accumulate: bool) -> np.ndarray:
    """`values` after `count` steps, or the sum over fewer, by squaring a stochastic matrix."""
    total = np.zeros_like(values) if accumulate else values
    while count:
        check_deadline()
        matrix /= matrix.sum(axis=1, keepdims=True)  # Or rounding would double at each squaring.
        if count & 1:
            total = matrix @ total + (values if accumulate else 0)
        count >>= 1
        values, matrix = values + matrix @ values, matrix @ matrix
    return total


def _evolve(
    step: sparse.csr_array,
    values: np.ndarray,
    time: float,
    rate: np.floating | None,
    accumulate: bool,
    budget: Budget,
) -> tuple[np.ndarray, float, float]:
    """Step or square, whichever is cheaper. Also returns the relative error and the step count."""
    size, dtype = len(values), values.dtype
    mean = time if rate is None else float(rate) * time
    what = f"the time bound is {mean:.3g} steps of a chain with {size:,} states"
    if not mean < 1e300:
        budget.spend(np.inf, what)
    steps = time if rate is None else most_ticks(mean, dtype)
    terms = ticks_by(time, rate).end if rate is not None and mean < 1000 else steps
    stepping = terms * seconds(dtype, calls=3, entries=(step.nnz + size) * values.shape[1])
    # Slices so short that hardly any path that matters makes `_TAYLOR_TERMS` moves in one.
    squarings = int(steps).bit_length()
    squaring = seconds(dtype, entries=_TAYLOR_TERMS * step.nnz * size / 2) + squarings * seconds(
        dtype, calls=10, entries=size**2, flops=2 * size**3
    )
    if 4 * size**2 * dtype.itemsize > MEMORY_BYTES:
        squaring = np.inf
    budget.spend(min(stepping, squaring), what)

    def after(time: float, most: int | None = None) -> np.ndarray:
        first, chances = ticks_by(time, rate)
        start, inflow = (0 * values, values / (rate or 1)) if accumulate else (values, 0)
        return mixtures(step, start, inflow, [Ticks(first, chances[:most])])[0]

    if stepping <= squaring:
        rounding = EPSILON * (terms + 1) * (int(np.diff(step.indptr).max()) + 4)
        return after(time), rounding, terms

    if rate is None:
        values = _power(step.toarray(), values, int(time), accumulate)
    else:
        instant = time / 2**squarings
        few = Ticks(0, ticks_by(instant, rate).chances[: _TAYLOR_TERMS + 1])
        matrix = mixtures(step, np.eye(size, dtype=dtype), 0, [few])[0]
        values = after(instant, _TAYLOR_TERMS + 2) if accumulate else values
        values = _power(matrix, values, 2**squarings, accumulate)
    # Rounding acts as a relative change in the rates, to which a value of e^-d is d times as prone.
    depth = min(steps, -float(np.log(tiny(dtype))))
    return values, EPSILON * (squarings + _TAYLOR_TERMS) * (size + depth), steps


def _support_after(
    step: sparse.csr_array, support: np.ndarray, steps: int, accumulate: bool
) -> np.ndarray:
    """The states that can be in `support` after `steps` steps or, accumulating, after fewer."""
    links = sparse.csr_array((np.ones(step.nnz, bool), step.indices, step.indptr), step.shape)
    left, period, earlier = steps - accumulate, 0, support
    for done in range(1, steps + 1):
        if not left:
            break
        if done > 4 * len(support) + 10_000:  # The period is vast, so rule nothing out.
            return np.ones_like(support)
        support = links @ support | (support & accumulate)
        left, period = left - 1, period + 1
        if np.array_equal(support, earlier):  # Brent's way of finding a cycle.
            left %= period
        elif done & (done - 1) == 0:
            period, earlier = 0, support
    return support


def after_time(
    weights: sparse.csr_array,
    active: np.ndarray,
    final: Approximation,
    time: float,
    continuous: bool,
    budget: Budget,
    *,
    accumulate: bool = False,
) -> Approximation:
    """The expected `final` value at `time`, or its total until then. Only `active` states move.

    In discrete time, `weights` are probabilities and `time` is a whole number.
    """
    dtype = weights.dtype
    if time == 0:
        scale = int(not accumulate)
        return final._replace(values=final.values * scale, support=final.support & bool(scale))
    support = can_reach(weights, final.support, active)
    moving = active & support
    # States that are worth nothing are merged into one, so that their rates do not set the pace.
    size = int(support.sum())
    rows = (sparse.diags_array(moving, dtype=dtype) @ weights)[support]
    step = sparse.hstack([rows[:, support], sparse.csr_array((rows @ ~support)[:, None])], "csr")
    step.resize((size + 1, size + 1))
    rate = None
    if continuous:
        step = off_diagonal(step)
        exits = step.sum(axis=1)
        rate = 1.02 * exits.max() or dtype.type(1 / time)
        step = uniformised(step, exits, 1 / rate)
    else:
        step = step + sparse.diags_array(np.append(~moving[support], True), dtype=dtype)

    start = np.vstack([final.values[support], np.zeros_like(final.values[:1])])
    evolved, rounding, steps = _evolve(step, start, time, rate, accumulate, budget)
    span = time if accumulate else 1
    values = final.values * span
    values[moving] = evolved[:-1][moving[support]]
    if not continuous:
        seeds = np.append(final.support[support], False)
        support[support.copy()] = _support_after(step, seeds, int(time), accumulate)[:-1]
    underflow = 4 * (size + 1) * tiny(dtype) * (steps + 1) * (1 + start.max(axis=0)) * max(span, 1)
    return Approximation(
        values, support, final.rounding + rounding, final.underflow * span + underflow
    )
