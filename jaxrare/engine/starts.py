"""The initial law of a process, over finitely many states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.engine.alias import QUANTA, quantise


class Starts(NamedTuple):
    """The states in which paths may start, and the importance sampling law that draws one."""

    states: Any  # any pytree, with leaves of shape (n, ...)
    modes: Any  # (n,) the failure mode that a path pursues
    thresholds: Any  # (n - 1,) uint32
    log_ratios: Any  # (n,)
    scores: Any = None  # (n, P) the gradient of each one's log probability, if it has any
    ages: Any = None  # (n, C) of its clocks, if they do not all start afresh

    @classmethod
    def of(
        cls, states: Any, probabilities: np.ndarray, log_values: np.ndarray | None = None
    ) -> "Starts":
        """Draw each (start, mode) in proportion to its probability and its (n, modes) value."""
        log_values = np.zeros((len(probabilities), 1)) if log_values is None else log_values
        count = log_values.shape[1]
        log_p = np.repeat(np.log(probabilities), count)
        log_q = log_p + np.maximum(log_values.ravel().astype(float), -1e30)
        quanta = quantise(np.exp(log_q - logsumexp(log_q)), np.array([0, len(log_q)]))

        def repeated(leaf: np.ndarray) -> np.ndarray:
            leaf = np.repeat(leaf, count, axis=0)
            return leaf.astype(np.int32) if leaf.dtype.kind in "iu" else leaf

        return cls(
            jax.tree.map(repeated, states),
            np.tile(np.arange(count, dtype=np.int32), len(probabilities)),
            np.cumsum(quanta[:-1]).astype(np.uint32),
            log_p - np.log(quanta / QUANTA),
        )

    def _index(self, word: Array) -> Any:
        if len(self.modes) == 1:
            return 0
        return jnp.searchsorted(self.thresholds, word, side="right", method="scan_unrolled")

    def score(self, word: Array, count: int) -> Array:
        """The (count,) gradient of the log probability of the start that `word` draws."""
        return (
            jnp.zeros(count) if self.scores is None else jnp.asarray(self.scores)[self._index(word)]
        )

    def ages_of(self, word: Array, count: int) -> Array:
        """The (count,) ages of the clocks in the start that `word` draws."""
        if self.ages is None:
            return jnp.zeros(count)
        return jnp.asarray(self.ages, float)[self._index(word)]

    def draw(self, word: Array) -> tuple[Any, Array, Array]:
        """The state, the failure mode and the log likelihood ratio that one random word draws."""
        index = self._index(word)
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[index], (self.states, self.modes, self.log_ratios)
        )
