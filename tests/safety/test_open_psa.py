import math

import numpy as np
import pytest
from scipy import integrate, linalg

import jaxrare as jr
from tests.safety.trees import TIME, alone, at, event, gate, parameter, refer, x
from tests.support import approx


def answer(model, time=100):
    return jr.estimate(model, at(time)).estimate


@pytest.mark.parametrize(
    ("chance", "truth"),
    [
        (x("exponential", 1e-18, TIME), 1e-16),
        (x("GLM", 0.1, 0.01, 0.02, TIME), 1 / 3 + (0.1 - 1 / 3) * math.exp(-3)),
        (x("Weibull", 200, 2.5, 20, TIME), 1 - math.exp(-(0.4**2.5))),
        (x("periodic-test", 1e-3, 30, 15, TIME), 1 - math.exp(-0.025)),
        (x("periodic-test", 1e-3, 30, 150, TIME), 1 - math.exp(-0.1)),
        (x("div", x("sub", 9, 2, 3), x("pow", 2, 3), 2), 0.25),
        (x("mean", x("min", 0.1, 0.2), x("abs", x("neg", 0.3))), 0.2),
        (x("ite", x("lt", TIME, 50), 0.1, x("div", x("mod", 7, 4), 10)), 0.3),
        (x("switch", x("case", x("gt", TIME, 200), 0.1), x("case", x("eq", 1, 1), 0.2), 0.3), 0.2),
        (x("uniform-deviate", 0.1, 0.2), 0.15),
        (x("normal-deviate", 0.1, 0.01), 0.1),
        (x("lognormal-deviate", 0.01, 3, 0.95), 0.01),
        (x("lognormal-deviate", -5, 0.5), math.exp(-4.875)),
        (x("gamma-deviate", 2, 0.01), 0.02),
        (x("beta-deviate", 1, 9), 0.1),
        (x("histogram", 0, x("bin", 0.1, 3), x("bin", 0.3, 1)), 0.0875),
    ],
)
def test_expressions_and_laws(read, chance, truth):
    model = read(alone(chance))
    assert answer(model) == approx(truth, rel=1e-12)
    if model.has_deviates:
        found = jr.uncertainty(model, samples=4096, seed=0)
        assert found.mean == approx(truth, abs=4 * found.std / 64) and found.std > 0


def test_a_tested_part_with_a_repair_follows_its_chain(read):
    rates = np.array([[-0.01, 0.01, 0], [0, 0, 0], [0.2, 0, -0.2]])
    test = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 1]])
    law = linalg.expm(15 * rates)[0] @ test
    law = law @ np.linalg.matrix_power(linalg.expm(30 * rates) @ test, 2) @ linalg.expm(25 * rates)
    model = read(alone(x("periodic-test", 0.01, 0.2, 30, 15, TIME)))
    assert answer(model) == approx(1 - law[0], rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "attributes", "truth"),
    [
        ("imply", {}, 1 - 0.1 * 0.8),
        ("iff", {}, 0.02 + 0.72),
        ("cardinality", {"min": 0, "max": 1}, 0.98),
    ],
)
def test_other_gates(read, kind, attributes, truth):
    model = read(gate("top", kind, "A", "B", **attributes) + event("A", 0.1) + event("B", 0.2))
    assert answer(model) == approx(truth, rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("beta-factor", {3: 0.2}, (0.8, 0, 0.2)),
        ("MGL", {2: 0.2, 3: 0.25}, (0.8, 0.075, 0.05)),
        ("alpha-factor", {1: 0.8, 2: 0.15, 3: 0.05}, (0.64, 0.12, 0.12)),
    ],
)
def test_common_causes(read, kind, factors, shares):
    members = x("members", *(x("basic-event", name=name) for name in "ABC"))
    listed = x("factors", *(x("factor", value, level=level) for level, value in factors.items()))
    group = x("define-CCF-group", members, x("distribution", 0.1), listed, name="G", model=kind)
    one, two, three = (1 - 0.1 * share for share in shares)
    # By inclusion and exclusion over the members that work.
    working = [one * two**2 * three, one**2 * two**3 * three, one**3 * two**3 * three]
    truth = 1 - 3 * working[0] + 3 * working[1] - working[2]
    assert answer(read(gate("top", "and", *"ABC") + group)) == approx(truth, rel=1e-10)


SWITCHED = (
    gate("top", "or", "A", "both")
    + gate("both", "and", "B", "On")
    + x("define-house-event", x("constant", value="false"), name="On")
    + event("A", x("exponential", x("parameter", name="rate"), TIME))
    + event("B", 0.5)
    + parameter("rate", 0.01)
)


