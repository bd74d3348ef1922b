from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxrare as jr
from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.methods import event_problem
from tests.oracles import assert_right
from tests.structure.systems import COUPLINGS, enumerated_answer, random_system

QUESTIONS = {
    "mission": (False, jr.Reach("down", within=2.0)),
    "repaired mission": (True, jr.Reach("down", within=50.0)),
    "instant": (True, jr.InstantReward("down", at=3.0)),
    "downtime": (True, jr.TotalReward("down", within=30.0)),
    "long run": (True, jr.LongRun("down")),
    "lifetime": (True, jr.TotalReward(1, until="down")),
}
IN_CYCLES = ("long run", "lifetime")
QUICK = [("none", "downtime"), ("crew", "repaired mission"), ("heat", "mission")]


def cases():
    for row, coupling in enumerate(COUPLINGS):
        for column, question in enumerate(QUESTIONS):
            if (coupling, question) in QUICK:
                yield coupling, question
            elif question in IN_CYCLES and coupling in ("heat", "shock"):
                continue  # Heat never ends, so no cycle does; and one shock is not rare.
            elif (row + column) % 4 == 0:
                yield pytest.param(coupling, question, marks=pytest.mark.slow)


def chosen(result):
    return [each["method"] for each in result.details["candidates"] if each["chosen"]]


@pytest.mark.parametrize(("coupling", "question"), list(cases()))
def test_random_structures_agree_with_enumeration(never_enumerate, coupling, question):
    repaired, query = QUESTIONS[question]
    model = random_system(7, coupling, repaired, negation=coupling == "none", failure=3e-4)
    if question in IN_CYCLES and coupling != "storm":
        model = model.with_params(cause=0.0)
    result = jr.estimate(model, query, method="diagram", rel_error=0.02, seed=0)
    assert_right(result, enumerated_answer(model, query))
    assert "diagram" in chosen(result)


@pytest.mark.slow
def test_derivatives_under_a_diagram(never_enumerate):
    model, query = random_system(8, "crew", failure=1e-3), jr.TotalReward("down", within=10.0)
    result = jr.estimate(model, query, method="diagram", gradient="failure", rel_error=0.02, seed=0)
    exact = jr.estimate(jr.enumerate_states(model), query, gradient="failure").gradient["failure"]
    estimate, low, high = result.gradient["failure"]
    assert chosen(result) == ["diagram"] and np.isfinite(high).sum() >= 5
    assert np.all(np.abs(estimate - exact.estimate) <= 1.02 * (high - low))


def many_small_routes():
    """Two weak parts fail together, or any three of thirty strong ones. Each gives half."""
    rates, flips = np.append([6.4e-5] * 2, np.full(30, 1e-4)), np.eye(32, dtype=int)
    model = jr.EventModel(lambda x, _: (x + flips, rates * (1 - x)), [0] * 32)
    weak, strong = np.expm1(-6.4e-5) ** 2, stats.binom.sf(2, 30, -np.expm1(-1e-4))
    query = jr.Reach(lambda x: (x[:2].sum() == 2) | (x[2:].sum() >= 3), within=1.0)
    return model, query, weak + strong - weak * strong


@pytest.mark.slow
def test_a_guide_that_is_blind_to_many_small_routes_gives_way(never_enumerate):
    model, query, truth = many_small_routes()

    def blind(x, left):
        return (2 - x[:2].sum()) * jnp.log(6.4e-5 * left)

    result = jr.estimate(model, query, guide=blind, rel_error=0.03, seed=0)
    assert_right(result, truth, 0.03)
    assert "the given guide" in result.warnings[0] and "guide" not in chosen(result)


def test_an_aggregation_that_is_blind_to_them_cannot_vouch_for_itself(never_enumerate, monkeypatch):
    """The search is shown only the large route, so its own figures bear its paths out."""
    large_route = Partial(lambda x: x[:2].sum() == 2)
    monkeypatch.setattr(
        event_problem, "earning_throughout", lambda t: replace(t, target=large_route)
    )
    monkeypatch.setattr(Abstraction, "exact", False)
    model, query, truth = many_small_routes()
    result = jr.estimate(model, query, method="aggregation", rel_error=0.03, seed=0)
    assert_right(result, truth, 0.03)
    assert chosen(result) == ["diagram"] and "was given up" in result.warnings[0]


def test_the_method_says_why_it_cannot_apply():
    queue = jr.families.mm1(1.0, 2.0, buffer=30, start=0)
    with pytest.raises(jr.InputError, match="fewer than 4 parts"):
        jr.estimate(queue, jr.Reach("full", within=5.0), method="diagram", seed=0)


@pytest.fixture
def never_search(monkeypatch, never_enumerate):
    monkeypatch.setattr(event_problem, "SHARED", replace(event_problem.SHARED, entries=0))


def test_a_model_too_large_to_search_gets_plain_paths_or_a_clear_error(never_search):
    queue = jr.families.mm1(1.0, 2.0, buffer=4, start=0)
    full, length = jr.Reach("full", within=5.0), jr.TotalReward(lambda x: x[0], within=5.0)
    result = jr.estimate(queue, full, rel_error=0.02, seed=0)
    assert_right(result, enumerated_answer(queue, full))
    result = jr.estimate(queue, length, paths=1000, seed=0)
    assert result.status == "unreliable" and "too large to search" in result.warnings[0]
    with pytest.raises(jr.TooLargeError, match="too large to search"):
        jr.estimate(queue, jr.LongRun("full"), seed=0)


@pytest.mark.slow
def test_a_guide_that_lacks_cut_sets_is_distrusted_if_nothing_checks_it(never_enumerate):
    """In discrete time there is no diagram. The system works while any of 12 routes is whole."""
    rates, flips = np.geomspace(1e-4, 1e-3, 40), np.eye(41, 40, dtype=int)
    routes = np.random.default_rng(0).random((12, 40)).argsort(axis=1)[:, :8]

    def events(x, _):
        return x + flips, jnp.append(rates * (1 - x), 1 - jnp.sum(rates * (1 - x)))

    def down(x):
        return jnp.all(jnp.any(x[routes] == 1, axis=1))

    model = jr.EventModel(events, [0] * 40, continuous=False)
    result = jr.estimate(model, jr.Reach(down, within=40), method="aggregation", paths=4000, seed=0)
    assert result.status == "unreliable" and "more cut sets than" in result.warnings[0]


@pytest.mark.slow
def test_a_diagram_in_float32_resumes_from_its_checkpoint(never_enumerate, tmp_path):
    model, query = random_system(9, "crew", failure=3e-4), jr.Reach("down", within=50.0)
    options = {"method": "diagram", "precision": "float32", "checkpoint": tmp_path, "seed": 0}
    jr.estimate(model, query, paths=5000, **options)
    result = jr.estimate(model, query, paths=20_000, **options)
    assert result.details["resumed"]["paths"] == 5000
    assert_right(result, enumerated_answer(model, query))
