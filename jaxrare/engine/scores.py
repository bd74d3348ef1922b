"""What one step earns, and its share of the likelihood-ratio derivative."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrare.models.event import Dynamics
from jaxrare.models.parameters import replaced, selected
from jaxrare.models.task import Lookup, Task
from jaxrare.pytrees import STATIC, pytree


class Transition(NamedTuple):
    """One step of a walk, as drawn."""

    rates: Array  # (K,) the model's
    move: Array
    jumped: Array  # false if only time passed
    can_move: Array  # false if the path can go no further
    hold: Array  # the time that passed, if the task keeps a clock
    leaving: Array  # the rate at which the visit ends, by a move or by the discount
    survival: Array  # the chance of outliving the discount
    drift: Array  # the growth of the log weight per unit of time held
    log_ratio: Array
    earning: Array  # whether rewards count now
    rate: Array  # of earning
    log_values: Array  # (K,) the guide at the successors; minus infinity with no guide


class Slopes(NamedTuple):
    """Derivatives at one state with respect to P parameters."""

    rates: Array  # (P, K)
    earn: Array  # (P,)
    final: Array  # (P,) of whatever is paid at the end


@pytree
class ParameterSlopes:
    """Slopes of an event model, by automatic differentiation."""

    names: tuple[str, ...] | None = field(metadata=STATIC)

    def __call__(self, dynamics: Dynamics, task: Task, x: Array) -> Slopes:
        flat, unflatten = ravel_pytree(selected(dynamics.params, self.names))

        def parts(flat: Array) -> Slopes:
            params = replaced(dynamics.params, self.names, unflatten(flat))
            moves = dynamics.with_params(params).moves(x)
            earn = 0.0 if task.earn is None else task.earn(x, moves, params)
            final = 0.0 if task.final is None else task.final(x, params)
            return Slopes(moves.rates, jnp.asarray(earn, float), jnp.asarray(final, float))

        return jax.vmap(lambda way: jax.jvp(parts, (flat,), (way,))[1])(jnp.eye(len(flat)))


@pytree
class TableSlopes:
    """Slopes of a chain, looked up."""

    rates: Any  # (nnz + 1, P) for each entry of the chain's matrix, then zeros
    earn: Lookup  # (S, P)
    final: Lookup

    def __call__(self, dynamics: Dynamics, task: Task, x: Array) -> Slopes:
        return Slopes(
            jnp.asarray(self.rates)[dynamics.moves(x).actions].T, self.earn(x), self.final(x)
        )


def count(slopes: Any, dynamics: Dynamics, task: Task, x: Array) -> int:
    """P, the number of parameters."""
    return 0 if slopes is None else jax.eval_shape(lambda: slopes(dynamics, task, x)).earn.shape[0]


def _integrals(drift: Array, hold: Array) -> tuple[Array, Array]:
    """The integrals of exp(drift·s) and s·exp(drift·s), for s from 0 to `hold`."""
    hold = jnp.where(hold < jnp.inf, hold, 0)
    z = drift * hold
    small = jnp.abs(z) < jnp.finfo(z.dtype).eps ** (1 / 3)
    safe = jnp.where(small, 1, z)
    flat = jnp.where(small, 1 + z / 2 + z * z / 6, jnp.expm1(safe) / safe)
    ramp = jnp.where(small, 1 / 2 + z / 3, (jnp.exp(safe) - flat) / safe)
    return hold * flat, hold * hold * ramp


def _scaled(amount: Array, log_factor: Array) -> Array:
    return jnp.where(amount == 0, 0, amount * jnp.exp(log_factor))


def accrue(
    step: Transition,
    log_weight: Array,
    score: Array | None,
    slopes: Slopes | None,
    timed: bool,
    random_holds: bool,
    spends: bool,
) -> tuple[Array, Array | None]:
    """The weighted reward of one step followed by its derivatives, and the path's new score.

    The derivative has the guide as its baseline: a term of mean zero, which cancels the score's
    noise as the guide becomes exact. Unless there is a clock or the walk `spends`, a visit is paid
    with the weight after its move, whose tilt allows for that pay.
    """
    span, ramp = _integrals(step.drift, step.hold) if timed else (1 / step.leaving, jnp.zeros(()))
    log_pay = log_weight if timed or spends else log_weight + step.log_ratio
    earned = _scaled(step.rate * span, log_pay)[None]
    if slopes is None or score is None:
        return earned, None

    rate_slopes = jnp.where(step.rates > 0, slopes.rates, 0)
    total_slope = jnp.sum(rate_slopes, axis=1)
    move_score = jnp.where(step.jumped, rate_slopes[:, step.move] / step.rates[step.move], 0)
    worths = jnp.exp(log_weight + step.log_values)
    realised = jnp.where(
        step.jumped, jnp.exp(log_weight + step.log_ratio + step.log_values[step.move]), 0
    )
    direct = (slopes.earn * step.earning + step.rate * score) * span
    if random_holds:
        step_score = move_score - total_slope * jnp.where(step.hold < jnp.inf, step.hold, 0)
        baseline = realised * move_score - span * (rate_slopes @ worths)
        direct -= step.rate * total_slope * ramp
    else:
        step_score = move_score - total_slope / step.leaving
        expected = (rate_slopes - jnp.outer(total_slope / step.leaving, step.rates)) @ worths
        expected /= jnp.maximum(jnp.sum(step.rates), jnp.finfo(float).tiny)
        baseline = step.survival * (realised * step_score - expected)
        direct -= 0 if timed else step.rate * total_slope * span**2
    return jnp.append(earned, _scaled(direct, log_pay) - baseline), score + step_score
