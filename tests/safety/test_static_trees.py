"""Probabilities, cut sets and importances against a truth table."""

import json
import math

import pytest

import jaxrare as jr
from jaxrare.analysis.trees import diagrams
from tests.safety.trees import RandomTree, at, event, gate
from tests.support import approx, is_right


def check(model, truth):
    whole = truth.probability()
    assert jr.estimate(model, at(1)).estimate == approx(whole, rel=1e-12)
    found = jr.cut_sets(model, at(1), most=10**5)
    assert {frozenset(each.events) for each in found.likeliest} == truth.cut_sets()
    assert (found.count, found.by_order) == (len(truth.cut_sets()), truth.by_order())
    sizes = sorted(math.prod(map(truth.chances.get, own)) for own in truth.cut_sets())[::-1]
    best = jr.cut_sets(model, at(1), most=3).likeliest
    assert [each.probability for each in best] == approx(sizes[:3], rel=1e-12)
    assert [each.share for each in best] == approx([s / sum(sizes) for s in sizes[:3]], rel=1e-12)
    for name, own in jr.importance(model, at(1)).items() if whole else ():
        never, always = (truth.probability(**{name: chance}) for chance in (0, 1))
        assert own.birnbaum == approx(always - never, abs=1e-12)
        assert own.fussell_vesely == approx(1 - never / whole, abs=1e-9)
        assert own.raw == approx(always / whole, rel=1e-9)
        assert own.rrw == (approx(whole / never, rel=1e-9) if never else math.inf)


@pytest.mark.parametrize("negations", [False, True])
def test_random_open_psa_trees(read, negations):
    for seed in range(25):
        truth = RandomTree(seed, 6 + seed % 7, 3 + seed % 9, negations)
        check(read(truth.open_psa()), truth)


def test_orders_race_on_modules_of_any_size(read, monkeypatch):
    monkeypatch.setattr(diagrams, "_FEW_VARIABLES", 2)
    for seed in range(8):
        truth = RandomTree(seed, 13, 25, seed % 2)
        check(read(truth.open_psa()), truth)


@pytest.mark.parametrize(("seed", "events"), [(0, 5), (1, 6), (2, 13), (3, 14)])
def test_galileo_takes_negations_and_any_number_of_chances(read, seed, events):
    truth = RandomTree(seed, events, 8, True)
    check(read(truth.galileo()), truth)


def test_cut_sets_are_counted_without_being_listed(read):
    groups = [[f"e{g}_{n}" for n in range(10)] for g in range(25)]
    text = gate("top", "and", *(f"g{g}" for g in range(25)))
    text += "".join(gate(f"g{g}", "or", *names) for g, names in enumerate(groups))
    text += "".join(event(name, 1e-20 * (1 + n)) for own in groups for n, name in enumerate(own))
    found = jr.cut_sets(model := read(text), most=2)
    assert found.by_order == {25: 10**25}
    assert set(found.likeliest[0].events) == {names[-1] for names in groups}
    assert jr.estimate(model, at(1)).log10_estimate == approx(25 * math.log10(55e-20), rel=1e-12)


def test_a_diagram_that_is_too_large_is_refused_or_sampled(read, monkeypatch):
    truth = RandomTree(3, 13, 25, False)
    monkeypatch.setattr(diagrams, "_FEW_VARIABLES", 2)
    monkeypatch.setattr(
        diagrams, "_raced", lambda *_: (_ for _ in ()).throw(diagrams.Irreducible("too large"))
    )
    with pytest.raises(jr.TooLargeError):
        jr.estimate(read(truth.open_psa()), at(1), method="exact")
    result = jr.estimate(read(truth.open_psa()), at(1), seed=0)
    assert is_right(result, truth.probability()) and "sampled" in result.warnings[0]


def test_an_explanation_of_a_static_tree_has_every_cut_set(read):
    truth = RandomTree(4, 12, 10, False)
    found = jr.explain(read(truth.open_psa()), at(1))
    assert {frozenset(each.elements) for each in found.cut_sets} == truth.cut_sets()
    assert sum(each.share for each in found.cut_sets) == approx(1, rel=1e-12)
    assert json.loads(json.dumps(found.as_dict()))["cut_set_count"] == len(truth.cut_sets())


def test_the_public_trees(shared):
    for case in json.loads((shared / "psa" / "cases.json").read_text()):
        if case["name"] in ("cea9601", "edfpa14q", "edf9203"):
            continue  # They take a second or two each.
        files = [case["file"]] if isinstance(case["file"], str) else case["file"]
        model, query = jr.load([shared / "psa" / name for name in files]), case["property"]
        assert jr.estimate(model, query).estimate == approx(case["value"], rel=1e-5)
        if "cut_sets" in case:
            assert jr.cut_sets(model, query).count == case["cut_sets"]
        for name, measures in case.get("importance", {}).items():
            own = jr.importance(model, query)[name]
            assert {key: own[key] for key in measures} == approx(measures, rel=1e-5)
