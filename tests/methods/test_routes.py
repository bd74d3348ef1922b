"""Every kind of question on a model with a hidden cause, and streams that are blind to it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as jr
from tests import oracles
from tests.methods.farms import (
    DOWN,
    FAILED,
    FAN_FAILURE,
    FARM,
    NEEDED,
    SERVERS,
    calm,
    down,
    twin_rates,
)
from tests.oracles import assert_right

OPTIONS = {"method": "simulate", "rel_error": 0.02, "seed": 0}
RATES, BEFORE_CALM = twin_rates(), jr.Reach(down, avoid=calm)
FINES = 1 - 4e7 * (FAILED >= NEEDED)


pytestmark = pytest.mark.usefixtures("never_enumerate")


def before_calm(rates=RATES):
    hitting = oracles.total_reward(rates, rates[:, DOWN].sum(axis=1), [0, *DOWN])
    return rates[0] @ hitting / rates[0].sum()


def profit(x):
    return 1 - 4e7 * down(x)


def over_time(rewards, time):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    laws = [oracles.transient(RATES, time * (1 + node) / 2, True)[0] for node in nodes]
    return time / 2 * weights @ np.array(laws) @ rewards


def discounted(rewards, discount):
    return np.linalg.solve(
        -np.log(discount) * np.eye(len(RATES)) - oracles.generator(RATES), rewards
    )[0]


def in_window(first, last):
    law = oracles.transient(RATES, first, True)[0]
    return law @ oracles.transient(RATES, last - first, True, DOWN)[:, DOWN].sum(axis=1)


QUESTIONS = {
    "lifetime": (
        jr.TotalReward(1, until=down),
        lambda: oracles.total_reward(RATES, FAILED * 0 + 1.0, DOWN)[0],
    ),
    "rare fine": (jr.TotalReward(profit, within=10), lambda: over_time(FINES, 10)),
    "discounted": (
        jr.DiscountedReward(lambda x: 1.0 * down(x), 0.5),
        lambda: discounted(1.0 * (FAILED >= NEEDED), 0.5),
    ),
    "window": (jr.Reach(down, within=10, after=8), lambda: in_window(8, 10)),
}


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.slow
def test_a_question_that_a_hidden_cause_decides(name):
    query, truth = QUESTIONS[name]
    assert_right(jr.estimate(FARM, query, **OPTIONS), truth(), 0.02)


@pytest.mark.slow
def test_the_ensemble_alone_finds_a_rare_part_beside_a_common_one(monkeypatch):
    monkeypatch.setattr("jaxrare.estimation.baseline.why_search", lambda *_: None)
    query, truth = QUESTIONS["rare fine"]
    assert_right(jr.estimate(FARM, query, **OPTIONS | {"method": "ensemble"}), truth(), 0.02)


@pytest.mark.slow
def test_the_derivative_by_the_hidden_cause():
    result = jr.estimate(FARM, BEFORE_CALM, gradient="fan", **OPTIONS)
    assert_right(result, before_calm(), 0.02)
    ends = [before_calm(twin_rates(FAN_FAILURE * factor)) for factor in (0.999, 1.001)]
    truth, found = (ends[1] - ends[0]) / (0.002 * FAN_FAILURE), result.gradient["fan"]
    assert abs(found.estimate - truth) < found.ci_high - found.ci_low < 0.06 * truth


def test_a_derivative_on_a_neglected_route_has_an_interval_that_holds():
    result = jr.estimate(FARM.with_params(fan=1e-12), BEFORE_CALM, gradient="fan", **OPTIONS)
    ends = [before_calm(twin_rates(fan)) for fan in (0, 2e-12)]
    truth, found = (ends[1] - ends[0]) / 2e-12, result.gradient["fan"]
    assert found.ci_low <= truth <= found.ci_high


def test_a_guide_that_is_blind_to_the_cause_is_replaced():
    def guide(x):
        return 5.5 * (x[:SERVERS].sum() - NEEDED)

    result = jr.estimate(FARM, BEFORE_CALM, guide=guide, **OPTIONS)
    assert_right(result, before_calm(), 0.02)
    assert "left=1" in result.warnings[0]


@pytest.mark.slow
def test_a_fixed_proposal_that_is_blind_to_the_cause_is_unreliable():
    result = jr.estimate(FARM, BEFORE_CALM, proposal=FARM.with_params(failure=0.3), **OPTIONS)
    assert result.status == "unreliable"
    assert "the paths miss the route through" in result.warnings[0]
    assert "left=1" in result.warnings[0]


@pytest.mark.slow
def test_plain_paths_that_never_meet_the_fine_are_unreliable():
    result = jr.estimate(FARM, QUESTIONS["rare fine"][0], method="naive", paths=2000, seed=0)
    assert result.status == "unreliable"


@pytest.mark.slow
def test_splitting_follows_the_further_but_likelier_mode():
    def queues(x, params):
        changes = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        return x + changes, jnp.array([0.02, 1.0 * (x[0] > 0), 0.55, 1.0 * (x[1] > 0)])

    sides = [np.diag(np.full(n, up), 1) + np.eye(n + 1, k=-1) for n, up in ((5, 0.02), (22, 0.55))]
    rates = np.kron(sides[0], np.eye(23)) + np.kron(np.eye(6), sides[1])
    full = [i for i in range(len(rates)) if i >= 5 * 23 or i % 23 == 22]
    hitting = oracles.total_reward(rates, rates[:, full].sum(axis=1), [0, *full])
    query = jr.Reach(lambda x: (x[0] >= 5) | (x[1] >= 22), avoid=calm)
    result = jr.estimate(
        jr.EventModel(queues, [0, 0]), query, method="splitting", rel_error=0.05, seed=0
    )
    assert_right(result, rates[0] @ hitting / rates[0].sum(), 0.05)
    assert "splitting" in result.details["recipe"]


def test_staying_busy_for_long():
    def queue(x, params):
        return x + np.array([[1], [-1]]), jnp.array([0.3, 1.0 * (x[0] > 0)])

    rates = np.diag(np.full(79, 0.3), 1) + np.eye(80, k=-1)
    truth = oracles.transient(rates, 90, True, [0])[1, 1:].sum()
    result = jr.estimate(jr.EventModel(queue, [1]), jr.Stay(lambda x: x[0] > 0, 90), **OPTIONS)
    assert_right(result, truth, 0.02)
