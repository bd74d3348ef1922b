"""One step of a `Walk` on a model with delays, whose paths carry the ages of their clocks."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import kept_apart
from jaxrare.engine import races, successors
from jaxrare.engine.choice import gather
from jaxrare.engine.clock import next_stop
from jaxrare.engine.hazards import Hazards
from jaxrare.engine.kernel import transition
from jaxrare.engine.noise import exponential
from jaxrare.engine.outcome import Phase
from jaxrare.engine.paths import select_lanes
from jaxrare.engine.process import is_running
from jaxrare.engine.races import UNDRAWN, Ages, Layout, Race
from jaxrare.engine.sums import Sum
from jaxrare.engine.tilt import by_rates
from jaxrare.errors import InputError
from jaxrare.models.delays.clocks import NOT_MARKOV
from jaxrare.models.dynamics import Moves
from jaxrare.models.zero_rates import flattened


def words(walk: Any) -> int:
    """Two to choose a move, four for the race, and one for a discount."""
    return 6 + (walk.task.discount is not None)


def at_start(walk: Any, word: Array, parameters: int) -> Ages:
    if any(each is not None for each in (walk.guide, walk.proposal, walk.tags)):
        raise InputError(NOT_MARKOV)
    count = len(walk.dynamics.delays.laws)
    slopes = jnp.zeros((count, parameters)) if parameters else None
    return Ages(walk.starts.ages_of(word, count), jnp.full(count, UNDRAWN), slopes)


def _pay(walk: Any, x: Array, moves: Moves, params: Any, race: Race, move: Array) -> Array:
    """For the hold and the move. A reward is linear in the rates, which sets those apart."""
    layout, hold = Layout(walk.dynamics.delays), jnp.where(race.hold < jnp.inf, race.hold, 0)

    def rate(rates: Array) -> Array:
        return jnp.asarray(walk.task.earn(x, moves._replace(rates=rates), params), float)

    fired = jnp.where((race.winner >= 0) & (np.arange(len(moves.rates)) == move), 1.0, 0.0)
    return hold * rate(layout.exponential(moves.rates)) + (rate(fired) - rate(0 * fired))


def _scores(
    walk: Any, lane: Any, now: Any, ages: Array, race: Race, move: Array
) -> tuple[Array, Array, Array]:
    """The slopes of the step's log likelihood, of its pay, and of the `ages` at its end."""
    dynamics, layout = walk.dynamics, Layout(walk.dynamics.delays)
    flat, params_at = flattened(dynamics.params, walk.slopes.names)

    def parts(flat: Array) -> tuple[tuple[Array, Any], Array]:
        moves = dynamics.with_params(params := params_at(flat)).moves(lane.state)
        pay = 0.0 if walk.task.earn is None else _pay(walk, lane.state, moves, params, race, move)
        return (moves.rates, pay), moves.rates

    (by_rate, by_pay), rates = jax.jacfwd(parts, has_aux=True)(flat)
    by_rate, hold = jnp.where(rates[:, None] > 0, by_rate, 0), jnp.nan_to_num(race.hold, posinf=0)
    slopes, hazards = now.slopes + hold * layout.totals(by_rate), Hazards.of(dynamics.delays)
    is_smooth = np.array([law.is_smooth for law in dynamics.delays.laws])

    def by_age(factors: Array, ages: Array, slopes: Any) -> Array:
        return jnp.sum(jnp.where(is_smooth & (ages > 0), factors / ages, 0)[:, None] * slopes, 0)

    (first, _), (last, bends) = hazards.rates_at(now.ages), hazards.rates_at(ages)
    won = np.arange(len(ages)) == race.winner
    score = by_age(jnp.where(won, bends, 0) - last, ages, slopes) + by_age(
        first, now.ages, now.slopes
    )
    score -= hold * jnp.sum(jnp.where(layout.clocks[:, None] < 0, by_rate, 0), axis=0)
    return score + jnp.where(race.jumped, by_rate[move] / gather(rates, move), 0), by_pay, slopes


