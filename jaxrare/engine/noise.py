"""Random bits for thousands of lanes, and the draws made from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, as in `jax.random`, unrolled so that XLA fuses it on a CPU.

    Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x0, x1 = x0 + words[0], x1 + words[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            x0 = x0 + x1
            x1 = ((x1 << np.uint32(rotation)) | (x1 >> np.uint32(32 - rotation))) ^ x0
        x0 = x0 + words[(group + 1) % 3]
        x1 = x1 + words[(group + 2) % 3] + np.uint32(group + 1)
    return x0, x1


def folded(words: np.ndarray, number: int) -> Array:
    """What `jax.random.fold_in` makes of the key with these two words, with nothing to compile."""
    given: Any = (
        words.astype(np.uint32)[:, None],
        np.zeros(1, np.uint32),
        np.array([number], np.uint32),
    )
    data: Any = np.concatenate(threefry(*given))
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def random_words(key: Array, counter: Array | int, shape: tuple[int, ...]) -> Array:
    """Independent uint32 words; another `counter` gives fresh ones."""
    size = int(np.prod(shape))
    positions = jnp.arange(size, dtype=jnp.uint32)
    words, _ = threefry(jax.random.key_data(key), positions, jnp.asarray(counter, jnp.uint32))
    return words.reshape(shape)


def uniform(word: Array) -> Array:
    """A uniform number strictly between 0 and 1, from one word."""
    dtype = jnp.result_type(float)
    shift = 1 if dtype == jnp.float64 else 9
    steps = (word >> np.uint32(shift)).astype(jnp.int32).astype(dtype)
    return (steps + 0.5) * 2.0 ** (shift - 32)


def exponential(word: Array) -> Array:
    """A standard exponential number, from one word."""
    return -jnp.log(uniform(word))
