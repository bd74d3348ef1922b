"""What the particles of a pilot population went on to earn, from its genealogy. All are logs."""

import numpy as np

from jaxrare.engine.ensemble import Round
from jaxrare.methods.ensemble.settings import ENSEMBLE


def _by_parent(values: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of each parent's sum of its children's `exp(values)`, and their number."""
    tops = np.full(len(values), -1e30)
    np.maximum.at(tops, parents, values)
    sums = np.bincount(parents, np.exp(values - tops[parents]), len(values))
    with np.errstate(divide="ignore"):
        return tops + np.log(sums), np.bincount(parents, minlength=len(values))


def monte_carlo(trace: Round) -> np.ndarray:
    """(rounds, N): all that each particle's descendants were paid, over its own weight.

    It is unbiased, but is zero for most particles, since few lines of descent last.
    """
    credits = np.full(trace.weights.shape, -np.inf)
    for now in range(len(credits) - 2, -1, -1):
        later = np.logaddexp(trace.pay[now + 1], credits[now + 1])
        credits[now] = _by_parent(later, trace.parents[now])[0]
    return credits - trace.weights


def log_ceiling(trace: Round) -> float:
    """A value that no state of the trace is likely to exceed."""
    paid = np.isfinite(trace.pay)
    direct = np.max(trace.pay[paid] - trace.weights[paid], initial=-np.inf)
    # A particle that ends as it is paid its weight shows that the values are probabilities.
    is_chance = not paid.any() or (abs(direct) < 1e-3 and not np.any(paid & trace.running))
    return 0.0 if is_chance else max(direct, monte_carlo(trace).max())


def _onward(trace: Round, values: np.ndarray, later: int | slice) -> np.ndarray:
    """The weighted pay of the `later` round, plus the weighted `values` at its end."""
    onward = np.where(trace.running[later], trace.weights[later] + values[later], -np.inf)
    return np.logaddexp(trace.pay[later], onward)


def one_step(trace: Round, values: np.ndarray) -> np.ndarray:
    """(rounds - 1, N): each child's pay and value a round later, over its first weight."""
    return _onward(trace, values, slice(1, None)) - trace.child_weights[:-1]


def lambda_returns(trace: Round, values: np.ndarray, log_discount: float) -> np.ndarray:
    """(rounds, N): the targets of TD(λ) on the tree of descent, given the particles' `values`.

    A particle's target is the mean of its children's returns. One with no children keeps its value.
    """
    targets, mixed, decay = values.astype(float), values.astype(float), ENSEMBLE.trace
    for now in range(len(values) - 2, -1, -1):
        found = _onward(trace, mixed, now + 1) - trace.child_weights[now]
        sums, children = _by_parent(found, trace.parents[now])
        means = sums - np.log(np.maximum(children, 1)) + log_discount
        targets[now] = np.where(children > 0, means, values[now])
        mixed[now] = np.logaddexp(np.log(decay) + targets[now], np.log1p(-decay) + values[now])
    return targets


def of_traces(traces: list[Round], values: list[np.ndarray], log_discount: float) -> np.ndarray:
    """The `lambda_returns` of several traces, as one row."""
    pairs = [(t, own.reshape(t.weights.shape)) for t, own in zip(traces, values, strict=True)]
    return np.concatenate([lambda_returns(*pair, log_discount).ravel() for pair in pairs])
