"""The ensemble on every kind of question, and its place as the baseline."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.analysis.gauges import context_of, gauges_of
from jaxrare.engine.allocation import exploring_shares, guided_shares, stratified
from jaxrare.engine.ensemble import Round, Steering
from jaxrare.engine.noise import random_words
from jaxrare.engine.paths import run_steps, start_lanes
from jaxrare.engine.starts import Starts
from jaxrare.engine.tilt import Biasing, MoveCounts, factor_count
from jaxrare.engine.walk import Walk
from jaxrare.estimation import baseline, simulating
from jaxrare.estimation.session import Session
from jaxrare.methods import aggregation
from jaxrare.methods.ensemble import traces
from jaxrare.methods.ensemble.progress import Pilot, is_finished
from jaxrare.models.questions import task_of
from jaxrare.models.task import Task
from jaxrare.resources import OutOfTime
from tests import oracles
from tests.oracles import assert_right
from tests.support import approx

pytestmark = [pytest.mark.baseline, pytest.mark.usefixtures("never_enumerate")]
OPTIONS = {"method": "ensemble", "rel_error": 0.04, "seed": 0}
QUEUE = jr.families.mm1(1.0, 2.0, buffer=24, start=1)
OVERFLOW, CHANCE = jr.Reach("full", avoid="empty"), 1 / (2**24 - 1)
RATES = np.diag(np.ones(24), 1) + np.diag(np.full(24, 2.0), -1)
STATIONS, LOAD, CROWD = 8, 0.55, 38
CHANGES = np.eye(STATIONS + 1, STATIONS, dtype=int) - np.eye(STATIONS + 1, STATIONS, -1, dtype=int)


def chosen(result):
    return [each["method"] for each in result.details["candidates"] if each["chosen"]]


@pytest.mark.parametrize("seed", range(4))
def test_each_parent_has_its_share_of_the_children_on_average(seed):
    random, count = np.random.default_rng(seed), 96
    shares = random.dirichlet(np.full(count, 0.3)) * (random.random(count) < 0.8)
    words = np.uint32((np.arange(4096) + 0.5) * 2**20)
    with jax.enable_x64(True):
        draw = jax.jit(jax.vmap(stratified, (None, None, 0)))
        parents = np.asarray(draw(shares, np.float32(random.normal(size=count)), words))
    children = np.bincount(parents.ravel(), minlength=count) / len(words)
    np.testing.assert_allclose(children, count * shares / shares.sum(), atol=2 / len(words))


def test_exploring_gives_each_bin_the_same_whatever_its_weight():
    readings = np.float32(np.repeat([0, 1, 2], [6, 3, 1]))[:, None]
    shares = exploring_shares(readings, np.ones(1), -40 * readings[:, 0], -np.inf)
    np.testing.assert_allclose(np.bincount(np.int32(readings[:, 0]), shares), 1 / 3, rtol=1e-3)


@pytest.mark.parametrize("evenness", [0.0, 0.5, 1.0])
def test_an_undervalued_route_keeps_particles(evenness):
    """By level it gets its share of the value. By route it gets the eighth root of its odds."""
    share = (1 - evenness) / 101 + evenness / (1 + 100**0.125)
    variables = np.float32([[0, 0], [9, 0], [0, 9]])
    log_weights, values = np.float32([0, -20, -20 - math.log(100)]), np.float32([-60, 0, 0])
    assert guided_shares(values, log_weights, variables, evenness)[2] == approx(share, rel=1e-2)


def test_a_move_has_a_factor_for_each_decade_of_its_chance():
    rates, count = jnp.array([0.002, 0.998]), factor_count(2)
    factors = tuple(jnp.arange(1.0, 1 + count))
    weights = Biasing(factors, 0.0, 0.0).tilt(rates).weights
    np.testing.assert_allclose(weights, [3 * 0.002, 5 * 0.998], rtol=1e-6)
    counts = MoveCounts(*jnp.zeros((2, count))).after(rates, 0, 1.0)
    assert np.flatnonzero(counts.made).tolist() == [2]
    np.testing.assert_allclose(counts.due[np.array([2, 4])], rates)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_round_under_two_laws_keeps_the_mean_and_bounds_the_weights(continuous, timed):
    """A count rises with chance 0.1 a move, and tilted particles all but always raise it."""

    def events(x, params):
        return x + np.array([[1], [0]]), jnp.array([0.1, 0.9])

    model, count, share = jr.EventModel(events, [0], continuous=continuous), 2**15, 0.25
    walk = Walk(model.dynamics, Task(horizon=99.0 * timed or None), Starts.of(*model.starts), 99)
    steering = Steering(None, 6, *[0] * 4)
    factors = np.tile(np.repeat(np.float32([30, 1]), factor_count(2) // 2), (count, 1))

    def a_round(key):
        lanes = steering.equipped(walk, start_lanes(walk, key, 0, count))
        words = random_words(key, 99, (count,))
        lanes = steering._tilted(walk, lanes, factors, jnp.full(count, share), words)
        lanes = steering.stepped(run_steps(walk, lanes, jax.random.fold_in(key, 1), 6))
        return jnp.exp(lanes.log_weight.value), lanes.state[:, 0], lanes.steps

    with jax.enable_x64(True):
        weights, rises, steps = map(np.asarray, jax.jit(a_round)(jax.random.key(0)))
    for values in (weights - 1, weights * (rises - 0.1 * steps)):  # By Wald's identity.
        assert abs(values.mean()) < 4 * values.std() / count**0.5 < 0.05
    assert weights.max() < 1.001 / share
    assert (steps.min() < 6) == continuous


@pytest.mark.parametrize(("margins", "ends"), [((0, 2, 2, 2, 2), True), ((0, 5, 4, 3, 2), False)])
def test_learning_ends_once_unpaid_pilots_come_no_nearer(margins, ends):
    assert is_finished([Pilot(margin=margin) for margin in margins], 512, 0.05) == ends


def test_gauges_see_through_a_maximum_in_a_reward():
    model = jr.families.tandem(0.1, [0.4, 0.3])
    excess = jr.Rewards(state=lambda x, params: jnp.maximum(x[0] + 2 * x[1] - 30, 0))
    task = task_of(model, jr.InstantReward(excess, at=1))
    gauges = gauges_of(model.dynamics, task, np.zeros(2, np.int32), True)
    margin, gap = gauges(jnp.array([4, 3]), context_of(model.dynamics, task))
    assert (margin, gap) == approx((20, -20))


@pytest.mark.slow
def test_the_baseline_answers_with_no_search_and_serves_as_a_start(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxrare.methods.event_problem.Search.abstractions", None)
    options = OPTIONS | {"method": "simulate", "rel_error": 0.06}
    result = jr.estimate(QUEUE, OVERFLOW, **options, checkpoint=tmp_path)
    assert_right(result, CHANCE, 0.06)
    assert chosen(result) == ["ensemble"]
    resumed = jr.estimate(QUEUE, OVERFLOW, **options, checkpoint=tmp_path)
    assert (resumed.estimate, resumed.details["resumed"]["paths"]) == (
        result.estimate,
        result.paths,
    )
    tighter = jr.estimate(QUEUE, OVERFLOW, **options | {"rel_error": 0.01}, checkpoint=tmp_path)
    assert_right(tighter, CHANCE, 0.01)
    assert tighter.details["resumed"]["paths"] == result.paths
    result.proposal.save(tmp_path / "proposal")
    stored, faster = jr.LearnedProposal.load(tmp_path / "proposal"), QUEUE.with_params(service=2.1)
    nearby = jr.estimate(faster, OVERFLOW, proposal=stored, **options)
    assert_right(nearby, 1.1 / (2.1**24 - 1), 0.06)
    cold, warm = (each.details["learning"]["target"] for each in (result, nearby))
    assert cold[0]["spread"] is None and warm[0]["spread"] and warm[-1]["steps"] < cold[-1]["steps"]


def test_a_search_that_runs_out_of_time_leaves_the_baseline_to_finish(monkeypatch):
    def late(problem):
        raise OutOfTime

    monkeypatch.setattr(baseline, "why_search", lambda *_: "the test asks for it")
    monkeypatch.setattr(aggregation, "candidates", late)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS | {"method": "simulate"})
    assert_right(result, CHANCE, 0.04)
    assert chosen(result) == ["ensemble"]


def test_a_run_that_ends_before_it_samples_gives_what_its_pilots_found(monkeypatch):
    def late(*arguments):
        raise OutOfTime

    monkeypatch.setattr(simulating, "sample", late)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS)
    assert result.status == "unreliable" and 0.5 < result.estimate / CHANCE < 2


def test_a_run_that_ends_before_its_first_fit_gives_what_exploring_found(monkeypatch):
    def late(*arguments):
        raise OutOfTime

    monkeypatch.setattr("jaxrare.methods.ensemble.learner.fitted", late)
    monkeypatch.setattr(simulating, "sample", late)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS)
    assert result.status == "unreliable" and 0.1 < result.estimate / CHANCE < 10


def test_the_baseline_takes_over_from_a_guide_that_stays_in_doubt(monkeypatch):
    def doubted(problem, candidates=aggregation.candidates):
        yield replace(next(candidates(problem)), check=lambda _: "a doubt", retry=None)

    monkeypatch.setattr(baseline, "why_search", lambda *_: "the test asks for it")
    monkeypatch.setattr(aggregation, "candidates", doubted)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS | {"method": "simulate"})
    assert_right(result, CHANCE, 0.04)
    assert chosen(result) == ["ensemble"] and "aggregate" in result.details["given up"][0]


@pytest.mark.slow
def test_a_rare_survival_is_approached_by_the_time_left():
    """Forty jobs are served one by one, so the last is still waiting as a gamma tail says."""
    jobs = jr.EventModel(lambda x, _: (x[None] - 1, 1.0 * (x > 0)), [40])
    result = jr.estimate(jobs, jr.Stay(lambda x: x[0] > 0, within=130), **OPTIONS)
    assert_right(result, stats.gamma.sf(130, 40), 0.04)


def test_paths_that_find_less_than_the_baseline_are_never_ok(monkeypatch):
    """The aggregation's samples are made to lack half of the answer, once they have been chosen."""

    def halved(plan, estimators, totals, session: Session, _, sample=simulating.sample):
        sample(plan, estimators, totals, session)
        totals.tallies = [replace(t, log_scale=t.log_scale - math.log(2)) for t in totals.tallies]

    monkeypatch.setattr(baseline, "why_search", lambda *_: "the test asks for it")
    monkeypatch.setattr(simulating, "sample", halved)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS | {"method": "simulate"})
    assert chosen(result) == ["aggregation"] and result.status == "unreliable"
    assert "disagrees" in result.warnings[0]


