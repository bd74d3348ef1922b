"""A stored network's odds, and the defensive mixture of guided steps."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxrare as jr
from jaxrare.analysis.modes import failure_modes
from jaxrare.engine.paths import run_paths
from jaxrare.engine.starts import Starts
from jaxrare.engine.walk import Walk
from jaxrare.methods.network.network import Network, blank_network
from jaxrare.methods.network.scaling import probe_scales
from jaxrare.models.questions import task_of
from tests import oracles


def test_raising_a_network_multiplies_the_odds_of_every_state():
    model, random = jr.families.tandem(0.1, [0.4, 0.3], 20), np.random.default_rng(0)
    modes = failure_modes(task_of(model, jr.Reach("full")).target, 2, None)
    states = random.integers(9, size=(16, 2)).astype(np.int32)
    network = blank_network(
        modes, probe_scales(model.dynamics, modes, states[0], states, 0), 5, None
    )
    flat = 0.02 * random.normal(size=network.weights.flat().shape)
    network = replace(network, weights=network.weights.like(flat))
    before, after = (
        special.logit(np.exp(jax.jit(Network.log_values)(each, states, jnp.asarray(2.0), 0)))
        for each in (network, network.raised(0.5))
    )
    np.testing.assert_allclose(after - before, 0.5, atol=1e-3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Slope:
    steepness: float

    def log_values(self, states, remaining, mode):
        return (self.steepness * (states[:, 0] - 3)).astype(jnp.float32)

    def credit(self, x, mode, in_target):
        return in_target, jnp.asarray(1.0)


@pytest.mark.parametrize("defensive", [0.25, 0.5])
def test_a_defensive_mixture_keeps_a_far_too_hasty_guide_right(defensive):
    """Without it, this guide's paths all but never go back or wait."""
    rates = np.diag(np.ones(3), 1) + np.diag(np.full(3, 2.0), -1)
    truth = oracles.transient(rates, 1, True, [3])[0, 3]
    model, paths = jr.families.mm1(1.0, 2.0), 200_000
    with jax.enable_x64(True):
        task = task_of(model, jr.Reach(lambda x: x[0] >= 3, within=1))
        walk = Walk(
            model.dynamics, task, Starts.of(*model.starts), 999, Slope(4.0), defensive=defensive
        )
        ended = jax.jit(run_paths, static_argnums=2)(walk, jax.random.key(0), paths)
        results = np.exp(ended.log_scale) * np.asarray(ended.values)[:, 0]
    error = results.std() / np.sqrt(paths)
    assert abs(results.mean() - truth) < 4 * error < 0.25 * truth
