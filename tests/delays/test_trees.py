"""Fault trees with lifetimes, crews and inspections."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.cli.delays import given_delays
from tests.support import approx


@pytest.fixture
def tree(tmp_path):
    def read(text):
        (tmp_path / "t.dft").write_text(f"toplevel T; {text}")
        return jr.load(tmp_path / "t.dft")

    return read


def within(model, time):
    return jr.estimate(model, jr.Reach("failed", within=time)).estimate


@pytest.mark.parametrize(
    ("life", "law"),
    [
        ("shape=2.5 rate=60", stats.weibull_min(2.5, scale=60)),
        ("mean=4 stddev=0.5", stats.lognorm(0.5, scale=math.exp(4))),
        ("EXT_failPDF=weibull(0.8, 900)", stats.weibull_min(0.8, scale=900)),
        ("EXT_failPDF=rayleigh(50)", stats.rayleigh(scale=50)),
        ("EXT_failPDF=gamma(2.5,30)", stats.gamma(2.5, scale=30)),
        ("EXT_failPDF=erlang(3,0.02)", stats.gamma(3, scale=50)),
        ("EXT_failPDF=uniform(0,80)", stats.uniform(0, 80)),
        ("EXT_failPDF=exponential(0.01)", stats.expon(scale=100)),
    ],
)
def test_lifetimes(tree, life, law):
    model = tree(f"T and A B; A {life}; B lambda=0.1;")
    assert within(model, 20) == approx(law.cdf(20) * -math.expm1(-2), rel=2e-3)
    found = jr.importance(model, jr.Reach("failed", within=20))
    assert found["B"].birnbaum == approx(law.cdf(20), rel=1e-9)


RATES = {"A": (0.1, 1.0), "B": (0.3, 0.5), "C": (0.2, 2.0)}


@pytest.mark.parametrize("crew", ["ru_f", "ru_p", "repairbox_priority", "repairbox_random"])
def test_a_crew_repairs_one_at_a_time_in_its_order(tree, crew):
    queues = [q for n in range(4) for q in itertools.permutations(RATES, n)]
    rates = np.zeros((len(queues),) * 2)
    for row, queue in enumerate(queues):
        for name in RATES.keys() - set(queue):
            rates[row, queues.index((*queue, name))] += RATES[name][0]
        orders = {
            "ru_f": [queue[1:]],
            "ru_p": [tuple(sorted(queue[1:], key="BCA".index))],
            "repairbox_priority": [tuple(sorted(queue[1:]))],
            "repairbox_random": list(itertools.permutations(queue[1:])),
        }[crew]
        for order in orders if queue else ():
            rates[row, queues.index(order)] += RATES[queue[0]][1] / len(orders)
    equations = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(queues))])
    law = np.linalg.lstsq(equations, np.eye(len(equations))[-1])[0]
    events = (f"{n} lambda={a} repair={b} prio={'ACB'.index(n)};" for n, (a, b) in RATES.items())
    model = tree(f"T and A C; K {crew} A B C; {' '.join(events)}")
    truth = law @ [{"A", "C"} <= set(queue) for queue in queues]
    assert jr.estimate(model, 'S=? [ "failed" ]').estimate == approx(truth, rel=1e-9)


def test_a_general_repair_time(tree):
    model = tree(
        "T and A B; K ru A B;" + "".join(f"{n} lambda=0.01 EXT_repairPDF=dirac(3);" for n in "AB")
    )
    truth = 100 + 50 / -math.expm1(-0.03)
    assert jr.estimate(model, 'T=? [ F "failed" ]').estimate == approx(truth, rel=1e-5)


def test_a_fixed_inspection_renews_what_it_notices_in_time(tree):
    model = tree("T or A; I insp2 A; A lambda=0.1 phases=2 interval=1;")
    assert within(model, 6) == approx(1 - stats.gamma.sf(0.2, 2) ** 3, rel=1e-7)
    late = tree("T or A; I insp2 A; A lambda=0.1 phases=2 interval=2;")
    assert within(late, 6) == approx(stats.gamma.cdf(0.6, 2), rel=1e-7)


def test_an_inspection_in_phases(tree):
    model, lasts = tree("T or A; I 2insp4 A; A lambda=0.1;"), (4 / 4.1) ** 2
    truth = 1 - (1 - lasts) / 0.1 / 0.5
    assert jr.estimate(model, 'S=? [ "failed" ]').estimate == approx(truth, rel=1e-9)


def test_a_spare_that_wakes_draws_a_new_life(tree):
    model = tree("T wsp A B; A lambda=1; B EXT_failPDF=dirac(2) EXT_dormPDF=exponential(3);")
    assert jr.estimate(model, 'T=? [ F "failed" ]').estimate == approx(1.5, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A shape=2;", "needs a shape and a rate"),
        ("A shape=-2 rate=3;", "shape"),
        ("A EXT_failPDF=cauchy(1);", "unknown law"),
        ("A EXT_failPDF=weibull(2);", "shape and scale"),
        ("A shape=2 rate=3 phases=2;", "no phases"),
        ("A lambda=1; K ru A;", "have a repair"),
        ("A lambda=1; I insp0 A;", "above zero"),
        ("A shape=2 rate=3; B lambda=1; I insp1 A B;", "of its own"),
    ],
)
def test_errors_name_their_line(tree, text, message):
    with pytest.raises(jr.InputError, match=f"line 2.*{message}"):
        tree(f"T or A;\n{text}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A shape=2 rate=3;", "is its scale"),
        ("A mean=2 stddev=1;", "logarithm"),
        ("A lambda=1 EXT_failPDF=dirac(5);", "lambda is ignored"),
        ("A lambda=1 repair=1; K ru A;", "order of failure"),
        ("A lambda=1 interval=1;", "interval"),
    ],
)
def test_dialects_are_warned_of(tree, text, message):
    assert message in " ".join(tree(f"T or A; {text}").warnings)


def test_the_reference_cases_that_are_solved(shared):
    for case in json.loads((shared / "delays" / "cases.json").read_text()):
        if case["name"] not in ("worn_pumps", "heavy_service", "regular_arrivals", "wearing"):
            laws = given_delays([flag.removeprefix("--delay=") for flag in case.get("flags", ())])
            model = jr.load(shared / "delays" / case["file"]).with_delays(laws)
            result = jr.estimate(model, case["property"], method="exact")
            assert result.estimate == approx(case["value"], rel=result.rel_error + 1e-6)
