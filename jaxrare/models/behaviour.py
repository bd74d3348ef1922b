"""What a model does, in a few numbers that do not depend on how it is written or traced.

Probes walk the model, each pulled in a direction of its own and blind to the rates. Their choices
follow from hashes of the states, so the order of the moves plays no part, nor does splitting one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.event import Dynamics, EventModel

_PROBES = 64
_SPANS = np.array([1.0, 20.0, 60.0, 150.0])[:, None]
"""Ranges of log weights on successors. Under the wider ones, a rare move counts as any other."""
_TOLERANCE = 1e-9

Reading: TypeAlias = Callable[[Array, Array], Any]
"""`(x, salt) -> numbers`"""


def scrambled(words: Any) -> Any:
    """A hash of each uint32, in NumPy or JAX."""
    words = (words ^ (words >> 16)) * np.uint32(0x7FEB352D)
    words = (words ^ (words >> 15)) * np.uint32(0x846CA68B)
    return words ^ (words >> 16)


def _uniforms(vectors: Any, salt: Array) -> Array:
    """A number from 0 to 1 for each of the (..., D) integer `vectors`."""
    salts = scrambled(scrambled(salt) + np.arange(vectors.shape[-1], dtype=np.uint32))
    words = jnp.sum(scrambled(vectors.astype(jnp.uint32) + salts), axis=-1, dtype=jnp.uint32)
    return (scrambled(words) + 0.5) / 2.0**32


def flows(dynamics: Dynamics, x: Array, salt: Array) -> Array:
    """A reading of the moves: their rates, summed under random weights on where they lead."""
    successors, rates, _ = dynamics.moves(x)
    heights = jnp.where(rates > 0, _SPANS * _uniforms(successors, salt), 0)
    weights = jnp.exp(heights - heights.max(axis=1, keepdims=True))
    return jnp.sum(jnp.where(rates > 0, rates * weights, 0), axis=1)


def signatures(model: EventModel, readings: dict[str, Reading]) -> dict[str, np.ndarray]:
    """For each reading, signed sums of its logarithms along each probe. It needs 64-bit floats."""
    starts = np.unique(model.starts[0], axis=0)
    size = starts.shape[1]

    def probe(number: Array, start: Array) -> dict[str, Array]:
        pulls = _uniforms(np.arange(size)[:, None], number) - number // 16 / 6
        pulls *= (2 ** (number % 4) - 1) * 2

        def step(x: Array, count: Array) -> tuple[Array, dict[str, Array]]:
            (successors, rates, _), salt = model.dynamics.moves(x), count * _PROBES + number
            possible = (rates > 0) & jnp.any(successors != x, axis=1)
            scores = jnp.sum(jnp.sign(successors - x) * pulls, axis=1)
            scores -= jnp.log(-jnp.log(_uniforms(successors, salt)))
            y = successors[jnp.argmax(jnp.where(possible, scores, -jnp.inf))]
            going = possible.any() & (count % (16 << number % 9) > 0)

            def term(read: Reading) -> Array:
                found = jnp.nan_to_num(jnp.asarray(read(x, salt), float))
                logs = jnp.log(jnp.abs(found)) + np.pi * jnp.sign(found)
                return jnp.where(found == 0, 0, logs) * (_uniforms(x, salt) - 0.5)

            return jnp.where(going, y, start), {n: term(read) for n, read in readings.items()}

        counts = jnp.arange(np.clip(2**17 // size**2, 256, 4096), dtype=jnp.uint32) + 1
        return jax.tree.map(partial(jnp.sum, axis=0), jax.lax.scan(step, start, counts)[1])

    numbers = np.arange(_PROBES, dtype=np.uint32)
    return jax.device_get(jax.jit(jax.vmap(probe))(numbers, starts[numbers % len(starts)]))


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 0, _TOLERANCE, True)
