"""Simulated answers that `jax.grad`, `jit` and `vmap` accept.

The derivative is the engine's score-function estimate, gathered along the same paths as the value.
Nothing is stored for a backward pass, so paths may be of any length.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrare.checks import seed_key
from jaxrare.control.simulation import Simulation, is_unaided, learned_guide
from jaxrare.engine.outcome import Summary, tally_of
from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.vetting import Vetted
from jaxrare.models.event import EventModel
from jaxrare.models.parameters import check_event_model, merge_params
from jaxrare.models.queries import ValueQuery
from jaxrare.products import dot
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.stats.intervals import percentage
from jaxrare.stats.tally import Tally

_PILOT_PATHS = 256
_FEW_PATHS, _FEW_PLAIN_PATHS = 32, 256
"""With fewer, an estimate is one term of a caller's mean, and a zero is a sound term. Paths are
left plain only where the event is common."""
_STALE_NOISE = 3.0
_LEAST_NOISE = 0.03
_STALE_ERRORS = 4.0


@dataclass(frozen=True)
class GuideCheck:
    """An objective at some parameters, beside a guide that was learned and vetted there."""

    is_stale: bool
    rel_error: float
    """The standard error of one call, over its estimate."""
    fresh_rel_error: float
    log_ratio: float
    """Of its estimate to the fresh one. A route that its guide has never seen makes it negative."""
    warnings: tuple[str, ...]


class Objective(Protocol):
    """A function under `jax.jit`, with these beside it."""

    warnings: tuple[str, ...]
    """Any doubts about its guide, at the parameters at which that was learned."""

    def __call__(self, params: Any, key: Array) -> Array: ...

    def rel_error(self, params: Any, key: Array) -> Array:
        """The standard error of that call over its estimate. It is pure, as the call is."""

    def check(self, params: Any, seed: int = 0) -> GuideCheck:
        """Whether `params` are too far for its guide, by searching the model's moves there."""

    def refresh(self, params: Any) -> "Objective":
        """The same objective, with a guide learned at `params`. This one does not change."""


def _rel_error(summary: Summary, samples: int) -> Array:
    error = jnp.sqrt(summary.comoments[0, 0]) / samples / jnp.abs(summary.mean.values[0])
    return jnp.where(summary.hits > 1, error, jnp.inf)


def _moments(tally: Tally) -> tuple[float, float]:
    """The log of the estimate's size, and its relative standard error."""
    size = abs(float(tally.mean[0]))
    if tally.hits < 2 or not size > 0:
        return -math.inf, math.inf
    return tally.log_scale + math.log(size), math.sqrt(tally.comoments[0, 0]) / tally.samples / size


def _compared(own: Tally, fresh: Tally, doubts: tuple[str, ...]) -> GuideCheck:
    (value, error), (reference, fresh_error) = _moments(own), _moments(fresh)
    found = []
    if error == math.inf:
        found.append("its paths no longer come to the event")
    elif error > _STALE_NOISE * max(fresh_error, _LEAST_NOISE):
        found.append(
            f"its error is {percentage(error)}, and a fresh guide's {percentage(fresh_error)}"
        )
    elif abs(value - reference) > _STALE_ERRORS * math.hypot(error, fresh_error) + 1e-4:
        found.append(f"it gives {math.exp(value - reference):.2g} of what a fresh guide finds")
    texts = (*(f"{text}; refresh the objective" for text in found), *doubts)
    return GuideCheck(bool(found), error, fresh_error, value - reference, texts)


@jax.custom_jvp
def _first_order_only(params: Any) -> Any:
    return params


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("a simulated objective has no second derivative; use exact_objective")


