"""SBML: what each feature means, what is refused, and answers with closed forms."""

import json
import math
import sys
from collections import Counter

import jax
import libsbml
import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.backend import Use, compiled
from jaxrare.errors import InputError
from jaxrare.examples import FOLDER
from jaxrare.formats.load import outline_of
from tests.support import is_right

LEVELS = {
    2: 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"',
    3: 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"',
}
LISTS = {
    "functionDefinition": "FunctionDefinitions", "compartment": "Compartments",
    "species": "Species", "parameter": "Parameters", "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules", "rateRule": "Rules", "algebraicRule": "Rules",
    "reaction": "Reactions", "event": "Events",
}  # fmt: skip


def tag(name, *inside, **attributes):
    words = "".join(f' {key}="{json.dumps(v).strip(chr(34))}"' for key, v in attributes.items())
    return f"<{name}{words}>{''.join(inside)}</{name}>"


def listed(name, items):
    return tag(f"listOf{name}", *items) if items else ""


def formula(text):
    written = libsbml.writeMathMLToString(libsbml.parseL3Formula(text))
    return written.split("?>", 1)[1].replace("\n", "")


def species(id, amount=None, **given):
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    usual |= {} if amount is None else {"initialAmount": amount}
    return tag("species", id=id, compartment="cell", **usual | given)


def parameter(id, value=None, constant=True):
    return tag("parameter", id=id, constant=constant, **{} if value is None else {"value": value})


def reaction(id, equation, law, level=3, local=(), **given):
    """The `equation` is as "2 A + B -> C", or with "<->"."""
    sides = []
    for side in equation.replace("<", "").split("->"):
        terms = [["1", *term.split()][-2:] for term in side.split("+") if term.strip()]
        fixed = {"constant": True} if level > 2 else {}
        sides.append(
            [tag("speciesReference", species=s, stoichiometry=n, **fixed) for n, s in terms]
        )
    kind = "localParameter" if level > 2 else "parameter"
    own = listed(f"{kind[0].upper()}{kind[1:]}s", [tag(kind, id=k, value=v) for k, v in local])
    parts = map(listed, ("Reactants", "Products"), sides)
    law = tag("kineticLaw", formula(law), own) if law else ""
    return tag("reaction", *parts, law, id=id, reversible="<" in equation, **given)


def event(trigger, *more, early=True, held=False, **assignments):
    settings = [tag("eventAssignment", formula(f), variable=v) for v, f in assignments.items()]
    trigger = tag("trigger", formula(trigger), initialValue=held, persistent=True)
    parts = trigger, *more, listed("EventAssignments", settings)
    return tag("event", *parts, useValuesFromTriggerTime=early)


def rule(kind, variable, text):
    named = {"algebraicRule": {}, "initialAssignment": {"symbol": variable}}
    return tag(kind, formula(text), **named.get(kind, {"variable": variable}))


def function(id, text):
    return tag("functionDefinition", formula(f"lambda({text})"), id=id)


def document(*elements, level=3, size=1):
    groups = {name: [] for name in LISTS.values()}
    for element in [tag("compartment", id="cell", size=size, constant=True), *elements]:
        groups[LISTS[element[1:].replace(">", " ").split()[0]]].append(f"\n{element}")
    model = tag("model", *(listed(*group) for group in groups.items()))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {LEVELS[level]}>{model}</sbml>'


@pytest.fixture
def read(tmp_path):
    def from_text(text, **constants):
        (tmp_path / "m.xml").write_text(text, encoding="utf-8")
        return jr.load(tmp_path / "m.xml", constants)

    return from_text


def moves(model, *x):
    """The rate to each successor of a state; by default, of the start."""
    with jax.enable_x64(True):
        state = np.array(x or model.start, np.int32)
        successors, rates, _ = compiled(type(model.dynamics).moves, Use.ONCE)(model.dynamics, state)
    row = Counter()
    for y, rate in zip(successors.tolist(), rates.tolist(), strict=True):
        row[tuple(y)] += rate
    return pytest.approx({y: rate for y, rate in row.items() if rate}, rel=1e-12)


X, DECAY = species("X", 3), reaction("decay", "X ->", "X")


@pytest.mark.parametrize("level", [2, 3])
def test_reactions_and_parameters(read, level):
    text = document(
        *(species("A", 5), species("B", 0), parameter("k", 2), parameter("open")),
        reaction("pair", "2 A -> B", "k * A * (A - 1) / 2", level),
        reaction("burst", "A -> 3 A", "k * open", level, local=[("k", 7)]),
        level=level,
    )
    model = read(text, open=0.5)
    assert (model.variables, model.actions) == (["A", "B"], ["pair", "burst"])
    assert model.params == {"k": 2, "open": 0.5, "burst.k": 7}
    assert moves(model) == {(3, 1): 20, (7, 0): 3.5}
    with pytest.raises(InputError, match="--const open="):
        read(text)


