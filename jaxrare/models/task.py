"""What a path earns and when it ends, in a form that kernels take as an argument."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare.pytrees import STATIC, pytree


@pytree
class Lookup:
    """A function of a chain's state, held as an array."""

    values: Any

    def __call__(self, x: Array, *context: Any) -> Array:
        return jnp.asarray(self.values)[x[0]]


@pytree
class Task:
    """An expectation over paths. Its functions are pytrees: `Lookup`s or `jax.tree_util.Partial`s.

    A path ends on entering `target`, and is paid `payoff` (one by default); on entering `avoid`;
    or at time `horizon`, and is paid `final`. Until then it earns at the rate `earn`. Before time
    `after` nothing is earned and the target does not count.
    """

    target: Any = None  # x -> bool
    avoid: Any = None  # x -> bool
    payoff: Any = None  # x -> float
    earn: Any = None  # x, moves, params -> float
    final: Any = None  # x, params -> float
    horizon: Any = None
    after: Any = None
    discount: Any = None
    fading: Any = None
    """For a search alone: the rate at which a path with no end is given up."""
    avoid_start: bool = field(default=False, metadata=STATIC)
    earns_after_hit: bool = field(default=False, metadata=STATIC)
    """The target does not end the path: earning starts there, and `avoid` ends it."""
    until_absorbed: bool = field(default=False, metadata=STATIC)
    """Nothing is earned in a state whose only moves are self-loops."""

    @property
    def timed(self) -> bool:
        return self.horizon is not None or self.after is not None

    @property
    def is_instant(self) -> bool:
        """Whether the target counts at the horizon alone. The times must not be traced."""
        return self.after is not None and self.after == self.horizon

    def is_open(self, time: Array | None) -> Array:
        return jnp.asarray(True) if self.after is None else time >= self.after

    def paid_at(self, x: Array) -> Array:
        """What a path is paid for entering the target at `x`."""
        return jnp.asarray(1.0 if self.payoff is None else self.payoff(x), float)

    def rewards(self, x: Array, moves: Any, params: Any) -> tuple[Array, Array]:
        """The rate of earning at `x`, and the final reward."""
        earn = 0.0 if self.earn is None else self.earn(x, moves, params)
        final = 0.0 if self.final is None else self.final(x, params)
        return jnp.asarray(earn, float).reshape(()), jnp.asarray(final, float).reshape(())


def holds(predicate: Callable[[Array], Array] | None, x: Array) -> Array:
    return jnp.asarray(False if predicate is None else predicate(x), bool).reshape(())
