"""Least-squares fits of θ·ψ along a trajectory, and its asymptotic variance.

After Meyn, "Control Techniques for Complex Networks", section 11.5. Each reduction takes one
lane's transitions and the eligibility trace so far, and returns sums and the new trace. Sums of
different blocks and lanes add. For a long-run average, η is one more unknown, the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrare.models.functions import drift
from jaxrare.products import dot
from jaxrare.stats.statuses import Status
from jaxrare.values.lstd import Coefficients, LinearSystem, lstd_sums
from jaxrare.values.walk import Experience, RewardWalk

Features = Callable[[Array], Array]


def _traces(trace: Array, increments: Array, carries: Array) -> tuple[Array, Array]:
    """φ(n) = carry(n − 1)·φ(n − 1) + increment(n). `trace` has had its carry applied."""

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (before + now[0]) * now[1], before + now[0]

    return jax.lax.scan(step, trace, (increments, carries))


def _with_average(instruments: Array, differences: Array, moves: Experience) -> LinearSystem:
    instruments = jnp.column_stack([instruments, jnp.ones_like(moves.duration)])
    return lstd_sums(instruments, jnp.column_stack([differences, moves.duration]), moves.reward)


def _relative(walk: RewardWalk, features: Features) -> Features:
    return (lambda x: features(x) - features(walk.home)) if walk.average else features


def value_sums(
    walk: RewardWalk,
    features: Features,
    moves: Experience,
    trace: Array,
    lam: ArrayLike = 1.0,
    weight: Callable[[Array], Array] | None = None,
) -> tuple[LinearSystem, Array]:
    """LSTD(λ) for the discounted or the relative value function (Definitions 11.5.1, 11.5.4).

    With λ = 1, θ minimises the stationary mean of the squared error over `weight` Ω(x), and the
    matrix telescopes to the book's Σψψᵀ/Ω. `trace` is (P,).
    """
    psi = jax.vmap(_relative(walk, features))
    here, there = psi(moves.state), psi(moves.next_state)
    shares = moves.duration
    if weight is not None:
        shares /= jax.vmap(weight)(moves.state).reshape(shares.shape)
    trace, instruments = _traces(trace, shares[:, None] * here, moves.carry * lam)
    differences = here - moves.carry[:, None] * there
    if walk.average:
        return _with_average(instruments, differences, moves), trace
    return lstd_sums(instruments, differences, moves.reward), trace


def shadow_sums(
    walk: RewardWalk, features: Features, moves: Experience, trace: Array, published: bool = False
) -> tuple[LinearSystem, Array]:
    """LSTD for the θ that minimises the asymptotic variance of reward + θ·(Pψ − ψ) (11.5.5).

    The book estimates the matrix as Σ(ψψᵀ − PψPψᵀ). The default has the same limit but shares the
    traces of the right-hand side, so their noise cancels: entirely, if ψ spans the value function.
    """
    here = jax.vmap(_relative(walk, features))(moves.state)
    drifts = jax.vmap(lambda x: drift(features, x, walk.dynamics.moves(x)))(moves.state)
    falls = -drifts * moves.duration[:, None]
    expected = here - falls
    trace, traces = _traces(trace, falls, moves.carry)
    system = _with_average(traces + expected, falls, moves)
    if published:
        matrix = system.matrix.at[:, :-1].set(0)
        matrix = matrix.at[:-1, :-1].set(dot(here.T, here) - dot(expected.T, expected))
        system = system._replace(matrix=matrix)
    return system, trace


class VarianceSums(NamedTuple):
    """Sums of the (reward, duration) pairs u and their traces φ, from which any η can be taken."""

    total: Array  # (2,) Σu
    lagged: Array  # (2, 2) Σφuᵀ
    square: Array  # (2, 2) Σuuᵀ
    returns: Array  # () arrivals at home

    @property
    def average(self) -> Array:
        return self.total[0] / self.total[1]

    def variance(self, random_stays: bool = False) -> Array:
        """The limit of t·Var(average over time t): the mean of 2c̃φ − c̃² (Proposition 11.5.3).

        `random_stays` adds the noise of continuous time's exponential holding times.
        """
        centre = jnp.array([1, -self.average])
        products = 2 * self.lagged - (0 if random_stays else self.square)
        return dot(dot(centre, products), centre) / self.total[1]


def variance_sums(moves: Experience, trace: Array) -> tuple[VarianceSums, Array]:
    """The sums behind a long-run average's asymptotic variance. `trace` is (2,)."""
    pairs = jnp.column_stack([moves.reward, moves.duration])
    trace, traces = _traces(trace, pairs, moves.carry)
    returns = jnp.sum(1 - moves.carry)
    return VarianceSums(
        pairs.sum(axis=0), dot(traces.T, pairs), dot(pairs.T, pairs), returns
    ), trace


class RecursiveLSTD(NamedTuple):
    """LSTD as the book has it, with the inverse tracked at every step and a running η."""

    inverse: Array  # (P, P) G
    vector: Array  # (P,) b
    trace: Array  # (P,) φ
    total: Array  # (2,) reward and duration so far

    @property
    def solution(self) -> Coefficients:
        theta = dot(self.inverse, self.vector)
        finite = jnp.all(jnp.isfinite(theta))
        status = jnp.where(finite, Status.OK.value, Status.DIVERGED.value).astype(jnp.int32)
        return Coefficients(jnp.where(finite, theta, 0), status)


def recursive_lstd_init(size: int, prior_variance: float = 1.0) -> RecursiveLSTD:
    """The state before any step, with G(0) = `prior_variance`·I."""
    zeros = jnp.zeros(size)
    return RecursiveLSTD(prior_variance * jnp.eye(size), zeros, zeros, jnp.zeros(2))


def recursive_lstd_step(
    state: RecursiveLSTD,
    walk: RewardWalk,
    features: Features,
    move: Experience,
    weight: Callable[[Array], Array] | None = None,
) -> RecursiveLSTD:
    """Take in one transition, in O(P²), by the Sherman-Morrison formula (11.73, 11.91)."""
    psi = _relative(walk, features)(move.state)
    chex.assert_equal_shape([psi, state.trace])
    omega = (1.0 if weight is None else jnp.reshape(weight(move.state), ())) / move.duration
    column = jnp.sum(state.inverse * psi, axis=1)
    inverse = state.inverse - jnp.outer(column, column) / (omega + jnp.sum(psi * column))
    trace = state.trace + psi / omega
    total = state.total + jnp.array([move.reward, move.duration])
    reward = move.reward - (move.duration * total[0] / total[1] if walk.average else 0)
    return RecursiveLSTD(inverse, state.vector + trace * reward, trace * move.carry, total)
