import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.analysis.structure import compiling
from jaxrare.exact import solve
from tests.oracles import assert_right, transient
from tests.structure.systems import COUPLINGS, enumerated_answer, random_system
from tests.support import approx

MIXED = jr.Rewards(
    state=lambda x, _: 3.0 * x[0] * x[1] - x[2] + jnp.minimum(x[3:].sum(), 2),
    move=lambda x, action, y, _: 1.0 * (y[4] > x[4]),
)
QUERIES = [
    jr.Reach("down", within=3.0),
    jr.Reach("down", within=3.0, after=1.0),
    jr.Reach("down", within=3.0, after=3.0),
    jr.Reach("down", avoid=lambda x: x[:10].sum() == 0),
    jr.Stay(lambda x: x[:10].sum() < 4, within=5.0),
    jr.InstantReward("down", at=2.0),
    jr.LongRun("down"),
    jr.LongRun(MIXED),
    jr.TotalReward("down", within=40.0),
    jr.TotalReward(MIXED, until="down", within=4.0),
    jr.TotalReward(1, until="down"),
    jr.DiscountedReward("down", 0.8),
]


def solved(model, query, **options):
    result = jr.estimate(model, query, method="exact", **options)
    assert result.status == "ok" and not result.warnings
    return result, "; ".join(result.details["reductions"])


@pytest.mark.parametrize(
    ("seed", "repaired", "negation"),
    [(0, False, False), (1, True, False), (2, False, True), (3, True, True)],
)
def test_independent_parts_agree_with_enumeration(always_reduce, seed, repaired, negation):
    model = random_system(seed, repaired=repaired, negation=negation)
    chain, splits = jr.enumerate_states(model), 0
    for query in QUERIES:
        result, done = solved(model, query)
        truth = solve(chain, query).value
        assert result.estimate == approx(truth, 1e-8), query
        splits += "decision diagram" in done
    assert splits >= (10 if not (repaired or negation) else 6)


@pytest.mark.parametrize("repaired", [False, True])
@pytest.mark.parametrize("coupling", COUPLINGS[1:])
def test_coupled_parts_agree_with_enumeration(always_reduce, coupling, repaired):
    model = random_system(4, coupling, repaired, parts=8)
    chain = jr.enumerate_states(model)
    for query in (QUERIES[0], QUERIES[5], QUERIES[8]):
        result, done = solved(model, query)
        assert result.estimate == approx(solve(chain, query).value, 1e-8), query
        if query is QUERIES[5]:
            assert ("given the time of one event" in done) == (coupling == "heat")


@pytest.mark.parametrize("query", [QUERIES[5], QUERIES[6], QUERIES[8]])
def test_every_derivative_agrees_with_enumeration(always_reduce, query):
    model, names = random_system(5, negation=True, parts=7), ["failure", "repair"]
    result, done = solved(model, query, gradient=names)
    expected = jr.estimate(jr.enumerate_states(model), query, gradient=names)
    assert "decision diagram" in done
    for name in names:
        scale = 1e-7 * result.estimate / model.params[name]
        own, other = result.gradient[name], expected.gradient[name]
        assert np.all(np.abs(own.estimate - other.estimate) <= scale)
        assert np.all(own.ci_high - own.ci_low <= 1e3 * scale)


def parts_that_fail(rates, **given):
    flips = np.eye(len(rates), dtype=int)
    return jr.EventModel(lambda x, _: (x + flips, rates * (1 - x)), [0] * len(rates), **given)


def test_an_answer_beyond_a_float_keeps_its_digits():
    rates = np.linspace(1e-9, 2e-9, 60)
    result = jr.estimate(parts_that_fail(rates), jr.Reach(jnp.all, within=1.0))
    assert result.log10_estimate == approx(np.log10(-np.expm1(-rates)).sum(), 1e-12)
    assert result.method == "exact" and "too small for a float" in result.warnings[0]


def test_a_count_over_many_parts_and_its_mean_time():
    model, down = parts_that_fail(np.full(200, 1e-3)), lambda x: x.sum() >= 12
    result, _ = solved(model, jr.Reach(down, within=1.0))
    assert result.estimate == approx(stats.binom.sf(11, 200, -math.expm1(-1e-3)), 1e-10)
    result, _ = solved(model, jr.TotalReward(1, until=down))
    assert result.estimate == approx(sum(1e3 / (200 - n) for n in range(12)), 1e-9)


def test_a_failure_that_may_never_come_takes_for_ever():
    model = parts_that_fail(np.append(np.ones(19), 0.0))
    assert jr.estimate(model, jr.TotalReward(1, until=jnp.all)).estimate == math.inf


@pytest.mark.parametrize("together", [False, True])
def test_parts_are_independent_only_if_they_start_so(always_reduce, together):
    starts = np.pad([[0, 0], [0, 1], [1, 0], [1, 1]], ((0, 0), (0, 3)))
    chances = [0.7, 0.05, 0.05, 0.2] if together else np.outer([0.9, 0.1], [0.7, 0.3]).ravel()
    events = parts_that_fail(np.linspace(0.1, 0.5, 5)).events
    model = jr.EventModel(events, starts, start_probabilities=chances)
    query = jr.Reach(lambda x: x.sum() >= 4, within=1.0)
    result, done = solved(model, query)
    assert result.estimate == approx(enumerated_answer(model, query), 1e-10)
    assert f"{4 if together else 5} parts" in done


