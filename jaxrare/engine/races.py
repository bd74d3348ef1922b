"""The race among a state's clocks and its exponential moves: how long each would take.

A plain path draws each delay once, when its clock starts. A tilted one draws all of them anew at
every step, given their ages. So its copies go their own ways, and each hazard can have a factor.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.caching import cached_property
from jaxrare.engine.choice import gather, once
from jaxrare.engine.hazards import LIKELY, Hazards
from jaxrare.engine.noise import exponential, threefry, uniform
from jaxrare.engine.tilt import Biasing
from jaxrare.models.delays.clocks import Delays

UNDRAWN = -1.0
_LONGEST = 8.0
"""In mean holding times of the exponential moves: the longest step under one tilt."""
_LEAST = 1e-25
"""A step's hazard counts as at least this, where moves are compared to find the rare ones."""


class Ages(NamedTuple):
    """The C clocks of one path."""

    ages: Array
    ends: Array
    """On a plain path: the age at which each move will happen, or `UNDRAWN`."""
    slopes: Array | None
    """The (C, P) derivatives of the ages by the parameters."""


def earliness() -> float:
    """Fixed delays are short by this share, so that a move due at a time bound comes before it."""
    return 1e-9 if jnp.result_type(float) == jnp.float64 else 2e-5


@dataclass(frozen=True)
class Layout:
    """How the K moves fall among the clocks."""

    delays: Delays

    @cached_property
    def clocks(self) -> np.ndarray:
        return np.array(self.delays.clocks, np.int32)

    @cached_property
    def is_fixed(self) -> np.ndarray:
        return np.array([law.is_fixed for law in self.delays.laws])

    @cached_property
    def resumes(self) -> np.ndarray:
        return np.array([law.resume for law in self.delays.laws])

    def totals(self, values: Array) -> Array:
        """For each clock, the sum of its moves' (K, ...) values."""
        count, (timed,) = len(self.delays.laws), np.nonzero(self.clocks >= 0)
        if len(timed) == count:
            return values if count == len(values) else values[timed]
        members = np.equal.outer(np.arange(count), self.clocks)
        return jnp.sum(
            jnp.where(members.reshape(*members.shape, *[1] * (values.ndim - 1)), values, 0), 1
        )

    def exponential(self, values: Array) -> Array:
        """The (K,) values, with zero for each move that has a clock."""
        return jnp.where(self.clocks < 0, values, 0)

    def for_moves(self, values: Array, otherwise: Any) -> Array:
        """Each move's clock's value."""
        return jnp.where(self.clocks < 0, otherwise, values[np.maximum(self.clocks, 0)])


class Race(NamedTuple):
    """How one step ends."""

    hold: Array
    winner: Array  # the clock that fired; -1 for an exponential move or for none
    jumped: Array
    weights: Array  # (K,) by which to choose among the winner's moves
    log_ratio: Array
    ends: Array
    counted: tuple[Array, Array] | None = None
    """For `MoveCounts`: the (K,) rates that were tilted, and the span for which each held."""


def _waits(ends: Array, ages: Array, speeds: Array) -> Array:
    return jnp.where(
        speeds > 0, jnp.maximum(ends - ages, 0) / jnp.where(speeds > 0, speeds, 1), jnp.inf
    )


def _first(layout: Layout, waits: Array, speeds: Array, other: Array, longest: Array) -> tuple:
    """The hold, the winner and whether it jumped. Of fixed delays due together, the first wins."""
    due = jnp.min(waits)
    is_due = waits == due
    if layout.is_fixed.sum() > 1:
        is_due |= layout.is_fixed & ((waits - due) * speeds < earliness() / 50)
    count = len(waits)
    winner = jnp.min(jnp.where(is_due, np.arange(count, dtype=np.int32), count - 1))
    hold = jnp.minimum(jnp.minimum(due, other), longest)
    jumped = (jnp.minimum(due, other) <= longest) & (hold < jnp.inf)
    return hold, jnp.where(jumped & (due < other), winner, -1), jumped


def _fine_exponential(words: Array) -> Array:
    if jnp.result_type(float) != jnp.float64:
        return exponential(words[0])
    return -jnp.log1p(-(uniform(words[0]) + (uniform(words[1]) - 0.5) * 2.0**-31 * (1 - 1e-6)))


