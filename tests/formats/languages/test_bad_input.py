import json
import re
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxrare.errors import InputError
from jaxrare.examples import FOLDER
from jaxrare.formats.jani import outline_jani, read_jani
from jaxrare.formats.prism import outline_prism, read_prism

FUZZ = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def module(commands="", declarations=""):
    return f"ctmc {declarations}\nmodule m x : [0..3]; b : bool;\n{commands}\nendmodule"


def test_an_error_has_a_line_a_column_and_a_caret(prism):
    with pytest.raises(InputError) as raised:
        prism(module("  [] x > 0 & x + 1 -> true;"))
    first, line, caret = str(raised.value).splitlines()
    assert first.endswith(
        "m.pm, line 3, column 14: this operand of '&' must be a boolean, not an integer"
    )
    assert line[caret.index("^") :].startswith("x + 1")


DOUBLING = "formula f0 = x;" + "".join(f"formula f{i + 1} = f{i} + f{i};" for i in range(60))
SQUARING = "const c0 = 9;" + "".join(f"const c{i + 1} = c{i} * c{i};" for i in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (module("[] true -> true"), "line 3, column 16: expected ';' before 'endmodule'"),
        (
            module("[] true -> 1 : (x=1);"),
            "column 17: unexpected 'x'; expected a variable with a prime",
        ),
        (module("[] x > & b -> true;"), "column 8: unexpected '&'; expected an expression"),
        (module("[] true -> sqrt(x) : true;"), "column 12: unknown function 'sqrt'"),
        (module("[] true -> pow(x) : true;"), "pow takes 2"),
        (module("[] xx > 0 -> true;"), "unknown name 'xx'; did you mean 'x'"),
        (module("[] true -> (x'=x/2);"), "must be an integer, not a real number"),
        (module("[] true -> (b'=1);"), "must be a boolean"),
        (module("[] true -> (x'=1) & (x'=2);"), "x is updated twice"),
        (module() + " module n [] true -> (x'=1); endmodule", "cannot update x of module m"),
        (module() + " module n = m [x=y] endmodule", "b must be renamed"),
        (module() + " rewards [go] true : 1; endrewards", "unknown action 'go'"),
        (module() + " init x>5 endinit", "no state meets"),
        (module() + " /* open", "never closed"),
        (module("y : [2..1];"), "is empty"),
        (module("y : [0..1] init 2;"), "outside its range"),
        (module("y : [0..x];"), "must be constant"),
        (module("y : [0..9999999999];"), "32-bit"),
        (
            module("y : [0..N];", "const N; const double p;"),
            r"N, p have no value.*--const N=\.\.\.,p=",
        ),
        (module("", "const x = 1;"), "x is declared twice"),
        (module("", "const a = c; const c = a + 1;"), "cyclic definition: a -> c -> a"),
        (module("", "formula f = f;"), "cyclic definition: f -> f"),
        (module("", DOUBLING), "expands to more than 1,000,000"),
        (module("", SQUARING), "not an integer in range"),
        (module("[] " + "(" * 50_000 + "b" + ")" * 50_000 + " -> true;"), "nested more than"),
        (module("[] " + "!" * 5_000 + "b -> true;"), "nested more than"),
        (module("[] " + "b => " * 300_000 + "b -> true;"), "nested more than"),
        (module("//" + " " * 2**21), "larger than the limit"),
        (
            module("[a] true -> (g'=1);", "global g : [0..1];")
            + " module n [a] true -> (g'=0); endmodule",
            "both update g",
        ),
        ("mdp module m x : bool; endmodule", r"\(MDPs\) are not supported"),
        ("module m x : bool; endmodule", "does not say dtmc or ctmc"),
        ("pta module m c : clock; endmodule", "timed automata"),
        ("smg player p m endplayer", "stochastic games"),
        ("dtmc module m x : bool; [] x -> [0.1,0.2] : true; endmodule", "interval probabilities"),
        ("ctmc", "no variables"),
    ],
    ids=lambda text: text[-30:],
)
def test_refusals(prism, text, message):
    with pytest.raises(InputError, match=message):
        prism(text)


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"n": 3}, "unknown constant 'n'; did you mean 'N'"),
        ({"N": "2.5"}, "N must be an integer"),
        ({"N": True}, "N must be an integer"),
        ({"arrival": "nan"}, "arrival must be a finite number"),
        ({"arrival": "__import__('os')"}, "arrival must be a finite number"),
    ],
)
def test_bad_constants(constants, message):
    with pytest.raises(InputError, match=message):
        read_prism(FOLDER / "tandem.sm", constants)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"type": \n ctmc}', "line 2, column 2: bad JSON"),
        ("[" * 200_000, "nested more than"),
        ('{"a": 1, "a": 2}', "repeats"),
        ("[]", "expected an object"),
    ],
    ids=["syntax", "depth", "keys", "array"],
)
def test_bad_json(tmp_path, text, message):
    (tmp_path / "m.jani").write_text(text)
    with pytest.raises(InputError, match=message):
        read_jani(tmp_path / "m.jani")


