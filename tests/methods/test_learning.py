"""Learned and given guides. Small models stand in for large ones, by never being enumerated."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as jr
from tests import oracles
from tests.oracles import assert_right

FAILURES = np.array([1e-2, 2e-2])
POOLS = jr.families.repairable([5, 5], FAILURES, 1.0)
BEFORE_REPAIR = jr.Reach("down", avoid="perfect")
OPTIONS = {"method": "simulate", "rel_error": 0.02, "seed": 0}
BY_NETWORK = OPTIONS | {"method": "network"}
STORED = Path(__file__).parents[1] / "stored"


pytestmark = pytest.mark.usefixtures("never_enumerate")


def joint_rates(failures):
    first, second = (oracles.pool_rates(5, failure, 1.0) for failure in failures)
    return np.kron(first, np.eye(6)) + np.kron(np.eye(6), second)


DOWN = [state for state in range(36) if 5 in divmod(state, 6)]


def before_repair(failures):
    rates = joint_rates(failures)
    hitting = oracles.total_reward(rates, rates[:, DOWN].sum(axis=1), [0, *DOWN])
    return rates[0] @ hitting / rates[0].sum()


@pytest.mark.slow
def test_two_failure_modes_are_learned_saved_and_reused(tmp_path):
    result = jr.estimate(POOLS, BEFORE_REPAIR, **BY_NETWORK)
    assert_right(result, before_repair(FAILURES), 0.02)
    assert "learned guide" in result.details["recipe"]
    result.proposal.save(tmp_path / "pools.proposal")
    earlier = jr.LearnedProposal.load(tmp_path / "pools.proposal")
    nearby = jr.estimate(
        POOLS.with_params(failure=1.1 * FAILURES), BEFORE_REPAIR, proposal=earlier, **OPTIONS
    )
    assert_right(nearby, before_repair(1.1 * FAILURES), 0.02)
    first_spreads = [r.details["learning"]["target"][0]["spread"] for r in (result, nearby)]
    assert first_spreads[0] is None and first_spreads[1] < 20


@pytest.mark.slow
def test_a_network_stored_in_format_1_is_still_a_good_guide():
    stored = jr.LearnedProposal.load(STORED / "network-1.zip")
    result = jr.estimate(POOLS, BEFORE_REPAIR, proposal=stored, **OPTIONS)
    assert_right(result, before_repair(FAILURES), 0.02)
    assert result.details["learning"]["target"]


def test_a_networks_checkpoint_in_format_1_goes_on(tmp_path):
    shutil.copy(STORED / "network-checkpoint-1.zip", tmp_path / "checkpoint.zip")
    result = jr.estimate(POOLS, BEFORE_REPAIR, paths=9000, checkpoint=tmp_path)
    assert_right(result, before_repair(FAILURES))
    assert (result.details["resumed"]["paths"], result.paths) == (5000, 9000)
    assert "checkpoint's learned guide" in result.details["recipe"]


@pytest.mark.slow
def test_a_network_that_a_checkpoint_left_unfinished_starts_the_ensemble(tmp_path):
    shutil.copy(STORED / "network-learning-1.zip", tmp_path / "checkpoint.zip")
    result = jr.estimate(POOLS, BEFORE_REPAIR, rel_error=0.03, checkpoint=tmp_path)
    assert_right(result, before_repair(FAILURES), 0.03)
    assert "ensemble" in result.details["recipe"]


def test_an_aggregation_is_saved_reused_and_resumed(tmp_path):
    first = jr.estimate(POOLS, BEFORE_REPAIR, paths=3000, checkpoint=tmp_path, seed=0)
    result = jr.estimate(POOLS, BEFORE_REPAIR, paths=6000, checkpoint=tmp_path)
    assert "aggregate states" in result.details["recipe"]
    assert (result.details["resumed"]["paths"], result.paths) == (3000, 6000)
    assert_right(result, before_repair(FAILURES))
    first.proposal.save(tmp_path / "cells.proposal")
    earlier = jr.LearnedProposal.load(tmp_path / "cells.proposal")
    nearby = POOLS.with_params(failure=1.1 * FAILURES)
    result = jr.estimate(nearby, BEFORE_REPAIR, proposal=earlier, **OPTIONS)
    assert_right(result, before_repair(1.1 * FAILURES), 0.02)


def test_the_gradient_under_a_learned_guide():
    result = jr.estimate(POOLS, BEFORE_REPAIR, gradient=["failure"], **OPTIONS)
    truth = [
        (before_repair(FAILURES + d) - before_repair(FAILURES - d)) / 2e-7 for d in 1e-7 * np.eye(2)
    ]
    found = result.gradient["failure"]
    error = (found.ci_high - found.ci_low) / 2 / 1.96
    assert np.all(np.abs(found.estimate - truth) <= 4 * error)
    assert np.linalg.norm(error) <= 0.015 * np.linalg.norm(truth)


@pytest.mark.slow
def test_the_long_run_share_and_the_time_to_failure():
    rates = joint_rates(FAILURES)
    share = jr.estimate(POOLS, jr.LongRun("down"), **OPTIONS)
    assert_right(share, oracles.stationary(rates)[DOWN].sum(), 0.02)
    time = jr.estimate(POOLS, jr.TotalReward(1, until="down"), **OPTIONS)
    assert_right(time, oracles.total_reward(rates, np.ones(36), DOWN)[0], 0.02)


def test_a_deadline_for_an_unbounded_queue():
    rates = np.diag(np.ones(12), 1) + np.diag(np.full(12, 2.0), -1)
    query = jr.Reach(lambda x: x[0] >= 12, within=3)
    result = jr.estimate(jr.families.mm1(1.0, 2.0), query, **OPTIONS)
    assert_right(result, oracles.transient(rates, 3, True, [12])[0, 12], 0.02)


def sloped(x, slopes):
    return jnp.max(slopes * (x - 5))


@pytest.mark.parametrize(
    ("guide", "must_fail"),
    [
        (lambda x: sloped(x, 30.0), True),
        (lambda x: 0.0 * x[0], False),
        (lambda x: 3.0 * (x[1] - 5) - 20.0 * x[0], True),
    ],
    ids=["too steep", "too flat", "blind to one mode"],
)
def test_a_bad_guide_never_gives_a_confident_wrong_answer(guide, must_fail):
    result = jr.estimate(POOLS, BEFORE_REPAIR, guide=guide, paths=20_000, seed=0)
    if must_fail:
        assert_right(result, before_repair(FAILURES))
        assert "given guide, resampled was given up" in result.warnings[0]
    elif result.status == "ok":
        assert_right(result, before_repair(FAILURES))
    else:
        assert result.status in ("unreliable", "no_hits")


@pytest.mark.slow
def test_failures_just_before_a_deadline_are_not_missed():
    """The last twentieth of the time holds 5% of the answer, and an untrained guide skips it."""
    failures = np.geomspace(1e-3, 2e-3, 6)
    pools = [oracles.transient(oracles.pool_rates(4, f, 1.0), 300, True, [4]) for f in failures]
    truth = -np.expm1(sum(np.log1p(-pool[0, 4]) for pool in pools))
    model = jr.families.repairable([4] * 6, failures, 1.0)
    result = jr.estimate(model, jr.Reach("down", within=300), **OPTIONS | {"rel_error": 0.004})
    assert_right(result, truth, 0.004)