def plain_race(
    layout: Layout, rates: Array, speeds: Array, now: Ages, gap: Array, words: Array
) -> Race:
    """One delay is drawn in a step. While more are needed, steps take no time."""
    ends, count = jnp.where(layout.is_fixed, 1 - earliness(), now.ends), len(speeds)
    if not layout.is_fixed.all():
        numbers = np.arange(count, dtype=np.int32)
        clock = jnp.min(jnp.where((speeds > 0) & (ends == UNDRAWN), numbers, count))
        clock = once(clock).astype(jnp.int32)
        hazards = Hazards.of(layout.delays).only(jnp.minimum(clock, count - 1))
        ends = jnp.where(numbers == clock, once(hazards.age_at(_fine_exponential(words[1:]))), ends)
    # A clock that is still to be drawn has a wait of zero, and wins.
    other = exponential(words[0]) / jnp.sum(layout.exponential(rates))
    waits = jnp.where((speeds > 0) & (ends == UNDRAWN), -1, _waits(ends, now.ages, speeds))
    hold, winner, jumped = _first(layout, waits, speeds, other, gap)
    is_ready = hold >= 0
    winner = jnp.where(is_ready, winner, -1)
    return Race(jnp.maximum(hold, 0), winner, jumped & is_ready, rates, jnp.zeros(()), ends)


def tilted_race(
    layout: Layout, rates: Array, speeds: Array, now: Ages, gap: Array, words: Array, by: Biasing
) -> Race:
    """Each hazard has a factor, which holds until a fixed delay is due or some hazard has doubled.

    Now and then nothing at all may happen in that time. No other tilt could make a fixed delay win
    an unlikely race, or a long delay go on.
    """
    hazards, ages, is_fixed = Hazards.of(layout.delays), now.ages, layout.is_fixed
    total = jnp.sum(layout.exponential(rates))
    before, further = hazards.with_further(ages)
    due = _waits(jnp.where(is_fixed, 1 - earliness(), further), ages, speeds)
    longest = jnp.minimum(jnp.minimum(jnp.min(due), gap), _LONGEST / total)
    span = jnp.where(longest < jnp.inf, longest, 0)
    most = jnp.where(is_fixed, 0, jnp.maximum(hazards.at(ages + speeds * span) - before, 0))
    is_random = most > jnp.finfo(float).tiny ** 0.9
    paces = jnp.where(is_random, jnp.clip(most, _LEAST, LIKELY) / (speeds * span), 1)
    effective = rates * layout.for_moves(paces, 1)
    weights = by.tilt(effective).weights
    factors = jnp.where(is_random, layout.totals(weights) / (speeds * paces), 1)
    tilted_total = jnp.sum(layout.exponential(weights))

    numbers: Any = np.arange(len(ages), dtype=np.uint32)
    needed = exponential(threefry(words[1:3], numbers, 0 * numbers)[0]) / factors
    # Over so small a part of the table the hazard is straight, and differences would lose digits.
    is_straight = most < 1e-3 * before
    curved = _waits(hazards.age_at(before + needed), ages, speeds)
    waits = jnp.minimum(jnp.where(is_straight, span * needed / most, curved), span)
    chance = by.floor * len(rates) / 2
    stalls = uniform(words[3]) < chance
    waits = jnp.where(
        is_fixed, due, jnp.where(is_random & (needed < most) & ~stalls, waits, jnp.inf)
    )
    other = jnp.where(stalls, jnp.inf, exponential(words[0]) / tilted_total)
    hold, winner, jumped = _first(layout, waits, speeds, other, longest)

    held, won = jnp.where(hold < jnp.inf, hold, 0), numbers.astype(np.int32) == winner
    passed = jnp.where(is_straight, most * held / span, hazards.at(ages + speeds * held) - before)
    passed = jnp.where(
        is_random,
        jnp.where(won, needed, jnp.clip(passed, 0, jnp.minimum(most, needed / ~stalls))),
        0,
    )
    plain, tilted = total * held + jnp.sum(passed), tilted_total * held + jnp.sum(factors * passed)
    factor = jnp.where(winner < 0, tilted_total / total, gather(factors, jnp.maximum(winner, 0)))
    is_quiet = ~jumped | jnp.any(won & is_fixed)
    log_law = jnp.log1p(-chance) - tilted
    log_law = jnp.where(
        is_quiet, jnp.logaddexp(log_law, jnp.log(chance)), log_law + jnp.log(factor)
    )
    spans = jnp.where(is_fixed, won, passed / paces) / jnp.where(speeds > 0, speeds, 1)
    counted = effective, layout.for_moves(spans, held)
    return Race(hold, winner, jumped, weights, -plain - log_law, now.ends, counted)
