"""The reward of one step of a walk, and its term in the likelihood-ratio gradient."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.kernel import Transition
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.parameters import selected
from jaxrare.models.pullbacks import pullback
from jaxrare.models.task import Lookup, Task
from jaxrare.models.zero_rates import flattened
from jaxrare.pytrees import STATIC, pytree


class Visit(NamedTuple):
    """The rates and rewards that apply while a walk is in one state."""

    rates: Array  # (K,) the model's
    leaving: Array  # the rate at which the visit ends, by a move or by the discount
    survival: Array  # the chance of outliving the discount
    earning: Array  # whether rewards count now
    rate: Array  # of earning
    log_values: Array  # (K,) the guide at the successors; minus infinity with no guide
    tilt: Any = None  # the `Tilt` by which the next move is drawn


Pull: TypeAlias = Callable[..., Array]
"""`(rates=0, earn=0, final=0) -> (P,)`: at one state, the gradient of the sum of the (K,) rates,
the rate of earning and the final reward, each times its given factor."""

_MOST_FORWARD = 4
"""With no more parameters, a pass forward for each costs less than passes back."""


def _contracted(slopes: Sequence[Array]) -> Pull:
    """The `Pull` of the (P, K) slopes of the rates, and the (P,) slopes of the two rewards."""

    def pull(rates: Any = None, earn: Any = 0.0, final: Any = 0.0) -> Array:
        paid = sum(
            jnp.where(f == 0, 0, s * f) for s, f in zip(slopes[1:], (earn, final), strict=True)
        )
        if rates is None:
            return jnp.asarray(paid)
        return paid + jnp.sum(jnp.where(rates == 0, 0, slopes[0] * rates), axis=1)

    return pull


@pytree
class ParameterSlopes:
    """Derivatives of an event model's rates and rewards, by automatic differentiation."""

    names: tuple[str, ...] | None = field(metadata=STATIC)

    def _parts(self, dynamics: Dynamics, task: Task, x: Array) -> tuple[Any, Array]:
        flat, params_at = flattened(dynamics.params, self.names)

        def parts(flat: Array) -> tuple[Array, ...]:
            params = params_at(flat)
            moves = dynamics.with_params(params).moves(x)
            return moves.rates, *task.rewards(x, moves, params)

        return parts, flat

    def count(self, dynamics: Dynamics) -> int:
        return sum(map(jnp.size, jax.tree.leaves(selected(dynamics.params, self.names))))

    def jacobian(self, dynamics: Dynamics, task: Task, x: Array) -> tuple[Array, ...]:
        """The (P, K) slopes of the rates, and the (P,) slopes of the two rewards."""
        parts, flat = self._parts(dynamics, task, x)
        return jax.vmap(lambda way: jax.jvp(parts, (flat,), (way,))[1])(jnp.eye(len(flat)))

    def __call__(self, dynamics: Dynamics, task: Task, x: Array) -> Pull:
        if self.count(dynamics) > _MOST_FORWARD:
            with suppress(ValueError, NotImplementedError):  # A while loop has no pullback.
                return self._pullback(*self._parts(dynamics, task, x))
        return _contracted(self.jacobian(dynamics, task, x))

    @staticmethod
    def _pullback(parts: Any, flat: Array) -> Pull:
        found, back = pullback(parts, flat)

        def pull(rates: Any = 0.0, earn: Any = 0.0, final: Any = 0.0) -> Array:
            pairs = zip((rates, earn, final), found, strict=True)
            return back([jnp.full_like(part, f) for f, part in pairs])

        return pull


@pytree
class TableSlopes:
    """Derivatives of a chain's rates and rewards, looked up in tables."""

    rates: Any  # (nnz + 1, P) for each entry of the chain's matrix, then zeros
    earn: Lookup  # (S, P)
    final: Lookup

    def count(self, dynamics: Dynamics) -> int:
        return self.rates.shape[1]

    def __call__(self, dynamics: Dynamics, task: Task, x: Array) -> Pull:
        rates = jnp.asarray(self.rates)[dynamics.moves(x).actions].T
        return _contracted((rates, self.earn(x), self.final(x)))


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
    pull: Pull | None,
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
    if pull is None or score is None:
        return earned, None

    # Each term is first written as factors on the rates, so that all parameters take two pulls.
    rates, ones = visit.rates, jnp.where(visit.rates > 0, 1.0, 0.0)
    taken = step.jumped & (jnp.arange(len(rates)) == step.move)
    of_move = jnp.where(taken, 1 / rates[step.move], 0)
    worths = jnp.where(rates > 0, jnp.exp(log_weight + visit.log_values), 0)
    realised = jnp.where(
        step.jumped, jnp.exp(log_weight + step.log_ratio + visit.log_values[step.move]), 0
    )
    if random_holds:
        of_step = of_move - ones * jnp.where(step.hold < jnp.inf, step.hold, 0)
        baseline, waiting = realised * of_move - span * worths, visit.rate * ramp
    else:
        of_step = of_move - ones / visit.leaving
        expected = worths - ones * (jnp.sum(rates * worths) / visit.leaving)
        expected /= jnp.maximum(jnp.sum(rates), jnp.finfo(float).tiny)
        baseline = visit.survival * (realised * of_step - expected)
        waiting = jnp.zeros(()) if timed else visit.rate * span**2
    direct = pull(
        -ones * _scaled(waiting, log_pay) - baseline, _scaled(visit.earning * span, log_pay)
    )
    return jnp.append(earned, direct + earned * score), score + pull(of_step)
