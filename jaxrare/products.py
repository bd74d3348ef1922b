"""Matrix products in full precision. By default a GPU or a TPU would round their operands."""

from functools import partial

import jax.numpy as jnp

dot = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")
