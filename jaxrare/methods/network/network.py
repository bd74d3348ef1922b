"""The networks of stored proposals and checkpoints: one for each failure mode.

A state's value is the chance of reaching the target from it. A failure mode is one of the
alternative conditions that make up the target. Stored proposals fix the inputs and the layout.
"""

from collections.abc import Callable
from dataclasses import field, replace
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.modes import Modes
from jaxrare.backend import kept_apart
from jaxrare.engine.choice import sum_of
from jaxrare.methods.network.scaling import Scaling
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree

_MOST_CONDITIONS = 6
_MOST_WEIGHTS = 1000
_DECAYS = np.array([2.5, 6, 14, 35, 100], np.float32)
_EARLIEST = 1e-3  # the share of the horizon below which the time left makes no more difference


class Weights(NamedTuple):
    """The weights of a network with one hidden layer. Methods expect a leading axis of modes."""

    hidden: Any  # (H, inputs)
    heads: Any  # (2, H) the second is multiplied by the distance
    linear: Any  # (time terms, inputs)

    def flat(self) -> Any:
        """The weights as an (M, P) array."""
        xp = self.heads.__array_namespace__()
        return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in self], axis=1)

    def like(self, flat: Any) -> "Weights":
        """The inverse of `flat`: an (M, ..., P) array, cut into the shapes of these weights."""
        cuts = np.cumsum([leaf[0].size for leaf in self[:-1]])
        parts = flat.__array_namespace__().split(flat.astype(np.float32), cuts, -1)
        return Weights(
            *(p.reshape(*p.shape[:-1], *w.shape[1:]) for p, w in zip(parts, self, strict=True))
        )

    def tilted(self, slope: float, offsets: Any = 0.0) -> "Weights":
        """The weights whose log odds fall by `slope` more for each move of distance.

        They also rise by each mode's offset times the root of its span.
        """
        change = np.zeros(self.linear.shape, np.float32)
        change[:, 0, 0], change[:, 0, 1] = offsets, -slope
        return self._replace(linear=self.linear + change)


def _kink(x: Array) -> Array:
    """A smooth |x|. Log values bend sharply where the likeliest route to the target changes."""
    return jnp.sqrt(1 + x * x)


def _joined(parts: list[Array]) -> Array:
    """Concatenate with one loop for each part, since a CPU does not vectorise one loop over all."""
    *firsts, size = accumulate(map(len, parts), initial=0)
    whole = jnp.zeros((size, *parts[0].shape[1:]), jnp.result_type(*parts))
    for part, first in zip(parts, firsts, strict=True):
        whole = jax.lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), first, 0)
    return whole


class Points(NamedTuple):
    """A network's inputs for many states, which lie along the last axes so that loops are long."""

    inputs: Array  # (inputs, ...) the first is constant, and the second is `reach`
    reach: Array  # (...) the distance in moves, over the root of the mode's span
    times: Array  # (time terms, ...) times that root

    def _layer(self, weights: Weights) -> tuple[Array, Array]:
        """The hidden units' arguments, and the log odds. Unrolled sums make one loop of them."""
        count, matrix = len(weights.hidden), jnp.concatenate([weights.hidden, weights.linear])
        sums = dot(matrix, self.inputs.reshape(len(self.inputs), -1)).reshape(-1, *self.reach.shape)
        units, timed = jnp.unstack(sums[:count]), zip(sums[count:], self.times, strict=True)
        terms = [
            (offset + slope * self.reach) * (_kink(unit) if index % 2 else jnp.tanh(unit))
            for index, (unit, offset, slope) in enumerate(zip(units, *weights.heads, strict=True))
        ]
        return sums[:count], reduce(jnp.add, terms + [linear * time for linear, time in timed])

    def values(self, weights: Weights) -> Array:
        odds = self._layer(weights)[1]
        return jnp.minimum(odds, 0) - jnp.log(1 + jnp.exp(-jnp.abs(odds)))


