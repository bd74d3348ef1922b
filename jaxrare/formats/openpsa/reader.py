"""Open-PSA files as a fault tree."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.errors import InputError
from jaxrare.formats.language import scope
from jaxrare.formats.language.constants import with_values
from jaxrare.formats.language.outline import Declared, Outline
from jaxrare.formats.language.syntax import Place, Source, like_warnings_counted
from jaxrare.formats.openpsa.common_causes import common_causes
from jaxrare.formats.openpsa.definitions import (
    Definition,
    Definitions,
    content,
    only_child,
    truth,
    unexpected,
    whole_number,
)
from jaxrare.formats.openpsa.expressions import Expressions
from jaxrare.formats.prism.properties import PropertiesFile, read_properties_file
from jaxrare.formats.tree_properties import TreeProperties
from jaxrare.formats.xml import Element
from jaxrare.models.trees import logic
from jaxrare.models.trees.formulas import Formula, check_arguments
from jaxrare.models.trees.logic import Gate
from jaxrare.models.trees.tree import FAILED, FaultTree
from jaxrare.notices import first_few

USUAL_TIME = 8760.0
"""A year in hours, as in SCRAM."""
_REFERENCES = ("event", "gate", "basic-event", "house-event")
_GATES = (*logic.BY_NAME, "atleast", "cardinality", "imply", "iff")
_ARITIES = {"not": 1, "imply": 2, "iff": 2}


class _Reader:
    def __init__(self, sources: Sequence[Source], given: Any, file: PropertiesFile) -> None:
        self.definitions, self.file, self.start = Definitions(), file, Place(sources[0], 0)
        for source in sources:
            self.definitions.read(source)
        self.expressions = Expressions(self.definitions)
        self.events: dict[str, Formula] = {}
        self.gates: dict[str, Gate] = {}
        self.used: set[Definition] = set()
        for each in self._of_kind("basic-event"):
            element = only_child(each.element, "expression for its probability")
            self._add_event(each.name, self.expressions.named(element, each, each.name))
        self._add_common_causes()
        self.houses = {each.name: self._setting(each) for each in self._of_kind("house-event")}
        self.constants = self._given(given)
        self.gates |= {name: logic.TRUE if on else logic.FALSE for name, on in self.houses.items()}
        for each in self.definitions.in_order("gate", _REFERENCES):
            self.gates[each.name] = self._gate(only_child(each.element, "formula"), each)

    def _of_kind(self, *kinds: str) -> list[Definition]:
        return [each for each in self.definitions.all if each.kind in kinds]

    def _add_event(self, name: str, chance: Formula) -> Gate:
        self.events[name], self.gates[name] = chance, Gate("event", value=name)
        return self.gates[name]

    def _add_common_causes(self) -> None:
        causes: dict[str, list[Gate]] = {}
        for group in self._of_kind("CCF-group"):
            for members, chance in common_causes(group, self.expressions).items():
                event = self._add_event(f"[{' '.join(members)}]", chance)
                for name in members:
                    causes.setdefault(name, []).append(event)
        self.gates |= {name: logic.any_of(own) for name, own in causes.items()}

    @staticmethod
    def _setting(house: Definition) -> bool:
        if not content(house.element):
            return False
        if (element := only_child(house.element, "constant")).tag != "constant":
            raise unexpected(element, ["constant"])
        return truth(element)

    def _given(self, given: Mapping[str, Any] | None) -> list[scope.Definition]:
        """Set the house events and parameters that the user names. Returns the properties' own."""
        own = [each for each in self.file.definitions if each.kind == "constant"]
        if not given:
            return own
        params, defined = self.expressions.params, {d.name: d for d in self.expressions.defined}
        types: dict[str, Any] = dict.fromkeys([*params, *defined], "real")
        types |= dict.fromkeys(self.houses, "bool")
        declared = [scope.Definition("constant", n, self.start, None, t) for n, t in types.items()]
        found = with_values([*declared, *own], given, self.start.source.name)
        for name, value in ((c.name, c.body.value) for c in found[: len(declared)] if c.body):
            if name in self.houses:
                self.houses[name] = value
                continue
            if name not in params:
                defined[name].element.place.warn(f"the value given for {name} replaces its formula")
            params[name] = np.float64(value)
        return found[len(declared) :]

    def _gate(self, element: Element, owner: Definition) -> Gate:
        tag, count = element.tag, len(element.children)
        if tag in (*_REFERENCES, "constant") and count:
            raise element.children[0].error(f"<{tag}> cannot hold other elements")
        if tag in _REFERENCES:
            self.used.add(found := self.definitions.meant_by(element, owner.container))
            return self.gates[found.name]
        if tag == "constant":
            return logic.TRUE if truth(element) else logic.FALSE
        if tag not in _GATES:
            raise unexpected(element, [*_GATES, *_REFERENCES, "constant"])
        if count != _ARITIES.get(tag, count or 1):
            raise element.error(
                f"<{tag}> takes {_ARITIES.get(tag, '1 or more')} input(s), not {count}"
            )
        inputs = [self._gate(child, owner) for child in element.children]
        if tag in ("atleast", "cardinality", "xor"):
            names = [own.attributes["name"] for own in element.children if own.tag in _REFERENCES]
            if len(set(names)) < len(names):
                element.place.warn(
                    f"{owner.name} lists an input twice, and counts it twice", "twice"
                )
        if tag in logic.BY_NAME:
            return logic.BY_NAME[tag](inputs)
        if tag == "imply":
            return logic.any_of([logic.negated(inputs[0]), inputs[1]])
        if tag == "iff":
            return logic.negated(logic.odd_number_of(inputs))
        least = whole_number(element, "min")
        most = whole_number(element, "max") if tag == "cardinality" else count
        if least > min(most, count):
            raise element.error(f"{owner.name} needs {least} inputs of at most {min(most, count)}")
        too_many = logic.at_least(most + 1, inputs)
        return logic.all_of([logic.at_least(least, inputs), logic.negated(too_many)])

    def top(self) -> str:
        """The first gate that no other uses."""
        if not (gates := self._of_kind("gate")):
            raise self.start.error("the model defines no gate; is a file missing?")
        first, *others = (each for each in gates if each not in self.used)
        if others:
            first.element.place.warn(
                f'several gates are inputs of no other; "failed" is the first, {first.name}, and '
                f"not {first_few([each.name for each in others])}; ask about those by their names"
            )
        if self.gates.get(FAILED, self.gates[first.name]) is not self.gates[first.name]:
            self.start.warn('the label "failed" means the top event, not the element of that name')
        return first.name

    def _warn_of_unused(self) -> None:
        read = {each.value for each in logic.below(self.events.values()) if each.op == "parameter"}
        unused = [each for each in self._of_kind("parameter") if each.name not in read]
        events = self._of_kind("basic-event", "house-event", "member")
        if unused := unused + [each for each in events if each not in self.used]:
            names = first_few([each.name for each in unused])
            unused[0].element.place.warn(f"defined, but never used: {names}")

    def tree(self) -> FaultTree:
        labels, params = {**self.gates, FAILED: self.gates[self.top()]}, self.expressions.params
        self._warn_of_unused()
        check_arguments(list(self.events.values()), params)
        descriptions = {
            each.name: " ".join(child.text.split())
            for each in self._of_kind("basic-event")
            for child in each.element.children
            if child.tag == "label"
        }
        parser = TreeProperties(labels, self.file, self.constants)
        tree = FaultTree(
            labels,
            self.events,
            params,
            descriptions=descriptions,
            parse_property=parser,
            usual_time=USUAL_TIME,
        )
        tree.chances([name for name, own in self.events.items() if not own.reads_time], np.zeros(1))
        return tree


