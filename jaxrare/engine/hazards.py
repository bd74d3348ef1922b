"""The laws of a model's clocks as tables that a kernel can read, forwards and backwards.

Each table has the log of the hazard against the log of the age. Those are near to straight in both
tails. Lines between its knots make a law of their own, for which weights are exact.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.choice import gather
from jaxrare.errors import InputError
from jaxrare.models.delays.clocks import Delays
from jaxrare.models.delays.laws import MOST_HAZARD, Law

_BITS = 11
_KNOTS = 2**_BITS
_PAST_THE_END = 1e4
"""The hazard of an age that a law rules out."""


def _stretched(ages: Any, low: Any, high: Any, xp: Any) -> Any:
    """The log of the age past a law's least, over what is left to its greatest if it has one."""
    tiny = xp.finfo(ages.dtype).tiny
    left = xp.where(high < math.inf, xp.maximum(high - ages, tiny), 1)
    return xp.log(xp.maximum(ages - low, tiny)) - xp.log(left)


@lru_cache(maxsize=256)
def _table(law: Law) -> np.ndarray:
    """Rows of stretched ages, log hazards, and the slope of the log of the hazard's rate."""
    even = np.linspace(0, 1, _KNOTS)
    if law.is_fixed:
        return np.array([even, even, even])
    ends = np.arcsinh([-MOST_HAZARD, math.log(MOST_HAZARD)])
    ages = law.age_at(np.exp(np.sinh(ends[0] + even * (ends[1] - ends[0]))))
    ages = ages[
        (ages > law.support[0] * (1 + 1e-12) + 1e-300) & (ages < law.support[1] * (1 - 1e-12))
    ]
    with np.errstate(all="ignore"):
        knots = np.array([_stretched(ages, *law.support, np), np.log(law.hazard(ages))])
    knots = knots[:, np.isfinite(knots).all(axis=0)]
    highest = np.maximum.accumulate(knots, axis=1)
    knots = knots[:, 1:][:, np.all(knots[:, 1:] > highest[:, :-1] + 1e-9, axis=0)]
    if knots.shape[1] < 64:
        raise InputError(f"the quantiles of the delay's law {law} cannot be computed")
    slopes = np.gradient(knots[1], knots[0])
    rows = [*knots, slopes + np.gradient(np.log(slopes), knots[0]) - 1]
    return np.array([np.interp(even, np.linspace(0, 1, len(row)), row) for row in rows])


class Hazards(NamedTuple):
    """The tables, with the place of each of C clocks in them. Methods take (C,) arrays."""

    tables: Array  # (3, laws * knots)
    firsts: Array  # (C,)
    low: Array
    high: Array

    @classmethod
    def of(cls, delays: Delays) -> "Hazards":
        places = {law: place for place, law in enumerate(dict.fromkeys(delays.laws))}
        ends = np.array([(0, math.inf) if law.is_fixed else law.support for law in delays.laws])
        return cls(
            jnp.asarray(np.hstack(list(map(_table, places))), float),
            jnp.asarray([places[law] * _KNOTS for law in delays.laws], jnp.int32),
            *(jnp.asarray(own.copy(), float) for own in ends.T),
        )

    def only(self, clock: Array) -> "Hazards":
        """For one clock, whose methods take numbers."""
        return Hazards(self.tables, *(gather(part, clock) for part in self[1:]))

    def _read(self, given: Array, row: int, wanted: int) -> tuple[Array, Array]:
        """The `wanted` row where another has the `given` values, and its slope there."""
        keys, values, place = self.tables[row], self.tables[wanted], self.firsts
        for bit in reversed(range(_BITS)):
            place += jnp.where(gather(keys, place + 2**bit) <= given, jnp.int32(2**bit), 0)
        place = jnp.minimum(place, self.firsts + (_KNOTS - 2))
        key, value = gather(keys, place), gather(values, place)
        run = gather(keys, place + 1) - key
        slope = (gather(values, place + 1) - value) / jnp.where(run > 0, run, 1)
        return value + slope * (given - key), slope

    def at(self, ages: Array) -> Array:
        logs = self._read(_stretched(ages, self.low, self.high, jnp), 0, 1)[0]
        found = jnp.minimum(jnp.exp(logs), _PAST_THE_END)
        return jnp.where(ages <= self.low, 0, jnp.where(ages >= self.high, _PAST_THE_END, found))

    def age_at(self, hazards: Array) -> Array:
        found = self._read(jnp.log(hazards), 1, 0)[0]
        is_bounded = self.high < math.inf
        span = jnp.where(is_bounded, self.high - self.low, 0)
        return self.low + jnp.where(is_bounded, span / (1 + jnp.exp(-found)), jnp.exp(found))

    def rates_at(self, ages: Array) -> tuple[Array, Array]:
        """For laws with no bounds: the hazard's rate, and the slope of its log, by the log age."""
        logs = _stretched(ages, self.low, self.high, jnp)
        (hazards, slopes), bends = self._read(logs, 0, 1), self._read(logs, 0, 2)[0]
        return jnp.exp(hazards) * slopes, bends
