"""What one step earns, and its share of the likelihood-ratio derivative."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrare.engine.kernel import Transition
from jaxrare.models.event import Dynamics
from jaxrare.models.parameters import replaced, selected
from jaxrare.models.task import Lookup, Task
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree


class Visit(NamedTuple):
    """What holds while a walk is in one state."""

    rates: Array  # (K,) the model's
    leaving: Array  # the rate at which the visit ends, by a move or by the discount
    survival: Array  # the chance of outliving the discount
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
            return Slopes(moves.rates, *task.rewards(x, moves, params))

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
    visit: Visit,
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
    span, ramp = _integrals(step.drift, step.hold) if timed else (1 / visit.leaving, jnp.zeros(()))
    log_pay = log_weight if timed or spends else log_weight + step.log_ratio
    earned = _scaled(visit.rate * span, log_pay)[None]
    if slopes is None or score is None:
        return earned, None

    rate_slopes = jnp.where(visit.rates > 0, slopes.rates, 0)
    total_slope = jnp.sum(rate_slopes, axis=1)
    move_score = jnp.where(step.jumped, rate_slopes[:, step.move] / visit.rates[step.move], 0)
    worths = jnp.exp(log_weight + visit.log_values)
    realised = jnp.where(
        step.jumped, jnp.exp(log_weight + step.log_ratio + visit.log_values[step.move]), 0
    )
    direct = (slopes.earn * visit.earning + visit.rate * score) * span
    if random_holds:
        step_score = move_score - total_slope * jnp.where(step.hold < jnp.inf, step.hold, 0)
        baseline = realised * move_score - span * (dot(rate_slopes, worths))
        direct -= visit.rate * total_slope * ramp
    else:
        step_score = move_score - total_slope / visit.leaving
        expected = dot(rate_slopes - jnp.outer(total_slope / visit.leaving, visit.rates), worths)
        expected /= jnp.maximum(jnp.sum(visit.rates), jnp.finfo(float).tiny)
        baseline = visit.survival * (realised * step_score - expected)
        direct -= 0 if timed else visit.rate * total_slope * span**2
    return jnp.append(earned, _scaled(direct, log_pay) - baseline), score + step_score
