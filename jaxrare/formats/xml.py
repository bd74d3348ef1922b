"""Reading XML safely, into elements that know their lines."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

from jaxrare.errors import InputError
from jaxrare.formats.language.syntax import Place, Source
from jaxrare.formats.text import read_text

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 200
MAX_ELEMENTS = 200_000
_PROLOGUE = re.compile(
    r"(?:\s+|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\w])*+<?(?:[\w.-]+:)?([\w.-]*)", re.S
)


class Lines(Source):
    """A position may be a line's number and perhaps a column, in a tuple."""

    def offset(self, position: Any) -> int:
        if isinstance(position, tuple):
            before = self.text.split("\n", position[0])[: position[0] - 1]
            return min(sum(map(len, before)) + len(before) + sum(position[1:]), len(self.text))
        return position


@dataclass(eq=False, repr=False, slots=True)
class Element:
    tag: str
    """Without any prefix."""
    attributes: dict[str, str]
    children: list["Element"]
    source: Source
    position: tuple[int, int]
    text: str = ""

    @property
    def place(self) -> Place:
        return Place(self.source, self.position)

    def error(self, message: str) -> InputError:
        return self.place.error(message)


def xml_source(path: str | Path) -> Source:
    """The file's text, without the declaration of an encoding that it no longer has."""
    text = read_text(path, MAX_BYTES)
    return Lines(str(path), re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text))


def root_tag(source: Source) -> str:
    """The name of the first element, or of the document type. It is empty if there is neither."""
    found = _PROLOGUE.match(source.text)
    return found[1] if found else ""


def parse_xml(source: Source, roots: Collection[str], what: str) -> Element:
    """The root element. With no document type there are no entities to fetch or expand."""
    parser, count = expat.ParserCreate(), 0
    parser.buffer_text, stack = True, [Element("", {}, [], source, (1, 0))]

    def refuse(message: str) -> None:
        raise Place(source, (parser.CurrentLineNumber,)).error(message)

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count, position = count + 1, (parser.CurrentLineNumber, parser.CurrentColumnNumber)
        element = Element(name.rpartition(":")[2], attributes, [], source, position)
        if count == 1 and element.tag not in roots:
            refuse(f"this is not {what}: it begins with <{name}>")
        if len(stack) > MAX_DEPTH or count > MAX_ELEMENTS:
            refuse(f"a file may have at most {MAX_ELEMENTS:,} elements, nested {MAX_DEPTH} deep")
        stack[-1].children.append(element)
        stack.append(element)

    def note(text: str) -> None:
        if not text.isspace():
            stack[-1].text += text

    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE and its entities are not allowed")
    parser.StartElementHandler, parser.CharacterDataHandler = enter, note
    parser.EndElementHandler = lambda _: stack.pop()
    try:
        parser.Parse(source.text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise Place(source, (error.lineno,)).error(f"bad XML: {cause}") from None
    return stack[0].children[0]
