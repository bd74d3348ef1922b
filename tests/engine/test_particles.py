"""The samplers on processes whose state is a dict of real numbers, and which list no moves."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from scipy import stats

from jaxrare.engine import samplers
from jaxrare.engine.burn_in import BurnIn, PlainRuns, StationarySampler
from jaxrare.engine.ensemble import Appraisal, EnsembleSampler, Steering
from jaxrare.engine.noise import exponential, uniform
from jaxrare.engine.outcome import Phase, tally_of
from jaxrare.engine.paths import select_lanes
from jaxrare.engine.process import LongRunProcess, Particle, ParticleProcess, is_running
from jaxrare.engine.resampling import ByWeight
from jaxrare.engine.samplers import PathSampler, PopulationSampler
from jaxrare.engine.starts import Starts
from jaxrare.models.task import Task
from jaxrare.pytrees import pytree
from jaxrare.stats.tally import Tally

KEY = jax.random.key(0)


def moved(particle, state, phase, log_ratio=0.0):
    """The particle after a step to `state`, unless it had already ended."""
    after = particle._replace(
        state=state,
        phase=jnp.asarray(phase, jnp.int32),
        steps=particle.steps + 1,
        log_weight=particle.log_weight.plus(log_ratio),
    )
    return select_lanes(is_running(particle), after, particle)


def assert_estimates(sampler, batches, exact, most_error):
    """Within four standard errors, each of which is at most `most_error` of the exact answer."""
    size = sampler.batch_sizes(1)[0]
    summaries = list(sampler.batches(KEY, [(number, size) for number in range(batches)]))
    assert not any(summary.mean.fault.met for summary in summaries)
    tally = reduce(Tally.merged, (tally_of(summary, size, 1) for summary in summaries))
    unit = np.exp(tally.log_scale) / exact
    error = unit * np.sqrt(tally.comoments[0, 0] / (tally.samples - 1) / tally.samples)
    assert error <= most_error
    assert abs(unit * tally.mean[0] - 1) <= 4 * error


LENGTH, FAR = 128, 6.0
HEIGHT = FAR * np.sqrt(2 * LENGTH)
SLOPE = HEIGHT / (2 * LENGTH)


@pytree
class GaussianWalk(ParticleProcess):
    """A hit if its two coordinates end with a sum `FAR` deviations high. Steps have a `drift`."""

    drift: float = 0.0
    words = 2

    def start(self, noise):
        return Particle.at({"position": jnp.zeros(2), "left": jnp.int32(LENGTH)})

    def step(self, particle, noise):
        change = self.drift + ndtri(uniform(noise))
        state = {"position": particle.state["position"] + change}
        state["left"] = particle.state["left"] - 1
        ending = jnp.where(state["position"].sum() > HEIGHT, Phase.HIT, Phase.MISSED)
        phase = jnp.where(state["left"] > 0, Phase.SEEKING, ending)
        return moved(particle, state, phase, self.drift**2 - self.drift * change.sum())

    def potential(self, particle):
        return super().potential(particle) + SLOPE * particle.state["position"].sum()


def test_resampling_by_weight_makes_up_for_half_a_tilt():
    with jax.enable_x64(True):
        sampler = PopulationSampler(GaussianWalk(SLOPE / 2), 1024, ByWeight())
        assert_estimates(sampler, 32, stats.norm.sf(FAR), 0.04)


def test_independent_paths_find_the_tail_under_the_full_tilt():
    assert_estimates(PathSampler(GaussianWalk(SLOPE)), 16, stats.norm.sf(FAR), 0.02)


def ensemble_of(process, reading, log_value, exploring=0.15):
    """With an importance function of one reading of the state."""

    def appraisal(process, particles):
        readings = jnp.float32(reading(particles.state))[:, None]
        return Appraisal(readings, readings, jnp.float32(log_value(particles.state)), None)

    one = np.zeros(1, np.int32)
    steering = Steering(Partial(appraisal), 1, one, np.ones(1, np.float32), one, exploring)
    return EnsembleSampler(process, steering, 512)


def test_an_ensemble_makes_up_for_half_a_tilt():
    def total(state):
        return state["position"].sum(axis=1)

    def log_value(state):
        return SLOPE * (total(state) - HEIGHT) + SLOPE**2 * state["left"]

    sampler = ensemble_of(GaussianWalk(SLOPE / 2), total, log_value)
    assert_estimates(sampler, 48, stats.norm.sf(FAR), 0.06)


TOP, BOTTOM = 16.0, -1.0


@pytree
class Ruin(LongRunProcess):
    """A sum that runs until it passes a barrier, with two-sided exponential steps.

    A step adds an exponential of rate `down + 1`, and takes away one of rate `down`.
    """

    down: float
    invalid: float = np.inf
    words = 2

    def start(self, noise):
        return Particle.at({"sum": jnp.zeros(()), "last": {"change": jnp.zeros(())}})

    def step(self, particle, noise):
        change = exponential(noise[0]) / (self.down + 1) - exponential(noise[1]) / self.down
        total = particle.state["sum"] + change
        phase = jnp.select(
            [total > self.invalid, total > TOP, total < BOTTOM],
            [Phase.FAULT, Phase.HIT, Phase.MISSED],
            Phase.SEEKING,
        )
        return moved(particle, {"sum": total, "last": {"change": change}}, phase)

    def starting_from(self, starts):
        return self


def ruin(down):
    """The chance of passing `TOP` first, and the mean steps, by Wald's two identities.

    exp(sum) is a martingale, and both overshoots are exponential.
    """
    up = down + 1
    high, low = np.exp(TOP) * up / down, np.exp(BOTTOM) * down / up
    chance = (1 - low) / (high - low)
    last = chance * (TOP + 1 / up) + (1 - chance) * (BOTTOM - 1 / down)
    return chance, last / (1 / up - 1 / down)


def ruin_ensemble(process, slope=1.0):
    return ensemble_of(process, lambda s: s["sum"], lambda s: slope * (s["sum"] - TOP))


@pytest.mark.parametrize("slope", [1.0, 0.7, 1.4])
def test_an_ensemble_finds_a_ruin_probability_with_values_that_are_off(slope):
    assert_estimates(ruin_ensemble(Ruin(1.0), slope), 192, ruin(1.0)[0], 0.05)


@pytree
class Autoregression(LongRunProcess):
    """An AR(1) whose stationary law is standard normal. With `once`, one step decides its sign."""

    memory: float
    starts: Any
    once: bool = False
    words = 1

    def start(self, noise):
        state, _, log_ratio = self.starts.draw(noise[0])
        return Particle.at(state, log_ratio)

    def step(self, particle, noise):
        shock = jnp.sqrt(1 - self.memory**2) * ndtri(uniform(noise[0]))
        x = self.memory * particle.state["x"] + shock
        phase = jnp.where(self.once, jnp.where(x > 0, Phase.HIT, Phase.MISSED), Phase.SEEKING)
        return moved(particle, {"x": x}, phase)

    def starting_from(self, starts):
        return replace(self, starts=starts)


AT_ZERO = Starts.of({"x": np.zeros(1)}, np.ones(1))


def test_paths_start_from_the_stationary_law_within_a_set():
    """The chance that two successive values are positive is an orthant probability."""
    process = Autoregression(0.6, AT_ZERO)
    burn_in = BurnIn(PlainRuns(process, 4, 1), Partial(lambda state: state["x"] > 0), Task())
    sampler = StationarySampler(PathSampler(replace(process, once=True)), burn_in, None)
    assert_estimates(sampler, 32, 1 / 4 + np.arcsin(0.6) / (2 * np.pi), 0.01)


def test_a_rare_fault_is_reported_with_its_state():
    (summary,) = ruin_ensemble(Ruin(1.0, invalid=12.0)).batches(KEY, [(0, 1)])
    met, state = summary.mean.fault
    assert met and state["sum"] - state["last"]["change"] <= 12 < state["sum"]


def test_a_batch_does_not_depend_on_where_it_is_paused(monkeypatch):
    sampler = PopulationSampler(GaussianWalk(SLOPE / 2), 1024, ByWeight())
    at_once = list(sampler.batches(KEY, [(0, 2)]))
    monkeypatch.setattr(samplers, "_calls_every", lambda cost, lanes: 1)
    jax.tree.map(np.testing.assert_array_equal, list(sampler.batches(KEY, [(0, 2)])), at_once)
