"""Hashes of values and of traced programs, and kernels that are known by them."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxrare.backend import Use, on_cpu, tuning

_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")


def _program(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr's operations, with its variables numbered in the order of their first use."""
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list[Any]:
        return [
            np.asarray(v.val) if hasattr(v, "val") else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    yield named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        settings = {k: v for k, v in equation.params.items() if k != "name" and v is not None}
        yield equation.primitive.name, settings, named([*equation.invars, *equation.outvars])
    yield named(jaxpr.outvars)


def _pieces(value: Any) -> Iterator[Any]:
    """A value as buffers, in a way that no other value shares."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        kind = "<i8" if value.dtype.kind in "biu" else "<f8"
        yield f"{kind}{value.shape}".encode()
        yield np.ascontiguousarray(value, kind).ravel()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif sparse.issparse(value):
        yield from _pieces([value.indptr, value.indices, value.data])
    elif hasattr(value, "eqns"):
        constants = [np.asarray(c) if np.isscalar(c) else c for c in getattr(value, "consts", ())]
        yield from _pieces([constants, list(_program(getattr(value, "jaxpr", value)))])
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield from _pieces(np.asarray(value))
    else:
        opaque = callable(value) or hasattr(value, "call_wrapped")
        text = type(value).__name__ if opaque else repr(value)
        text = text if isinstance(value, str) else _ADDRESS.sub("", text)
        yield f"{len(text)}:{text}".encode(errors="backslashreplace")


def _hashed(pieces: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for piece in pieces:
        hashed.update(piece)
    return hashed.hexdigest()[:32]


def digest(*values: Any) -> str:
    return _hashed(_pieces(values))


@lru_cache(maxsize=64)
def _slot(*program: Any) -> list[Any]:
    return []


def traced_afresh(function: Callable[..., Any], use: Use, *arguments: Any) -> Any:
    """`function`, compiled for such `arguments`. Only a new program costs a compilation.

    It suits a user's function, which may read a variable that has changed. And while a trace is
    kept, JAX 0.10 holds the NumPy arrays that it closed over to the precision that they then had.
    """
    traced = jax.jit(lambda *given: function(*given), keep_unused=True).trace(*arguments)
    jaxpr, pieces = traced.jaxpr, list(_pieces(traced.jaxpr))
    # A hash cannot see into a function that runs on the host.
    calls_back = any(isinstance(piece, bytes) and piece.endswith(b"callback") for piece in pieces)
    types = traced.in_tree, traced.out_tree, *jaxpr.in_avals, *jaxpr.out_avals
    slot = [] if calls_back else _slot(_hashed(pieces), use, jnp.result_type(float), *types)
    slot += [] if slot else [traced.lower().compile(tuning(use if on_cpu() else None))]
    return slot[0]
