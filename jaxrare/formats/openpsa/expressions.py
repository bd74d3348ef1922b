"""Open-PSA's expressions as formulas, and the parameters that their numbers become."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from jaxrare.formats.language.syntax import is_too_small
from jaxrare.formats.openpsa.definitions import (
    Definition,
    Definitions,
    attribute,
    only_child,
    truth,
    unexpected,
)
from jaxrare.formats.xml import Element
from jaxrare.models.trees.deviates import DEVIATES
from jaxrare.models.trees.formulas import OPERATIONS, TIME, Formula, computed, number
from jaxrare.models.trees.lifetimes import LAWS

_NUMERAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ARITIES = {
    **dict.fromkeys(OPERATIONS, (1,)),
    **dict.fromkeys(("mod", "pow", "eq", "df", "lt", "gt", "leq", "geq"), (2,)),
    **dict.fromkeys(("add", "sub", "mul", "div", "min", "max", "mean", "and", "or"), ()),
    **{name: (len(own.arguments),) for name, own in (LAWS | DEVIATES).items() if " " not in name},
    **{"pi": (0,), "ite": (3,), "periodic-test": (4, 5, 11), "lognormal-deviate": (2, 3)},
    **dict.fromkeys(("histogram", "switch"), ()),
}
"""The numbers of arguments that each takes. With none listed, any but zero will do."""
del _ARITIES["Erlang"]
_LEAVES = ("float", "int", "bool", "parameter", "system-mission-time")
_SUFFIXES = {
    **{"failure rate": "", "repair rate": ".repair", "test interval": ".interval"},
    **{"scale": ".scale", "shape": ".shape"},
}
"""For the arguments of an event's law that become parameters, what follows the event's name."""


def _literal(element: Element) -> float:
    if element.tag == "bool":
        return truth(element)
    text = attribute(element, "value")
    if not _NUMERAL.fullmatch(text):
        hint = "; a number needs a decimal point, and no comma" * ("," in text)
        raise element.error(f"expected a number; got {text!r}{hint}")
    if math.isinf(value := float(text)) or (not value and is_too_small(text)):
        raise element.error(f"{text} is beyond the range of double precision")
    if element.tag == "int" and not value.is_integer():
        raise element.error(f"expected a whole number; got {text!r}")
    return value


def _pair(element: Element, tag: str) -> list[Element]:
    if element.tag != tag:
        raise unexpected(element, [tag])
    if len(element.children) != 2:
        raise element.error(f"<{tag}> takes 2 arguments, not {len(element.children)}")
    return element.children


@dataclass(eq=False)
class Expressions:
    definitions: Definitions
    params: dict[str, float] = field(default_factory=dict)
    """The parameters that are numbers, or the means of deviates of numbers."""
    defined: dict[Definition, Formula] = field(default_factory=dict)
    _names: set[str] = field(default_factory=set)
    _deviates: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        parameters = self.definitions.in_order("parameter", ["parameter"])
        self._names = {each.name for each in parameters}
        for each in parameters:
            body = self._read(only_child(each.element, "expression"), each, each.name, False)
            self.defined[each] = self._parameter(each.name, body)

    def _parameter(self, name: str, body: Formula) -> Formula:
        if body.op == "number":
            self.params[name] = body.value
        elif self._is_plain(body):
            with np.errstate(all="ignore"):
                self.params[name] = computed(body, [arg.value for arg in body.args])
        return Formula("parameter", (body,), name, body.place)

    @staticmethod
    def _is_plain(body: Formula) -> bool:
        is_deviate = body.op in DEVIATES and all(arg.op == "number" for arg in body.args)
        return is_deviate or body.op == "number"

    def named(
        self, element: Element, owner: Definition, name: str, is_event: bool = True
    ) -> Formula:
        """An expression. If it is a plain number, it becomes the parameter of this `name`."""
        name += ".value" * (name in self._names)
        body = self._read(element, owner, name, is_event)
        return self._parameter(name, body) if self._is_plain(body) else body

    def _read(self, element: Element, owner: Definition, name: str, is_event: bool) -> Formula:
        tag, children = element.tag, element.children
        if tag in _LEAVES and children:
            raise children[0].error(f"<{tag}> cannot hold other elements")
        if tag == "parameter":
            return self.defined[self.definitions.meant_by(element, owner.container)]
        if tag == "system-mission-time":
            return TIME
        if tag in _LEAVES:
            return Formula("number", (), np.float64(_literal(element)), element)
        if tag not in _ARITIES:
            raise unexpected(element, [*_LEAVES, *_ARITIES])
        counts, least = _ARITIES[tag], 1 + (tag == "histogram")
        if len(children) not in counts if counts else len(children) < least:
            wanted = " or ".join(map(str, counts)) or f"{least} or more"
            raise element.error(f"<{tag}> takes {wanted} argument(s), not {len(children)}")
        op = f"{tag} {len(children)}" if len(counts) > 1 else tag
        if tag == "histogram":
            children = [children[0], *(part for own in children[1:] for part in _pair(own, "bin"))]
        elif tag == "switch":
            children = [
                *(part for own in children[:-1] for part in _pair(own, "case")),
                children[-1],
            ]
        suffixes = map(_SUFFIXES.get, LAWS[op].arguments) if is_event and op in LAWS else None
        args = [
            self._read(child, owner, name, False)
            if suffix is None
            else self.named(child, owner, owner.name + suffix, False)
            for child, suffix in zip(children, suffixes or [None] * len(children), strict=True)
        ]
        while tag == "switch" and len(args) > 1:
            args[-3:] = [Formula("ite", tuple(args[-3:]), None, element)]
        if tag == "switch":
            return args[0]
        return Formula(op, tuple(args), self._deviate(name) if op in DEVIATES else None, element)

    def _deviate(self, name: str) -> str:
        count = self._deviates[name] = self._deviates.get(name, 0) + 1
        return name if count == 1 else f"{name} #{count}"


def product(*factors: Formula | float) -> Formula:
    return Formula("mul", tuple(f if isinstance(f, Formula) else number(f) for f in factors))


def complement(chance: Formula) -> Formula:
    return Formula("sub", (number(1), chance))
