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
from jaxrare.methods.ensemble.importance import MARGIN, PATTERNS, UNITS, Importance, Scales, Weights
from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.resources import check_deadline

_STEPS, _BATCH = 64, 256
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


def _single(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32)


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
    # Every state counts a little, in logs, so that values stay sane where few paths go.
    aims = jnp.maximum(batch.targets, jnp.minimum(values, -4 * _LOG_OUTLIER - batch.offsets))
    misfits += ENSEMBLE.everywhere * jnp.clip(values - aims, -1, 1)
    factors = net.log_factors(weights, scales, units[_BATCH:])
    excess = (_expected(batch.due, batch.made, factors) - batch.made) * batch.gains[:, None]
    misfits, excess = jax.lax.stop_gradient((misfits * batch.shares, excess))
    return jnp.sum(misfits * values) + 0.3 * jnp.sum(excess * factors)


def _descended(weights: Weights, state: Any, scales: Scales, batches: _Batch, rates: Array) -> Any:
    def step(carry: tuple[Weights, Any], given: tuple[_Batch, Array]) -> tuple[Any, None]:
        (weights, state), (batch, rate) = carry, given
        change, state = _ADAM.update(jax.grad(_surrogate)(weights, scales, batch), state)
        own = ENSEMBLE.shrinkage * weights.tilt.at[:, :PATTERNS].set(0)
        change = change._replace(tilt=change.tilt + own, patterns=2 * change.patterns)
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
    inputs = importance.inputs(readings)
    now = net.log_values(importance.weights, inputs, net.hidden(importance.weights, inputs))
    misfits = (targets - now) * roots
    value = importance.weights.value.copy()
    value[[*(UNITS + columns), -1]] += np.linalg.solve(
        design.T @ design + np.diag([1e-2, 1, 0]), design.T @ misfits
    )
    return replace(importance, weights=importance.weights._replace(value=value))


class _Children(NamedTuple):
    """Every child in some traces that took a round of steps. Weights and pay are logs."""

    parents: np.ndarray  # places among all the traces' particles
    ends: np.ndarray  # and where each came to
    weights: np.ndarray  # at the start of the round, in units of the answer
    ratios: np.ndarray  # by which the weight changed; minus infinity if the path ended
    pay: np.ndarray  # over the weight
    made: np.ndarray  # (children / COUNTED_EVERY, K)
    due: np.ndarray

    @classmethod
    def of(cls, traces: list[Round], log_answer: float, log_discount: float) -> "_Children":
        parts, first = [], 0
        for trace in traces:
            (rounds, count), before = trace.parents.shape, trace.child_weights[:-1]
            parents = trace.parents[:-1] + first + count * np.arange(rounds - 1)[:, None]
            ratios = np.where(trace.running[1:], trace.weights[1:] - before + log_discount, -np.inf)
            ends = np.arange(first + count, first := first + rounds * count)
            own: Any = parents, ends, before - log_answer, ratios, trace.pay[1:] - before
            parts.append(
                [*map(np.ravel, own), *(c[1:].reshape(-1, c.shape[2]) for c in trace.counts or ())]
            )
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(made=joined.made + ENSEMBLE.plain * (joined.due - joined.made))

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """The weights in the fit, where a state that the answer seldom passes counts for more."""
        return self.weights + np.clip(-(self.weights + values[self.parents]) / 2, 0, 2)

    def returns(self, values: np.ndarray) -> np.ndarray:
        return np.logaddexp(self.pay, self.ratios + values[self.ends])


