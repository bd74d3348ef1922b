"""Fitting the importance function to pilot populations, by the cross-entropy method.

The weight of each particle times its value is made to match what it went on to earn, as TD(λ)
estimates that. This is a Poisson regression, which punishes a value that is too high far more than
one that is too low, so errors do not feed on themselves. The factors on the moves are those under
which the rounds that gained most are likeliest.
"""

import math
from dataclasses import dataclass, replace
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
from jaxrare.products import dot
from jaxrare.resources import check_deadline
from jaxrare.threads import on_all_cores
from jaxrare.values.lstd import LinearSystem, lstd_sums

_STEPS, _BATCH = 64, 256
_ADAM = optax.scale_by_adam(b2=0.99)
_LOG_OUTLIER = 3.0
"""One sample is not trusted with more than so many times the usual credit, in logs."""


class _Values(NamedTuple):
    """Samples to fit the values to."""

    inputs: Any
    targets: Any
    offsets: Any  # the log weight of each, in units of the answer
    shares: Any  # makes up for its chance of being drawn


class _Rounds(NamedTuple):
    """Samples to fit the factors to."""

    inputs: Any  # at the start of the round
    gains: Any  # the weight that the cross-entropy method gives it
    made: Any
    due: Any


def _single(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32)


def _tempered(logs: Any) -> Any:
    """exp, continued as a line past an outlier."""
    excess = (logs - _LOG_OUTLIER).clip(0, _LOG_OUTLIER)
    return logs.__array_namespace__().exp(logs.clip(max=_LOG_OUTLIER)) * (1 + excess)


def _expected(rounds: _Rounds, log_factors: Any) -> Any:
    """How often each move would be made under these factors, short of an outlier."""
    xp, made = log_factors.__array_namespace__(), rounds.made
    return xp.minimum(rounds.due * xp.exp(log_factors), made + 4 * xp.sqrt(1 + made))


def _surrogate(weights: Weights, scales: Scales, batch: _Values, rounds: _Rounds) -> Array:
    """A function whose gradient is that of the two losses, with outliers tempered."""
    units = net.hidden(weights, jnp.concatenate([batch.inputs, rounds.inputs]))
    values = net.log_values(weights, batch.inputs, units[:_BATCH])
    misfits = _tempered(values + batch.offsets) - _tempered(batch.targets + batch.offsets)
    # Every state counts a little, in logs, so that values stay sane where few paths go.
    aims = jnp.maximum(batch.targets, jnp.minimum(values, -4 * _LOG_OUTLIER - batch.offsets))
    misfits += ENSEMBLE.everywhere * jnp.clip(values - aims, -1, 1)
    factors = net.log_factors(weights, scales, units[_BATCH:])
    excess = (_expected(rounds, factors) - rounds.made) * rounds.gains[:, None]
    misfits, excess = jax.lax.stop_gradient((misfits * batch.shares, excess))
    return jnp.sum(misfits * values) + 0.3 * jnp.sum(excess * factors)


def _descended(weights: Weights, state: Any, scales: Scales, batches: Any, rates: Array) -> Any:
    def step(carry: tuple[Weights, Any], given: tuple[Any, Array]) -> tuple[Any, None]:
        (weights, state), (batch, rate) = carry, given
        change, state = _ADAM.update(jax.grad(_surrogate)(weights, scales, *batch), state)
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
    inputs = importance.inputs(readings)
    design = np.column_stack([inputs[:, columns] * roots[:, None], roots])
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
    onward: np.ndarray  # by which the weight changed; minus infinity if the path ended
    pay: np.ndarray  # over the weight

    @classmethod
    def of(cls, traces: list[Round], log_answer: float, log_discount: float) -> "_Children":
        parts, first = [], 0
        for trace in traces:
            (rounds, count), before = trace.parents.shape, trace.child_weights[:-1]
            parents = trace.parents[:-1] + first + count * np.arange(rounds - 1)[:, None]
            onward = np.where(trace.running[1:], trace.weights[1:] - before + log_discount, -np.inf)
            ends = np.arange(first + count, first := first + rounds * count)
            own = map(_single, (before - log_answer, onward, trace.pay[1:] - before))
            parts.append(list(map(np.ravel, (parents, ends, *own))))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, places: Any) -> "_Children":
        return _Children(*(part[places] for part in self))

    def offsets(self, at_parents: Any) -> Any:
        """The weights in the fit, where a state that the answer seldom passes counts for more."""
        return self.weights + (-(self.weights + at_parents) / 2).clip(0, 2)

    def returns(self, at_ends: np.ndarray) -> np.ndarray:
        return np.logaddexp(self.pay, self.onward + at_ends)


