"""TD(λ) for any differentiable family of value functions (Meyn, Definitions 11.5.2 and 11.5.3)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrare.backend import compiled
from jaxrare.checks import fraction, seed_key, whole
from jaxrare.engine.spread import split_lanes
from jaxrare.errors import InputError
from jaxrare.models.chain import Model
from jaxrare.models.functions import state_function
from jaxrare.models.queries import DiscountedReward, LongRun
from jaxrare.stats.statuses import Status
from jaxrare.values.lstd import Fit
from jaxrare.values.walk import BLOCK, Experience, RewardWalk, check_states, make_walk, sample_walk

_RUNAWAY = 1e8


class TD(NamedTuple):
    theta: Any  # a pytree of float arrays
    trace: Any  # the same, with a first axis of lanes
    total: Array  # (2,) reward and duration so far
    scale: Array  # the greatest reward or first temporal difference, to judge divergence by
    status: Array  # int32 code of a `Status`


def td_init(theta: Any, lanes: int = 1) -> TD:
    """The state before any step. One lane is the book's algorithm; more share θ."""
    theta = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), theta)
    trace = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape)), theta)
    return TD(theta, trace, jnp.zeros(2), jnp.zeros(()), jnp.int32(Status.OK.value))


def td_step(
    state: TD,
    walk: RewardWalk,
    value: Callable[[Any, Array], Array],
    moves: Experience,
    gain: ArrayLike,
    lam: ArrayLike = 1.0,
) -> TD:
    """Move θ by `gain` times the lanes' mean of d(n)·φ(n), given one transition from each lane.

    `value(theta, x)` is the approximation. The trace is φ(n), not the φ(n + 1) of (11.83), which
    is correlated with the noise in d(n). If the iterates run away, θ stops where it was last
    finite and the status becomes `DIVERGED`.
    """
    chex.assert_equal_shape_prefix([moves.reward, *jax.tree.leaves(state.trace)], 1)

    def relative(theta: Any, x: Array) -> Array:
        return jnp.reshape(value(theta, x) - (value(theta, walk.home) if walk.average else 0), ())

    def times(factors: Array, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.vmap(jnp.multiply)(factors, leaf), tree)

    here, slopes = jax.vmap(jax.value_and_grad(relative), (None, 0))(state.theta, moves.state)
    there = jax.vmap(relative, (None, 0))(state.theta, moves.next_state)
    total = state.total + jnp.array([moves.reward.sum(), moves.duration.sum()])
    reward = moves.reward - (moves.duration * total[0] / total[1] if walk.average else 0)
    differences = reward + moves.carry * there - here

    trace = jax.tree.map(jnp.add, state.trace, times(moves.duration, slopes))
    theta = jax.tree.map(
        lambda old, steps: old + gain * steps.mean(axis=0), state.theta, times(differences, trace)
    )
    largest = jnp.max(jnp.abs(differences))
    scale = jnp.maximum(state.scale, jnp.max(jnp.abs(moves.reward)))
    scale = jnp.where(state.scale > 0, scale, jnp.maximum(scale, largest))
    finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(theta)]).all()
    sound = finite & (largest <= _RUNAWAY * scale) & (state.status == Status.OK.value)
    return jax.tree.map(
        lambda new, old: jnp.where(sound, new, old),
        TD(theta, times(moves.carry * lam, trace), total, scale, state.status),
        state._replace(status=jnp.int32(Status.DIVERGED.value)),
    )


def fit_td(
    model: Model,
    query: DiscountedReward | LongRun,
    value: Callable[[Any, Array], Array],
    theta: Any,
    *,
    gain: float | Callable[[Array], Array],
    lam: float = 1.0,
    home: Any = None,
    steps: int = 4_000_000,
    trajectories: int = 64,
    seed: int = 0,
) -> Fit:
    """Fit a differentiable `value(theta, x)` by TD(λ), starting from the pytree `theta`.

    `gain` is a number, or a function of the update's number such as an optax schedule. An update
    averages one step of every trajectory; `trajectories=1` is the book's algorithm.
    """
    if not callable(value):
        raise InputError(f"value must be a function of theta and the state; got {value!r}")
    if not callable(gain) and not (isinstance(gain, int | float) and 0 < gain < math.inf):
        raise InputError(f"gain must be a positive number or a function of the step; got {gain!r}")
    lanes, lam = whole("trajectories", trajectories), fraction("lam", lam)
    blocks = -(-whole("steps", steps) // (lanes * BLOCK))
    schedule = gain if callable(gain) else lambda step: jnp.asarray(gain, float)

    def run(
        walk: RewardWalk, value: Partial, theta: Any, key: Array
    ) -> tuple[TD, Array, Array, Array]:
        def learn(learner: TD, now: tuple[Experience, Array]) -> tuple[TD, None]:
            return td_step(learner, walk, value, *now, lam), None

        def advance(carried: tuple[Array, Array, TD]) -> tuple[Array, Array, TD]:
            block, states, learner = carried
            states, trace = split_lanes((states, learner.trace))
            states, moves = sample_walk(jax.random.fold_in(key, block), walk, states, BLOCK)
            gains = jax.vmap(schedule)(block * float(BLOCK) + jnp.arange(BLOCK))
            learner, _ = jax.lax.scan(learn, learner._replace(trace=trace), (moves, gains))
            return block + 1, states, learner

        block, states, learner = jax.lax.while_loop(
            lambda carried: (carried[0] < blocks) & (carried[2].status == Status.OK.value),
            advance,
            (jnp.int32(0), jnp.tile(walk.home, (lanes, 1)), td_init(theta, lanes)),
        )
        return learner, block, states, jax.vmap(walk.is_faulty)(states)

    with jax.enable_x64(True):
        walk, key = make_walk(model, query, home), jax.random.fold_in(seed_key(seed), 0)
        found = compiled(run)(walk, state_function(model, value), theta, key)
        learner, done, states, faulty = jax.device_get(found)
    check_states(model, states, faulty)
    status = Status(int(learner.status))
    average = None
    if walk.average and learner.total[1]:
        average = float(learner.total[0] / learner.total[1])
    taken = int(done) * lanes * BLOCK
    return Fit(learner.theta, None, average, status.label, status.remedy, taken)