@pytree
class Network:
    """A `Guide` that gives each failure mode's log value by a network of its own.

    Log values of rare events are close to the distance times a slope that varies slowly with the
    state and the time left. So the network gives a slope and an offset, on top of linear terms.
    Their sum is taken as log odds, so that the value levels off where the target becomes likely.
    """

    weights: Weights  # with a leading axis of modes
    levels: Any  # (M,) during learning, the distance within which a mode counts as hit
    active: Any  # (M,) bool: the modes among which a hit is shared
    scaling: Scaling
    horizon: Any
    modes: Modes = field(metadata=STATIC)
    features: Callable[[Array], Array] | None = field(default=None, metadata=STATIC)

    def _of(self, mode: Array | int, tree: Any) -> Any:
        index = 0 if len(self.modes) == 1 else mode
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)

    def raised(self, log_odds: float) -> "Network":
        """The network that adds `log_odds` to every state's log odds of reaching the target."""
        return replace(self, weights=self.weights.tilted(0, log_odds / np.sqrt(self.scaling.spans)))

    def _times(self, remaining: Array) -> Array:
        """The basis functions of the time left, of which the first is constant."""
        share = jnp.ones_like(remaining, jnp.float32)
        if self.horizon is None:
            return share[None]
        share = (jnp.maximum(remaining, 0) / self.horizon).astype(jnp.float32)
        steady = jnp.stack([jnp.ones_like(share), jnp.log(share + _EARLIEST) / 2, share - 1])
        return jnp.concatenate([steady, jnp.exp(-_DECAYS[:, None, None] * share)])

    def points(self, states: Array, remaining: Array, mode: Array | int) -> Points:
        """A mode's inputs for (D, S, n) states, and times left that broadcast to (S, n)."""
        view, shape = self.scaling, states.shape[1:]
        variables, used, unit, span, level = self._of(
            mode, (view.variables, view.used, view.units, view.spans, self.levels)
        )
        states = jnp.asarray(states).reshape(len(states), -1)
        x = states.astype(jnp.float32)
        margins = jax.vmap(self.modes.own_margins, (1, None), 1)(x, mode) / unit
        distance = jnp.maximum(sum_of(margins) - level, 0)
        sizes = [distance[None]]
        sizes += [sum_of(jnp.abs(x - end[:, None]))[None] for end in (view.start, view.floors)]
        sizes += [margins] if 1 < len(margins) <= _MOST_CONDITIONS else []
        start, floors, scales = map(jnp.asarray, (view.start, view.floors, view.scales))
        if len(variables) < len(x):
            start, floors, scales = start[variables], floors[variables], scales[variables]
            x = dot(jax.nn.one_hot(variables, len(x), dtype=x.dtype), x)
        gaps = 1 + jnp.maximum(_joined([(x - floors[:, None]) * used[:, None], *sizes]), 0)
        logs, root, times = jnp.log(gaps), jnp.sqrt(span), self._times(remaining)
        reach = distance / root
        rows = [
            jnp.stack([jnp.ones_like(reach), reach, reach * logs[len(x)] / 4]),
            (x - start[:, None]) * (used / scales)[:, None],
            2 / gaps - 1,
            logs / 2 - 0.5,
        ]
        if self.features is not None:
            given = jax.vmap(lambda x: jnp.ravel(self.features(x)), 1, 1)(states)  # type: ignore[misc]
            rows.append(jnp.arcsinh(given.astype(x.dtype)))
        if self.horizon is not None:
            left = jnp.stack([times[1] + 1, 2 * times[2] + 1])
            rows.append(jnp.broadcast_to(left, (2, *shape)).reshape(2, -1))
        return Points(_joined(rows).reshape(-1, *shape), reach.reshape(shape), times * root)

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        if len(self.modes) == 1:
            return _of_one_lane(self, states, remaining)
        points = self.points(states.T[:, None], jnp.reshape(remaining, (1, 1)), mode)
        return kept_apart(self.levels[0] < 0, points.values(self._of(mode, self.weights)))[0]

    def credit(self, x: Array, mode: Array, in_target: Array) -> tuple[Array, Array]:
        unit, level = self._of(mode, (self.scaling.units, self.levels))
        if len(self.modes) == 1:
            near = jnp.sum(self.modes.margins(x)) / unit <= level
            return in_target | (near & (level > 0)), jnp.asarray(1.0)
        distances = self.modes.distances(x)
        near = (distances[mode] / unit <= level) & (level > 0)
        claims = (distances == 0) & self.active
        claims = jnp.where(jnp.any(claims), claims, self.active)
        return in_target | near, jnp.where(near, 1.0, claims[mode] / jnp.sum(claims, dtype=float))


def _of_lanes(network: Network, states: Array, remaining: Array) -> Array:
    """A one-mode network's values of (n, S, D) states, with the lanes along the long axis."""
    weights = jax.tree.map(lambda leaf: leaf[0], network.weights)
    values = network.points(states.T, remaining[None], 0).values(weights)
    return kept_apart(network.levels[0] < 0, values).T


@jax.custom_batching.custom_vmap
def _of_one_lane(network: Network, states: Array, remaining: Array) -> Array:
    return _of_lanes(network, states[None], remaining[None])[0]


@_of_one_lane.def_vmap
def _join_lanes(
    lanes: int, batched: list, network: Network, states: Array, remaining: Array
) -> tuple[Array, bool]:
    assert not any(jax.tree.leaves(batched[0]))
    states = jnp.broadcast_to(states, (lanes, *states.shape[-2:]))
    return _of_lanes(network, states, jnp.broadcast_to(remaining, lanes)), True


def blank_network(
    modes: Modes, scaling: Scaling, horizon: float | None, features: Callable[[Array], Array] | None
) -> Network:
    """A network whose output is zero, with as many random hidden units as can be fitted quickly."""
    count = len(modes)
    levels, active = np.zeros(count, np.float32), np.ones(count, bool)
    network = Network(None, levels, active, scaling, horizon, modes, features)  # type: ignore[arg-type]
    state, remaining = np.zeros((len(scaling.start), 1, 1), np.int32), np.ones((1, 1))
    points = jax.eval_shape(lambda x, time: network.points(x, time, 0), state, remaining)
    inputs, terms, random = len(points.inputs), len(points.times), np.random.default_rng(0)
    affordable = _MOST_WEIGHTS / inputs / count**0.5
    units = int(np.clip(affordable // 8 * 8, 8 + 8 * (terms > 1), 32)) - terms
    hidden = random.normal(size=(count, units, inputs)) * 2 / np.sqrt(inputs)
    hidden[:, :, :3] *= [np.sqrt(inputs) / 4, 0, 0]
    weights = Weights(hidden, np.zeros((count, 2, units)), np.zeros((count, terms, inputs)))
    return replace(network, weights=weights.like(weights.flat()))
