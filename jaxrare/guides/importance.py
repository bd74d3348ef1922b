"""An importance function for a stationary population: a circuit's level, corrected by learning.

The correction is the cross-entropy fit of the states whose descendants went on to earn, against all
the states that the population held. It is a Poisson regression, and so has one optimum.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.engine.ensemble import BINS
from jaxrare.guides.circuits import Circuit

_KNOTS = 5
_MOST_VARIABLES = 32
_FIRST_BINS = 36
_BINS_PER_LOG = 1.5
_RIDGE = 2e-3
_NEWTON_STEPS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Importance:
    """Linear in some variables and their logarithms, with slopes that change on the way up."""

    circuit: Circuit
    usual_level: Any
    variables: Any  # (V,) int32
    lowest: Any  # (V,)
    slopes: Any  # (_KNOTS, 1 + 2V) in bins
    top: Any

    @classmethod
    def of(cls, circuit: Circuit, usual: np.ndarray, levels: np.ndarray) -> "Importance":
        """By the level alone, from the `usual` states and their `levels`."""
        count = min(usual.shape[1], _MOST_VARIABLES)
        slopes = np.zeros((_KNOTS, 1 + 2 * count), np.float32)
        slopes[:, 0] = np.linspace(0, _FIRST_BINS, _KNOTS)
        variables = np.argsort(-usual.std(axis=0))[:count].astype(np.int32)
        level, lowest = np.float32(max(np.median(levels), 1)), usual.min(axis=0)[variables]
        return cls(circuit, level, variables, lowest, slopes, np.float32(_FIRST_BINS))

    def basis(self, states: Array) -> tuple[Array, Array]:
        """Each state's weights on the knots, and its features."""
        way = jnp.maximum(1 - self.circuit.levels(states) / self.usual_level, 0) * (_KNOTS - 1)
        hats = jnp.maximum(1 - jnp.abs(way[:, None] - np.arange(_KNOTS, dtype=np.float32)), 0)
        counts = jnp.maximum(states[:, self.variables] - self.lowest, 0).astype(jnp.float32)
        ones = jnp.ones((len(states), 1), jnp.float32)
        return hats.astype(jnp.float32), jnp.hstack([ones, counts, jnp.log1p(counts)])

    def __call__(self, states: Array) -> Array:
        hats, features = self.basis(states)
        along = jnp.matmul(features, self.slopes.T, precision="highest")
        return jnp.clip(jnp.sum(hats * along, axis=1), 0, self.top)


def fitted(
    importance: Importance, states: np.ndarray, log_weights: np.ndarray, credits: np.ndarray
) -> Importance:
    """From weighted `states`, and the size of what each one's descendants earned."""
    hats, features = map(np.asarray, jax.jit(Importance.basis)(importance, states))
    credits, log_weights = credits / credits.sum(), log_weights - logsumexp(log_weights)
    means = np.append(0, credits @ features[:, 1:])
    scales = np.sqrt(credits @ (features - means) ** 2) + 0.01
    design = hats[:, :, None] * ((features - means) / scales).astype(np.float32)[:, None]
    design = design.reshape(len(states), -1)

    places = np.round(8 * hats @ np.arange(_KNOTS)).astype(int)
    log_held = np.full(places.max() + 1, -np.inf)
    np.logaddexp.at(log_held, places, log_weights)
    start = np.log(np.bincount(places, credits) + 1e-4)[places] - log_held[places]
    slopes, ridge = np.zeros((2, _KNOTS, len(means))) + [[[0]], [[_RIDGE]]]
    slopes[:, 0], ridge[:, 0] = scales[0] * np.linalg.lstsq(hats, start)[0], 1e-9
    slopes, ridge = slopes.ravel(), ridge.ravel()
    for _ in range(_NEWTON_STEPS):
        expected = np.exp(np.minimum(log_weights + design @ slopes, 0))
        curvature = (design.T * expected.astype(np.float32)) @ design + np.diag(ridge + 1e-6)
        step = np.linalg.solve(curvature, (credits - expected) @ design - ridge * slopes)
        slopes += step * min(1, 3 / np.abs(design @ step).max())

    values = design @ slopes
    low, high = np.exp(log_weights) @ values, np.quantile(values[hats[:, -1] == 1], 0.5)
    unit = min(_BINS_PER_LOG, (BINS - 1) / max(high - low, 1))
    slopes = slopes.reshape(_KNOTS, -1) / scales
    slopes[:, 0] -= slopes @ means + low
    top = np.float32(np.clip(unit * (high - low), 1, BINS - 1))
    return replace(importance, slopes=(unit * slopes).astype(np.float32), top=top)
