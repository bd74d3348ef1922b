"""The laws of a model's clocks as tables that a kernel can read, forwards and backwards.

Each table has the log of the hazard against the log of the age. Those are near to straight in both
tails. Lines between its knots make a law of their own, for which weights are exact.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.choice import gather
from jaxrare.errors import InputError
from jaxrare.models.delays.clocks import Delays
from jaxrare.models.delays.laws import MOST_HAZARD, Law

_BITS = 11
_KNOTS = 2**_BITS
_AGES, _HAZARDS, _BENDS, _FURTHER = range(4)
LIKELY = 4.0
"""A hazard that few delays outlast."""
_PAST_THE_END = 1e4
"""The hazard of an age that a law rules out."""


def _stretched(ages: Any, low: Any, high: Any, xp: Any) -> Any:
    """The log of the age past a law's least, over what is left to its greatest if it has one."""
    tiny = xp.finfo(ages.dtype).tiny
    past = xp.maximum(ages - low, tiny)
    if high is None:
        return xp.log(past)
    return xp.log(past / xp.where(high < math.inf, xp.maximum(high - ages, tiny**0.5), 1) + tiny)


@lru_cache(maxsize=256)
def _table(law: Law) -> np.ndarray:
    """Rows of stretched ages, log hazards, slopes of the log hazard rate, and further ages."""
    even = np.linspace(0, 1, _KNOTS)
    if law.is_fixed:
        return np.array([even] * 4)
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
    doubled = np.logaddexp(knots[1], np.maximum(knots[1], math.log(LIKELY)))
    rows.append(np.where(doubled < knots[1, -1], np.interp(doubled, *knots[::-1]), knots[0] + 1))
    return np.array([np.interp(even, np.linspace(0, 1, len(row)), row) for row in rows])


class Hazards(NamedTuple):
    """The tables, with the place of each of C clocks in them. Methods take (C,) arrays."""

    tables: Array  # (4, laws * knots)
    firsts: Array  # (C,)
    low: Array
    high: Array | None
    """`None` if no law has an upper bound."""

    @classmethod
    def of(cls, delays: Delays) -> "Hazards":
        places = {law: place for place, law in enumerate(dict.fromkeys(delays.laws))}
        low, high = np.array([(0, math.inf) if w.is_fixed else w.support for w in delays.laws]).T
        return cls(
            jnp.asarray(np.hstack(list(map(_table, places))), float),
            jnp.asarray([places[law] * _KNOTS for law in delays.laws], jnp.int32),
            jnp.asarray(low.copy(), float),
            jnp.asarray(high.copy(), float) if np.isfinite(high).any() else None,
        )

    def only(self, clock: Array) -> "Hazards":
        """For one clock, whose methods take numbers."""
        return Hazards(self.tables, *jax.tree.map(lambda part: gather(part, clock), self[1:]))

    def _reader(self, given: Array, row: int) -> Callable[[int], tuple[Array, Array]]:
        """It gives another row where this one has the `given` values, and its slope there."""
        keys, bits = self.tables[row], 2 ** np.arange(_BITS, dtype=np.int32)[::-1]

        def halved(place: Array, bit: Any) -> tuple[Array, None]:
            return place + jnp.where(gather(keys, place + bit) <= given, bit, 0), None

        place = jnp.minimum(jax.lax.scan(halved, self.firsts, bits)[0], self.firsts + (_KNOTS - 2))
        run = gather(keys, place + 1) - (key := gather(keys, place))

        def read(wanted: int) -> tuple[Array, Array]:
            value, following = (gather(self.tables[wanted], at) for at in (place, place + 1))
            slope = (following - value) / jnp.where(run > 0, run, 1)
            return value + slope * (given - key), slope

        return read

    def _unstretched(self, stretched: Array) -> Array:
        past = jnp.exp(stretched)
        if self.high is None:
            return self.low + past
        return self.low + jnp.where(
            self.high < math.inf, (self.high - self.low) / (1 + 1 / past), past
        )

    def with_further(self, ages: Array) -> tuple[Array, Array]:
        """The hazards, and about the ages by which each will have doubled, or grown by `LIKELY`."""
        stretched = _stretched(ages, self.low, self.high, jnp)
        read = self._reader(stretched, _AGES)
        found = jnp.where(
            ages <= self.low, 0, jnp.minimum(jnp.exp(read(_HAZARDS)[0]), _PAST_THE_END)
        )
        found = found if self.high is None else jnp.where(ages >= self.high, _PAST_THE_END, found)
        further = jnp.where(
            ages <= self.low, gather(self.tables[_FURTHER], self.firsts), read(_FURTHER)[0]
        )
        return found, self._unstretched(further)

    def at(self, ages: Array) -> Array:
        return self.with_further(ages)[0]

    def age_at(self, hazards: Array) -> Array:
        return self._unstretched(self._reader(jnp.log(hazards), _HAZARDS)(_AGES)[0])

    def rates_at(self, ages: Array) -> tuple[Array, Array]:
        """For laws with no bounds: the hazard's rate, and the slope of its log, by the log age."""
        read = self._reader(_stretched(ages, self.low, self.high, jnp), _AGES)
        logs, slopes = read(_HAZARDS)
        return jnp.exp(logs) * slopes, read(_BENDS)[0]
