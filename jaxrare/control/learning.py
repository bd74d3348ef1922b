"""Marbach and Tsitsiklis's algorithms for raising the long-run average reward."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from optax import tree_utils as trees

from jaxrare.checks import check_counts, seed_key
from jaxrare.control import processes
from jaxrare.control.processes import Process, Sums, Traced, Tracer
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.spread import split_lanes
from jaxrare.errors import InputError
from jaxrare.models.parameters import all_finite, as_floats
from jaxrare.models.queries import StateSet
from jaxrare.stats.statuses import Status, normal_answer

_RECORDS = 200
_TRACKED_STEPS = 10_000
"""The default estimate of the average reward remembers about this many steps."""


@dataclass(frozen=True)
class Ascent:
    """The last parameters and value, and their history at the numbers of `updates` listed.

    `status` is `ok`, `non_finite` (the parameters are the last finite ones) or
    `reset_never_visited` (in the second half of the run).
    """

    params: Any
    value: float
    updates: np.ndarray
    params_history: Any
    value_history: np.ndarray
    status: str
    warnings: tuple[str, ...]
    estimate, ci_low, ci_high = normal_answer("value")


class _LearningLane(NamedTuple):
    walker: Traced
    cycle: Sums  # of the cycle under way; stays zero when every step is used at once


class LearnerState(NamedTuple):
    params: Any
    average_reward: Array
    optimiser_state: Any
    tracker_state: Any
    lanes: _LearningLane
    calls: Array  # uint32
    mean_duration: Array  # of a step
    has_reset: Array  # bool: some lane has entered a reset state
    finite: Array  # bool: once false, the parameters stay as they are


class Learner(NamedTuple):
    """`init(params, average_reward) -> state` and `step(key, state) -> state`, both pure.

    `step` counts its calls and draws fresh numbers for each, so one key serves a whole run.
    """

    init: Callable[[Any, Array | float], LearnerState]
    step: Callable[[Array, LearnerState], LearnerState]


def check_optimiser(optimiser: Any) -> None:
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(f"an optimiser is one of optax's, as optax.adam(0.1); got {optimiser!r}")


def _climb(
    optimiser: optax.GradientTransformation, slope: Any, state: Any, params: Any, **more: Any
) -> tuple[Any, Any]:
    """`more` is for optimisers that need the value or the function, as a line search does."""
    update = optax.with_extra_args_support(optimiser).update
    updates, state = update(trees.tree_scale(-1, slope), state, params, **more)
    return optax.apply_updates(params, updates), state


def learner(
    process: Process,
    optimiser: optax.GradientTransformation,
    *,
    reset: StateSet,
    forgetting: float = 1.0,
    per_cycle: bool = False,
    lanes: int = 1,
    steps_per_update: int = 1,
    tracker: optax.GradientTransformation | None = None,
    project: Callable[[Any], Any] | None = None,
) -> Learner:
    """The kernel of `maximise_reward`, for use under `jit`, `scan` and `vmap`."""
    processes.check_process(process)
    check_counts(lanes=lanes, steps_per_update=steps_per_update)
    batch = lanes * steps_per_update
    follower = optax.sgd(batch / (_TRACKED_STEPS + 4 * batch)) if tracker is None else tracker
    check_optimiser(optimiser)
    check_optimiser(follower)
    tracer = Tracer(process, process.predicate(reset), forgetting)

    def init(params: Any, average_reward: Array | float) -> LearnerState:
        params, average = as_floats((params, average_reward))
        return LearnerState(
            params,
            average,
            optimiser.init(params),
            follower.init(average),
            processes.replicate(_LearningLane(tracer.start(params), Sums.zeros(params)), lanes),
            calls=jnp.zeros((), jnp.uint32),
            mean_duration=jnp.ones(()),
            has_reset=jnp.zeros((), bool),
            finite=jnp.ones((), bool),
        )

    def collect(key: Array, state: LearnerState) -> tuple[_LearningLane, Sums, Array, Array]:
        """The lanes moved on; the mean sums to use; the mean duration; whether any lane reset."""

        def move(
            carry: tuple[_LearningLane, Sums], noise: Array
        ) -> tuple[Any, tuple[Array, Array]]:
            (walker, cycle), banked = carry
            walker, sums = tracer.step(state.params, walker, noise)
            seen = sums.time, walker.at_reset
            if per_cycle:
                cycle = trees.tree_add(cycle, sums)
                sums = processes.cleared(~walker.at_reset, cycle)
                cycle = processes.cleared(walker.at_reset, cycle)
            return (_LearningLane(walker, cycle), trees.tree_add(banked, sums)), seen

        carry = state.lanes, processes.replicate(Sums.zeros(state.params), lanes)
        (moved, banked), (durations, resets) = lockstep(
            move, carry, key, steps_per_update, words=process.words, counter=state.calls
        )
        sums = jax.tree.map(lambda leaf: leaf.sum(axis=0) / batch, banked)
        return moved, sums, jnp.mean(durations), jnp.any(resets)

    def step(key: Array, state: LearnerState) -> LearnerState:
        moved, sums, duration, any_reset = collect(key, state)
        calls = state.calls + 1
        duration = state.mean_duration + (duration - state.mean_duration) / calls
        sums = trees.tree_scale(1 / duration, sums)
        average = state.average_reward
        slope, excess = sums.direction(average), sums.reward - average * sums.time
        params, optimiser_state = _climb(optimiser, slope, state.optimiser_state, state.params)
        average, tracker_state = _climb(follower, excess, state.tracker_state, average)
        params = params if project is None else project(params)
        finite = state.finite & all_finite((slope, params, average))
        params, average, optimiser_state, tracker_state = trees.tree_where(
            finite & (any_reset | (not per_cycle)),
            (params, average, optimiser_state, tracker_state),
            (state.params, state.average_reward, state.optimiser_state, state.tracker_state),
        )
        has_reset = state.has_reset | any_reset
        return LearnerState(
            params,
            average,
            optimiser_state,
            tracker_state,
            moved,
            calls,
            duration,
            has_reset,
            finite,
        )

    return Learner(init, step)


def _ascent(records: list[tuple[int, Any, Any]], status: Status) -> Ascent:
    updates, params, values = jax.tree.map(lambda *leaves: np.array(leaves), *records)
    last, warnings = jax.tree.map(lambda leaf: leaf[-1], params), (status.remedy,) * bool(status)
    return Ascent(last, float(values[-1]), updates, params, values, status.label, warnings)


def maximise_reward(
    process: Process,
    optimiser: optax.GradientTransformation,
    *,
    updates: int,
    reset: StateSet = None,
    forgetting: float = 1.0,
    per_cycle: bool = False,
    lanes: int = 1024,
    steps_per_update: int = 16,
    average_reward: float | None = None,
    tracker: optax.GradientTransformation | None = None,
    project: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> Ascent:
    """Tune a process's parameters by simulation. `value` is the running average reward, λ̃.

    Each update averages `steps_per_update` steps of every lane. With `lanes=1` and
    `steps_per_update=1` this is the published every-step algorithm, and with `per_cycle=True` as
    well the regenerative one, which uses a cycle's steps only when the cycle ends.

    The trace fades by `forgetting` at each step and is cleared in `reset`, by default the state
    most visited at the start. `tracker` moves λ̃ from `average_reward` as `optimiser` moves the
    parameters; the paper's is `optax.sgd` at η times the step size. `project` maps the
    parameters back to the feasible set after each update.
    """
    processes.check_process(process)
    check_counts(updates=updates)
    with jax.enable_x64(True):
        pilot_key, key = jax.random.split(seed_key(seed))
        params = as_floats(process.params)
        busiest, average = processes.pilot(process, params, pilot_key)
        init, step = learner(
            process,
            optimiser,
            reset=busiest if reset is None else reset,
            forgetting=forgetting,
            per_cycle=per_cycle,
            lanes=lanes,
            steps_per_update=steps_per_update,
            tracker=tracker,
            project=project,
        )

        @jax.jit
        def run(key: Array, state: LearnerState, count: Array) -> LearnerState:
            state = state._replace(lanes=split_lanes(state.lanes))
            return jax.lax.fori_loop(0, count, lambda _, state: step(key, state), state)

        state = init(params, average if average_reward is None else average_reward)
        records = [(0, state.params, state.average_reward)]
        for done in np.linspace(0, updates, min(updates, _RECORDS) + 1).astype(int)[1:]:
            if records[-1][0] <= updates // 2:
                # The parameters may carry the process away from a state that it used to visit.
                state = state._replace(has_reset=jnp.zeros((), bool))
            state = run(key, state, done - records[-1][0])
            records.append((done, state.params, state.average_reward))
            if not state.finite:
                return _ascent(records, Status.NON_FINITE)
        if not state.has_reset and (per_cycle or forgetting == 1 or reset is not None):
            return _ascent(records, Status.RESET_NEVER_VISITED)
        return _ascent(records, Status.OK)


def maximise(
    objective: Callable[[Any], Array],
    params: Any,
    optimiser: optax.GradientTransformation,
    *,
    updates: int,
    project: Callable[[Any], Any] | None = None,
) -> Ascent:
    """Gradient ascent on `objective(params)`. On an exact objective, the idealised algorithm."""
    check_counts(updates=updates)
    check_optimiser(optimiser)

    def loss(params: Any) -> Array:
        return -objective(params if project is None else project(params))

    @jax.jit
    def step(params: Any, state: Any) -> tuple[Array, Array, Any, Any]:
        value, slope = jax.value_and_grad(objective)(params)
        more = {"value": -value, "grad": trees.tree_scale(-1, slope), "value_fn": loss}
        params, state = _climb(optimiser, slope, state, params, **more)
        params = params if project is None else project(params)
        return value, all_finite((value, slope, params)), params, state

    with jax.enable_x64(True):
        params = as_floats(params)
        state, records = optimiser.init(params), []
        for done in range(updates + 1):
            value, finite, following, state = step(params, state)
            records.append((done, params, value))
            if not finite:
                return _ascent(records, Status.NON_FINITE)
            params = following
        return _ascent(records, Status.OK)
