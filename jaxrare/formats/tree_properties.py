"""PRISM's properties and conditions, over the gates and events of a `FaultTree`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrare.caching import cached_property
from jaxrare.errors import InputError, unknown_name
from jaxrare.formats.conditions import has_operator
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.questions import Questions
from jaxrare.formats.language.scope import Definition, Scope
from jaxrare.formats.language.syntax import Source
from jaxrare.formats.prism.parser import parse
from jaxrare.formats.prism.properties import PropertiesFile, PropertyParser
from jaxrare.models.trees import logic
from jaxrare.models.trees.logic import Gate

_CONNECTIVES = {"&": "and", "|": "or", "!": "not"}


@dataclass(frozen=True, eq=False)
class TreeProperties:
    """A tree's `parse_property`."""

    labels: Mapping[str, Gate]
    file: PropertiesFile
    constants: Sequence[Definition]
    """Those that properties may use, with their values."""

    @cached_property
    def _parser(self) -> PropertyParser:
        scope = Scope(Scope(names={each.name: each for each in self.constants}))
        for name in self.labels:
            scope.names[name] = scope.names[f'"{name}"'] = ex.symbol(name, "bool")
        scope.names |= {e.name: e for e in self.file.definitions if e.kind != "constant"}
        return PropertyParser(Questions(scope, True, self._gate, 1, ["time"]), self.file)

    def _gate(self, condition: ex.Expr) -> Gate:
        found: dict[ex.Expr, Gate] = {}
        for part in ex.walk([condition]):
            if part.op in _CONNECTIVES:
                found[part] = logic.BY_NAME[_CONNECTIVES[part.op]]([found[a] for a in part.args])
            elif part.type == "bool" and not part.args:
                constant = logic.TRUE if part.value else logic.FALSE
                found[part] = self.labels[part.value] if part.op == "symbol" else constant
            else:
                raise InputError("a condition on a fault tree may only join names by &, | and !")
        return found[condition]

    def condition(self, text: str) -> Gate:
        if not has_operator(text):
            raise unknown_name("gate or event", text, self.labels)
        node, scope = (
            parse(Source("the condition", text), "expression"),
            self._parser.questions.scope,
        )
        return self._gate(ex.bind(scope.check(node, "bool", "a set of states")))

    def __call__(self, text: str) -> Any:
        return self._parser(text)
