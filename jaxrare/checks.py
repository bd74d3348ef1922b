"""Checks of the numbers that users pass."""

import math
from numbers import Integral, Real
from typing import Any

import jax
from jax import Array

from jaxrare.errors import InputError


def check_counts(least: int = 1, **counts: Any) -> None:
    for name, value in counts.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}")


def whole(name: str, value: Any, least: int = 1) -> int:
    """A count, which may be written as a float such as 1e6."""
    count = int(value) if isinstance(value, Real) and float(value).is_integer() else value  # type: ignore[call-overload]
    check_counts(least, **{name: count})
    if count >= 2**62:
        raise InputError(f"{name} must be a whole number below 2**62; got {value!r}")
    return count


def check_positive(**numbers: Any) -> None:
    for name, value in numbers.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} must be a positive, finite number; got {value!r}")


def fraction(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise InputError(f"{name} must lie between 0 and 1; got {value!r}")
    return float(value)


def check_confidence(confidence: Any) -> None:
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise InputError(f"confidence must lie strictly between 0 and 1; got {confidence!r}")


def seed_key(seed: Any) -> Array:
    if not (isinstance(seed, Integral) and 0 <= int(seed) < 2**63):
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1; got {seed!r}")
    return jax.random.key(int(seed))
