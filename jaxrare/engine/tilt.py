"""x"""

from typing import Protocol

from jax import Array


class Guide(Protocol):
    """An approximation to the log of the answer from each state. It affects only the variance.

    A guide may split the target into failure modes. Each path then pursues one, and is credited
    with that mode's share of the state that it hits.
    """

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        """For (n, D) states, with `remaining` time left."""

    def credit(self, x: Array, mode: Array, in_target: Array) -> tuple[Array, Array]:
        """Whether `x` counts as a hit, and the mode's share of it."""