def test_concentrations_and_fixed_species(read):
    model = read(
        document(
            species("A", initialConcentration=2.5, hasOnlySubstanceUnits=False),
            species("Source", 0.5, boundaryCondition=True),
            species("Helper", 6, constant=True, hasOnlySubstanceUnits=False),
            reaction("r", "A + Source -> Source", "A * Source * Helper * cell"),
            size=4,
        )
    )
    assert (model.variables, list(model.start)) == (["A"], [10])
    assert moves(model) == {(9,): 2.5 * 0.5 * 1.5 * 4}
    assert moves(model, 0) == {}
    assert set(model.rewards) == {"A", "Source", "Helper"}


def test_functions_initial_assignments_and_rules(read):
    model = read(
        document(
            function("hill", "s, half, s^2 / (half^2 + s^2)"),
            function("twice", "s, 2 * hill(s, 6)"),
            *(species("X"), species("Double"), parameter("n", 3), parameter("v", constant=False)),
            rule("initialAssignment", "X", "n + 1"),
            rule("assignmentRule", "v", "twice(Double)"),
            rule("assignmentRule", "Double", "2 * X"),
            reaction("r", "-> X", "v"),
        )
    )
    assert model.params == {}, "n sets the start, so it has no derivative"
    assert moves(model) == {(5,): 2 * 64 / 100}
    assert model.parse_property("P=? [ F Double=8 ]").target(np.array([4]))


def test_mathml(read):
    laws = {
        "piecewise(1, X < 2, 5, X == 3 && !(X > 3), 9)": 5,
        "sqrt(X + 1) + root(3, 9 * X) + log(2, X + 5) + log10(X + 7) + ln(exp(X))": 12,
        "factorial(X) + abs(1 - X) + floor(X / 2) + ceil(X / 2)": 11,
        "max(X, 1, 7) - min(X, 4) + rem(X + 4, X) + quotient(X + 4, X)": 7,
        "sin(X)^2 + cos(X)^2 + tanh(X) + X^-1 + pi": 1 + math.tanh(3) + 1 / 3 + math.pi,
        "xor(X > 1, X > 5) + implies(X > 5, false) + (1 < X < 4)": 3,
    }
    reactions = (reaction(f"r{n}", f"-> {n} X", law) for n, law in enumerate(laws, 1))
    expected = {(3 + n,): rate for n, rate in enumerate(laws.values(), 1)}
    assert moves(read(document(X, *reactions))) == expected


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("cell * (2 * A - 5 * B)", (6, 20)),
        ("-5 * B + 2 * A", (6, 20)),
        ("(2 * A - 5 * B) / (1 + A + B)", (6 / 8, 20 / 8)),
        ("2 * A", (6,)),
    ],
)
def test_a_net_rate_is_split(read, law, rates):
    model = read(document(species("A", 3), species("B", 4), reaction("r", "A <-> B", law)))
    assert model.actions == ["r", "r.reverse"][: len(rates)]
    assert moves(model) == dict(zip([(2, 5), (4, 3)], rates, strict=False))


def test_events_on_the_state_are_part_of_the_move(read):
    model = read(
        document(
            *(species("X", 3), species("Y", 0), parameter("k", 1, False)),
            reaction("birth", "-> X", "k"),
            event("X >= 5", X="0", Y="X + Y"),
            event("Y > 0", k="0.25"),
        )
    )
    assert model.variables == ["X", "Y", "k.setting"]
    assert moves(model) == {(4, 0, 0): 1}
    assert moves(model, 4, 0, 0) == {(0, 5, 1): 1}
    assert moves(model, 5, 5, 1) == {(6, 5, 1): 0.25}, "a trigger that stays true fires no more"


@pytest.mark.parametrize(("held", "early", "start"), [(1, 1, 3), (0, 1, 4), (0, 0, 7)])
def test_events_at_the_start_go_by_priority(read, held, early, start):
    def firing(priority, value):
        order = tag("priority", formula(priority))
        return event("X > 0", order, early=bool(early), held=bool(held), X=value)

    assert list(read(document(X, DECAY, firing("1", "X + 1"), firing("2", "2 * X"))).start) == [
        start
    ]


def test_events_at_time_zero_and_just_after(read):
    events = event("time > 0", held=True, X="2 * X"), event("time <= 0", X="X + 1")
    model = read(document(X, DECAY, *events))
    assert (list(model.start), model.schedule) == ([8], None)


def test_species_may_have_the_names_of_operators(read):
    model = read(document(*(species(name, 1) for name in "SIRPFGXEA"), DECAY))
    for name in model.variables:
        assert model.parse_property(f"P=? [ F<=2 {name}>=1 & {name}<2 ]").target(model.start), name


def test_a_simulated_mean_with_an_event_at_a_fixed_time(read):
    birth = reaction("birth", "-> X", "piecewise(2, time < 1, 6)")
    model = read(document(X, DECAY, birth, event("time >= 1.5", X="X + 10")))
    result = jr.estimate(model, 'R{"X"}=? [ I=2 ]', method="naive", paths=4000, seed=0)
    births = 2 * (math.exp(-1) - math.exp(-2)) + 6 * (1 - math.exp(-1))
    assert is_right(result, 3 * math.exp(-2) + births + 10 * math.exp(-0.5))
    with pytest.raises(InputError, match="fixed times"):
        jr.estimate(model, 'R{"X"}=? [ S ]')


