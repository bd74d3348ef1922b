"""Asking for each method alone, and the choice among them."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

import jaxrare as jr
from jaxrare.cli.main import main
from jaxrare.estimation import selection
from jaxrare.methods import Method, aggregation, pilots
from jaxrare.methods.estimator import Estimator
from tests import oracles
from tests.oracles import assert_right

QUEUE = jr.families.mm1(1.0, 2.0, buffer=12, start=1)
OVERFLOW, TRUTH = jr.Reach("full", avoid="empty"), oracles.ruin(1 / 3, 12)[1]
OPTIONS = {"rel_error": 0.03, "seed": 0}


def reasons(result):
    return {each["method"]: each["reason"] for each in result.details["candidates"]}


def chosen(result):
    return [each["method"] for each in result.details["candidates"] if each["chosen"]]


@pytest.mark.parametrize("method", ["exact", "table", "ce", "itdis", "aggregation"])
def test_each_method_runs_alone(method):
    """The others do in their own tests."""
    result = jr.estimate(QUEUE, OVERFLOW, method=method, **OPTIONS)
    assert_right(result, TRUTH, 0.03)
    assert chosen(result) == [method] == [result.method]
    assert all(
        each.keys() == {"method", "chosen", "reason"} for each in result.details["candidates"]
    )
    assert all(reasons(result).values())


@pytest.mark.parametrize(
    ("model", "query", "method", "cause"),
    [
        (QUEUE, jr.Reach("full", within=1), "reversal", "with no time bound"),
        (QUEUE, jr.Reach("full", within=1), "ce", "no time bound"),
        (QUEUE, jr.TotalReward(1, within=1), "network", "no rare set"),
        (jr.enumerate_states(QUEUE), OVERFLOW, "aggregation", "needs an event model"),
    ],
)
def test_a_method_that_cannot_apply_says_why(model, query, method, cause):
    with pytest.raises(jr.InputError, match=f"'{method}' cannot apply.*{cause}"):
        jr.estimate(model, query, method=method, **OPTIONS)


def test_a_method_that_learns_takes_no_fixed_proposal():
    with pytest.raises(jr.InputError, match="earlier result"):
        jr.estimate(QUEUE, OVERFLOW, method="aggregation", proposal=QUEUE)


def test_the_command_prints_the_candidates(capsys):
    assert main(["estimate", "example:plant", "--within", "10", "--json", "--paths", "2000"]) == 0
    printed = json.loads(capsys.readouterr().out)["candidates"]
    assert [each["method"] for each in printed if each["chosen"]] == ["table"]
    assert printed[0] == {
        "method": "exact",
        "chosen": False,
        "reason": "the options ask for sampling",
    }


def test_a_method_is_added_by_one_module_and_one_entry(monkeypatch):
    def candidates(problem):
        sampler = problem.plain_sampler()
        yield Estimator(
            problem.expectation, sampler, "new", plain=True, needs_no_pilot="it is safe"
        )

    module = SimpleNamespace(why_not=lambda problem, asked: None, candidates=candidates)
    monkeypatch.setattr("jaxrare.methods.import_module", lambda _: module)
    monkeypatch.setattr(selection, "METHODS", {"new": Method("new", "new", "all", ())})
    result = jr.estimate(QUEUE, jr.Reach([[3]], avoid="empty"), method="simulate", **OPTIONS)
    assert_right(result, 1 / 7, 0.03)
    assert chosen(result) == ["new"] and reasons(result)["new"] == "it is safe"


def test_methods_after_an_efficient_one_are_not_tried(never_enumerate):
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS)
    assert_right(result, TRUTH, 0.03)
    assert chosen(result) == ["aggregation"]
    assert "seldom" in reasons(result)["naive"] and "not tried" in reasons(result)["ensemble"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_baseline")
def test_the_ensemble_takes_over_from_a_guide_that_is_far_off(never_enumerate, monkeypatch):
    def too_steep(problem, found, guide, starts, walk=aggregation._walk):
        values = replace(guide.values, table=30 * guide.values.table)
        return replace(walk(problem, found, replace(guide, values=values), starts), defensive=1e-12)

    monkeypatch.setattr(aggregation, "_walk", too_steep)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS)
    assert_right(result, TRUTH, 0.03)
    assert chosen(result) == ["ensemble"]
    assert "less" in reasons(result)["aggregation"] or "miss" in reasons(result)["aggregation"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_baseline")
@pytest.mark.parametrize(("work", "winner"), [(1, "aggregation"), (1e6, "ensemble")])
def test_of_two_sound_methods_the_least_variance_times_cost_wins(
    never_enumerate, monkeypatch, work, winner
):
    def step_cost(walk, cost=pilots.step_cost):
        return cost(walk) * (1 if walk.guide is None else work)

    monkeypatch.setattr(pilots, "step_cost", step_cost)
    monkeypatch.setattr(pilots.Pilot, "is_efficient", False)
    result = jr.estimate(QUEUE, OVERFLOW, **OPTIONS)
    assert_right(result, TRUTH, 0.03)
    costs = {name: float(reasons(result)[name].split()[-1]) for name in ("aggregation", "ensemble")}
    assert chosen(result) == [winner] == [min(costs, key=costs.get)]