def _move(
    walk: Any, layout: Layout, rates: Array, race: Race, noise: Array, is_untilted: bool
) -> tuple[Array, Array]:
    """Which of the winner's moves is made, and the log of that choice's likelihood ratio."""
    if np.array_equal(layout.clocks, np.arange(len(rates))):
        return jnp.maximum(race.winner, 0), jnp.zeros(())
    own = jnp.where(layout.clocks == race.winner, rates, 0)
    tilt = None if walk.is_plain and is_untilted else by_rates(own, race.weights)
    drawn = transition(own, noise[: 1 + walk.is_plain], tilt)
    return drawn.move, jnp.where(race.jumped, drawn.log_ratio, 0)


def step(walk: Any, lane: Any, noise: Array) -> Any:
    task, x, layout = walk.task, lane.state, Layout(walk.dynamics.delays)
    moves = walk.dynamics.moves(x)
    apart = partial(kept_apart, walk.max_steps < 0)
    moves = moves._replace(rates=apart(moves.rates))
    rates, speeds = moves.rates, layout.totals(moves.rates)
    blank = Ages(0, UNDRAWN, None if lane.score is None else 0)  # type: ignore[arg-type]
    now = select_lanes((speeds > 0) | layout.resumes, lane.clocks, blank)
    boundary, gap = next_stop(task, lane.time, False) if task.timed else [jnp.asarray(jnp.inf)] * 2
    if task.discount is not None:  # It ends the path at a constant rate.
        gap = exponential(noise[6]) / -jnp.log(task.discount)
    given = layout, rates, speeds, now, gap, noise[2:6]
    if lane.biasing is None:
        race = races.plain_race(*given)
    else:
        race = races.tilted_race(*given, lane.biasing)
    race = apart(race._replace(weights=rates[:0]))._replace(weights=race.weights)

    move, log_ratio = apart(_move(walk, layout, rates, race, noise, lane.biasing is None))
    running, invalid = is_running(lane), walk.is_invalid(x, moves)
    y = successors.successor(walk.changes, x, moves, move, running & ~invalid & race.jumped)
    log_weight = lane.log_weight.plus(race.log_ratio + log_ratio)
    moved = lane._replace(state=y, steps=lane.steps + race.jumped, log_weight=log_weight)
    if task.timed:
        clock = select_lanes(race.hold >= gap, Sum.of(boundary), lane.clock.plus(race.hold))
        moved = moved._replace(clock=clock)

    stuck = race.hold == jnp.inf
    if task.until_absorbed:
        stuck |= successors.only_loops(walk.changes, x, moves)
    held = jnp.where(race.hold < jnp.inf, race.hold, 0)
    later = now._replace(ages=now.ages + speeds * held, ends=race.ends)
    pay = 0.0 if task.earn is None else _pay(walk, x, moves, walk.dynamics.params, race, move)
    paid = jnp.asarray(pay, float)[None]
    if lane.score is not None:
        score, by_pay, slopes = _scores(walk, lane, now, later.ages, race, move)
        moved, later = moved._replace(score=lane.score + score), later._replace(slopes=slopes)
        paid = jnp.append(paid, by_pay + paid * moved.score)
    if lane.earned is not None:
        counts = task.is_open(lane.time) & ~stuck & (paid != 0)
        worth = jnp.where(counts, paid * jnp.exp(log_weight.value - walk.log_unit), 0)
        moved = moved._replace(earned=lane.earned.plus(worth))
    if lane.counts is not None and race.counted is not None:
        made = jnp.where(race.jumped, move, -1)
        moved = moved._replace(counts=lane.counts.after(race.counted[0], made, race.counted[1]))
    moved = moved._replace(clocks=select_lanes(np.arange(len(speeds)) != race.winner, later, blank))

    moved = walk.arrived(moved, race.jumped)
    phase = jnp.where(stuck, Phase.STUCK, moved.phase)
    if lane.biasing is not None:  # A delay was held back to within rounding of its upper bound.
        phase = jnp.where((race.hold == 0) & ~race.jumped & is_running(moved), Phase.MISSED, phase)
    if task.discount is not None:
        phase = jnp.where(race.hold >= gap, Phase.MISSED, phase)
    moved = moved._replace(phase=phase.astype(jnp.int32))
    halted = lane._replace(phase=jnp.where(running, jnp.int32(Phase.FAULT), lane.phase))
    kept = select_lanes(running & ~invalid, moved, halted)
    return kept._replace(state=moved.state, biasing=lane.biasing, clocks=moved.clocks)