def test_an_exact_rare_chance_and_its_gradient(read):
    model = read(document(species("X", 0), parameter("k", 2), reaction("r", "-> X", "k")))
    result = jr.estimate(model, "P=? [ F<=1 X>=20 ]", gradient=["k"])
    found = result.estimate, result.gradient["k"].estimate
    assert found == pytest.approx((stats.poisson.sf(19, 2), stats.poisson.pmf(19, 2)), 1e-6, 0)


@pytest.mark.parametrize(
    ("elements", "words"),
    [
        ([rule("rateRule", "X", "1")], "rate rules, as for X"),
        ([rule("algebraicRule", "", "X - 1")], "algebraic rules"),
        ([event("X > 5", tag("delay", formula("2")), X="0")], "delays"),
        ([reaction("r", "X ->", "delay(X, 1)")], "delays"),
        ([reaction("r", "X ->", "rateOf(X)")], "rateOf"),
        ([species("Y", 0.5)], "the amount of Y is 0.5"),
        ([species("Y", 1e10)], "below 2**31"),
        ([species("Y", -1)], "negative"),
        ([species("Y")], "Y has no initial amount"),
        ([reaction("r", "1.5 X ->", "X")], "the stoichiometry of X is 1.5"),
        ([event("X > 0", X="X / 2")], "fractional amount"),
        ([species("Y", 1), reaction("r", "X <-> Y", "ln(X / Y)")], "reversible reaction r"),
        ([species("Y", 1), reaction("r", "X <-> Y", "X - Y - 1")], "reversible reaction r"),
        ([reaction("r", "X ->", "X * time")], "time may only be compared with constants"),
        ([reaction("r", "X ->", "")], "r has no kinetic law"),
        ([reaction("r", "Z ->", "1")], "no species Z"),
        ([reaction("r", "X ->", "Z")], "Z"),
        ([species("Y", 1, constant=True), reaction("r", "Y ->", "1")], "boundary species"),
        ([species("X", 1)], "X is declared twice"),
        ([parameter("X", 1)], "X is declared twice"),
        ([rule("initialAssignment", "X", "1")] * 2, "X is assigned twice"),
        ([function("f", "a, f(a)"), reaction("r", "X ->", "f(X)")], "f is defined by itself"),
        ([function("f", "a, a"), reaction("r", "X ->", "f(X, X)")], "takes 1 arguments"),
        ([parameter("p", constant=False), rule("assignmentRule", "p", "p + 1")], "by itself"),
        (
            [
                function("f0", "a, a + 1"),
                *(function(f"f{n + 1}", f"a, f{n}(a) * f{n}(a)") for n in range(40)),
                reaction("r", "X ->", "f40(X)"),
            ],
            "expands",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, elements, words):
    with pytest.raises(InputError, match=r"m\.xml, line \d+") as refusal:
        read(document(X, DECAY, *elements))
    assert words in str(refusal.value).splitlines()[0]


def test_a_fractional_amount_is_a_fault_where_it_arises(read):
    model = read(document(X, reaction("r", "-> X", "1"), event("X > 4", X="X / 2")))
    with pytest.raises(InputError, match=r"fractional amount.*X=4"):
        jr.estimate(model, "P=? [ F<=1 X=9 ]")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "bad XML"),
        ("<html/>", "not SBML"),
        (document(X, DECAY)[:-3], "bad XML"),
        (f"<sbml {LEVELS[3]}/>", "expected a model"),
        ("<sbml>" + "<a>" * 300, "nested 200 deep"),
        (document(X, reaction("r", "X ->", "X", 2, fast=True), level=2), "fast reactions"),
        ('<!DOCTYPE s [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>', "DOCTYPE"),
        ('<!DOCTYPE s [<!ENTITY a SYSTEM "beside.txt">]><sbml>&a;</sbml>', "DOCTYPE"),
    ],
    ids=range(8),
)
def test_bad_files(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_without_the_library_the_error_says_how_to_install_it(read, monkeypatch):
    text = document(X, DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r"pip install 'jaxrare\[sbml\]'"):
        read(text)


def test_the_bundled_enzyme():
    outline = outline_of(FOLDER / "enzyme.xml", None)
    assert outline.modules == ["Inflow", "Binding", "Breakdown"]
    assert [variable.value for variable in outline.variables] == ["0", "5", "0"]
    expected = {(3, 4, 1): 2, (1, 3, 2): 4, (3, 5, 0): 0.2, (2, 5, 0): 1}
    assert moves(jr.load(FOLDER / "enzyme.xml"), 2, 4, 1) == expected


def test_a_published_mean(shared):
    cases = json.loads((shared / "sbml/cases.json").read_text())
    case = next(case for case in cases if case["name"] == "suite_00030")
    result = jr.estimate(jr.load(shared / "sbml" / case["file"]), case["property"])
    assert result.estimate == pytest.approx(case["value"], rel=1e-5)