def _drawn(chances: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    sums = np.cumsum(chances, dtype=float)
    points = (np.arange(count) + random.random()) * (sums[-1] / count)
    return random.permutation(np.searchsorted(sums, points).clip(max=len(sums) - 1))


def _by_credit(logs: np.ndarray, count: int, random: np.random.Generator) -> tuple[Any, Any]:
    """Places drawn mostly by their log credit, and the shares that make up for that."""
    chances = np.exp(np.clip(logs, -_LOG_OUTLIER, 2))
    drawn = _drawn(chances, count, random)
    return drawn, _single(chances.mean() / chances[drawn])


def _lstd_step(
    basis: np.ndarray, values: np.ndarray, children: _Children, random: np.random.Generator
) -> np.ndarray:
    """A damped Newton step on the last layer, towards the fixed point of TD(0).

    It carries a change of value along whole paths at once, which sweeps of TD do a few rounds at a
    time. The samples are weighted as paths to the answer would visit them, which keeps it stable.
    """
    offsets = children.offsets(values)
    before, after = offsets + values[children.parents], offsets + children.returns(values)
    drawn, shares = _by_credit(np.maximum(before, after), 2 * _STEPS * _BATCH, random)
    held, gained = _tempered(_single(before[drawn])), _tempered(_single(after[drawn]))
    onward = (offsets + children.ratios + values[children.ends] - np.maximum(after, -1e30))[drawn]
    here, there = basis[children.parents[drawn]], basis[children.ends[drawn]]
    # The larger of the two keeps the step short where a value is far too low.
    sizes = np.maximum(held, gained)
    instruments = here * (shares / (sizes @ shares))[:, None]
    gram = instruments.T @ (here * sizes[:, None])
    carried = instruments.T @ (there * _single(sizes * np.exp(onward))[:, None])
    matrix = (1 + ENSEMBLE.damping[0]) * gram - carried + ENSEMBLE.damping[1] * np.eye(len(gram))
    step = np.linalg.solve(matrix, (gained - held) @ instruments)
    return _single(step / max(1, np.abs(here @ _single(step)).max() / _LOG_OUTLIER))


def _last_layer(weights: Weights, basis: np.ndarray) -> np.ndarray:
    """Fill in the hidden units of the `basis`, a few thousand rows at a time to stay in cache."""
    for first in range(0, len(basis), 2048):
        rows = basis[first : first + 2048]
        rows[:, :UNITS] = net.hidden(weights, rows[:, UNITS:-1])
    return basis


def fitted(
    importance: Importance,
    traces: list[Round],
    is_far_off: bool,
    log_answer: float,
    log_discount: float,
    random: np.random.Generator,
) -> Importance:
    """The importance function after some sweeps of TD(λ) over these traces, and then LSTD."""
    readings = np.concatenate([np.concatenate(trace.readings) for trace in traces])
    children = _Children.of(traces, log_answer, log_discount)
    importance = importance.rescaled(random.choice(readings, 8192), children.made.mean(axis=0))
    importance = importance.bounded(readings)
    importance = _recalibrated(importance, traces) if is_far_off else importance
    weights, scales = importance.weights, importance.scales
    basis = np.ones((len(readings), len(weights.value)), np.float32)
    inputs, units = basis[:, UNITS:-1], basis[:, :UNITS]
    for first in range(0, len(basis), 2048):
        inputs[first : first + 2048] = importance.inputs(readings[first : first + 2048])
    ceiling = max(returns.log_ceiling(trace) for trace in traces)
    scales = scales._replace(ceiling=_single(ceiling))
    realised = np.concatenate([returns.monte_carlo(trace).ravel() for trace in traces])
    ends = np.cumsum([trace.weights.size for trace in traces])[:-1]
    parents, counted, size = children.parents, children.parents[::COUNTED_EVERY], _STEPS * _BATCH
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_ADAM.init, weights))
    count = ENSEMBLE.sweeps * _STEPS
    rates = np.minimum(np.minimum(np.linspace(2, 0.02, count), np.arange(1, count + 1) / 16), 1)

    def solved(weights: Weights, steps: int) -> tuple[Weights, np.ndarray]:
        values = np.minimum(_last_layer(weights, basis) @ weights.value, ceiling)
        for _ in range(steps):
            step = _lstd_step(basis, values, children, random)
            weights = weights._replace(value=weights.value + step)
            values = np.minimum(basis @ weights.value, ceiling)
        return weights, values

    for sweep, own_rates in enumerate(_single(ENSEMBLE.learning_rate * rates).reshape(-1, _STEPS)):
        check_deadline()
        weights, values = solved(weights, min(sweep, 1))
        targets = returns.of_traces(traces, np.split(values, ends), log_discount)
        targets = np.logaddexp(
            targets + np.log1p(-ENSEMBLE.realised), realised + np.log(ENSEMBLE.realised)
        )
        offsets = children.offsets(values)

        gains = _tempered(_single(children.returns(values) + offsets)[::COUNTED_EVERY])
        chances = np.sqrt(gains) + 1e-9
        rounds = _drawn(chances, size, random)
        gains, made, due = (
            chances[rounds] * chances.mean(),
            children.made[rounds],
            children.due[rounds],
        )
        factors = net.log_factors(weights, scales, units[counted[rounds]])
        wanted, got = gains @ made, gains @ _expected(due, made, factors)
        scales = scales._replace(bias=_single(scales.bias + np.log((wanted + 3) / (got + 3))))

        drawn, shares = _by_credit(offsets + np.maximum(values, targets)[parents], size, random)
        for_values = inputs[parents[drawn]], targets[parents[drawn]], offsets[drawn], shares
        batches = _Batch(*for_values, inputs[counted[rounds]], gains, made, due)
        batches = jax.tree.map(lambda a: _single(a).reshape(_STEPS, _BATCH, *a.shape[1:]), batches)
        descend = compiled(_descended, Use.BRIEF)
        weights, state = jax.device_get(descend(weights, state, scales, batches, own_rates))
    return replace(importance, weights=solved(weights, 2)[0], scales=scales)