def words(name):
    text = re.sub(r"//.*", "", (FOLDER / name).read_text(encoding="utf-8"))
    return re.findall(r'"\w+"|\w+\'|[\d.]+e-\d+|\w+|->|\.\.|[<>]=|\n|\S', text)


STRAY = ["0", "1e999", "-1", "2147483647", "0.5", "true", "d", "units", "(", ")", "/", "^", "*", ""]
STRAY += [
    "mod(1,0)",
    "pow(d,-d)",
    "log(0,d)",
    "floor(1/0)",
    "(d>0?1:f)",
    '"init"',
    "init",
    "\0",
    "é",
]
EDITS = st.lists(st.tuples(st.integers(0, 2**32), st.sampled_from(STRAY)), min_size=1, max_size=2)


def edited(name, edits):
    """An example file with some of its words replaced."""
    parts = words(name)
    for position, word in edits:
        parts[position % len(parts)] = word
    return " ".join(parts)


@FUZZ
@given(edits=EDITS, in_model=st.booleans())
def test_a_damaged_prism_file_compiles_or_is_refused(tmp_path, edits, in_model):
    model, properties = tmp_path / "m.sm", tmp_path / "m.props"
    model.write_text(edited("repair.sm", edits * in_model), encoding="utf-8")
    properties.write_text(edited("repair.props", edits * (not in_model)), encoding="utf-8")
    with suppress(InputError):
        names = [each.name for each in outline_prism(model, properties).properties]
        compiled = read_prism(model, properties=properties)
        assert compiled.width >= 1
        for name in names:
            with suppress(InputError):
                compiled.parse_property(name)


def slots(value):
    """Every container in a JSON value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


JUNK = [
    None,
    True,
    0,
    -1,
    1.5,
    1e999,
    10**30,
    "",
    "sent",
    "failed",
    "ready",
    "int",
    "/",
    [],
    [[]],
    {},
]
JUNK += [{"op": "initial"}, {"op": "call", "function": "f"}, {"exp": 1}, {"op": []}, ["steps"]]


@FUZZ
@given(position=st.integers(0, 2**32), junk=st.sampled_from(JUNK))
def test_a_damaged_jani_file_compiles_or_is_refused(tmp_path, position, junk):
    document = json.loads((FOLDER / "retry.jani").read_text(encoding="utf-8"))
    places = list(slots(document))
    container, key = places[position % len(places)]
    container[key] = junk
    (tmp_path / "m.jani").write_text(json.dumps(document))
    with suppress(InputError):
        names = [each.name for each in outline_jani(tmp_path / "m.jani").properties]
        compiled = read_jani(tmp_path / "m.jani")
        assert compiled.width >= 1
        for name in names:
            compiled.parse_property(name)
