"""Call admission on one link, and threshold policies for it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.checks import check_counts, check_positive
from jaxrare.control.controlled import ControlledModel, Policy
from jaxrare.errors import InputError


def _per_type(name: str, values: Any, types: int) -> np.ndarray:
    vector = np.asarray(values, float)
    if vector.shape not in ((), (types,)) or not np.all(np.isfinite(vector) & (vector >= 0)):
        raise InputError(f"{name} needs {types} finite numbers, zero or more; got {values!r}")
    return np.broadcast_to(vector, types)


def call_admission(
    capacity: int,
    arrival_rates: Sequence[float],
    service_rates: float | Sequence[float],
    revenues: float | Sequence[float],
    bandwidths: int | Sequence[int] = 1,
) -> ControlledModel:
    """A link of `capacity` units, offered M types of call that each pay when admitted.

    The state counts the calls of each type. Events 0 to M-1 are named "arrival" and M to 2M-1
    "departure". Action 0 refuses a call, and action 1 admits one that fits.
    """
    check_counts(capacity=capacity)
    types = max(1, np.size(arrival_rates))
    arrivals = _per_type("arrival_rates", arrival_rates, types)
    services = _per_type("service_rates", service_rates, types)
    prices = _per_type("revenues", revenues, types)
    sizes = _per_type("bandwidths", bandwidths, types)
    if np.any(sizes < 1) or np.any(sizes % 1):
        raise InputError(f"bandwidths must be whole numbers, 1 or more; got {bandwidths!r}")
    sizes, kinds = sizes.astype(np.int32), np.arange(types, dtype=np.int32)

    def rates(x: Array) -> Array:
        return jnp.concatenate([jnp.asarray(arrivals, float), jnp.asarray(services, float) * x])

    def allowed(x: Array, event: Array) -> Array:
        fits = jnp.sum((x + (kinds == event)) * sizes) <= capacity
        return jnp.stack([jnp.ones((), bool), (event < types) & fits])

    def act(x: Array, event: Array, action: Array) -> tuple[Array, Array]:
        admitted = (kinds == event) & (action == 1)
        return x + admitted - (kinds + types == event), jnp.sum(
            admitted * jnp.asarray(prices, float)
        )

    return ControlledModel(
        rates,
        allowed,
        act,
        np.zeros(types, np.int32),
        events=["arrival"] * types + ["departure"] * types,
        variables=[f"calls{kind + 1}" for kind in kinds],
    )


def admit_all(x: Array, event: Array, params: Any = None) -> Array:
    """The policy that admits every call that fits."""
    return jnp.ones((), jnp.int32)


def fuzzy_thresholds(slope: float = 1.0, bandwidths: int | Sequence[int] = 1) -> Policy:
    """Admit a call of type m with probability sigmoid(`slope` × (params[m] - units in use))."""
    check_positive(slope=slope)

    def policy(x: Array, event: Array, params: Any) -> Array:
        threshold = jnp.sum(jnp.where(jnp.arange(x.shape[0]) == event, jnp.asarray(params), 0))
        margin = slope * (threshold - jnp.sum(x * np.asarray(bandwidths)))
        return jnp.stack([jnp.zeros_like(margin), margin])

    return policy
