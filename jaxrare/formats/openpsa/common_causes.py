"""Common-cause groups: an independent event for each set of members that may fail together."""

import math
from dataclasses import replace
from itertools import combinations

from jaxrare.errors import unknown_name
from jaxrare.formats.openpsa.definitions import (
    Definition,
    attribute,
    content,
    only_child,
    unexpected,
    whole_number,
)
from jaxrare.formats.openpsa.expressions import Expressions, complement, product
from jaxrare.formats.xml import Element
from jaxrare.models.trees.formulas import Formula, evaluated, steps_of

MAX_EVENTS = 4096
_FIRST_LEVELS = {"beta-factor": None, "MGL": 2, "alpha-factor": 1, "phi-factor": 1}
_PARTS = ("members", "distribution", "factors")


def _parts(group: Definition) -> list[Element]:
    found: dict[str, Element] = {}
    for element in content(group.element):
        if (tag := "factors" if element.tag == "factor" else element.tag) not in _PARTS:
            raise unexpected(element, _PARTS)
        if found.setdefault(tag, element) is not element:
            raise element.error(f"{group.name} has <{tag}> twice")
    for tag in (tag for tag in _PARTS if tag not in found):
        raise group.element.error(f"{group.name} needs <{tag}>")
    return [found[tag] for tag in _PARTS]


def _factors(
    group: Definition, listed: Element, levels: range, expressions: Expressions
) -> list[Formula]:
    """From the first of the `levels` on. One with no level follows the one before it."""
    found, level = dict[int, Formula](), levels[0] - 1
    for element in [listed] if listed.tag == "factor" else listed.children:
        if element.tag != "factor":
            raise unexpected(element, ["factor"])
        level = whole_number(element, "level") if "level" in element.attributes else level + 1
        if level not in levels or level in found:
            span = f"{levels[0]}" + f" to {levels[-1]}" * (len(levels) > 1)
            raise element.error(f"the level {level} is repeated, or is not {span}")
        name = f"{group.name}.factor{level}"
        found[level] = expressions.named(only_child(element, "expression"), group, name, False)
        if not (factor := found[level]).reads_time:
            params = expressions.params
            value = evaluated(steps_of([factor], params), None, params)[factor]
            if not 0 <= value <= 1:
                raise element.error(f"a factor must be from 0 to 1; got {value:g}")
    for level in (n for n in range(levels[0], max(found, default=levels[0]) + 1) if n not in found):
        raise listed.error(f"{group.name} has no factor for the level {level}")
    return [found[level] for level in sorted(found)]


def _shares(model: str, size: int, factors: list[Formula]) -> dict[int, Formula]:
    """For each number of members, the share of one's probability that each such set has."""
    if model == "beta-factor":
        return {1: complement(factors[0]), size: factors[0]}
    if model == "phi-factor":
        return dict(enumerate(factors, 1))
    if model == "MGL":
        ends: list[Formula | float] = [*map(complement, factors), 1.0]
        totals = [product(*factors[:level], end) for level, end in enumerate(ends)]
    else:
        weighted = [product(level, factor) for level, factor in enumerate(factors, 1)]
        whole = Formula("add", tuple(weighted))
        totals = [Formula("div", (part, whole)) for part in weighted]
    return {k: product(1 / math.comb(size - 1, k - 1), part) for k, part in enumerate(totals, 1)}


def common_causes(group: Definition, expressions: Expressions) -> dict[tuple[str, ...], Formula]:
    """The probability of the event that fails each set of members."""
    if (model := attribute(group.element, "model")) not in _FIRST_LEVELS:
        raise group.element.error(str(unknown_name("model", model, _FIRST_LEVELS)))
    members, distribution, listed = _parts(group)
    names = [expressions.definitions.meant_by(m, group.container).name for m in members.children]
    if len(names) < 2:
        raise members.error(f"{group.name} needs two members or more")
    levels = range(_FIRST_LEVELS[model] or len(names), len(names) + 1)
    shares = _shares(model, len(names), _factors(group, listed, levels, expressions))
    if sum(math.comb(len(names), level) for level in shares) > MAX_EVENTS:
        raise members.error(f"a group may make at most {MAX_EVENTS:,} common-cause events")
    whole = expressions.named(only_child(distribution, "expression"), group, group.name)
    chances = {k: replace(product(own, whole), place=distribution) for k, own in shares.items()}
    return {some: chance for k, chance in chances.items() for some in combinations(names, k)}
