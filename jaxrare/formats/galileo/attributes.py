"""The numbers of a tree's basic events: checked, and made parameters where they can vary."""

import math
from collections.abc import Container
from dataclasses import dataclass

from jaxrare.caching import cached_property
from jaxrare.formats.galileo.statements import CREWS, INSPECTION, Statements
from jaxrare.formats.galileo.tree import DEPENDENCIES, SPARES, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.scope import Definition, Scope
from jaxrare.formats.language.syntax import Node
from jaxrare.formats.prism.properties import PropertiesFile

MAX_PHASES = 1_000

_NAMES = {"lambda": "{}", "prob": "{}", "repair": "{}.repair", "dormant": "{}.dormant"}
"""For each attribute that becomes a constant if it is written as a number: the constant's name."""
_ONLY_ONE = {"cov": "imperfect coverage is", "repl": "replication is"}


def constants_of(statements: Statements, file: PropertiesFile) -> list[Definition]:
    """Each `param`, and each rate or `prob` that is written as a number.

    A `prob` or a zero gives way to a `param` or a property's constant that has the same name.
    """
    found = [
        Definition("constant", name, place, None, "real") for name, place in statements.parameters
    ]
    taken = {definition.name for definition in [*found, *file.definitions]}
    for event in (
        name for name, e in statements.elements.items() if e.kind in ("event", INSPECTION)
    ):
        for key, pattern in _NAMES.items():
            node, name = statements.elements[event].values.get(key), pattern.format(event)
            if node and node.op == "literal" and (name not in taken or _is_rate(key, node)):
                found.append(Definition("constant", name, node.place, node, "real"))
                taken.add(name)
    return found


def _is_rate(key: str, number: Node) -> bool:
    return key != "prob" and number.value != 0


@dataclass(eq=False)
class Attributes:
    tree: Tree
    scope: Scope
    given: Container[str]
    """The names of the constants to which the user has given values."""
    until: float | None = None
    """The one time at which the tree is looked at, if there is one. See `tossed`."""

    def __post_init__(self) -> None:
        for name in self.tree.of_kind("event"):
            element = self.tree.elements[name]
            if ("lambda" in element.values) == ("prob" in element.values):
                raise element.place.error(f"{name} needs either a lambda or a prob")
            if "lambda" in element.laws and element.values.keys() & {"phases", "res"}:
                raise element.place.error(f"{name} has a law for its life, so no phases or res")
            for key, what in _ONLY_ONE.items():
                if self.number(name, key, 1, math.inf) != 1:
                    raise element.values[key].place.error(f"{what} not supported")

    @cached_property
    def written(self) -> dict[str, dict[str, Node]]:
        """Each basic event's attributes, as the file has them."""
        return {name: self.tree.elements[name].values for name in self.tree.of_kind("event")}

    @cached_property
    def ageing(self) -> dict[str, Expr]:
        """The failure rate of each event that has one."""
        rates = {name: self.rate(name, "lambda") for name in self.written}
        return {name: rate for name, rate in rates.items() if rate.range != (0, 0)}

    @cached_property
    def tossed(self) -> set[str]:
        """The `prob` events of which it matters only whether they are down at the time `until`.

        Each gets the rate at which it fails by then with that chance, and adds no start state.
        """
        if not self.until:
            return set()
        tree = self.tree
        is_repaired = tree.of_kind(INSPECTION) != [] or any(
            self._checked(name, "repair").range != (0, 0) for name in self.written
        )
        dynamic = tree.of_kind(*SPARES, "sand", *CREWS, INSPECTION, *DEPENDENCIES * is_repaired)
        watched = tree.timed.union(*map(tree.below, dynamic))
        names = (n for n in self.written if n not in watched and not tree.elements[n].laws)
        return {name for name in names if 0 < ex.bind(self._chance(name)).value < 1}

    def number(self, name: str, key: str, otherwise: float, most: float) -> float:
        """An attribute that is fixed once the file is read."""
        node = self.tree.elements[name].values.get(key)
        value = self.scope.value(node, "real", f"the {key} of {name}") if node else otherwise
        least = int(key == "phases")
        if node and not (least <= value <= most and (key != "phases" or value.is_integer())):
            kind = "a whole number" if least else "a number"
            raise node.place.error(f"the {key} of {name} must be {kind} from {least} to {most:g}")
        return value

    def varying(self, name: str, key: str) -> Expr:
        """An attribute as an expression of parameters.

        A zero, or a `prob` of one, says how the tree is built. It stays a plain number unless the
        user sets it.
        """
        node, constant = self.tree.elements[name].values.get(key), _NAMES[key].format(name)
        if node is None:
            return literal(0.0)
        declared = self.scope.names.get(constant)
        if isinstance(declared, Definition) and declared.place == node.place:
            is_switch = node.value == 0 or (key == "prob" and node.value == 1)
            if constant in self.given or not is_switch:
                node = Node("name", (), node.place, constant)
        return self.scope.check(node, "real", f"the {key} of {name}")

    def rate(self, name: str, key: str) -> Expr:
        """An event's "lambda" or "repair"."""
        if not self.until or name not in self.tossed:
            return self._checked(name, key)
        kept = apply("exp", apply("*", self._checked(name, "repair"), literal(-self.until)))
        hazard = apply("log1p", apply("*", literal(-1.0), apply("*", self._chance(name), kept)))
        return apply("/", hazard, literal(-self.until)) if key == "lambda" else literal(0.0)

    def _checked(self, name: str, key: str) -> Expr:
        rate = self.varying(name, key)
        if not 0 <= ex.bind(rate).value < math.inf:
            place = self.tree.elements[name].values[key].place
            raise place.error(f"the {key} of {name} must be finite, and zero or more")
        return rate

    def chance(self, name: str) -> Expr:
        """That an event has failed at time zero."""
        return literal(0.0) if name in self.tossed else self._chance(name)

    def _chance(self, name: str) -> Expr:
        effective = literal(1.0 - self.number(name, "res", 0.0, 1))
        chance = self.varying(name, "prob")
        if not 0 <= ex.bind(chance).value <= 1:
            place = self.tree.elements[name].values["prob"].place
            raise place.error(f"the prob of {name} must be a number from 0 to 1")
        return apply("*", chance, effective)

    def phases(self, name: str) -> int:
        return 1 if name in self.tossed else int(self.number(name, "phases", 1, MAX_PHASES))

    def restored(self, name: str) -> float:
        """The share of an event's own failures that have no effect."""
        return 0.0 if name in self.tossed else self.number(name, "res", 0.0, 1)

    def dormancy(self, name: str) -> float:
        """With no `dorm`, it is zero for what only cold spare gates wake, and one for the rest."""
        if "dormant" in self.written[name]:
            return 0.0  # It then fails by a move of its own.
        kinds = {self.tree.elements[gate].kind for gate, _ in self.tree.modules.get(name, ())}
        return self.number(name, "dorm", float(kinds != {"csp"}), math.inf)
