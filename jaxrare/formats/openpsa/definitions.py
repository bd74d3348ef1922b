"""What Open-PSA files define, and what each name refers to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from jaxrare.errors import unknown_name
from jaxrare.formats.language.syntax import Source
from jaxrare.formats.xml import Element, parse_xml

ROOT = "opsa-mef"
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_KINDS = ("gate", "basic-event", "house-event", "parameter", "CCF-group")
_REFUSED = {
    **dict.fromkeys(
        (
            *("define-event-tree", "define-initiating-event", "define-initiating-event-group"),
            *("define-consequence", "define-consequence-group", "define-rule"),
            *("test-initiating-event", "test-functional-event"),
        ),
        "event trees are not supported",
    ),
    "define-substitution": "substitutions are not supported",
    "define-alignment": "alignments are not supported",
    **dict.fromkeys(
        ("define-extern-library", "define-extern-function", "extern-function"),
        "external functions are not supported",
    ),
    "include": "one file cannot include another; list all the files to load instead",
}
_ATTRIBUTES = {"name", "role", "unit", "model", "type", "min", "max", "value", "level"}
_OTHER_UNITS = ("years", "years-1", "fit")


def unexpected(element: Element, known: Sequence[str]) -> Exception:
    if element.tag in _REFUSED:
        return element.error(f"<{element.tag}>: {_REFUSED[element.tag]}")
    return element.error(str(unknown_name("element here", element.tag, known)))


def attribute(element: Element, name: str) -> str:
    if not (text := element.attributes.get(name, "").strip()):
        raise element.error(f"<{element.tag}> needs the attribute {name}")
    return text


def whole_number(element: Element, name: str) -> int:
    text = attribute(element, name).removeprefix("+")
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise element.error(f"{name} must be a whole number, zero or more; got {text!r}")
    return int(text)


def truth(element: Element) -> bool:
    if (text := attribute(element, "value").lower()) not in ("true", "false", "1", "0"):
        raise element.error(f"the value must be true or false; got {text!r}")
    return text in ("true", "1")


def content(element: Element) -> list[Element]:
    """The children, less the label and the attributes, which are only for people."""
    return [each for each in element.children if each.tag not in ("label", "attributes")]


def only_child(element: Element, what: str) -> Element:
    if len(found := content(element)) != 1:
        name = element.attributes.get("name", f"<{element.tag}>")
        raise element.error(f"{name} needs one {what}, but has {len(found) or 'none'}")
    return found[0]


def descendants(root: Element) -> Iterator[Element]:
    waiting = [root]
    while waiting:
        yield (element := waiting.pop())
        waiting += content(element)[::-1] if element.children else ()


@dataclass(eq=False, repr=False, slots=True)
class Definition:
    kind: str
    """One of `_KINDS`, or "member" for a basic event of a common-cause group."""
    name: str
    """That of a private one includes its containers' names."""
    container: str
    element: Element

    @property
    def referred_to_as(self) -> str:
        """A member of a common-cause group is a basic event to those that name it."""
        return "basic-event" if self.kind == "member" else self.kind


@dataclass(eq=False)
class Definitions:
    """Events and gates share one set of names. Parameters have their own, and so have groups."""

    all: list[Definition] = field(default_factory=list)
    _known: dict[tuple[str, str], Definition] = field(default_factory=dict)

    def read(self, source: Source) -> None:
        root = parse_xml(source, [ROOT], "an Open-PSA model")
        for element in descendants(root):
            self._check(element)
        self._enter(root, "", False)

    @staticmethod
    def _check(element: Element) -> None:
        if element.tag in _REFUSED:
            raise unexpected(element, ())
        if element.text:
            raise element.error(f"<{element.tag}> cannot hold the text {element.text.strip()!r}")
        for name in element.attributes.keys() - _ATTRIBUTES:
            if not (name == "xmlns" or ":" in name):
                element.place.warn(f"the attribute {name} is ignored", "attribute")
        if (unit := element.attributes.get("unit")) in _OTHER_UNITS:
            element.place.warn(
                f"the unit {unit} is not converted; times and rates must all be in one unit", "unit"
            )

    def _enter(self, container: Element, path: str, is_private: bool) -> None:
        for element in content(container):
            role = element.attributes.get("role", "private" if is_private else "public").strip()
            if role not in ("private", "public"):
                raise element.error(f"the role must be private or public; got {role!r}")
            if element.tag in _CONTAINERS:
                name = "" if element.tag == "model-data" else f"{attribute(element, 'name')}."
                self._enter(element, path + name, role == "private")
            elif element.tag.startswith("define-") and element.tag[7:] in _KINDS:
                self._define(element.tag[7:], element, path, role == "private")
            else:
                raise unexpected(element, [*_CONTAINERS, *(f"define-{kind}" for kind in _KINDS)])

    def _define(self, kind: str, element: Element, path: str, is_private: bool) -> None:
        own, space = attribute(element, "name"), kind if kind in _KINDS[3:] else "event"
        definition = Definition(kind, path * is_private + own, path, element)
        for name in dict.fromkeys([definition.name, path + own]):
            if (earlier := self._known.setdefault((space, name), definition)) is not definition:
                place = earlier.element.place
                where = f"{place.source.name}, " * (place.source is not element.source)
                raise element.error(f"{name} is defined twice; see {where}line {place.line}")
        self.all.append(definition)
        for listed in (each for each in element.children if each.tag == "members"):
            for member in listed.children if kind == "CCF-group" else ():
                if member.tag != "basic-event":
                    raise unexpected(member, ["basic-event"])
                self._define("member", member, path, is_private)

    def meant_by(self, reference: Element, container: str) -> Definition:
        """A name is looked up in its own container first, and then from the top."""
        name, wanted = attribute(reference, "name"), reference.attributes.get("type", reference.tag)
        space = "parameter" if wanted == "parameter" else "event"
        found = self._known.get((space, container + name)) or self._known.get((space, name))
        if found is None:
            known = [
                text
                for (own, text), each in self._known.items()
                if own == space and wanted in (each.referred_to_as, "event")
            ]
            raise reference.error(str(unknown_name(wanted.replace("-", " "), name, known)))
        if wanted not in (kind := found.referred_to_as, "event"):
            raise reference.error(f"{name} is defined as a {kind}, and not as a {wanted}")
        return found

    def in_order(self, kind: str, tags: Sequence[str]) -> list[Definition]:
        """Those of a `kind`, each after the others that its elements of these `tags` name."""

        def used(definition: Definition) -> Iterator[Definition]:
            named = (each for each in descendants(definition.element) if each.tag in tags)
            return (self.meant_by(each, definition.container) for each in named)

        done: dict[Definition, None] = {}
        for first in (each for each in self.all if each.kind == kind and each not in done):
            path = {first: used(first)}
            while path:
                last = next(reversed(path))
                if (more := next(path[last], None)) is None:
                    done[path.popitem()[0]] = None
                elif more in path:
                    names = [each.name for each in [*path, more][list(path).index(more) :]]
                    cycle = " -> ".join(names[:12])
                    raise more.element.error(f"the {kind}s make a cycle: {cycle}")
                elif more.kind == kind and more not in done:
                    path[more] = used(more)
        return list(done)
