"""A Galileo tree as a `FaultTree`: exactly if it is static, and otherwise without its order."""

from collections.abc import Sequence

import numpy as np

from jaxrare.formats.galileo.attributes import Attributes
from jaxrare.formats.galileo.tree import DEPENDENCIES, NEGATIONS, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr
from jaxrare.formats.language.scope import Definition
from jaxrare.formats.prism.properties import PropertiesFile
from jaxrare.formats.tree_properties import TreeProperties
from jaxrare.models.trees import logic
from jaxrare.models.trees.formulas import OPERATIONS, TIME, Formula, number
from jaxrare.models.trees.logic import Gate
from jaxrare.models.trees.tree import FAILED, FaultTree

_STATIC = ("event", "and", "or", "voting", *NEGATIONS)
_OPERATIONS = {
    **{"+": "add", "-": "sub", "*": "mul", "/": "div", "ln": "log", "?": "ite", "real": "add"},
    **{"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "=": "eq", "!=": "df"},
    **{"&": "and", "|": "or", "!": "not"},
}


def _formula(root: Expr, params: dict[str, float]) -> Formula:
    found: dict[Expr, Formula] = {}
    for part in ex.walk([root]):
        op = _OPERATIONS.get(part.op, part.op)
        if op == "parameter":
            params[part.value[0]] = np.float64(part.value[1])
            found[part] = Formula(op, (number(part.value[1]),), part.value[0])
        elif op in OPERATIONS and op != "mod":
            found[part] = Formula(op, tuple(found[arg] for arg in part.args))
        else:
            found[part] = number(ex.bind(part).value)
    return found[root]


def _law(name: str, attributes: Attributes, params: dict[str, float]) -> Formula | Gate:
    """The chance that an event is down if it is on its own; or its truth, if that is fixed."""
    given = (
        attributes.chance(name),
        attributes.rate(name, "lambda"),
        attributes.rate(name, "repair"),
    )
    has_chance, has_rate, has_repair = (each.range != (0, 0) for each in given)
    if not (has_chance or has_rate) or (given[0].range == (1, 1) and not has_repair):
        return logic.TRUE if has_chance else logic.FALSE
    chance, rate, repair = (_formula(each, params) for each in given)
    kept, phases = number(1 - attributes.restored(name)), attributes.phases(name)
    if not has_repair and not has_rate:
        return chance
    rate, place = Formula("mul", (rate, kept)), attributes.tree.elements[name].place
    if has_repair:
        rate = Formula("div", (rate, number(phases)))
        return Formula("GLM", (chance, rate, repair, TIME), None, place)
    if law := attributes.tree.elements[name].laws.get("lambda"):
        return Formula("delay", (rate, TIME), law, place)
    if phases > 1:
        return Formula("Erlang", (number(phases), rate, TIME), None, place)
    return Formula("exponential", (rate, TIME), None, place)


def _gates(tree: Tree, leaves: dict[str, Gate]) -> dict[str, Gate]:
    """A dependent counts as failed while its trigger is. Rings of them are followed to the end."""
    causes, gates = tree.causes(*DEPENDENCIES), dict.fromkeys(tree.order, logic.FALSE)
    made: dict[tuple, Gate] = {}
    for _ in range(1 + len(tree.of_kind(*DEPENDENCIES))):
        count = len(made)
        for name in tree.order:
            element, inputs = tree.elements[name], [gates[each] for each in causes[name]]
            if (key := (name, *inputs)) not in made:
                if element.kind == "event":
                    made[key] = logic.any_of([leaves[name], *inputs])
                elif element.kind == "voting":
                    made[key] = logic.at_least(element.threshold, inputs)
                elif element.kind.startswith("por"):
                    made[key] = inputs[0]
                else:
                    made[key] = logic.BY_NAME.get(element.kind, logic.all_of)(inputs)
            gates[name] = made[key]
        if len(made) == count:
            break
    return gates


def is_dynamic(attributes: Attributes) -> bool:
    """Whether its events are not independent, or a law has no closed form."""
    tree, events = attributes.tree, attributes.written
    repaired = {name for name in events if attributes.rate(name, "repair").range != (0, 0)}
    allowed = _STATIC if repaired else (*_STATIC, "fdep")
    staged = (name for name in attributes.ageing if attributes.phases(name) > 1)
    if any(tree.elements[name].laws for name in repaired):
        return True
    return any(element.kind not in allowed for element in tree.elements.values()) or any(
        name in repaired or attributes.restored(name) for name in staged
    )


def fault_tree(
    attributes: Attributes, file: PropertiesFile, constants: Sequence[Definition]
) -> FaultTree:
    """A priority or spare gate becomes an `and`, and a `por` its first child. Restrictions go."""
    tree, params = attributes.tree, dict[str, float]()
    laws = {name: _law(name, attributes, params) for name in attributes.written}
    events = {name: law for name, law in laws.items() if isinstance(law, Formula)}
    leaves = {
        n: law if isinstance(law, Gate) else Gate("event", value=n) for n, law in laws.items()
    }
    gates = _gates(tree, leaves)
    labels = gates | {FAILED: gates[tree.top]}
    parser = TreeProperties(labels, file, constants)
    return FaultTree(
        labels, events, params, parse_property=parser, is_dynamic=is_dynamic(attributes)
    )
