"""Warnings about what a tree's file says in vain, and about what Storm reads otherwise."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from jaxrare.formats.galileo.attributes import Attributes
from jaxrare.formats.galileo.statements import CREWS, INSPECTION, Statements
from jaxrare.formats.galileo.tree import DEPENDENCIES, RESTRICTIONS, SPARES, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.syntax import Place

_MOST_NAMED = 6
_SUITING_DORMANCY = {"csp": 0, "hsp": 1}


def _warn(places: Mapping[str, Place], text: str) -> None:
    """One warning for all the cases of a kind. Their names go where `text` has braces."""
    if not places:
        return
    (first, place), *others = list(places.items())[:_MOST_NAMED]
    names = ", ".join([first, *(f"{name} (line {other.line})" for name, other in others)])
    more = len(places) - _MOST_NAMED
    place.warn(text.format(f"{names} and {more:,} more" if more > 0 else names))


def _warn_at(tree: Tree, names: Iterable[str], text: str) -> None:
    _warn({name: tree.elements[name].place for name in names}, text)


def _bearing_on_top(tree: Tree) -> set[str]:
    """The elements that can change whether or when the top event fails."""
    causes = tree.causes(*DEPENDENCIES)
    for rule in tree.of_kind(*RESTRICTIONS, *CREWS, INSPECTION):
        for member in set().union(*map(tree.below, tree.children[rule])):
            causes[member] += tree.children[rule]
    for gate in tree.of_kind(*SPARES, "sand"):
        for member in tree.below(gate):
            causes[member].append(gate)
    return set(ex.postorder([tree.top], causes.__getitem__))


def _warn_of_gates(tree: Tree) -> None:
    _warn_at(
        tree,
        tree.races,
        "the order of simultaneous failures may change the answer, at {}; "
        "they are taken in the order of the file",
    )
    inputs = {
        f"{child} under {name}": (tree.elements[child].kind, place)
        for name, element in tree.elements.items()
        for child, place in element.children
    }
    _warn(
        {words: place for words, (kind, place) in inputs.items() if kind == "seq"},
        "a seq never fails, so as in Storm it is ignored as a gate's input, and only orders its "
        "children: {}; for a gate that fails when they all have, as in DFTCalc, write sand",
    )
    _warn(
        {words: p for words, (kind, p) in inputs.items() if kind in (*DEPENDENCIES, "mutex")},
        "a dependency or mutex never fails, so it is ignored as a gate's input: {}",
    )
    _warn(
        {words: p for words, (kind, p) in inputs.items() if kind in (*CREWS, INSPECTION)},
        "a crew or an inspection never fails, so it is ignored as a gate's input: {}",
    )
    repeated = {
        f"{child} under {name}": element.place
        for name, element in tree.elements.items()
        for child, count in Counter(child.text for child in element.children).items()
        if count > 1
    }
    _warn(repeated, "a child is listed twice or more, and counts each time: {}")
    bearing, gates = _bearing_on_top(tree), set(tree.order)
    _warn_at(
        tree,
        (name for name in tree.elements if name in gates and name not in bearing),
        "unused, since no gate or dependency leads from there to the top event: {}",
    )
    primaries = Counter(tree.children[gate][0] for gate in tree.of_kind(*SPARES))
    _warn_at(
        tree,
        (name for name, count in primaries.items() if count > 1),
        "several spare gates have the same primary, {}; the first gate takes it, and the others "
        "start on their spares; Storm refuses such a tree",
    )
    modules = {child for gate in tree.of_kind(*SPARES) for child in tree.children[gate]}
    members = Counter(name for module in modules for name in tree.below(module, past_spares=False))
    _warn_at(
        tree,
        (name for name in tree.elements if members[name] > 1),
        "a part that is in two spare modules is awake when either is: {}; "
        "Storm refuses such a tree",
    )
    if "failed" in tree.elements and tree.top != "failed":
        tree.elements["failed"].place.warn(
            'the label "failed" means the top event, and not the element of that name'
        )


def _warn_of_dormancy(attributes: Attributes) -> None:
    tree, dormancy = attributes.tree, attributes.dormancy
    events, ageing = attributes.written, attributes.ageing
    dormant = [n for n in ageing if n in tree.standing_by and "dormant" not in events[n]]
    kinds = {
        name: {tree.elements[g].kind for g, place in tree.modules[name] if place}
        for name in dormant
    }
    unstated = [name for name in dormant if "dorm" not in events[name]]
    _warn_at(
        tree,
        (name for name in unstated if dormancy(name) == 0),
        "no dorm is given for {}; a cold spare is taken to have dorm=0, "
        "but Storm takes dorm=1 and lets it fail while it waits",
    )
    _warn_at(
        tree,
        (name for name in unstated if dormancy(name) == 1 and kinds[name] != {"hsp"}),
        "no dorm is given for {}; as in Storm, it is taken as 1, so the spare fails at its full "
        "rate while it waits",
    )
    _warn_at(
        tree,
        (
            name
            for name in dormant
            if name not in unstated
            and any(_SUITING_DORMANCY.get(k, dormancy(name)) != dormancy(name) for k in kinds[name])
        ),
        "the dorm of {} does not suit its cold or hot spare gate; as in Storm, the dorm counts",
    )
    _warn_at(
        tree,
        (name for name in dormant if dormancy(name) > 1),
        "the dorm of {} is above 1, so it fails faster while it waits; Storm refuses that",
    )
    _warn_at(
        tree,
        (name for name in dormant if dormancy(name) != 1 and attributes.phases(name) > 1),
        "dormancy slows every phase of {}; in Storm, all but the last run at the full rate",
    )


def _warn_of_ignored_dormancy(attributes: Attributes) -> None:
    tree, dormancy = attributes.tree, attributes.dormancy
    events, ageing = attributes.written, attributes.ageing
    spared = {
        member: tree.elements[gate].kind
        for gate in tree.of_kind(*SPARES)
        for spare in tree.children[gate][1:]
        for member in tree.below(spare, past_spares=False)
    }
    awake = [name for name in ageing if name in spared and name not in tree.standing_by]
    _warn_at(
        tree,
        (n for n in awake if dormancy(n) != 1 or (spared[n] == "csp" and "dorm" not in events[n])),
        "a spare that shares a part with what is active from the start is never dormant, "
        "so it fails at its full rate: {}",
    )
    _warn_at(
        tree,
        (
            name
            for name in events
            if name in tree.standing_by
            and dormancy(name) != 1
            and attributes.chance(name).range not in ((0, 0), (1, 1))
        ),
        "a prob applies at time zero, even to a dormant spare, so dormancy is ignored for {}",
    )
    later = (child for gate in tree.of_kind("sand") for child in tree.children[gate][1:])
    waiting = set().union(*map(tree.below, later)) - tree.standing_by
    _warn_at(
        tree,
        (name for name in ageing if name in waiting and "dorm" in events[name] and dormancy(name)),
        "a part does not age until its sand gate starts it, so the dorm of {} is ignored",
    )


def _warn_of_events(attributes: Attributes, forbidden: Sequence[str]) -> None:
    tree, events = attributes.tree, attributes.written
    _warn_at(
        tree,
        filter(attributes.restored, events),
        "res is read as the share of failures that have no effect, for {}; Storm ignores it",
    )
    _warn_at(
        tree,
        forbidden,
        "a seq or mutex may forbid the failure at time zero of {}, which then never happens; "
        "in Storm, an event with a prob fails as soon as it is allowed to",
    )
    _warn_at(
        tree,
        (name for name in events if "prob" in events[name] and attributes.phases(name) > 1),
        "phases are ignored for an event with a prob: {}",
    )
    dependents = (name for rule in tree.of_kind(*DEPENDENCIES) for name in tree.children[rule][1:])
    _warn_at(
        tree,
        (name for name in dependents if attributes.phases(name) > 1),
        "a dependency ends all the phases of {} at once; in Storm, it ends only the last, once "
        "the others have passed",
    )


def _warn_of_maintenance(attributes: Attributes) -> None:
    tree, events = attributes.tree, attributes.written

    def having(key: str) -> list[str]:
        return [name for name in events if key in events[name]]

    inspected = {child for name in tree.of_kind(INSPECTION) for child in tree.children[name]}
    ranked = {child for crew in tree.of_kind("prio") for child in tree.children[crew]}
    cases = {
        "as in Storm, the rate of a Weibull life is its scale, which is a time: {}": having("rate"),
        "as in Storm, mean and stddev are those of the logarithm of the life: {}": having("mean"),
        "the crew {} names no order, so it repairs in the order of failure": tree.of_kind("ru"),
        "the crew {} takes the highest prio first, and then its children's order": tree.of_kind(
            "prio"
        ),
        "only the children of a ru_p have a prio, so it is ignored for {}": [
            name for name in having("prio") if name not in ranked
        ],
        "only the children of an inspection have an interval, so it is ignored for {}": [
            name for name in having("interval") if name not in inspected
        ],
        "no interval is given for {}, so an inspection notices only its failure": [
            n
            for n in events
            if n in inspected and attributes.phases(n) > 1 and n not in having("interval")
        ],
        "the repair of {} begins when it fails, and does not wait for its inspection": [
            name for name in having("repair") if name in inspected
        ],
        "dorm is ignored for {}, which has a law of its own for when it is dormant": [
            name for name in having("dormant") if name in having("dorm")
        ],
    }
    for text, names in cases.items():
        _warn_at(tree, names, text)


def _warn_of_statements(statements: Statements) -> None:
    values = (node for element in statements.elements.values() for node in element.values.values())
    used = {node.value for node in ex.postorder(values, lambda n: n.args) if node.op == "name"}
    unused = {name: place for name, place in statements.parameters if name not in used}
    _warn(unused, "no element uses the param {}")
    if statements.unfinished:
        statements.unfinished.warn("the last statement has no semicolon; is the file cut short?")


def warn_of_readings(
    statements: Statements, attributes: Attributes, forbidden: Sequence[str]
) -> None:
    """`forbidden` are the events with a `prob` that a restriction may keep from failing."""
    _warn_of_gates(attributes.tree)
    _warn_of_dormancy(attributes)
    _warn_of_ignored_dormancy(attributes)
    _warn_of_events(attributes, forbidden)
    _warn_of_maintenance(attributes)
    _warn_of_statements(statements)