def at_time(time):
    return oracles.transient(RATES, time, True, [])[1]


QUESTIONS = {
    "a deadline": (
        jr.Reach("full", within=6),
        lambda: oracles.transient(RATES, 6, True, [24])[1, 24],
    ),
    "staying": (
        jr.Stay(lambda x: x[0] > 0, within=60),
        lambda: oracles.transient(RATES, 60, True, [0])[1, 1:].sum(),
    ),
    "an instant": (
        jr.InstantReward(lambda x: 1.0 * jnp.maximum(x[0] - 15, 0), at=8),
        lambda: at_time(8) @ np.maximum(np.arange(25) - 15, 0),
    ),
    "a long run": (jr.LongRun("full"), lambda: oracles.stationary(RATES)[24]),
    "a time to failure": (
        jr.TotalReward(1, until="full"),
        lambda: oracles.total_reward(RATES, np.ones(25), [24])[1],
    ),
    "a discount": (
        jr.DiscountedReward(lambda x: 1.0 * (x[0] >= 20), discount=0.9),
        lambda: np.linalg.solve(
            np.diag(RATES.sum(axis=1) - math.log(0.9)) - RATES, 1.0 * (np.arange(25) >= 20)
        )[1],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_every_kind_of_question(name):
    query, truth = QUESTIONS[name]
    result = jr.estimate(QUEUE, query, **OPTIONS)
    assert_right(result, truth(), 0.04)
    assert chosen(result) == ["ensemble"]


@pytest.mark.slow
def test_a_derivative():
    result = jr.estimate(QUEUE, OVERFLOW, gradient=["service"], **OPTIONS)
    truth, found = CHANCE - 24 * 2**23 * CHANCE**2, result.gradient["service"]
    error = (found.ci_high - found.ci_low) / 2 / 1.96
    assert abs(found.estimate - truth) <= 4 * error <= 0.2 * abs(truth)


@pytest.mark.slow
def test_paths_that_drift_off_for_ever():
    model = jr.families.mm1(2.0, 1.0, start=25)
    assert_right(jr.estimate(model, jr.Reach("empty"), **OPTIONS), 2.0**-25, 0.04)


@pytest.mark.slow
def test_a_window_evens_out_a_period():
    """A clock of 47 steps, on one of which a coin is tossed."""

    def events(x, params):
        later, heads = (x[0] + 1) % 47, 0.25 * (x[0] == 0)
        return jnp.array([[later, 1], [later, 0]]), jnp.array([heads, 1 - heads])

    model = jr.EventModel(events, [0, 0], continuous=False)
    result = jr.estimate(model, jr.LongRun(lambda x: x[1] == 1), **OPTIONS)
    assert_right(result, 0.25 / 47, 0.04)


def line(x, params):
    changes = np.vstack([CHANGES, 30 * CHANGES[0]])
    rates = [jnp.array([LOAD]), 1.0 * (x > 0), jnp.ravel(params["burst"])]
    return x + changes, jnp.concatenate(rates)


@pytest.mark.slow
def test_a_line_that_seldom_empties():
    model = jr.EventModel(line, [0] * STATIONS, {"burst": 0.0})
    fine = jr.Rewards(state=lambda x, params: jnp.where(x.sum() >= CROWD, 3.0, 0.0))
    result = jr.estimate(model, jr.LongRun(fine), rel_error=0.05, seed=0)
    assert_right(result, 3 * stats.nbinom.sf(CROWD - 1, STATIONS, 1 - LOAD), 0.05)


@pytest.mark.slow
def test_a_rare_move_that_the_target_does_not_mention(monkeypatch):
    """A stall of chance 1e-7 lets the queue fill, which outweighs its ordinary overflow."""

    def events(x, params):
        changes = np.array([[1, 0], [-1, 0], [0, 1]])
        return x + changes, jnp.array([1.0, 2.0 * (x[1] == 0), 1e-7 * (x[1] == 0)])

    monkeypatch.setattr(baseline, "why_search", lambda *_: None)
    query = jr.Reach(lambda x: x[0] >= 40, avoid=lambda x: x[0] == 0)
    # A busy period lasts one unit of time on average.
    assert_right(jr.estimate(jr.EventModel(events, [1, 0]), query, **OPTIONS), 1e-7, 0.04)


def test_a_route_that_a_pilot_undervalued_is_raised_for_the_fit():
    variables = np.float32([[[0, 0], [9, 0], [0, 9]]])
    weights, pay = np.array([[0.0, -20, -28]]), np.array([[-np.inf, -20, -28]])
    trace = Round(variables, None, weights, pay, *[None] * 5)
    (raised,) = traces.with_routes_raised([trace], 2)
    assert np.exp(raised.pay[0] + 20) == approx([0, 1, 1 / 4], rel=1e-3)
