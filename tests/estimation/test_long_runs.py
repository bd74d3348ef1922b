"""Long runs of event models in which no state recurs, or which plain paths misjudge."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.estimation.plan.basins import spanning_trees
from tests import oracles
from tests.oracles import assert_right

OPTIONS = {"method": "simulate", "rel_error": 0.03, "seed": 0}


pytestmark = pytest.mark.usefixtures("never_enumerate")


@pytest.mark.slow
@pytest.mark.usefixtures("no_baseline")
def test_a_rare_share_and_its_derivative_when_no_state_recurs():
    count, most = 28, 25

    def lamps(x, params):
        return jnp.abs(x - np.eye(count, dtype=np.int32)), jnp.where(x == 0, params["on"], 1.0)

    def truth(on):
        return stats.binom.sf(most - 1, count, on / (1 + on))

    model = jr.EventModel(lamps, [0] * count, {"on": 0.6})
    result = jr.estimate(model, jr.LongRun(lambda x: x.sum() >= most), gradient="on", **OPTIONS)
    assert_right(result, truth(0.6), 0.03)
    assert "from a set" in result.details["recipe"]
    slope, found = (truth(0.601) - truth(0.599)) / 0.002, result.gradient["on"]
    assert abs(found.estimate - slope) < found.ci_high - found.ci_low < 0.1 * slope


@pytest.mark.slow
@pytest.mark.usefixtures("no_baseline")
def test_a_rare_failure_is_timed_by_cycles_from_a_set_when_no_state_recurs():
    count, most = 28, 26

    def lamps(x, params):
        return jnp.abs(x - np.eye(count, dtype=np.int32)), jnp.where(x == 0, 0.6, 1.0)

    lit = np.arange(count + 1)
    rates = np.diag(0.6 * (count - lit[:-1]), 1) + np.diag(1.0 * lit[1:], -1)
    truth = oracles.total_reward(rates, np.ones(count + 1), lit[most:])[0]
    query = jr.TotalReward(1, until=lambda x: x.sum() >= most)
    result = jr.estimate(jr.EventModel(lamps, [0] * count), query, **OPTIONS)
    assert "from a set" in result.details["recipe"]
    assert_right(result, truth, 0.05)


@pytest.mark.slow
def test_two_basins_are_weighed():
    top = 40
    counts = np.arange(top + 1)
    births, deaths = (top - counts) * 0.012 * np.exp(0.2266 * counts), 1.0 * counts

    def herd(x, params):
        return x + np.array([[1], [-1]]), jnp.stack(
            [jnp.asarray(r)[x[0]] for r in (births, deaths)]
        )

    law = np.cumprod(np.append(1, births[:-1] / deaths[1:]))
    assert 0.2 < law[top // 2 :].sum() / law.sum() < 0.8
    result = jr.estimate(jr.EventModel(herd, [0]), jr.LongRun(lambda x: x[0]), **OPTIONS)
    assert_right(result, law @ counts / law.sum(), 0.03)


@pytest.mark.parametrize("seed", range(5))
def test_spanning_trees_give_the_stationary_law(seed):
    random, count = np.random.default_rng(seed), 4
    rates = random.random((count, count)) * (random.random((count, count)) < 0.5)
    rates = (rates + np.roll(np.eye(count), 1, axis=1)) * (1 - np.eye(count))
    crossings = list(zip(*np.nonzero(rates), strict=True))
    law = np.array(
        [
            sum(np.prod([rates[c] for c in tree]) for tree in spanning_trees(crossings, count, n))
            for n in range(count)
        ]
    )
    assert law.min() > 0
    np.testing.assert_allclose(law @ rates, law * rates.sum(axis=1))


@pytest.mark.slow
def test_three_basins_are_weighed():
    counts = np.arange(41)
    law = np.exp(8 * np.cos(np.pi * counts / 10) + 0.03 * counts)
    ratios = np.sqrt(law[1:] / law[:-1])
    births, deaths = np.append(ratios, 0), np.append(0, 1 / ratios)

    def wells(x, params):
        rates = jnp.stack([jnp.asarray(r)[x[0]] for r in (births, deaths)])
        return x + np.array([[1], [-1]]), rates

    result = jr.estimate(jr.EventModel(wells, [0]), jr.LongRun(lambda x: x[0]), **OPTIONS)
    assert_right(result, law @ counts / law.sum(), 0.03)
    assert "leaving basin 3 for basin 2" in [each["name"] for each in result.details["streams"]]


@pytest.mark.slow
def test_a_state_with_no_way_back_is_named():
    def queue(x, params):
        changes, working = np.array([[1, 0], [-1, 0], [0, 1]]), x[1] == 0
        return x + changes, jnp.array([1.0, 3.0 * working * (x[0] > 0), 1e-11 * working]) * (
            x[0] < 9 + 99 * working
        )

    model = jr.EventModel(queue, [0, 0], variables=["jobs", "broken"])
    result = jr.estimate(model, jr.LongRun(lambda x: x[0] == 0), **OPTIONS)
    assert result.status == "unreliable"
    assert "broken=1" in result.warnings[0]