def test_constants_set_parameters_and_house_events(read):
    assert answer(read(SWITCHED)) == approx(1 - math.exp(-1), rel=1e-12)
    assert answer(read(SWITCHED, On=True, rate=0.02)) == approx(1 - math.exp(-2) / 2, rel=1e-12)


def test_other_questions_and_derivatives(read):
    model = read(SWITCHED, On=True)
    assert jr.estimate(model, 'T=? [ F "failed" ]').estimate == approx(50, rel=1e-9)
    assert jr.estimate(model, 'P=? [ F<=100 "A" & !"B" ]').estimate == approx(0.5 - 0.5 / math.e)
    found = jr.estimate(model, at(100), gradient=True).gradient
    assert [found[n].estimate for n in ("rate", "B")] == approx([50 / math.e, 1 / math.e], rel=1e-7)
    found = jr.curve(model, at(1), within=[100, 200], params={"B": [0.0, 0.5]})
    assert found.estimate == approx(1 - np.outer([1, 0.5], np.exp([-1, -2])), rel=1e-12)


def test_there_is_no_derivative_at_the_instant_of_a_test(read):
    model = read(alone(x("periodic-test", 1e-3, 25, 0, TIME)))
    result = jr.estimate(model, at(100), gradient=True)
    assert math.isnan(result.gradient["A.interval"].estimate) and "jumps" in result.warnings[0]
    slope = jr.estimate(model, at(90), gradient=True).gradient["A.interval"].estimate
    assert slope == approx(-3e-3 * math.exp(-0.015), rel=1e-6)


def test_an_average_over_tests(read):
    model = read(alone(x("periodic-test", 1e-2, 30, 15, TIME)))
    spans = [integrate.quad(lambda t: -math.expm1(-t / 100), 0, end)[0] for end in (15, 30, 30, 25)]
    found = jr.estimate(model, jr.TotalReward("failed", within=100))
    assert found.estimate == approx(sum(spans), rel=1e-9)


def test_several_files_and_private_names(tmp_path):
    inner = gate("sub", "and", "A", "B") + event("A", 0.5).replace('"A"', '"A" role="private"', 1)
    texts = [gate("top", "or", "A", "sub"), x("define-fault-tree", inner, name="T")]
    texts.append(x("model-data", event("A", 0.1), event("B", 0.2)))
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.xml").write_text(x("opsa-mef", text))
    assert answer(jr.load(sorted(tmp_path.iterdir()))) == approx(0.19, rel=1e-12)


@pytest.mark.parametrize(
    ("second_line", "message"),
    [
        (x("define-event-tree", name="E"), "event trees"),
        (x("define-substitution", name="S"), "substitutions"),
        (x("define-alignment", name="S"), "alignments"),
        (x("define-extern-function", name="f"), "external functions"),
        (event("A", 0.2), "defined twice"),
        (event("B", 1.5), "from 0 to 1"),
        (event("B", x("float", value="0,5")), "0,5"),
        (event("B", x("exponential", -1, TIME)), "failure rate must be 0 or more"),
        (event("B", x("exponential", 1)), "takes 2"),
        (event("B", x("parameter", name="p")), "parameter"),
        (x("define-basic-event", name="B"), "needs one expression"),
        (gate("g", "or", "A", "Missing"), "Missing"),
        (gate("g", "or", "h") + gate("h", "and", "g", "A"), "cycle"),
        (gate("g", "atleast", "A", min=2), "needs 2"),
        (x("define-gate", x("pand", refer("A")), name="g"), "pand"),
        ("<a></b>", "bad XML"),
    ],
)
def test_errors_name_the_cause_and_the_line(read, second_line, message):
    with pytest.raises(jr.InputError, match=rf"(?s)tree\.xml.{{1,7}}2\b.*{message}"):
        read(alone(0.1) + "\n" + second_line)


def test_entities_are_refused(tmp_path):
    text = '<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]>' + x("opsa-mef", alone(x("float", value="&p;")))
    (tmp_path / "t.xml").write_text(text)
    with pytest.raises(jr.InputError, match="entities"):
        jr.load(tmp_path / "t.xml")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (gate("other", "or", "A"), "several gates"),
        (event("B", 0.1), "never used: B"),
        (x("define-parameter", 1, name="p", unit="fit"), "not converted"),
    ],
)
def test_warnings_reach_the_result(read, more, message):
    assert message in " ".join(jr.estimate(read(alone(0.1) + more), at(1)).warnings)


def test_a_missing_basic_event_is_told_only_of_other_basic_events(read):
    inputs = x("or", x("basic-event", name="pump"), x("basic-event", name="tap"))
    with pytest.raises(jr.InputError, match="unknown basic event 'tap'") as raised:
        read(x("define-gate", inputs, name="top") + event("pump", 0.1))
    assert "'pump'" in str(raised.value) and "'top'" not in str(raised.value)
