"""The ensemble's importance function: a small network on readings of the state.

It gives a particle's log value, which is about the log of what the particle will go on to earn, and
a factor for each move's rate. It is evaluated only when a population is resampled. Stored proposals
fix the order of the readings and the layout of the weights.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.gauges import context_of
from jaxrare.engine.ensemble import Appraisal
from jaxrare.models.task import Task
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree

UNITS = 48
PATTERNS = 4
"""Of factors over all the moves, which a state scales. Each move also has a little of its own."""
MARGIN, TIME_LEFT, TIME_TO_OPEN, FIRST_OTHER = range(4)
"""Places among the readings. Then come the distance from the start, gauges and variables."""
_MOST_EXPANDED = 72
"""Later readings are inputs only as they are, and not by their logarithm and reciprocal too."""
WHOLE_TIME = 1e3
"""The reading of the time left at the start, so that its logarithm tells short times apart."""
_AGE = 10.0
"""The reading of a clock at its mean delay, likewise."""
_LOG_FACTORS = (-12.0, 40.0)


class Weights(NamedTuple):
    """Of a network with two hidden layers. Each matrix's last row is its bias."""

    first: Any  # (inputs + 1, UNITS)
    second: Any  # (UNITS + 1, UNITS)
    value: Any  # (UNITS + inputs + 1,)
    tilt: Any  # (UNITS + 1, PATTERNS + K) for each pattern, then for each move
    patterns: Any  # (PATTERNS, K)


class Scales(NamedTuple):
    lowest: Any  # (readings,) beyond what pilots saw, the network would only be guessing
    highest: Any
    centre: Any  # (inputs,)
    spread: Any  # (inputs,)
    tilt: Any  # (K,) the unit of each log factor: small for a move that is made often
    bias: Any  # (K,) each move's usual log factor
    ceiling: Any  # () no log value is higher


def expanded(readings: Any) -> Any:
    """A network's inputs, before they are scaled. Values often go by the log of a count."""
    xp = readings.__array_namespace__()
    some = readings[:, :_MOST_EXPANDED]
    sizes = 1 + xp.abs(some)
    logs = xp.sign(some) * xp.log(sizes)
    hurry = some[:, :1] * xp.concatenate([logs[:, 1:3], some[:, 1:3]], axis=1)
    return xp.concatenate([readings, logs, 1 / sizes, hurry], axis=1)


def _product(like: Any) -> Any:
    return np.matmul if isinstance(like, np.ndarray) else dot


def _layer(inputs: Any, matrix: Any) -> Any:
    return _product(inputs)(inputs, matrix[:-1]) + matrix[-1]


def hidden(weights: Weights, inputs: Any) -> Any:
    """The last hidden layer, for scaled inputs. It serves NumPy as well as JAX."""
    xp = inputs.__array_namespace__()
    return xp.maximum(_layer(xp.maximum(_layer(inputs, weights.first), 0), weights.second), 0)


def log_values(weights: Weights, inputs: Any, units: Any) -> Any:
    linear = _layer(inputs, weights.value[UNITS:])
    return _product(units)(units, weights.value[:UNITS]) + linear


def log_factors(weights: Weights, scales: Scales, units: Any) -> Any:
    outputs, product = _layer(units, weights.tilt), _product(units)
    own = outputs[:, PATTERNS:] + product(outputs[:, :PATTERNS], weights.patterns)
    return (scales.bias + scales.tilt * own).clip(*_LOG_FACTORS)


@pytree
class Reader:
    """Turns a state and the time into readings."""

    gauges: Any
    """`(x, context) -> (G,)`, of which the first is the margin."""
    start: Any
    distance: Any = None
    """`(x, time left) -> ` a margin to use in place of the gauges' own."""
    features: Any = None
    """`x -> ` any array of further readings."""
    reads_variables: bool = field(default=True, metadata=STATIC)

    def __call__(self, dynamics: Any, task: Task, x: Array, time: Any, ages: Any = None) -> Array:
        gauges = self.gauges(x, context_of(dynamics, task))

        def left(end: Any) -> Array:
            share = 0.0 if end is None else 1 - time / jnp.maximum(end, 1e-30)
            return WHOLE_TIME * jnp.maximum(share, 0)

        remaining = jnp.inf if task.horizon is None else task.horizon - time
        margin = (
            gauges[0] if self.distance is None else jnp.reshape(self.distance(x, remaining), ())
        )
        given = [] if self.features is None else [jnp.ravel(self.features(x))]
        if dynamics.delays:
            given.append(jnp.zeros(len(dynamics.delays.laws)) if ages is None else _AGE * ages)
        away = jnp.sum(jnp.abs(x - self.start)) * self.reads_variables
        parts = [margin, left(task.horizon), left(task.after), away, gauges[1:], *given]
        parts += [x] * self.reads_variables
        readings = jnp.hstack([jnp.asarray(part, jnp.float32) for part in parts])
        return jnp.clip(jnp.nan_to_num(readings), -1e12, 1e12)


