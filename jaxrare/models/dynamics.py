"""The moves out of a state, in the form that kernels take as an argument."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.delays.clocks import Delays
from jaxrare.models.programs import Program
from jaxrare.pytrees import STATIC, pytree


class Moves(NamedTuple):
    """The K possible moves out of one state. A move of rate zero cannot happen."""

    successors: Array  # (K, D) int32
    rates: Array  # (K,) rates, or probabilities in discrete time
    actions: Array  # (K,) int32 indices into the model's `actions`


class Shortlist(NamedTuple):
    """A short random list of moves that stands in for thousands when simulating.

    `events(x, params, uniforms)` returns moves as the model's `events` does. Averaged over the
    `draws` uniforms, each successor's rate is the model's, and the total rate never varies. With
    no draws, it lists all the moves, in an order that is quicker to compute.
    """

    events: Callable[[Array, Any, Array], tuple[Array, ...]]
    draws: int


class Schedule(NamedTuple):
    """A move that is made at fixed times. Its rate is only a stand-in, for searches and guides."""

    action: int
    variable: int
    """The one that counts how many of the times have passed."""
    times: tuple[float, ...]


@dataclass(frozen=True)
class _Undrawn:
    shortlist: Shortlist

    def __call__(self, x: Array, params: Any) -> tuple[Array, ...]:
        return self.shortlist.events(x, params, jnp.zeros(0))


@dataclass(frozen=True)
class DerivedShortlist:
    """A file's shortlist. It follows from the moves and the variables' ranges, so it is known by
    those, and need not be traced unless paths are drawn."""

    moves: Program
    ranges: tuple[tuple[float, float], ...]
    events: Callable[..., tuple[Array, ...]] = field(compare=False)

    def __call__(self, x: Array, params: Any, uniforms: Array) -> tuple[Array, ...]:
        return self.events(x, params, uniforms)


def cut_to_moves(listed: tuple[Array, ...]) -> Moves:
    """What `events` returned, in the types that kernels hold."""
    rates = jnp.asarray(listed[1], float)
    actions = listed[2] if len(listed) > 2 else np.arange(rates.shape[0])
    return Moves(jnp.asarray(listed[0], jnp.int32), rates, jnp.asarray(actions, jnp.int32))


def _are_whole(successors: Array) -> Array:
    slack = 8 * jnp.finfo(successors.dtype).eps * jnp.maximum(jnp.abs(successors), 1)
    close = jnp.abs(successors - jnp.round(successors)) <= jnp.minimum(slack, 0.01)
    return jnp.all(close & (jnp.abs(successors) < 2**31), axis=1)


def _as_moves(listed: tuple[Array, ...]) -> Moves:
    """A move to a state that is not whole gets the rate NaN, and so is a fault."""
    successors = jnp.asarray(listed[0])
    if not jnp.issubdtype(successors.dtype, jnp.floating):
        return cut_to_moves(listed)
    moves = cut_to_moves((jnp.round(successors), *listed[1:]))
    sound = _are_whole(successors) | (moves.rates == 0)
    return moves._replace(rates=jnp.where(sound, moves.rates, jnp.nan))


@pytree
class Dynamics:
    """The part of a model that kernels take as an argument. New `params` do not recompile."""

    params: Any
    events: Callable[[Array, Any], tuple[Array, ...]] = field(metadata=STATIC)
    continuous: bool = field(metadata=STATIC)
    shortlist: Shortlist | None = field(default=None, metadata=STATIC)
    schedule: Schedule | None = field(default=None, metadata=STATIC)
    delays: Delays | None = field(default=None, metadata=STATIC)

    def moves(self, x: Array, uniforms: Array | None = None) -> Moves:
        """The moves out of `x`; the model's shortlist if it has one and `uniforms` are given."""
        if self.shortlist is None or uniforms is None:
            return _as_moves(self.events(x, self.params))
        return _as_moves(self.shortlist.events(x, self.params, uniforms))

    @property
    def regrouped(self) -> "Dynamics":
        """The same moves, in whichever order is quickest."""
        if self.shortlist is None or self.shortlist.draws:
            return self
        return Dynamics(self.params, _Undrawn(self.shortlist), self.continuous, None, self.schedule)

    def with_params(self, params: Any) -> "Dynamics":
        return replace(self, params=params)