def sources(rates, continuous=True):
    """Sources that switch on and off, and fill one buffer."""
    count = len(rates)
    steps = np.eye(count + 1, dtype=int)

    def events(x, params):
        on, level = x[:count], x[count]
        successors = jnp.vstack([x ^ steps[:count], x + steps[count], x - steps[count]])
        own = jnp.append(
            jnp.where(on == 1, 3.0, rates), jnp.array([1.0 * on.sum(), 9.0 * (level > 0)])
        )
        return successors, own if continuous else own / own.sum()

    return jr.EventModel(events, [1] + [0] * count, continuous=continuous)


@pytest.mark.parametrize(
    ("rates", "continuous", "lumped"),
    [([1.0] * 9, True, 9), ([1.0] * 5 + [2.0] * 3 + [2.000001], True, 8), ([1.0] * 9, False, 9)],
)
def test_only_parts_that_are_proved_alike_are_lumped(rates, continuous, lumped):
    model, full = sources(np.array(rates), continuous), lambda x: x[-1] >= 12
    query = jr.Reach(full, within=30)
    result, done = solved(model, query)
    truth = solve(jr.enumerate_states(model, stop=full), query).value
    assert result.estimate == approx(truth, 1e-9) and f"lumped {lumped} symmetric" in done


def test_a_question_that_singles_a_part_out_keeps_it_apart():
    def full(x):
        return x[-1] >= 12 - 3 * x[4]

    model, query = sources(np.ones(10)), jr.Reach(full, within=3.0)
    result, done = solved(model, query)
    truth = solve(jr.enumerate_states(model, stop=full), query).value
    assert result.estimate == approx(truth, 1e-9) and "lumped 9 symmetric" in done


def test_unbounded_counts_are_cut_off_within_the_interval():
    steps = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 0], [0, 0, 1]])

    def events(x, params):
        return x + steps, jnp.array([30.0, 1.0 * x[0], 8.0 * x[1], 1.0 * x[1]])

    model = jr.EventModel(events, [0, 0, 0], variables=["first", "second", "seen"])
    result, done = solved(model, jr.Reach(lambda x: x[1] >= 25, within=2.0, after=2.0))
    mean = 30 / 8 * (1 - (8 * math.exp(-2) - math.exp(-16)) / 7)
    assert result.ci_low <= stats.poisson.sf(24, mean) <= result.ci_high and result.rel_error < 1e-6
    assert "dropped 1 of 3" in done and "cut off first, second" in done


def test_a_first_move_that_changes_nothing_that_matters_still_returns(always_reduce):
    model = random_system(6, parts=6).with_params(cause=0.5)
    query = jr.Reach("down", avoid=lambda x: x[:6].sum() == 0)
    assert solved(model, query)[0].estimate == approx(enumerated_answer(model, query), 1e-9)


def test_a_job_that_forks_and_joins():
    steps = np.eye(9, dtype=int)

    def events(x, params):
        joined = jnp.all(x[:8] == 4)
        return x + steps, jnp.append(1.0 * (x[:8] < 4), 50.0 * (joined & (x[8] == 0)))

    result, done = solved(jr.EventModel(events, [0] * 9), jr.Stay(lambda x: x[8] == 0, within=40.0))
    waits = np.linspace(0, 1, 20_001)
    late = -np.expm1(8 * np.log1p(-stats.gamma.sf(40 - waits, 4)))
    assert result.estimate == approx(np.trapezoid(late * 50 * np.exp(-50 * waits), waits), 1e-5)
    assert "given the time of one event" in done


def test_a_diagram_that_grows_too_large_gives_way(monkeypatch):
    monkeypatch.setattr(compiling, "_CAPACITIES", (64,))
    model, query = (
        parts_that_fail(np.linspace(0.5, 1, 14)),
        jr.Reach(lambda x: x.sum() >= 13, within=1.0),
    )
    result, done = solved(model, query)
    assert not done and result.details["states"] > 16_000


def test_an_invalid_rate_is_still_reported():
    flips = np.eye(20, dtype=int)
    model = jr.EventModel(lambda x, _: (x + flips, 1.5 - x), [0] * 20)
    with pytest.raises(jr.InputError, match=r"has the rate -0\.5"):
        jr.estimate(model, jr.Reach(lambda x: x.sum() > 30, within=9.0), seed=0)


def test_a_simulated_slice_gives_the_answer_of_the_whole(never_enumerate):
    steps = np.eye(12, dtype=int) - np.eye(12, k=-1, dtype=int)
    model = jr.EventModel(lambda x, _: (x + steps, jnp.append(1.0, x[:-1])), [0] * 12)
    query = jr.Reach(lambda x: x[0] >= 9, within=2.0)
    result = jr.estimate(model, query, rel_error=0.02, seed=0)
    rates = np.diag(np.ones(9), 1) + np.diag(np.arange(1.0, 10), -1)
    assert_right(result, transient(rates, 2.0, True, [9])[0, 9])
    assert "dropped 11 of 12 variables" in result.details["recipe"]
    assert not result.proposal.fits(model)


@pytest.mark.slow
def test_the_ensemble_finds_a_set_at_one_time(never_enumerate):
    """Each molecule moves down the line on its own, so the count at the end is Poisson."""
    steps = np.eye(6, 5, dtype=int) - np.eye(6, 5, k=-1, dtype=int)
    model = jr.EventModel(lambda x, _: (x + steps, jnp.append(1.0, x)), [0] * 5)
    query = jr.Reach(lambda x: x[4] >= 9, within=6.0, after=6.0)
    result = jr.estimate(model, query, method="ensemble", rel_error=0.04, seed=0)
    assert_right(result, stats.poisson.sf(8, stats.gamma.cdf(6, 5)), 0.04)
