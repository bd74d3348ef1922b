"""What a path earns and when it ends, in a form that kernels take as an argument."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.engine.alias import QUANTA, quantise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A function of a chain's state, held as an array."""

    values: Any

    def __call__(self, x: Array, *context: Any) -> Array:
        return jnp.asarray(self.values)[x[0]]


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """An expectation over paths. Its functions are pytrees: `Table`s or `jax.tree_util.Partial`s.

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
    avoid_start: bool = _static(False)
    linger: bool = _static(False)
    """The target does not end the path: earning starts there, and `avoid` ends it."""
    until_absorbed: bool = _static(False)
    """Nothing is earned in a state whose only moves are self-loops."""

    @property
    def timed(self) -> bool:
        return self.horizon is not None or self.after is not None


class Guide(Protocol):
    """An approximation to the log of the answer from each state. It affects only the variance.

    A guide may split the target into failure modes. Each path then pursues one, and is credited
    with that mode's share of the state that it hits.
    """

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        """For (n, D) states, with `remaining` time left."""

    def credit(self, x: Array, mode: Array, in_target: Array) -> tuple[Array, Array]:
        """Whether `x` counts as a hit, and the mode's share of it."""


class Starts(NamedTuple):
    """Where paths begin, and how they are drawn."""

    states: Any  # (n, D)
    modes: Any  # (n,)
    thresholds: Any  # (n - 1,) uint32
    log_ratios: Any  # (n,)
    scores: Any = None  # (n, P) the gradient of each one's log probability, if it has any

    @classmethod
    def of(
        cls, states: np.ndarray, probabilities: np.ndarray, log_values: np.ndarray | None = None
    ) -> "Starts":
        """Draw each (start, mode) in proportion to its probability and its (n, modes) value."""
        log_values = np.zeros((len(states), 1)) if log_values is None else log_values
        count = log_values.shape[1]
        log_p = np.repeat(np.log(probabilities), count)
        log_q = log_p + np.maximum(log_values.ravel().astype(float), -1e30)
        quanta = quantise(np.exp(log_q - logsumexp(log_q)), np.array([0, len(log_q)]))
        return cls(
            np.repeat(states, count, axis=0).astype(np.int32),
            np.tile(np.arange(count, dtype=np.int32), len(states)),
            np.cumsum(quanta[:-1]).astype(np.uint32),
            log_p - np.log(quanta / QUANTA),
        )

    def _index(self, word: Array) -> Any:
        return jnp.searchsorted(self.thresholds, word, side="right") if len(self.modes) > 1 else 0

    def score(self, word: Array, count: int) -> Array:
        return (
            jnp.zeros(count) if self.scores is None else jnp.asarray(self.scores)[self._index(word)]
        )

    def draw(self, word: Array) -> tuple[Array, Array, Array]:
        index = self._index(word)
        return (
            jnp.asarray(self.states)[index],
            jnp.asarray(self.modes)[index],
            jnp.asarray(self.log_ratios)[index],
        )


def holds(predicate: Callable[[Array], Array] | None, x: Array) -> Array:
    return jnp.asarray(False if predicate is None else predicate(x), bool).reshape(())