def _differentiable(simulation: Simulation, pilot: Simulation, log: bool) -> Any:
    is_plain = simulation.learned is not None and not simulation.is_guided
    zero_is_sound = not log and simulation.paths < (_FEW_PLAIN_PATHS if is_plain else _FEW_PATHS)

    def simulate(params: Any, key: Array, varied: tuple[int, ...] = ()) -> tuple[Array, Array]:
        needs_unit = log and varied and not simulation.is_guided
        log_unit = pilot.summary(params, key).mean.log_scale if needs_unit else 0.0
        summary = simulation.summary(params, key, varied, log_unit)
        scale, values = summary.mean.log_scale, summary.mean.values
        vanishes = (summary.hits == 0) | ((not log) & (jnp.exp(scale) == 0))
        unknown = simulation.is_spoilt(summary) | (vanishes & (not zero_is_sound))
        values = jnp.where(unknown, jnp.nan, values)
        if log:
            return scale + jnp.log(values[0]), values[1:] / values[0]
        return jnp.exp(scale) * values[0], jnp.exp(scale) * values[1:]

    @jax.custom_jvp
    def answer(params: Any, key: Array) -> Array:
        return simulate(params, key)[0]

    def differentiate(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        moved = {
            position: tangent
            for position, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        value, slopes = simulate(_first_order_only(primals[0]), primals[1], tuple(moved))
        return value, dot(slopes, jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, moved.values())]))

    answer.defjvp(differentiate, symbolic_zeros=True)
    usual = simulation.model.params
    return jax.jit(lambda params, key: answer(merge_params(usual, params), key))


@dataclass(frozen=True, eq=False)
class _Recipe:
    """What `objective` was given."""

    model: EventModel
    query: ValueQuery
    paths: int
    proposal: Any
    guide: Any
    log: bool
    max_steps: int

    def _simulation(self, paths: int) -> Simulation:
        return Simulation(self.model, self.query, paths, self.proposal, self.guide, self.max_steps)

    def _learned(self, params: Any) -> Vetted | None:
        model = self.model.with_params(merge_params(self.model.params, params))
        return learned_guide(model, self.query, self.proposal, self.max_steps)

    def built(self, params: Any = None) -> Any:
        simulation, usual = self._simulation(self.paths), self.model.params
        if is_unaided(self.proposal, self.guide):
            simulation.learned = self._learned(params)
        function = _differentiable(
            simulation, self._simulation(min(self.paths, _PILOT_PATHS)), self.log
        )
        samples, each = math.ceil(self.paths / simulation.population), simulation.population
        summary = jax.jit(lambda params, key: simulation.summary(merge_params(usual, params), key))
        unaided = (
            self
            if is_unaided(self.proposal, self.guide)
            else replace(self, proposal=None, guide=None)
        )

        def check(params: Any, seed: int = 0) -> GuideCheck:
            fresh, key = unaided.built(params), seed_key(seed)
            return _compared(
                function._tally(params, key),
                fresh._tally(params, jax.random.fold_in(key, 1)),
                fresh.warnings,
            )

        function._tally = lambda *given: tally_of(jax.device_get(summary(*given)), samples, each)
        function.rel_error = jax.jit(lambda params, key: _rel_error(summary(params, key), samples))
        function.check, function.refresh = check, lambda params: _announced(unaided.built(params))
        function.warnings = tuple(simulation.learned.doubts if simulation.learned else ())
        return function


def _announced(function: Objective) -> Objective:
    for text in function.warnings:
        warnings.warn(f"the objective's guide is in doubt: {text}", stacklevel=3)
    return function


def objective(
    model: EventModel,
    query: ValueQuery | str,
    *,
    paths: int = 4096,
    proposal: LearnedProposal | EventModel | Callable[[Any], Any] | None = None,
    guide: Callable[..., Array] | None = None,
    log: bool = False,
    max_steps: int = 100_000,
) -> Objective:
    """`f(params, key)`, an unbiased estimate of the answer whose gradient is unbiased too.

    `params` are the model's, or a dictionary of some of them. With `log`, the result is the
    estimate's logarithm, which cannot underflow.

    It learns a guide now, at the model's parameters, going on from any `result.proposal`. Or give
    a `proposal` of your own (another model, or a function from the parameters to those to sample
    with), or a `guide`: `guide(x, params)`, or `guide(x, time_left, params)` under a time bound,
    is roughly the log of the answer from `x`. See `Objective` for when the parameters move far.

    The result is NaN if no path comes to the event, if a path meets an invalid rate or runs past
    `max_steps`, or if the proposal drops a move. A rate that is zero has no derivative.
    """
    check_event_model(model)
    asked = value_query(model, query) if isinstance(query, str) else query
    return _announced(_Recipe(model, asked, paths, proposal, guide, log, max_steps).built())
