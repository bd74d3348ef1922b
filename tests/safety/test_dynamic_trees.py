"""Trees with order, spares or repairs, in Galileo's form and in Storm's."""

import json
import math

import jax.numpy as jnp
import pytest
from scipy import integrate

import jaxrare as jr
from jaxrare.design.safety.integrity import average
from tests.support import approx, is_right

MISSION = jr.Reach("failed", within=1.0)
SPARE = "toplevel top; top or pair C; pair csp A B; A lambda=0.2; B lambda=0.5; C lambda=0.01;"


def up(rate):
    return math.exp(-rate)


PAIR_WORKS = (0.5 * up(0.2) - 0.2 * up(0.5)) / 0.3
WORKS = {  # If the event is never down, and if it always is.
    "A": (up(0.01), up(0.51)),
    "B": (up(0.01), up(0.21)),
    "C": (PAIR_WORKS, 0),
}
WHOLE = 1 - PAIR_WORKS * up(0.01)


def test_the_importances_of_a_dynamic_tree(read):
    found = jr.importance(read(SPARE), MISSION)
    for name, (never, always) in WORKS.items():
        assert found[name].birnbaum == approx(never - always, rel=1e-8)
        assert found[name].fussell_vesely == approx(1 - (1 - never) / WHOLE, rel=1e-8)
        assert found[name].raw == approx((1 - always) / WHOLE, rel=1e-8)
        assert found[name].intervals is None


@pytest.mark.slow
def test_simulated_importances_have_intervals(read):
    found = jr.importance(read(SPARE), MISSION, method="naive", rel_error=0.02, seed=0)
    for name, (never, always) in WORKS.items():
        truths = {"birnbaum": never - always, "rrw": WHOLE / (1 - never)}
        for measure, truth in truths.items():
            low, high = found[name].intervals[measure]
            assert low < truth < high < 1.15 * low
    assert found.status == "ok"


def test_the_cut_sets_of_a_dynamic_tree_say_what_they_mean(read):
    found = jr.cut_sets(read(SPARE), MISSION)
    assert [set(each.events) for each in found.likeliest] == [{"A", "B"}, {"C"}]
    assert "without order" in found.meaning


def test_many_chances_beside_a_dynamic_gate(read):
    names = [f"P{n}" for n in range(15)]
    text = SPARE.replace("pair C;", f"pair C many; many vot14 {' '.join(names)};")
    model = read(text + "".join(f"{name} prob=0.7;" for name in names))
    truth = 1 - (1 - WHOLE) * (1 - 0.7**15 - 15 * 0.3 * 0.7**14)
    assert jr.estimate(model, MISSION).estimate == approx(truth, rel=1e-8)


def test_a_failure_can_mend_a_gate(read):
    model = read("toplevel top; top xor A B; A lambda=0.2; B lambda=0.5;")
    assert jr.estimate(model, MISSION).estimate == approx(1 - up(0.7), rel=1e-9)
    found = jr.estimate(model, 'P=? [ F=1 "failed" ]').estimate
    assert found == approx(up(0.2) + up(0.5) - 2 * up(0.7), rel=1e-9)
    with pytest.raises(jr.InputError, match="cannot lie under a dynamic gate"):
        read("toplevel top; top pand n B; n not A; A lambda=0.2; B lambda=0.5;")


@pytest.mark.parametrize("method", ["exact", "naive"])
def test_average_unavailability_and_frequency(read, method):
    model = read("toplevel top; top and A B; A lambda=0.2 repair=1; B lambda=0.5 repair=2;")

    def down(time, rate, repair):
        return rate * (1 - up((rate + repair) * time)) / (rate + repair)

    def frequency(time):
        a, b = down(time, 0.2, 1), down(time, 0.5, 2)
        return 0.2 * (1 - a) * b + 0.5 * (1 - b) * a

    for is_frequency, function in enumerate(
        [lambda t: down(t, 0.2, 1) * down(t, 0.5, 2), frequency]
    ):
        found = average(model, jr.Reach("failed", within=5), is_frequency, method=method, seed=0)
        error = max(found.ci_high - found.ci_low, 1e-9)
        assert found.estimate == approx(integrate.quad(function, 0, 5)[0] / 5, abs=error)
        assert error < 0.03 * found.estimate


def test_repaired_cut_sets_count_by_how_often_they_occur(read):
    text = "toplevel top; top or A B; A lambda=1e-6 repair=100; B lambda=1e-7 repair=1e-3;"
    found = jr.cut_sets(read(text), MISSION).likeliest
    assert [each.share for each in found] == approx([10 / 11, 1 / 11], rel=1e-3)


def test_k_of_n_is_broken_down_by_part():
    rates = [1e-4 * (1 + n) for n in range(12)]

    def events(state, _):
        return state + jnp.eye(12, dtype=int), jnp.where(state == 0, jnp.array(rates), 0)

    model = jr.EventModel(events, [0] * 12, variables=[f"x{n}" for n in range(12)])
    found = jr.explain(model, jr.Reach(lambda state: state.sum() >= 3, within=1.0), seed=0)
    triples = [(a, b, c) for a in range(12) for b in range(a) for c in range(b)]
    weights = {own: math.prod(rates[n] for n in own) for own in triples}
    assert len(found.modes) == 12
    for name, share, low, high in found.modes:
        truth = sum(w for own, w in weights.items() if int(name[1:]) in own) / 3
        assert share == approx(truth / sum(weights.values()), abs=high - low)


def storm(**changes):
    nodes = [
        {"name": "top", "type": "vot", "voting": 1, "children": ["1", "4"]},
        {"name": "pair", "type": "spare", "children": ["2", "3"]},
        {"name": "A", "type": "be", "rate": "0.2", "dorm": "1"},
        {"name": "B", "type": "be", "rate": "0.5", "dorm": "0"},
        {"name": "C", "type": "be", "distribution": "exponential", "rate": 0.01, **changes},
    ]
    listed = [{"data": own | {"id": str(n)}, "position": {"x": 1}} for n, own in enumerate(nodes)]
    return json.dumps({"toplevel": "0", "parameters": [], "nodes": listed}, indent=1)


def test_storms_json(read):
    result = jr.estimate(read(storm(), ".json"), MISSION)
    assert is_right(result, WHOLE) and result.warnings == []
    assert "colour" in read(storm(colour="red"), ".json").warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": "0,01"}, "decimal point"),
        ({"rate": "-1"}, "zero or more"),
        ({"distribution": "cauchy"}, "cauchy"),
        ({"type": "gate"}, "type"),
        ({"name": "A"}, "twice"),
    ],
)
def test_errors_in_storms_json_name_their_line(read, changes, message):
    with pytest.raises(jr.InputError, match=rf"(?s)tree\.json.{{1,7}}[56]\d\b.*{message}"):
        read(storm(**changes), ".json")
