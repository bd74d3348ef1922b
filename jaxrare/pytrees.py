"""Records that kernels take as arguments."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

import jax

T = TypeVar("T")
STATIC = {"static": True}
"""The metadata of a field that is compiled in, and not passed as an array."""


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can look into."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))
