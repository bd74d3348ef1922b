"""Storm's JSON form of a dynamic fault tree, as the statements of a Galileo file."""

import re
from pathlib import Path

from jaxrare.errors import InputError, unknown_name
from jaxrare.formats.galileo.statements import MAX_ELEMENTS, Element, Statements, basic_event
from jaxrare.formats.jani.document import Json, read_document
from jaxrare.formats.language.syntax import Node, Source, like_warnings_counted
from jaxrare.formats.prism.parser import parse
from jaxrare.formats.prism.tree import Name
from jaxrare.formats.tabular import NUMBER, underflows

_GATES = {
    **{kind: kind for kind in ("and", "or", "pand", "por", "seq", "mutex", "fdep", "pdep")},
    **{"vot": "voting", "spare": "wsp"},
}
_EVENTS = ("be", "be_exp")
_LAWS = {
    **dict.fromkeys(("exponential", "exp"), ("rate",)),
    **{"erlang": ("rate", "phases"), "probability": ("prob",), "const": ()},
    **{"weibull": ("shape", "rate"), "lognormal": ("mean", "stddev")},
}
_FOR_DRAWING = (
    *("position", "group", "classes", "selected", "selectable", "locked", "removed"),
    *("grabbable", "grabbed", "pannable", "label", "relevant", "parent"),
)


def _word(item: Json) -> str:
    """A string, or a whole number that stands for one."""
    return str(item.value) if type(item.value) is int else item.text


def _number(item: Json) -> Node:
    if type(item.value) in (int, float):
        return Node("literal", (), item.place, float(item.value))
    if re.fullmatch(NUMBER, text := item.text.strip()):
        if underflows(text):
            raise item.error("this number is too small for double precision")
        return Node("literal", (), item.place, float(text))
    if re.fullmatch(r"\d+,\d+(?:[eE][-+]?\d+)?", text):
        raise item.error("a number needs a decimal point, and no comma")
    try:
        return _placed(parse(Source("this value", text), "expression"), item)
    except (InputError, RecursionError):
        raise item.error(f"expected a number or a formula; got {text[:60]!r}") from None


def _placed(node: Node, item: Json) -> Node:
    args = tuple(_placed(arg, item) for arg in node.args)
    return Node(node.op, args, item.place, node.value, node.bracketed)


def _event(data: Json) -> Element:
    law = named.text if (named := data.get("distribution")) else "exponential"
    if law not in _LAWS:
        raise data["distribution"].error(str(unknown_name("distribution", law, _LAWS)))
    if data.flag("transient"):
        raise data["transient"].error("transient failures are not supported")
    renamed = {} if law == "weibull" else {"rate": "lambda"}
    values = {renamed.get(key, key): _number(data[key]) for key in _LAWS[law]}
    if law == "const":
        values["prob"] = Node("literal", (), data.place, float(data["failed"].expect(bool)))
    values |= {key: _number(item) for key in ("dorm", "repair") if (item := data.get(key))}
    if "repair" in values and values["repair"].value != 0:
        values["repair"].place.warn("the repair rate is applied; Storm ignores it", "repair")
    return basic_event(data.place, values)


def _element(data: Json, names: dict[str, str]) -> Element:
    if (kind := data["type"].text) in _EVENTS:
        return _event(data)
    if kind not in _GATES:
        raise data["type"].error(str(unknown_name("type", kind, [*_GATES, *_EVENTS])))
    children = tuple(_named(child, names) for child in data.each("children"))
    if len(children) < (2 if kind in ("fdep", "pdep") else 1):
        raise data.error(f"{data['name'].text} has too few children")
    if kind == "vot":
        if (count := _number(data["voting"]).value) not in range(1, len(children) + 1):
            raise data["voting"].error(f"this must be a whole number from 1 to {len(children)}")
        return Element(data.place, "voting", children, threshold=int(count))
    is_strict = kind in ("pand", "por") and data.get("inclusive") and not data.flag("inclusive")
    chance = {"prob": _number(data["probability"])} if kind == "pdep" else {}
    return Element(data.place, _GATES[kind] + "<" * bool(is_strict), children, chance)


def _named(item: Json, names: dict[str, str]) -> Name:
    if _word(item) not in names:
        raise item.error(f"no node has the id {_word(item)!r}")
    return Name(names[_word(item)], item.place)


def parse_storm_json(path: str | Path) -> Statements:
    with like_warnings_counted():
        document = read_document(path)
        if document.get("jani-version"):
            raise document.error("this is a JANI model; give the file the extension .jani")
        document["nodes"].expect(list)
        if len(nodes := document.each("nodes")) > MAX_ELEMENTS:
            raise document["nodes"].error(f"a tree may have at most {MAX_ELEMENTS:,} nodes")
        for item in (part for node in nodes for part in (node, node["data"])):
            item.skip(_FOR_DRAWING)
        listed = [node["data"] for node in nodes if node["data"]["type"].text != "compound"]
        for node in nodes:  # A compound node only frames others in a drawing.
            node.skip(["data"] * (node["data"]["type"].text == "compound"))
        names, elements = dict[str, str](), dict[str, Element]()
        for data in listed:
            if _word(data["id"]) in names:
                raise data["id"].error(f"two nodes have the id {_word(data['id'])!r}")
            names[_word(data["id"])] = _word(data["name"])
        for data in listed:
            if (name := _word(data["name"])) in elements or not name:
                raise data["name"].error(f"{name} is declared twice" if name else "expected a name")
            elements[name] = _element(data, names)
        parameters = [Name(item.text, item.place) for item in document.each("parameters")]
        top = _named(document["toplevel"], names)
        document.warn_of_unread()
    return Statements(top, elements, parameters, None)
