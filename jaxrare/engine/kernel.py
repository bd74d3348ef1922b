"""The transition kernel: one step among listed moves, with its holding time and its weight."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare.engine.choice import choose, choose_exactly, once, pick, sum_of
from jaxrare.engine.clock import Clock
from jaxrare.engine.tilt import Tilt
from jaxrare.errors import InputError
from jaxrare.models.delays.clocks import NOT_MARKOV
from jaxrare.models.dynamics import Dynamics, Moves
from jaxrare.models.event import UNSCHEDULED, has_fault


class Transition(NamedTuple):
    """The move that one step drew, the time that it took, and its likelihood ratio."""

    move: Array
    jumped: Array  # false if only time passed
    can_move: Array  # false if the path can go no further
    hold: Array  # the time that passed, under a clock
    drift: Array  # the growth of the log weight per unit of time held
    log_ratio: Array  # of the step's likelihood under the model, over that as drawn


def transition(
    rates: Array, words: Array, tilt: Tilt | None = None, clock: Clock | None = None
) -> Transition:
    """One step of one lane, among moves of these (K,) `rates`. Batch it with `vmap`.

    With no `clock` it is a step of the jump chain. With no `tilt` it has no weight. A second
    of the `words` refines its law from 31 bits to 53, which leaves no rounding to allow for.
    """
    total, zero = sum_of(rates), jnp.zeros(())
    tilted, can_move, log_ratio, drift = total, total > 0, zero, zero
    if tilt is None:
        move = choose_exactly(rates, words) if len(words) > 1 else choose(rates, words[0])[0]
    else:
        if len(words) > 1:
            move = once(choose_exactly(tilt.weights, words)).astype(jnp.int32)
            chance = pick(tilt.weights, move) / tilt.total
        else:
            move, chance = choose(tilt.weights, words[0], tilt.possible)
            can_move = jnp.any(tilt.possible)
        if clock is not None and clock.word is not None:
            tilted, drift = tilt.total, tilt.total - total
        log_ratio = jnp.log(pick(rates, move) / (tilted * chance))
    hold, jumped, log_mixture = (
        (zero, can_move, zero) if clock is None else clock.hold(total, tilted, can_move)
    )
    log_ratio = jnp.where(jumped, log_ratio, 0) + jnp.where(drift == 0, 0, drift * hold)
    return Transition(move, jumped, can_move, hold, drift, log_ratio - log_mixture)


def ratio_under(tilt: Tilt, rates: Array, step: Transition, holds_at_random: bool) -> Array:
    """The likelihood ratio that a `step` would have had if this `tilt` had drawn it."""
    total, ratio = sum_of(rates), pick(rates, step.move) / pick(tilt.weights, step.move)
    if not holds_at_random:
        return jnp.where(step.jumped, ratio * tilt.total / total, 1)
    waiting = jnp.where(step.hold < jnp.inf, (tilt.total - total) * step.hold, 0)
    return jnp.where(step.jumped, ratio, 1) * jnp.exp(waiting)


def jump(dynamics: Dynamics, x: Array, words: Array) -> tuple[Moves, Transition, Array]:
    """The moves out of `x`, a plain step, and the next state. An invalid state is never left."""
    if dynamics.schedule or dynamics.delays:
        raise InputError(UNSCHEDULED if dynamics.schedule else NOT_MARKOV)
    moves = dynamics.moves(x)
    step = transition(moves.rates, words)
    taken = step.jumped & ~has_fault(moves.rates, dynamics.continuous)
    return moves, step, jnp.where(taken, moves.successors[step.move], x)
