"""Parsing a Galileo file into its elements."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxrare.errors import unknown_name
from jaxrare.formats.galileo.lifetimes import EXTENSIONS, STORMS_ATTRIBUTES, with_rates
from jaxrare.formats.language.syntax import Node, Place, Source
from jaxrare.formats.prism.parser import parse, without_comments
from jaxrare.formats.prism.tree import Name
from jaxrare.formats.tabular import NUMBER, underflows
from jaxrare.models.delays.laws import Fixed, Law

MAX_ELEMENTS = 5_000
MAX_WORDS = 200_000

_TOKEN = re.compile(r'"[^"\n]*+"|[;=]|[^\s";=]++|"')
_VOTING = re.compile(r"vot([0-9]{1,9})|([0-9]{1,9})of([0-9]{1,9})")
_KINDS = {
    **{kind: kind for kind in ("and", "or", "sand", "csp", "wsp", "hsp")},
    **{kind: kind for kind in ("seq", "mutex", "fdep", "pdep", "not", "xor", "nand", "nor")},
    **{f"{kind}{end}": kind for kind in ("pand", "por") for end in ("", "-inc", "-incl", "<=")},
    **{f"{kind}{end}": f"{kind}<" for kind in ("pand", "por") for end in ("-ex", "-excl", "<")},
    "spare": "wsp",
}
INSPECTION = "inspection"
_INSPECTION = re.compile(r"([0-9]{0,4})insp([0-9.]+(?:e[-+]?[0-9]+)?)")
_CREWS = {
    **{"ru": "ru", "ru_f": "fcfs", "ru_p": "prio"},
    **{"repairbox_fcfs": "fcfs", "repairbox_priority": "ordered", "repairbox_random": "random"},
}
CREWS = tuple(dict.fromkeys(_CREWS.values()))
_KINDS |= _CREWS
_ATTRIBUTES = (
    *("lambda", "dorm", "prob", "phases", "repair", "cov", "res", "repl", "interval", "prio"),
    *STORMS_ATTRIBUTES,
    *EXTENSIONS,
)


class Element(NamedTuple):
    """A gate, a dependency or a restriction; or a basic event, whose kind is "event"."""

    place: Place
    kind: str
    children: tuple[Name, ...] = ()
    values: dict[str, Node] = {}  # noqa: RUF012
    threshold: int = 0
    """For a voting gate, how many of its children must fail; for an inspection, its phases."""
    laws: dict[str, Law] = {}  # noqa: RUF012
    """The shape of each delay that is not exponential, under the key of its rate."""


class Statements(NamedTuple):
    top: Name
    elements: dict[str, Element]
    parameters: list[Name]
    unfinished: Place | None
    """The last word of a file that uses semicolons, if none follows that word."""


def _name(token: Name) -> Name:
    if token.text in ('"', "=", '""'):
        raise token.place.error("expected a name; is a quotation mark left open?")
    return Name(token.text.strip('"'), token.place)


def _value(tokens: list[Name], after: Name) -> Node:
    if not tokens:
        raise after.place.error(f"{after.text} needs a value")
    (text, place), last = tokens[0], tokens[-1]
    if len(tokens) == 1 and re.fullmatch(NUMBER, number := text.strip('"')):
        if underflows(number):
            raise place.error("this number is too small for double precision")
        return Node("literal", (), place, float(number))
    quoted = len(tokens) == 1 and text.startswith('"')
    span = place.position + quoted, last.place.position + len(last.text) - quoted
    if re.fullmatch(r"\d+,\d+(?:[eE][-+]?\d+)?", text):
        raise place.error("a number needs a decimal point, and no comma")
    return parse(place.source, "expression", span)


def _attributes(tokens: list[Name]) -> Iterator[tuple[str, Node]]:
    keys = [place - 1 for place, token in enumerate(tokens) if token.text == "="]
    for first, end in zip(keys, [*keys[1:], len(tokens)], strict=True):
        key, place = tokens[first].text.lower(), tokens[first].place
        if key not in _ATTRIBUTES:
            raise place.error(str(unknown_name("attribute", key, _ATTRIBUTES)))
        given = tokens[first + 2 : end]
        if key in EXTENSIONS:
            yield key, Node("text", (), place, " ".join(token.text for token in given))
        else:
            yield key, _value(given, tokens[first])


def basic_event(place: Place, attributes: dict[str, Node]) -> Element:
    values, laws = with_rates(attributes)
    return Element(place, "event", (), values, laws=laws)


def _inspection(name: Name, word: Name, children: tuple[Name, ...]) -> Element:
    """`3insp2` has three phases, each of rate two. `insp2` comes every two units of time."""
    phases, number = _INSPECTION.fullmatch(word.text.lower()).groups()  # type: ignore[union-attr]
    if not (re.fullmatch(NUMBER, number) and 1e-300 < float(number) < 1e300 and int(phases or 1)):
        raise word.place.error(f"the numbers in {word.text} must be above zero")
    rate = Node("literal", (), word.place, float(number) if phases else 1 / float(number))
    laws: dict[str, Law] = {} if phases else {"lambda": Fixed()}
    return Element(name.place, INSPECTION, children, {"lambda": rate}, int(phases or 1), laws)


def _element(name: Name, tokens: list[Name]) -> Element:
    if not tokens:
        raise name.place.error(f"{name.text} needs a gate's type, or a rate such as lambda=0.1")
    (word, place), rest = tokens[0], tokens[1:]
    kind, has_value = word.lower(), bool(rest) and rest[0].text == "="
    if has_value and kind in ("pand<", "por<"):
        kind, rest, has_value = f"{kind}=", rest[1:], False
    if has_value and kind != "pdep":
        keys = [key.text.lower() for key, sign in itertools.pairwise(tokens) if sign.text == "="]
        if len(set(keys)) < len(keys):
            raise name.place.error(f"{name.text} has an attribute twice; is a semicolon missing?")
        return basic_event(name.place, dict(_attributes(tokens)))
    chance = {}
    if kind == "pdep":
        chance, rest = {"prob": _value(rest[1:2] if has_value else [], tokens[0])}, rest[2:]
    children = tuple(map(_name, rest))
    if len(children) < (2 if kind in ("fdep", "pdep") else 1):
        raise place.error(f"{name.text} has too few children")
    if kind == "not" and len(children) > 1:
        raise place.error(f"{name.text} is a not, which takes one child; for several, use nor")
    if voting := _VOTING.fullmatch(kind):
        count = int(voting[1] or voting[2])
        if int(voting[3] or len(children)) != len(children) or not 1 <= count <= len(children):
            raise place.error(f"{name.text} is {word}, but it has {len(children)} children")
        return Element(name.place, "voting", children, threshold=count)
    if _INSPECTION.fullmatch(kind):
        return _inspection(name, tokens[0], children)
    if kind not in _KINDS:
        raise place.error(str(unknown_name("gate", word, [*_KINDS, "2of3", "vot2", "insp8760"])))
    return Element(name.place, _KINDS[kind], children, chance)


def _opens_statement(words: list[str]) -> bool:
    """Whether a line begins with a name that is being declared. `words` has the one before."""
    before, first, second, third = (word.lower() for word in [*words, "", ""][:4])
    is_gate = second in _KINDS or any(each.fullmatch(second) for each in (_VOTING, _INSPECTION))
    declares = is_gate or (second in _ATTRIBUTES and third == "=")
    return first in ("toplevel", "param") or (before != "=" and declares)


def _statements(source: Source, text: str) -> list[list[Name]]:
    """The end of a line will do for a semicolon, if the next line begins a statement."""
    end = 0
    found = list(itertools.islice(_TOKEN.finditer(text), MAX_WORDS + 1))
    words = [token[0] for token in found]
    statements: list[list[Name]] = [[]]
    for number, token in enumerate(found[:MAX_WORDS]):
        on_new_line = number and "\n" in text[end : token.start()]
        if token[0] == ";" or (on_new_line and _opens_statement(words[number - 1 : number + 3])):
            statements.append([])
        statements[-1] += [Name(token[0], Place(source, token.start()))] * (token[0] != ";")
        end = token.end()
    statements = [tokens for tokens in statements if tokens]
    if len(found) > MAX_WORDS or len(statements) > MAX_ELEMENTS:
        raise Place(source, 0).error(
            f"a tree may have at most {MAX_ELEMENTS:,} statements, of {MAX_WORDS:,} words in all"
        )
    return statements


def parse_galileo(source: Source) -> Statements:
    tops: list[Name] = []
    parameters: list[Name] = []
    elements: dict[str, Element] = {}
    text = without_comments(source).rstrip()
    for tokens in _statements(source, text):
        word, is_pair = tokens[0].text.lower(), len(tokens) == 2
        if word in ("toplevel", "param") and not is_pair:
            raise tokens[0].place.error(f"expected one name after {word}, and then a semicolon")
        if word in ("toplevel", "param"):
            (tops if word == "toplevel" else parameters).append(_name(tokens[1]))
            continue
        name = _name(tokens[0])
        if name.text in elements:
            raise name.place.error(f"{name.text} is declared twice")
        elements[name.text] = _element(name, tokens[1:])
    if len(tops) != 1:
        place = tops[1].place if tops else Place(source, 0)
        raise place.error("a tree needs exactly one toplevel statement")
    is_unfinished = ";" in text and not text.endswith(";")
    return Statements(tops[0], elements, parameters, tokens[-1].place if is_unfinished else None)
