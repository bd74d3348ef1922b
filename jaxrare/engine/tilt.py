"""Changes of measure for one step: the law by which a move is drawn, in place of the model's."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import Use, compiled
from jaxrare.engine.choice import UNROLLED_WIDTH, once, spread, sum_of
from jaxrare.models.dynamics import Moves

_LARGEST_LOG_TILT = 60.0
_DECADES = 4
_MOST_WEIGHT_CHANGE = 20.0
"""A particle waits once its weight has changed by this factor within a round. In a population of
hundreds, one that is so much heavier than the rest does little harm."""


class Guide(Protocol):
    """An importance function: about the log of the answer from each state.

    It affects only the variance. A guide may split the target into failure modes. Each path then
    pursues one, and is credited with that mode's share of the state that it hits. One that can
    value successors from their differences also has `log_values_around`, as `AggregateGuide` does.
    """

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        """The (n,) log values of (n, D) states, with `remaining` time left."""

    def credit(self, x: Array, mode: Array, in_target: Array) -> tuple[Array, Array]:
        """Whether `x` counts as a hit, and the mode's share of it."""
        return in_target, jnp.asarray(1.0)


class Pursuit(Guide, ABC):
    """A guide with too many failure modes to list. Each path draws its own, as any pytree."""

    @abstractmethod
    def drawn_mode(self, noise: Array) -> tuple[Any, Array]:
        """A mode, and the log of the weight that makes up for its chance."""

    @abstractmethod
    def around(self, x: Array, moves: Moves, remaining: Array, mode: Any) -> tuple[Array, Array]:
        """The log value of `x`, and the (K,) log values by which its moves are tilted."""


def _values(guide: Guide, remaining: Array, states: Array) -> Array:
    return guide.log_values(states, remaining, jnp.int32(0))[:, None]


def values_at(guide: Guide, remaining: Any, states: np.ndarray) -> Array:
    """The (n, 1) log values of a few states, for code outside any kernel."""
    return compiled(_values, Use.ONCE)(guide, np.float64(remaining), states)


class Tilt(NamedTuple):
    """The proposal's law over the K moves out of one state."""

    weights: Array  # (K,) in proportion to each move's chance
    possible: Array  # (K,) these keep a chance even if their weight underflows
    total: Array  # the rate at which the state is left


def by_rates(rates: Array, proposed: Array) -> Tilt:
    """The `proposed` rates, on the moves that the model can make."""
    weights = jnp.where(rates > 0, proposed, 0)
    return Tilt(weights, weights > 0, jnp.sum(weights))


def factor_count(moves: int) -> int:
    """A model with few moves lists unlike events under one, so each has a factor for each decade
    of its chance."""
    return moves * _DECADES if moves * _DECADES <= UNROLLED_WIDTH else moves


def _by_factor(rates: Array) -> Array:
    """The rates, each in the place of the factor that applies to it."""
    if factor_count(len(rates)) == len(rates):
        return rates
    bounds: Any = [jnp.inf, *(sum_of(rates) * 0.1**k for k in range(1, _DECADES)), 0]
    pairs = [(rate, *pair) for rate in spread(rates) for pair in pairwise(bounds)]
    return jnp.stack([jnp.where((low < rate) & (rate <= top), rate, 0) for rate, top, low in pairs])