@pytree
class Importance:
    """The reader and the network together."""

    reader: Reader
    weights: Weights
    scales: Scales

    @classmethod
    def blank(cls, reader: Reader, readings: int, moves: int) -> "Importance":
        """A network that values every state at one, and tilts nothing."""
        inputs, random = expanded(np.zeros((1, readings))).shape[1], np.random.default_rng(0)
        weights = Weights(
            random.normal(size=(inputs + 1, UNITS)) / np.sqrt(inputs),
            random.normal(size=(UNITS + 1, UNITS)) * np.sqrt(2 / UNITS),
            np.zeros(UNITS + inputs + 1),
            np.zeros((UNITS + 1, PATTERNS + moves)),
            np.vstack([np.ones(moves), random.normal(size=(PATTERNS - 1, moves)) * 0.3]),
        )
        far = np.full(readings, 1e12)
        scales = Scales(
            -far, far, np.zeros(inputs), np.ones(inputs), np.ones(moves), np.zeros(moves), 0.0
        )
        return cls(
            reader, *jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (weights, scales))
        )

    def inputs(self, readings: Any) -> Any:
        readings = readings.clip(self.scales.lowest, self.scales.highest)
        return (expanded(readings) - self.scales.centre) / self.scales.spread

    def log_values(self, readings: Any) -> Any:
        inputs = self.inputs(readings)
        values = log_values(self.weights, inputs, hidden(self.weights, inputs))
        return values.clip(max=self.scales.ceiling)

    def rescaled(self, readings: np.ndarray, made: np.ndarray) -> "Importance":
        """The same function, in units that suit these readings and mean counts of moves in a round.

        Many variables together get the scale of a few, so that the gauges are fitted first.
        """
        (weights, old), raw, count = (
            (self.weights, self.scales),
            expanded(readings),
            readings.shape[1],
        )
        variables = len(self.reader.start) * self.reader.reads_variables
        is_variable = np.arange(count) >= count - variables
        flags = np.concatenate([is_variable, *[is_variable[:_MOST_EXPANDED]] * 2])
        centre, spread = raw.mean(axis=0), np.maximum(raw.std(axis=0), np.ptp(raw, axis=0) / 6)
        spread[: len(flags)][flags] *= max(1, np.sqrt(variables) / 2)
        spread = np.where(spread > 1e-6, spread, old.spread)
        units = np.float32(1 / np.sqrt(1 + made))

        def moved(matrix: np.ndarray) -> np.ndarray:
            bias = matrix[-1] + ((centre - old.centre) / old.spread) @ matrix[:-1]
            return np.concatenate([(matrix[:-1].T * (spread / old.spread)).T, bias[None]])

        if weights.value.any():
            value = np.concatenate([weights.value[:UNITS], moved(weights.value[UNITS:])])
            change = old.tilt / units
            tilt = weights.tilt * np.append(np.ones(PATTERNS, np.float32), change)
            weights = Weights(
                moved(weights.first), weights.second, value, tilt, weights.patterns * change
            )
        return Importance(
            self.reader, weights, old._replace(centre=centre, spread=spread, tilt=units)
        )

    def bounded(self, readings: np.ndarray) -> "Importance":
        """With the ranges of these readings. The margin may fall further, as it is meant to."""
        lowest, highest = readings.min(axis=0), readings.max(axis=0)
        lowest[MARGIN] = min(lowest[MARGIN], 0)
        return replace(self, scales=self.scales._replace(lowest=lowest, highest=highest))

    def arrays(self) -> dict[str, np.ndarray]:
        """As a proposal or a checkpoint holds it."""
        named = {f"weights {name}": a for name, a in self.weights._asdict().items()}
        return named | {f"scales {name}": a for name, a in self.scales._asdict().items()}

    @classmethod
    def stored(cls, reader: Reader, arrays: dict[str, np.ndarray]) -> "Importance":
        weights = Weights(*(arrays[f"weights {name}"] for name in Weights._fields))
        return cls(reader, weights, Scales(*(arrays[f"scales {name}"] for name in Scales._fields)))

    def untilted(self) -> "Importance":
        scales = self.scales._replace(tilt=0 * self.scales.tilt, bias=0 * self.scales.bias)
        return replace(self, scales=scales)

    def __call__(self, walk: Any, particles: Any) -> Appraisal:
        times = jnp.zeros(len(particles.phase)) if particles.clock is None else particles.time
        read, ages = jax.vmap(self.reader, (None, None, 0, 0, 0)), particles.clocks
        readings = read(walk.dynamics, walk.task, particles.state, times, ages and ages.ages)
        inputs = self.inputs(readings)
        units = hidden(self.weights, inputs)
        values = log_values(self.weights, inputs, units).clip(max=self.scales.ceiling)
        variables = readings[:, -len(self.reader.start) :]
        factors = jnp.exp(log_factors(self.weights, self.scales, units))
        return Appraisal(readings, variables, values, factors)
