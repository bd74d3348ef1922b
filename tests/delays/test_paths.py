"""Plain and tilted paths, against an event list and against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.engine.hazards import Hazards
from tests.delays.event_list import RandomModel
from tests.support import approx, is_right

END = 3.7
MIXES = [
    ["weibull", "fixed", "lognormal", "exponential"],
    ["uniform", "early", "gamma", "triangle"],
    ["fixed", "fixed", "exponential"],
    ["exponential", "lognormal", "weibull"],
]
QUERIES = [
    jr.Reach("last", within=END),
    jr.TotalReward("last", within=END),
    jr.TotalReward(jr.Rewards(move=lambda x, action, y, _: 1.0 * (action == 1)), within=END),
]
slow = pytest.mark.slow


def agrees(result, mean, error):
    """With a sampled `mean`, within four standard errors, which must be under 3% of it."""
    allowed = 4 * math.hypot((result.ci_high - result.ci_low) / 2 / 1.96, error)
    assert result.status == "ok", result
    assert result.estimate == approx(mean, abs=allowed)
    assert allowed < 0.03 * mean


@pytest.mark.parametrize(
    ("seed", "asked", "paths"),
    [
        *((seed, asked, 20_000) for seed, asked in [(0, 0), (1, 2), (4, 1)]),
        *(pytest.param(seed, seed % 3, 20_000, marks=slow) for seed in (3, 5, 6)),
        pytest.param(2, 1, 400_000, marks=slow),  # Few of its paths earn anything.
    ],
)
def test_plain_paths_agree_with_an_event_list(seed, asked, paths):
    reference = RandomModel.drawn(seed, MIXES[seed % len(MIXES)])
    result = jr.estimate(reference.model(), QUERIES[asked], method="naive", paths=5 * paths, seed=0)
    agrees(result, *np.transpose(reference.means(END, paths))[asked])


@slow
@pytest.mark.parametrize(("seed", "asked"), [(1, 0), (0, 2)])
def test_tilted_paths_agree_with_an_event_list(seed, asked):
    reference = RandomModel.drawn(seed, MIXES[seed])
    result = jr.estimate(
        reference.model(), QUERIES[asked], method="ensemble", rel_error=0.01, seed=0
    )
    agrees(result, *np.transpose(reference.means(END, 60_000))[asked])


def test_a_gamma_of_shape_one_is_the_chain():
    queue, query = jr.families.mm1(1.0, 2.0, buffer=4, start=1), jr.Reach("full", avoid="empty")
    delayed = queue.with_delays(arrival=jr.laws.Gamma(1), service=stats.expon(scale=7))
    assert is_right(jr.estimate(delayed, query, method="naive", seed=0), 1 / 15)
    assert jr.estimate(delayed, query).estimate == approx(1 / 15, rel=1e-9)


@pytest.mark.parametrize(
    "law",
    [jr.laws.Weibull(0.4), jr.laws.LogNormal(3), jr.laws.Gamma(40), jr.laws.Law(stats.pareto(2.5))],
    ids=repr,
)
def test_tables_are_accurate_far_into_both_tails(law):
    model = jr.families.mm1(1.0, 2.0, buffer=4).with_delays(service=law)
    hazards = np.geomspace(1e-100 if law.support[0] == 0 else 1e-8, 200, 77)
    with jax.enable_x64(True):
        table = Hazards.of(model.delays).only(np.zeros(77, int))
        assert np.array(table.at(jnp.array(law.age_at(hazards)))) == approx(hazards, rel=1e-3)
        assert law.hazard(np.array(table.age_at(jnp.array(hazards)))) == approx(hazards, rel=1e-3)


def two_timers(first, second):
    """Whichever is made first when both are due sets x[0]. x[1] counts the second's ticks."""

    def events(x, _):
        marks = [jnp.where((x[0] == 0) & (x[1] == 2), mark, x[0]) for mark in (1, 2)]
        return jnp.array([[marks[0], x[1]], [marks[1], x[1] + 1]]), jnp.array([first, second])

    model = jr.EventModel(events, [0, 0], actions=["a", "b"])
    return model.with_delays(a=jr.laws.Fixed(), b=jr.laws.Fixed())


def test_moves_due_together_come_in_order_and_before_the_time_bound():
    query = jr.Reach(lambda x: (x[0] == 1) & (x[1] == 3), within=0.3, after=0.3)
    result = jr.estimate(two_timers(1 / 0.3, 1 / 0.1), query, method="naive", paths=64, seed=0)
    assert result.estimate == 1