class Biasing(NamedTuple):
    """Factors on the moves' rates, which a particle keeps until it is next resampled.

    Such a tilt costs a step little, since no successor is valued. A particle follows one of two
    laws: with the factors, or exploring without them. The other law is its rival.
    """

    factors: tuple[Array, ...]  # the (K,) factors, as `choice.spread` holds them
    floor: Array  # () no possible move's rate is less than this share of the total plus `pace`
    pace: Array  # () a rate at which moves would come before the time bound
    explores: Any = False
    rival_floor: Any = None
    rival_share: Any = None  # () the chance that it had of following the rival
    log_weight: Any = None  # () the particle's, when it was given these factors

    @property
    def rival(self) -> "Biasing":
        return self._replace(explores=~self.explores, floor=self.rival_floor)

    def tilt(self, rates: Array) -> Tilt:
        least = once(self.floor * (sum_of(rates) + self.pace))
        factors = (jnp.where(self.explores, 1, each) for each in self.factors)
        tilted = list(map(jnp.multiply, spread(_by_factor(rates)), factors))
        each = len(tilted) // len(spread(rates))
        tilted = [sum(tilted[k + 1 : k + each], tilted[k]) for k in range(0, len(tilted), each)]
        pairs = zip(spread(rates), tilted, strict=True)
        weights = jnp.hstack([jnp.where(r > 0, jnp.maximum(own, least), 0) for r, own in pairs])
        return Tilt(weights, rates > 0, once(sum_of(weights)))

    def holds_for(self, log_weight: Array, rival_ratio: Array) -> Array:
        """Whether a particle may step on, given its likelihood ratio under the rival too.

        If either ratio has moved far, so has its value, and it waits to be resampled. With no
        split it could climb several levels alone, and outweigh its whole population.
        """
        is_usual = (rival_ratio > 1 / _MOST_WEIGHT_CHANGE) & (rival_ratio < _MOST_WEIGHT_CHANGE)
        return is_usual & (jnp.abs(log_weight - self.log_weight) < math.log(_MOST_WEIGHT_CHANGE))

    def log_mixing(self, log_weight: Array, rival_ratio: Array) -> Array:
        """What turns its log weight into that under the mixture of the two laws.

        An explorer that happens to climb is then worth no more than a tilted particle that does.
        """
        rival = jnp.log(self.rival_share) + log_weight - self.log_weight - jnp.log(rival_ratio)
        return -jnp.logaddexp(jnp.log1p(-self.rival_share), rival)


class MoveCounts(NamedTuple):
    """The sufficient statistics from which the cross-entropy method learns a `Biasing`."""

    made: Array  # (K,) float32 the times that each move was made
    due: Array  # (K,) float32 the times that were to be expected with a factor of one

    def after(self, rates: Array, move: Array, span: Array) -> "MoveCounts":
        """Once the `rates` have held for a `span`, or one each. A `move` ended it, unless -1."""
        moves, rates = len(rates), _by_factor(rates)
        span = jnp.repeat(span, len(rates) // moves) if jnp.ndim(span) else span
        made = self.made + ((np.arange(len(rates)) * moves // len(rates) == move) & (rates > 0))
        return MoveCounts(made, self.due + (rates * span).astype(jnp.float32))


def log_rates(rates: Array, dtype: Any) -> Array:
    """Logarithms in a guide's precision. Rates too small for it count as its smallest."""
    return jnp.log(jnp.maximum(rates.astype(dtype), 4 * jnp.finfo(dtype).tiny))


def by_values(rates: Array, here: Array, onward: Array, defensive: Array | None) -> Tilt:
    """An approximate Doob h-transform: each rate times h(y) / h(x), given the logs of h.

    With the true h, every path is worth the same. `defensive` is the share of a defensive mixture,
    which picks any possible move. That bounds the weight of one which h wrongly all but rules out.
    """
    possible = (rates > 0) & (onward != -jnp.inf)
    logits = jnp.where(possible, log_rates(rates, onward.dtype) + onward, -jnp.inf)
    largest = jnp.max(logits)
    weights = jnp.where(possible, jnp.exp(logits - largest), 0)
    scale = jnp.exp(jnp.clip(largest - here, -_LARGEST_LOG_TILT, _LARGEST_LOG_TILT))
    total = jnp.sum(weights)
    if defensive is not None:
        count = jnp.maximum(jnp.sum(possible, dtype=total.dtype), 1)
        weights += possible * (defensive.astype(total.dtype) * total / count)
    return Tilt(weights, possible, (scale * total).astype(float))
