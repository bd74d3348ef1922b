"""The least-squares temporal-difference system: sums over samples, and their solution."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.products import dot
from jaxrare.stats.statuses import Status, normal_answer


class Fit(NamedTuple):
    """A fitted value function. `theta` is always finite; trust it only if `status` is "ok"."""

    theta: Any
    standard_error: np.ndarray | None
    """Of each component of θ, from the spread among the trajectories. TD has none."""
    average: float | None
    """η, for a `LongRun` query."""
    status: str
    """"ok", "singular" or "diverged"."""
    remedy: str
    steps: int
    variance_ratio: float | None = None
    """For a shadow function, the average's variance without it over the variance with it."""
    estimate, ci_low, ci_high = normal_answer("theta")  # type: ignore[misc]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self.remedy,) if self.remedy else ()


class LinearSystem(NamedTuple):
    """The equations `matrix @ theta = vector`. Those of separate batches add, leaf by leaf."""

    matrix: Array  # (P, P)
    vector: Array  # (P,)


class Coefficients(NamedTuple):
    theta: Array  # (P,) always finite
    status: Array  # int32 code of a `Status`


def lstd_sums(
    instruments: Array, differences: Array, targets: Array, weights: Array | None = None
) -> LinearSystem:
    """Reduce n samples to the equations Σ w·z·(d·θ − t) = 0.

    `instruments` z and `differences` d are (n, P); `targets` t and `weights` w are (n,). For
    LSTD(0), z = ψ(x), d = ψ(x) − discount·ψ(y) and t is the reward. A sample of weight zero is
    left out whatever it holds, so that idle lanes can be masked.

    >>> features = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> fit = lstd_solve(lstd_sums(features, features, jnp.array([1.0, 3.0, 5.0])))
    >>> [round(float(part), 3) for part in fit.theta], Status(int(fit.status)).name
    ([1.0, 2.0], 'OK')
    """
    chex.assert_rank([instruments, differences, targets], [2, 2, 1])
    chex.assert_equal_shape([instruments, differences])
    chex.assert_equal_shape_prefix([instruments, targets], 1)
    if weights is not None:
        chex.assert_equal_shape([targets, weights])
        used = weights != 0
        instruments = jnp.where(used[:, None], instruments * weights[:, None], 0)
        differences = jnp.where(used[:, None], differences, 0)
        targets = jnp.where(used, targets, 0)
    return LinearSystem(dot(instruments.T, differences), dot(instruments.T, targets))


def lstd_solve(
    system: LinearSystem, ridge: ArrayLike = 0.0, prior: Array | None = None
) -> Coefficients:
    """Solve the equations, which need be neither symmetric nor definite.

    They are first scaled to a unit diagonal, so that the features' units do not matter, and
    `ridge` (one number, or P) is added to it, pulling θ towards `prior` (zero by default).
    Directions that the equations leave open stay at `prior`, with the status `SINGULAR`. Sums that
    are not finite give `prior` and `DIVERGED`.
    """
    size = system.vector.shape[0]
    chex.assert_shape(system.matrix, (size, size))
    prior = jnp.zeros(size) if prior is None else prior
    residual = system.vector - dot(system.matrix, prior)
    finite = jnp.all(jnp.isfinite(system.matrix)) & jnp.all(jnp.isfinite(residual))
    matrix, residual = jnp.where(finite, system.matrix, 0), jnp.where(finite, residual, 0)

    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = scale[:, None] * matrix * scale + ridge * jnp.eye(size)
    left, singular_values, right = jnp.linalg.svd(scaled)
    kept = singular_values > singular_values[0] * jnp.finfo(scaled.dtype).eps ** 0.75
    along = jnp.where(kept, dot(left.T, scale * residual), 0) / jnp.where(kept, singular_values, 1)
    theta = prior + scale * (dot(right.T, along))

    finite &= jnp.all(jnp.isfinite(theta))
    status = jnp.where(jnp.all(kept), Status.OK.value, Status.SINGULAR.value)
    status = jnp.where(finite, status, Status.DIVERGED.value).astype(jnp.int32)
    return Coefficients(jnp.where(finite, theta, prior), status)
