"""A JSON document whose every value can point at its own line and column."""

import json
import math
import re
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from jaxrare.errors import InputError, unknown_name
from jaxrare.formats.language.syntax import Node, Place, Source, is_too_small
from jaxrare.formats.text import read_text

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 800

_SEPARATORS = re.compile(r"[\s,:]*")
_NOUNS = {dict: "an object", list: "an array", str: "a string", bool: "true or false"}

_BINARY = {"∨": "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"} | {
    op: op for op in ("=", "<", ">", "+", "-", "*", "/", "pow", "log", "min", "max")
}
_UNARY = {"¬": "!"} | {op: op for op in ("floor", "ceil", "abs", "sgn", "trc", "exp", "ln")}
_STATE_PREDICATES = {"initial": '"init"', "deadlock": '"deadlock"'}
_NAMED_CONSTANTS = {"e": math.e, "π": math.pi}
_UNSUPPORTED = {
    **dict.fromkeys(("aa", "av", "ac"), "arrays"),
    "nondet": "nondeterministic selections",
    "der": "derivatives",
}


Term: TypeAlias = tuple[str, Any, list["Json"]]
"""An expression's operator, value and operands."""


class _Object(dict[str, Any]):
    """A JSON object that knows which of its members nothing has asked for."""

    __slots__ = ("unread",)
    unread: tuple[str, ...]


class _JsonSource(Source):
    """A position is `None` for the root, or the pair of its parent's position and a key."""

    def offset(self, position: Any) -> int:
        keys = []
        while position is not None:
            position, key = position
            keys.append(key)
        offset = self._skip(0)
        with suppress(RecursionError):
            for key in reversed(keys):
                offset = next(start for name, start in self._members(offset) if name == key)
        return offset

    def _skip(self, offset: int) -> int:
        separators = _SEPARATORS.match(self.text, offset)
        return separators.end() if separators else offset

    def _members(self, offset: int) -> Iterator[tuple[str | int, int]]:
        """The key and offset of each value in the object or array that starts at `offset`."""
        decode = json.JSONDecoder(parse_int=float).raw_decode
        is_object, index, offset = self.text[offset] == "{", 0, self._skip(offset + 1)
        while True:
            key, offset = decode(self.text, offset) if is_object else (index, offset)
            yield key, self._skip(offset)
            index, offset = index + 1, self._skip(decode(self.text, self._skip(offset))[1])


