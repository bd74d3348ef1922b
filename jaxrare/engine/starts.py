"""Where paths begin."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.engine.alias import QUANTA, quantise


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
        if len(self.modes) == 1:
            return 0
        return jnp.searchsorted(self.thresholds, word, side="right", method="scan_unrolled")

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