@slow
def test_derivatives_by_the_speeds_of_clocks():
    reference = RandomModel.drawn(3, MIXES[3])
    model, options = reference.model(), {"gradient": True, "seed": 0}
    found = jr.estimate(model, QUERIES[1], method="naive", paths=200_000, **options).gradient
    truth = jr.estimate(model, QUERIES[1], rel_error=0.01, **options)
    assert truth.method == "exact"
    own, exact = found["speeds"], truth.gradient["speeds"]
    assert np.all(abs(own.estimate - exact.estimate) < own.ci_high - own.ci_low)
    assert np.all(own.ci_high - own.ci_low < 0.1 * abs(exact.estimate).max())


def test_paths_give_no_derivative_by_the_speed_of_a_fixed_delay():
    queue = jr.families.mm1(1.0, 2.0, buffer=2, start=1).with_delays(service=jr.laws.Fixed())
    query = jr.Reach("full", avoid="empty")
    result = jr.estimate(queue, query, method="naive", gradient=True, paths=10**5, seed=0)
    own = result.gradient["arrival"]
    assert own.estimate == approx(math.exp(-0.5) / 2, abs=own.ci_high - own.ci_low)
    assert math.isnan(result.gradient["service"].estimate) and "service" in result.warnings[-1]


@slow
def test_a_long_run_and_a_discount_by_plain_paths():
    queue = jr.families.mm1(1.0, 2.0, buffer=30, start=0).with_delays(service=jr.laws.Fixed())
    result = jr.estimate(queue, jr.LongRun(lambda x: 1.0 * x[0]), method="naive", seed=0)
    assert is_right(result, 0.75)  # Pollaczek and Khinchine.
    query = jr.DiscountedReward(lambda x: 1.0 * x[0], 0.5)
    exact = jr.estimate(queue, query, method="exact").estimate
    assert is_right(jr.estimate(queue, query, method="naive", seed=0), exact)


@slow
def test_the_ensemble_finds_a_race_that_only_the_tail_of_a_law_can_win():
    """The timeout beats the reply with a chance of 1e-9. A rare fault does a tenth as much."""

    def events(x, _):
        return jnp.array([[1], [2], [2]]), (x[0] == 0) * jnp.array([1, 1 / 5, 1e-10])

    model = jr.EventModel(events, [0], actions=["reply", "timeout", "fault"])
    model = model.with_delays(reply=jr.laws.Weibull(2), timeout=jr.laws.Fixed())
    result = jr.estimate(model, jr.Reach([2]), method="simulate", rel_error=0.02, seed=0)
    assert is_right(result, math.exp(-25 * math.pi / 4) + 1e-10, 0.02)


@slow
def test_a_checkpoint_knows_the_laws(tmp_path):
    queue, query = jr.families.mm1(1.0, 2.0, buffer=3, start=1), jr.Reach("full", avoid="empty")
    options = {"method": "naive", "seed": 0, "checkpoint": tmp_path}
    fixed = queue.with_delays(service=jr.laws.Fixed())
    jr.estimate(fixed, query, paths=4096, **options)
    assert jr.estimate(fixed, query, paths=8192, **options).details["resumed"]["paths"] == 4096
    for other in (queue, queue.with_delays(service=jr.laws.Gamma(2))):
        with pytest.raises(jr.InputError, match="another model"):
            jr.estimate(other, query, paths=8192, **options)


@slow
def test_cycles_from_a_state_in_which_no_clock_runs():
    def events(x, _):
        return jnp.array([x + 1, x - 1]), jnp.array([1e-4, 1.0 * (x[0] > 0)])

    model = jr.EventModel(events, [0], actions=["fail", "mend"]).with_delays(mend=jr.laws.Fixed())
    query, options = jr.TotalReward(1.0, until=[4]), {"rel_error": 0.02, "seed": 0}
    # To first order, three more failures must come within one repair.
    assert is_right(jr.estimate(model, query, method="simulate", **options), 6e16, 0.02)


@slow
def test_sampled_paths_have_the_times_of_their_laws():
    def events(x, _):
        return jnp.array([x + 1]), jnp.array([1.0 * (x[0] < 3)])

    model = jr.EventModel(events, [0], actions=["wear"]).with_delays(wear=jr.laws.Weibull(2))
    drawn = jr.sample_paths(model, jr.Reach([3], within=0.01), paths=100, seed=0)
    times = np.array([path.times for path in drawn]) / 0.01
    # Near zero the density is linear, so given the event the times follow Dirichlet(2, 2, 2, 1).
    assert drawn.status == "ok" and times.max() <= 1
    assert times.mean(axis=0) == approx([0, 2 / 7, 4 / 7, 6 / 7], abs=4 * 0.175 / 10)