def read_openpsa(
    sources: Sequence[Source],
    constants: Mapping[str, Any] | None = None,
    properties: str | Path | None = None,
) -> FaultTree:
    """The fault tree that some files define between them. The label "failed" is its top event."""
    if constants is not None and not isinstance(constants, Mapping):
        raise InputError(f"constants must be a dictionary from names to values; got {constants!r}")
    with like_warnings_counted():
        return _Reader(sources, constants, read_properties_file(properties)).tree()


def outline_openpsa(sources: Sequence[Source], properties: str | Path | None = None) -> Outline:
    with like_warnings_counted():
        reader = _Reader(sources, None, read_properties_file(properties))
        top, params = reader.top(), reader.expressions.params
    gates = {each.name: content(each.element)[0] for each in reader._of_kind("gate")}
    constants = [Declared(name, "real", f"{value:.12g}") for name, value in params.items()]
    derived = (each.name for each in reader.expressions.defined if each.name not in params)
    constants += [Declared(name, "real", "a formula") for name in derived]
    constants += [Declared(name, "bool", str(on).lower()) for name, on in reader.houses.items()]
    constants += [Declared.of(each.name, each.type, each.body) for each in reader.constants]

    def shown(gate: Element) -> str:
        inputs = (own.attributes.get("name", f"({own.tag} ...)") for own in gate.children)
        return " ".join([gate.tag, *gate.attributes.values(), *inputs])

    return Outline(
        "fault tree",
        [f"{len(reader.events)} basic events", f"{len(gates)} gates"],
        [Declared(name, "basic event", None) for name in reader.events],
        constants,
        {FAILED: top, **{name: shown(gate) for name, gate in gates.items()}},
        ["time"],
        [entry.listed for entry in reader.file.entries],
    )