def _counts_at(traces: list[Round], places: np.ndarray) -> list[np.ndarray]:
    """The `MoveCounts` of the children at these `places` among those whose moves were counted."""
    counts = [trace.counts for trace in traces if trace.counts]
    found = np.empty((2, len(places), counts[0].made.shape[2]), np.float32)
    for each in counts:
        made, due = (part[1:].reshape(-1, part.shape[2]) for part in each)
        own = np.flatnonzero((places >= 0) & (places < len(made)))
        found[0, own], found[1, own] = made[places[own]], due[places[own]]
        places = places - len(made)
    return list(found)


def _drawn(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    sums, count = np.cumsum(chances, dtype=float), _STEPS * _BATCH
    points = (np.arange(count) + random.random()) * (sums[-1] / count)
    return random.permutation(np.searchsorted(sums, points).clip(max=len(sums) - 1))


def _by_credit(logs: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
    """Places drawn mostly by their log credit, and the shares that make up for that."""
    chances = np.exp(np.clip(logs, -_LOG_OUTLIER, 2))
    drawn = _drawn(chances, random)
    return drawn, _single(chances.mean() / chances[drawn])


def _lstd_system(
    weights: Weights, ceiling: Array, inputs: Array, children: _Children, shares: Array
) -> tuple[LinearSystem, Array]:
    """The equations of a damped Newton step on the last layer, to the fixed point of TD(0).

    It carries a change of value along whole paths at once, which sweeps of TD do a few rounds at a
    time. The samples are weighted as paths to the answer would visit them, which keeps it stable.
    """
    basis = jnp.hstack([net.hidden(weights, inputs), inputs, jnp.ones_like(inputs[:, :1])])
    here, there = jnp.split(basis, 2)
    before, after = jnp.split(jnp.minimum(dot(basis, weights.value), ceiling), 2)
    offsets, onward = children.offsets(before), children.onward + after
    returns = jnp.maximum(jnp.logaddexp(children.pay, onward), -1e30)
    held, gained = _tempered(offsets + before), _tempered(offsets + returns)
    # The larger of the two keeps the step short where a value is far too low.
    sizes = jnp.maximum(held, gained) + 1e-30
    differences = (1 + ENSEMBLE.damping[0]) * here - jnp.exp(onward - returns)[:, None] * there
    shares *= sizes / dot(sizes, shares)
    return lstd_sums(here, differences, (gained - held) / sizes, shares), here[: _BATCH * 8]


@dataclass(eq=False)
class _Fit:
    """What the sweeps over one pilot share."""

    traces: list[Round]
    inputs: np.ndarray
    children: _Children
    random: np.random.Generator

    def values(self, weights: Weights, scales: Scales) -> np.ndarray:
        def of(rows: np.ndarray) -> np.ndarray:
            return net.log_values(weights, rows, net.hidden(weights, rows))

        return np.minimum(np.concatenate(on_all_cores(of, _blocks(self.inputs))), scales.ceiling)

    def solved(self, weights: Weights, scales: Scales, values: np.ndarray) -> Weights:
        """After a step of LSTD. The `values` need only be near enough to draw its samples by."""
        before, after = values[self.children.parents], values[self.children.ends]
        credits = self.children.offsets(before) + np.maximum(before, self.children.returns(after))
        drawn, shares = _by_credit(credits, self.random)
        some = self.children.at(drawn)
        inputs = self.inputs[np.concatenate([some.parents, some.ends])]
        (matrix, vector), basis = jax.device_get(
            compiled(_lstd_system, Use.BRIEF)(weights, scales.ceiling, inputs, some, shares)
        )
        step = _single(np.linalg.solve(matrix + ENSEMBLE.damping[1] * np.eye(len(vector)), vector))
        step /= max(1, np.abs(basis @ step).max() / _LOG_OUTLIER)
        return weights._replace(value=weights.value + step)

    def for_values(self, values: np.ndarray, targets: np.ndarray) -> _Values:
        parents = self.children.parents
        offsets = self.children.offsets(values[parents])
        drawn, shares = _by_credit(offsets + np.maximum(values, targets)[parents], self.random)
        return _Values(self.inputs[parents[drawn]], targets[parents[drawn]], offsets[drawn], shares)

    def for_factors(self, values: np.ndarray) -> _Rounds:
        counted = self.children.at(slice(None, None, COUNTED_EVERY))
        offsets = counted.offsets(values[counted.parents])
        chances = np.sqrt(_tempered(counted.returns(values[counted.ends]) + offsets)) + 1e-9
        drawn = _drawn(chances, self.random)
        made, due = _counts_at(self.traces, drawn)
        made += ENSEMBLE.plain * (due - made)
        gains = chances[drawn] * chances.mean()
        return _Rounds(self.inputs[counted.parents[drawn]], gains, made, due)


def _blocks(rows: np.ndarray) -> list[np.ndarray]:
    """A few thousand rows at a time, which stay in the cache."""
    return [rows[first : first + 2048] for first in range(0, len(rows), 2048)]


def fitted(
    importance: Importance,
    traces: list[Round],
    is_far_off: bool,
    log_answer: float,
    log_discount: float,
    random: np.random.Generator,
) -> Importance:
    """The importance function after some sweeps of TD(λ) over these traces, each with LSTD."""
    readings = np.concatenate([trace.readings for trace in traces])
    readings = readings.reshape(-1, readings.shape[2])
    made = np.mean([t.counts.made[:, ::8].mean(axis=(0, 1)) for t in traces if t.counts], axis=0)
    importance = importance.rescaled(random.choice(readings, 8192), made).bounded(readings)
    importance = _recalibrated(importance, traces) if is_far_off else importance
    ceiling = _single(max(map(returns.log_ceiling, traces)))
    weights, scales = importance.weights, importance.scales._replace(ceiling=ceiling)
    inputs = np.empty((len(readings), len(scales.centre)), np.float32)
    pairs = zip(_blocks(inputs), _blocks(readings), strict=True)
    on_all_cores(lambda pair: np.copyto(pair[0], importance.inputs(pair[1])), pairs)
    fit = _Fit(traces, inputs, _Children.of(traces, log_answer, log_discount), random)
    realised = np.concatenate([returns.monte_carlo(trace).ravel() for trace in traces])
    realised += math.log(ENSEMBLE.realised)
    ends = np.cumsum([trace.weights.size for trace in traces])[:-1]
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_ADAM.init, weights))
    count = ENSEMBLE.sweeps * _STEPS
    rates = np.minimum(np.minimum(np.linspace(2, 0.02, count), np.arange(1, count + 1) / 16), 1)

    for own_rates in _single(ENSEMBLE.learning_rate * rates).reshape(-1, _STEPS):
        check_deadline()
        values = fit.values(weights, scales)
        targets = returns.of_traces(traces, np.split(values, ends), log_discount)
        targets = np.logaddexp(targets + math.log1p(-ENSEMBLE.realised), realised)
        rounds = fit.for_factors(values)
        factors = net.log_factors(weights, scales, net.hidden(weights, rounds.inputs))
        wanted, got = rounds.gains @ rounds.made, rounds.gains @ _expected(rounds, factors)
        scales = scales._replace(bias=_single(scales.bias + np.log((wanted + 3) / (got + 3))))
        batches = jax.tree.map(
            lambda a: _single(a).reshape(_STEPS, _BATCH, *a.shape[1:]),
            (fit.for_values(values, targets), rounds),
        )
        descend = compiled(_descended, Use.BRIEF)
        weights, state = jax.device_get(descend(weights, state, scales, batches, own_rates))
        weights = fit.solved(weights, scales, values)
    return replace(importance, weights=fit.solved(weights, scales, values), scales=scales)
