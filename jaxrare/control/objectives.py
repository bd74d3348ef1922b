"""Simulated answers that `jax.grad`, `jit` and `vmap` accept.

The derivative is the engine's score-function estimate, gathered along the same paths as the value.
Nothing is stored for a backward pass, so paths may be of any length.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxrare.checks import check_counts
from jaxrare.engine.outcome import Summary, summarise
from jaxrare.engine.paths import run_paths
from jaxrare.engine.scores import ParameterSlopes
from jaxrare.engine.starts import Starts
from jaxrare.engine.tilt import Guide
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.models.event import Dynamics, EventModel
from jaxrare.models.parameters import check_event_model, check_value_query, copied, merge_params
from jaxrare.models.queries import TotalReward, ValueQuery, time_bound
from jaxrare.models.questions import task_of
from jaxrare.models.reweighting import proposed_dynamics
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree

_PATHS_PER_LANE = 4
_LANES = (32, 1024)
_PILOT_PATHS = 256


@pytree
class _ParametricGuide(Guide):
    params: Any
    log_value: Callable[..., Array] = field(metadata=STATIC)
    timed: bool = field(metadata=STATIC)

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        context = (remaining, self.params) if self.timed else (self.params,)
        return jax.vmap(lambda x: jnp.asarray(self.log_value(x, *context), float).reshape(()))(
            states
        )


class Simulation:
    """A fixed number of a query's paths, as a pure function of the parameters and a key."""

    def __init__(
        self,
        model: EventModel,
        query: ValueQuery,
        paths: int,
        proposal: Any,
        guide: Callable[..., Array] | None,
        max_steps: int,
    ) -> None:
        check_event_model(model)
        check_value_query(query)
        check_counts(paths=paths, max_steps=max_steps)
        if proposal is not None and guide is not None:
            raise InputError("give a proposal or a guide, not both")
        if isinstance(proposal, EventModel):
            proposal = proposed_dynamics(model, proposal)
        elif proposal is not None and not callable(proposal):
            raise InputError(
                "a proposal here is an EventModel, or a function from the model's parameters to "
                f"those to sample with; got {proposal!r}"
            )
        self.model, self.paths, self.max_steps = model, paths, max_steps
        self._task, self._proposal, self._guide = task_of(model, query), proposal, guide
        self._timed = time_bound(query) is not None
        self._must_end = (
            isinstance(query, TotalReward) and not self._timed and query.until is not None
        )

    def _tilt(self, params: Any) -> dict[str, Any]:
        if self._guide is not None:
            return {"guide": _ParametricGuide(params, self._guide, self._timed)}
        if not callable(self._proposal):
            return {"proposal": copied(self._proposal)}
        tilted = merge_params(params, self._proposal(params))
        return {"proposal": self.model.dynamics.with_params(tilted)}

    def summary(
        self, params: Any, key: Array, varied: tuple[int, ...] = (), log_unit: Array | float = 0.0
    ) -> Summary:
        """The value, and its derivatives by the leaves of `params` at the positions `varied`.

        Derivatives are added up in units of exp(`log_unit`).
        """
        leaves, tree = jax.tree.flatten(params)

        def on_leaves(function: Callable[..., Any] | None) -> Any:
            """`function`, with a dictionary of the leaves in place of its last argument."""

            def call(*given: Any) -> Any:
                assert function is not None
                ordered = [given[-1][str(position)] for position in range(len(leaves))]
                return function(*given[:-1], jax.tree.unflatten(tree, ordered))

            return function and Partial(call)

        named = {str(position): leaf for position, leaf in enumerate(leaves)}
        walk = Walk(
            Dynamics(named, on_leaves(self.model.events), self.model.continuous),
            replace(self._task, earn=on_leaves(self._task.earn), final=on_leaves(self._task.final)),
            Starts.of(*self.model.starts),
            self.max_steps,
            slopes=ParameterSlopes(tuple(map(str, varied))) if varied else None,
            log_unit=log_unit,
            **self._tilt(params),
        )
        lanes = int(np.clip(self.paths // _PATHS_PER_LANE, *_LANES))
        return summarise(run_paths(walk, key, self.paths, lanes), jnp.ones(self.paths, bool))

    def is_spoilt(self, summary: Summary) -> Array:
        """Whether a path was cut, met invalid rates, or could never reach its `until`."""
        mean = summary.mean
        return (mean.cut > 0) | (mean.fault[0] > 0) | (self._must_end & (mean.stuck > 0))


@jax.custom_jvp
def _first_order_only(params: Any) -> Any:
    return params


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("a simulated objective has no second derivative; use exact_objective")


def objective(
    model: EventModel,
    query: ValueQuery,
    *,
    paths: int = 4096,
    proposal: EventModel | Callable[[Any], Any] | None = None,
    guide: Callable[..., Array] | None = None,
    log: bool = False,
    max_steps: int = 100_000,
) -> Callable[[Any, Array], Array]:
    """`f(params, key)`, an unbiased estimate of the answer whose gradient is unbiased too.

    `params` are the model's, or a dictionary of some of them. For a rare event give a `proposal`
    (another model, or a function from the parameters to those to sample with) or a `guide`:
    `guide(x, params)`, or `guide(x, time_left, params)` under a time bound, is roughly the log of
    the answer from `x`. With `log`, the result is the estimate's logarithm, which cannot underflow.

    The result is NaN if a path meets an invalid rate or runs past `max_steps`, or if the proposal
    drops a move. A rate that is zero has no derivative.
    """
    simulation = Simulation(model, query, paths, proposal, guide, max_steps)
    pilot = Simulation(model, query, min(paths, _PILOT_PATHS), proposal, guide, max_steps)

    def simulate(params: Any, key: Array, varied: tuple[int, ...] = ()) -> tuple[Array, Array]:
        log_unit = pilot.summary(params, key).mean.log_scale if log and varied else 0.0
        summary = simulation.summary(params, key, varied, log_unit)
        scale = summary.mean.log_scale
        values = jnp.where(simulation.is_spoilt(summary), jnp.nan, summary.mean.values)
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
    return jax.jit(lambda params, key: answer(merge_params(model.params, params), key))