@dataclass(frozen=True, eq=False, repr=False)
class Json:
    """A value in a document. Asking it for what it is not raises an error that points at it."""

    value: Any
    place: Place

    def error(self, message: str) -> InputError:
        return self.place.error(message)

    def expect(self, kind: type) -> Any:
        if not isinstance(self.value, kind):
            raise self.error(f"expected {_NOUNS[kind]}")
        return self.value

    @property
    def text(self) -> str:
        return self.expect(str)

    def _child(self, key: str | int) -> "Json":
        return Json(self.value[key], Place(self.place.source, (self.place.position, key)))

    def get(self, key: str) -> "Json | None":
        if self.expect(dict).get(key) is None:
            return None
        self.value.unread = tuple(other for other in self.value.unread if other != key)
        return self._child(key)

    def __getitem__(self, key: str) -> "Json":
        member = self.get(key)
        if member is None:
            raise self.error(f'this object needs a member "{key}"')
        return member

    def allow(self, members: str) -> None:
        """Refuse members other than these, since passing over one could change the answer."""
        known = [*members.split(), "comment"]
        for key in self.expect(dict):
            if key not in known and not key.startswith("x-"):
                raise self._child(key).error(str(unknown_name("member", key, known)))

    def warn_of_unread(self, skipped: Container[str] = ()) -> None:
        """Warn of each member in here that nothing has read, apart from this one's `skipped`."""
        pending = [self]
        while pending:
            item, inner = pending.pop(), []
            is_object = isinstance(item.value, dict)
            for key, value in item.value.items() if is_object else enumerate(item.value):
                if key == "comment" or value in (None, [], {}) or (item is self and key in skipped):
                    continue
                if is_object and key in item.value.unread:
                    item._child(key).place.warn(f'the member "{key}" is ignored', "member")
                elif isinstance(value, dict | list):
                    inner.append(item._child(key))
            pending += reversed(inner)

    def skip(self, keys: Container[str]) -> None:
        """Drop these members, which cannot change the answer."""
        for key in [key for key in self.expect(dict) if key in keys]:
            del self.value[key]

    def flag(self, key: str) -> bool:
        member = self.get(key)
        return member is not None and member.expect(bool)

    def each(self, key: str) -> list["Json"]:
        """The items of an array that may be absent."""
        member = self.get(key)
        return [member._child(i) for i in range(len(member.expect(list)))] if member else []

    def by_name(self, key: str) -> dict[str, "Json"]:
        named: dict[str, Json] = {}
        for item in self.each(key):
            if named.setdefault(item["name"].text, item) is not item:
                raise item["name"].error(f"{item['name'].text} is declared twice")
        return named

    @property
    def op(self) -> str | None:
        """The operator, if this is an expression that has one."""
        return self["op"].text if isinstance(self.value, dict) and "op" in self.value else None

    def node(self, operator: Callable[["Json"], Term | None] = lambda _: None) -> Node:
        """This value as an expression. `operator` reads the terms that only properties have."""
        order, pending = [], [(self, 0)]
        while pending:
            item, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise self.error(f"this is nested more than {MAX_DEPTH} deep")
            op, value, operands = operator(item) or item._term()
            order.append((op, len(operands), item.place, value))
            pending += [(operand, depth + 1) for operand in operands]
        done: list[Node] = []
        for op, count, place, value in reversed(order):
            first = len(done) - count
            done[first:] = [Node(op, tuple(done[first:]), place, value)]
        return done[0]

    def _term(self) -> Term:
        if isinstance(self.value, bool | int | float):
            return "literal", self.value, []
        if isinstance(self.value, str):
            return "name", self.value, []
        if not isinstance(self.value, dict):
            raise self.error("expected an expression")
        if "distribution" in self.value:
            raise self.error("sampling from a distribution is not supported")
        if "constant" in self.value and self["constant"].text in _NAMED_CONSTANTS:
            return "literal", _NAMED_CONSTANTS[self["constant"].text], []
        op = self["op"].text
        if op in _BINARY:
            return _BINARY[op], None, [self["left"], self["right"]]
        if op in _UNARY:
            return _UNARY[op], None, [self["exp"]]
        if op == "ite":
            return "?", None, [self["if"], self["then"], self["else"]]
        if op == "call":
            return "call", self["function"].text, self.each("args")
        if op in _STATE_PREDICATES:
            return "name", _STATE_PREDICATES[op], []
        if op in _UNSUPPORTED:
            raise self.error(f"{_UNSUPPORTED[op]} are not supported")
        raise self["op"].error(f"the operator {op!r} is not supported")


def read_document(path: str | Path) -> Json:
    text = read_text(path, max_bytes=MAX_BYTES)
    too_small: list[str] = []

    def integer(digits: str) -> int | float:
        return int(digits) if len(digits) < 19 else float(digits)

    def real(numeral: str) -> float:
        if is_too_small(numeral):
            too_small.append(numeral)
        return float(numeral)

    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        unique = _Object(pairs)
        unique.unread = tuple(unique)
        if len(unique) < len(pairs):
            raise InputError(f"{path}: an object repeats one of its keys {list(unique)[:8]}")
        return unique

    try:
        value = json.loads(text, parse_int=integer, parse_float=real, object_pairs_hook=members)
    except json.JSONDecodeError as error:
        raise Place(Source(str(path), text), error.pos).error(f"bad JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested more than {MAX_DEPTH} deep") from None
    plain, offset = Source(str(path), text), -1
    for numeral in too_small:
        place = Place(plain, offset := text.find(numeral, offset + 1))
        place.warn(f"{numeral} is too small for a float, and is taken as 0", "tiny")
    return Json(value, Place(_JsonSource(str(path), text), None))
