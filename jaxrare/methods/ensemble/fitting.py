"""Fitting the importance function to pilot populations, by the cross-entropy method.

The weight of each particle times its value is made to match what it went on to earn, as TD(λ)
estimates that. This is a Poisson regression, which punishes a value that is too high far more than
one that is too low, so errors do not feed on themselves. The factors on the moves are those under
which the rounds that gained most are likeliest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxrare.backend import Use, compiled
from jaxrare.engine.ensemble import COUNTED_EVERY, Round
from jaxrare.methods.ensemble import importance as net
from jaxrare.methods.ensemble import returns
from jaxrare.methods.ensemble.importance import MARGIN, UNITS, Importance, Scales, Weights
from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.resources import check_deadline

_STEPS, _BATCH = _SHAPE = 48, 256
_ADAM = optax.scale_by_adam(b2=0.99)
_LOG_OUTLIER = 3.0
"""One sample is not trusted with more than so many times the usual credit, in logs."""


class _Batch(NamedTuple):
    """Samples for the value, then for the factors."""

    inputs: Any
    targets: Any
    offsets: Any  # the log weight of each, in units of the answer
    shares: Any  # makes up for its chance of being drawn
    starts: Any  # the inputs at the start of a round
    gains: Any  # the weight that the cross-entropy method gives the round
    made: Any
    due: Any


def _tempered(logs: Any) -> Any:
    """exp, continued as a line past an outlier."""
    excess = (logs - _LOG_OUTLIER).clip(0, _LOG_OUTLIER)
    return logs.__array_namespace__().exp(logs.clip(max=_LOG_OUTLIER)) * (1 + excess)


def _expected(due: Any, made: Any, log_factors: Any) -> Any:
    """How often each move would be made under these factors, short of an outlier."""
    xp = log_factors.__array_namespace__()
    return xp.minimum(due * xp.exp(log_factors), made + 4 * xp.sqrt(1 + made))


def _surrogate(weights: Weights, scales: Scales, batch: _Batch) -> Array:
    """A function whose gradient is that of the two losses, with outliers tempered."""
    units = net.hidden(weights, jnp.concatenate([batch.inputs, batch.starts]))
    values = net.log_values(weights, batch.inputs, units[:_BATCH])
    misfits = _tempered(values + batch.offsets) - _tempered(batch.targets + batch.offsets)
    factors = net.log_factors(weights, scales, units[_BATCH:])
    excess = (_expected(batch.due, batch.made, factors) - batch.made) * batch.gains[:, None]
    misfits, excess = jax.lax.stop_gradient((misfits * batch.shares, excess))
    return jnp.sum(misfits * values) + 0.3 * jnp.sum(excess * factors)


def _descended(weights: Weights, state: Any, scales: Scales, batches: _Batch, rates: Array, shrinkage: Array) -> Any:
    def step(carry: tuple[Weights, Any], given: tuple[_Batch, Array]) -> tuple[Any, None]:
        (weights, state), (batch, rate) = carry, given
        change, state = _ADAM.update(jax.grad(_surrogate)(weights, scales, batch), state)
        change = change._replace(tilt=change.tilt + shrinkage * weights.tilt.at[:, 0].set(0))
        return (jax.tree.map(lambda w, c: w - rate * c, weights, change), state), None

    return jax.lax.scan(step, (weights, state), (batches, rates))[0]


def _recalibrated(importance: Importance, traces: list[Round]) -> Importance:
    """Add the function of the margin that best fits the returns of the lines of descent that paid.

    Those returns are too high by at most the log of the population's size, however long the line.
    """
    found = np.concatenate([returns.monte_carlo(trace) for trace in traces])
    paid = np.isfinite(found)
    if not paid.any():
        return importance
    readings, targets = np.concatenate([trace.readings for trace in traces])[paid], found[paid]
    # Each range of returns counts alike, though most of the lines that pay are short.
    _, places, counts = np.unique(np.round(targets), return_inverse=True, return_counts=True)
    roots, columns = counts[places] ** -0.5, np.array([MARGIN, readings.shape[1] + MARGIN])
    design = np.column_stack([importance.inputs(readings)[:, columns] * roots[:, None], roots])
    misfits = (targets - importance.log_values(readings)) * roots
    value = importance.weights.value.copy()
    value[[*(UNITS + columns), -1]] += np.linalg.solve(
        design.T @ design + np.diag([1e-2, 1, 0]), design.T @ misfits
    )
    return replace(importance, weights=importance.weights._replace(value=value))


class _Children(NamedTuple):
    """Every child in some traces that took a round of steps."""

    parents: np.ndarray  # places among all the traces' particles
    log_weights: np.ndarray  # in units of the answer
    made: np.ndarray  # (children / COUNTED_EVERY, K)
    due: np.ndarray

    @classmethod
    def of(cls, traces: list[Round], log_answer: float) -> "_Children":
        parts, first = [], 0
        for trace in traces:
            rounds, count = trace.parents.shape
            parents = trace.parents[:-1] + first + count * np.arange(rounds - 1)[:, None]
            made, due = (np.concatenate(each[1:]) for each in trace.counts or ())
            parts.append((parents.ravel(), trace.child_weights[:-1].ravel() - log_answer, made, due))
            first += rounds * count
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(made=joined.made + ENSEMBLE.plain * (joined.due - joined.made))


def _drawn(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    sums = np.cumsum(chances, dtype=float)
    points = (np.arange(_STEPS * _BATCH) + random.random()) * (sums[-1] / (_STEPS * _BATCH))
    return random.permutation(np.searchsorted(sums, points).clip(max=len(sums) - 1)).reshape(_SHAPE)


def fitted(
    importance: Importance,
    traces: list[Round],
    is_far_off: bool,
    log_answer: float,
    log_discount: float,
    random: np.random.Generator,
) -> Importance:
    """The importance function after some sweeps of TD(λ) over these traces."""
    readings = np.concatenate([np.concatenate(trace.readings) for trace in traces])
    children = _Children.of(traces, log_answer)
    importance = importance.rescaled(random.choice(readings, 8192), children.made.mean(axis=0))
    importance = _recalibrated(importance, traces) if is_far_off else importance
    inputs, weights, scales = importance.inputs(readings), importance.weights, importance.scales
    ceiling = max(returns.log_ceiling(trace) for trace in traces)
    ends = np.cumsum([trace.weights.size for trace in traces])[:-1]
    parents, counted = children.parents, children.parents[::COUNTED_EVERY]
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_ADAM.init, weights))
    count = ENSEMBLE.sweeps * _STEPS
    rates = np.minimum(np.minimum(np.linspace(2, 0.02, count), np.arange(1, count + 1) / 16), 1)
    for own_rates in np.float32(ENSEMBLE.learning_rate * rates).reshape(-1, _STEPS):
        check_deadline()
        units = net.hidden(weights, inputs)
        values = np.minimum(net.log_values(weights, inputs, units), ceiling)
        targets, stepped = returns.of_traces(traces, np.split(values, ends), log_discount)
        # A state that the answer seldom passes through counts for more than its share.
        offsets = children.log_weights
        offsets = offsets + np.clip(-(offsets + values[parents]) / 2, 0, 2)

        chances = np.sqrt(_tempered(np.float32(stepped + offsets)[::COUNTED_EVERY])) + 1e-9
        rounds = _drawn(chances, random)
        gains, made, due = chances[rounds] * chances.mean(), children.made[rounds], children.due[rounds]
        factors = net.log_factors(weights, scales, units[counted[rounds]])
        wanted, got = (np.tensordot(gains, each) for each in (made, _expected(due, made, factors)))
        scales = scales._replace(bias=np.float32(scales.bias + np.log((wanted + 3) / (got + 3))))

        chances = np.exp(np.clip(offsets + np.maximum(values, targets)[parents], -3, 2))
        drawn = _drawn(chances, random)
        some, shares = parents[drawn], chances.mean() / chances[drawn]
        for_values = inputs[some], targets[some], offsets[drawn], shares
        batches = _Batch(*for_values, inputs[counted[rounds]], gains, made, due)
        batches = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), batches)
        descend = compiled(_descended, Use.BRIEF)
        weights, state = jax.device_get(descend(weights, state, scales, batches, own_rates, np.float32(ENSEMBLE.shrinkage)))
    return replace(importance, weights=weights, scales=scales)
