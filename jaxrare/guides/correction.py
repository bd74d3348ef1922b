"""A term for each variable's value, which tells apart the states that share a cell."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare.pytrees import pytree

TERMS = 3


def terms(steps: Any, numbers: Any = jnp) -> list[Any]:
    """For variables `steps` above their least values: the first step, the second, the rest."""
    return [numbers.clip(steps, 0, 1), numbers.clip(steps - 1, 0, 1), numbers.maximum(steps - 2, 0)]


@pytree
class Correction:
    """What it adds to a log value changes evenly from the best cells to those of the start."""

    lowest: Any  # (D,)
    weights: Any  # (2, TERMS, D) float32: at the best cells, and the change from there
    best: Any  # their log value
    span: Any

    def farness(self, log_values: Any, numbers: Any = jnp) -> Any:
        return numbers.clip((self.best - log_values) / self.span, 0, 1)

    def __call__(self, states: Array, log_values: Array) -> Array:
        own = terms((states - self.lowest).astype(jnp.float32))
        near, change = (
            jnp.sum(sum(term * weight for term, weight in zip(own, part, strict=True)), axis=-1)
            for part in jnp.asarray(self.weights)
        )
        return near + self.farness(log_values) * change
