"""Drivers for Meyn's least squares: they simulate a model in float64 and return NumPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.checks import fraction, seed_key, whole
from jaxrare.engine.spread import joined_batches
from jaxrare.errors import InputError
from jaxrare.models.chain import Model
from jaxrare.models.functions import feature_function
from jaxrare.models.queries import DiscountedReward, LongRun
from jaxrare.stats.intervals import jackknife_error, leave_one_out
from jaxrare.stats.statuses import Status, normal_answer
from jaxrare.values.linear import VarianceSums, shadow_sums, value_sums, variance_sums
from jaxrare.values.lstd import Fit, LinearSystem, lstd_solve
from jaxrare.values.walk import BLOCK, RewardWalk, check_states, make_walk, sample_walk

_MOST_LANES = 64
_WARM_UP = 16
"""One part in this many of each trajectory is run before the sums begin."""
_BIASED = (
    "the drift of the features does not average to zero; they grow too fast with the state, or "
    "the model had not settled"
)


class AsymptoticVariance(NamedTuple):
    average: float
    variance: float
    """The average over a long time t has a variance of about this over t."""
    standard_error: float
    """Of `variance`."""
    steps: int
    estimate, ci_low, ci_high = normal_answer("variance")  # type: ignore[misc]
    status, warnings = "ok", ()  # type: ignore[misc]


@dataclass(frozen=True)
class _Batch:
    """Sums over each of `lanes` trajectories, by `reduce(walk, moves, trace, *extras)`."""

    reduce: Callable[..., tuple[Any, Array]]
    lanes: int

    def __call__(self, args: Any, key: Array) -> tuple[Any, Array, Array]:
        walk, blocks, trace, extras = args

        def advance(block: Array, states: Array, traces: Array) -> tuple[Array, Any, Array]:
            states, moves = sample_walk(jax.random.fold_in(key, block), walk, states, BLOCK)
            reduce = jax.vmap(lambda *lane: self.reduce(walk, *lane, *extras), (1, 0))
            return states, *reduce(moves, traces)

        def add(block: Array, carried: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            states, sums, traces = advance(block, carried[0], carried[2])
            warm = block > blocks // _WARM_UP
            sums = jax.tree.map(lambda old, new: jnp.where(warm, old, 0) + new, carried[1], sums)
            return states, sums, traces

        states, traces = (jnp.tile(part, (self.lanes, 1)) for part in (walk.home, trace))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, 0, states, traces)[1])
        states, sums, _ = jax.lax.fori_loop(0, blocks, add, (states, blank, traces))
        return sums, states, jax.vmap(walk.is_faulty)(states)


def _trajectory_sums(
    model: Model,
    walk: RewardWalk,
    reduce: Callable[..., tuple[Any, Array]],
    extras: tuple[Any, ...],
    trace_size: int,
    steps: int,
    trajectories: int,
    seed: int,
) -> tuple[Any, int]:
    """Each trajectory's sums, along a first axis, and the number of steps really taken."""
    batches = -(-whole("trajectories", trajectories, 2) // _MOST_LANES)
    lanes = -(-int(trajectories) // batches)
    blocks = -(-whole("steps", steps) // (batches * lanes * BLOCK))
    args = (walk, blocks, np.zeros(trace_size), extras)
    sums, states, faulty = joined_batches(_Batch(reduce, lanes), args, seed_key(seed), batches)
    check_states(model, states, faulty)
    return sums, batches * lanes * blocks * BLOCK


@jax.jit
def _solve_all(systems: LinearSystem, ridge: Array) -> Any:
    return jax.vmap(lstd_solve, (0, None))(systems, ridge)


def _linear_fit(
    walk: RewardWalk, sums: LinearSystem, ridge: float, steps: int
) -> tuple[Fit, np.ndarray]:
    """The fit, and the θ that is found without each trajectory in turn."""
    size = sums.vector.shape[1] - walk.average
    ridges = np.where(np.arange(sums.vector.shape[1]) < size, fraction("ridge", ridge), 0)
    thetas, codes = jax.device_get(_solve_all(jax.tree.map(leave_one_out, sums), ridges))
    status, average = Status(codes[0]), float(thetas[0, -1]) if walk.average else None
    error = jackknife_error(thetas)[:size]
    fit = Fit(thetas[0, :size], error, average, status.label, status.remedy, steps)
    return fit, thetas[1:, :size]


def _judge_shadow(fit: Fit, others: np.ndarray, sums: LinearSystem) -> Fit:
    """Try each trajectory with the θ of the others. The system's last row holds its totals."""
    if fit.status == "diverged":
        return fit
    time, plain = sums.matrix[:, -1, -1], sums.vector[:, -1]
    control = -np.sum(sums.matrix[:, -1, :-1] * others, axis=1)
    if abs(control.mean()) > 6 * control.std() / math.sqrt(len(control)) + 1e-9 * abs(plain.mean()):
        return fit._replace(status="diverged", remedy=_BIASED)
    before, after = (
        np.var(part - time * part.sum() / time.sum()) for part in (plain, plain + control)
    )
    return fit._replace(
        variance_ratio=float(before / max(after, 1e-24 * before)) if before else 1.0
    )


def _size(walk: RewardWalk, features: Partial) -> int:
    return jax.eval_shape(features, walk.home).shape[0]


def _value_sums(walk: RewardWalk, moves: Any, trace: Array, features: Any, *options: Any) -> Any:
    return value_sums(walk, features, moves, trace, *options)


def _shadow_sums(walk: RewardWalk, moves: Any, trace: Array, features: Any) -> Any:
    return shadow_sums(walk, features, moves, trace)


def _variance_sums(walk: RewardWalk, moves: Any, trace: Array) -> Any:
    return variance_sums(moves, trace)


def _long_run_walk(model: Model, query: Any, home: Any) -> RewardWalk:
    if not isinstance(query, LongRun):
        raise InputError(f"the query must be LongRun; got {query!r}")
    return make_walk(model, query, home)


def fit_lstd(
    model: Model,
    query: DiscountedReward | LongRun,
    features: Any,
    *,
    lam: float = 1.0,
    weight: Any = None,
    ridge: float = 0.0,
    home: Any = None,
    steps: int = 4_000_000,
    trajectories: int = 128,
    seed: int = 0,
) -> Fit:
    """Fit θ·features(x) to the discounted value, or to the relative value that is zero at `home`.

    The fit is by least squares under the stationary law, with each state's squared error divided
    by `weight(x)`. A `lam` below one trades bias for variance. `steps` is shared among the
    `trajectories`, each of which must be long enough to forget that it began at `home`.
    """
    with jax.enable_x64(True):
        walk, psi = make_walk(model, query, home), feature_function(model, features)
        omega = None if weight is None else feature_function(model, weight, "weight")
        if omega is not None and not (_size(walk, omega) == 1 and omega(walk.home)[0] > 0):
            raise InputError("weight must give one positive number for each state")
        extras = (psi, fraction("lam", lam), omega)
        sums, taken = _trajectory_sums(
            model, walk, _value_sums, extras, _size(walk, psi), steps, trajectories, seed
        )
        return _linear_fit(walk, sums, ridge, taken)[0]


def fit_shadow(
    model: Model,
    query: LongRun,
    features: Any,
    *,
    ridge: float = 0.0,
    home: Any = None,
    steps: int = 4_000_000,
    trajectories: int = 128,
    seed: int = 0,
) -> Fit:
    """Fit the h = θ·features whose drift, added to the reward, leaves the least variance."""
    with jax.enable_x64(True):
        walk, psi = _long_run_walk(model, query, home), feature_function(model, features)
        sums, taken = _trajectory_sums(
            model, walk, _shadow_sums, (psi,), _size(walk, psi), steps, trajectories, seed
        )
        return _judge_shadow(*_linear_fit(walk, sums, ridge, taken), sums)


def asymptotic_variance(
    model: Model,
    query: LongRun,
    *,
    home: Any = None,
    steps: int = 4_000_000,
    trajectories: int = 128,
    seed: int = 0,
) -> AsymptoticVariance:
    """Estimate a long-run average, and the variance in its central limit theorem.

    Trajectories must return to `home` many times. A reward on moves counts at its expected rate.
    """
    with jax.enable_x64(True):
        walk = _long_run_walk(model, query, home)
        sums, taken = _trajectory_sums(
            model, walk, _variance_sums, (), 2, steps, trajectories, seed
        )
        if sums.returns.min() < 2:
            raise InputError(
                "a trajectory did not come back to home twice; choose a home that is visited "
                "more often, or give each trajectory more steps"
            )
        totals: VarianceSums = jax.tree.map(leave_one_out, sums)
        variances = np.asarray(jax.vmap(lambda s: s.variance(model.continuous))(totals))
    average = float(totals.total[0, 0] / totals.total[0, 1])
    return AsymptoticVariance(
        average, float(variances[0]), float(jackknife_error(variances)), taken
    )
