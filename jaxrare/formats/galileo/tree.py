"""The shape of a fault tree: what lies under what, and which parts wait as spares."""

import itertools
from collections import Counter
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter

from jaxrare.caching import cached_property
from jaxrare.errors import unknown_name
from jaxrare.formats.galileo.statements import CREWS, INSPECTION, Element, Statements
from jaxrare.formats.language import expressions as ex

MAX_DEPTH = 200
MAX_WORK = 200_000
"""Inputs of gates that may be looked at, in writing out what every failure and repair sets off."""

SPARES, DEPENDENCIES, RESTRICTIONS = ("csp", "wsp", "hsp"), ("fdep", "pdep"), ("seq", "mutex")
PRIORITIES = ("pand", "por", "pand<", "por<")
NEGATIONS = ("not", "xor", "nand", "nor")
RULES = (*DEPENDENCIES, *RESTRICTIONS, *CREWS, INSPECTION)


class Tree:
    """One of the `RULES` among a gate's children is only there to be drawn."""

    def __init__(self, statements: Statements) -> None:
        self.top, self.elements = statements.top.text, statements.elements
        self._kinds: dict[tuple[str, ...], list[str]] = {}
        self._above: dict[str, set[str]] = {}
        self._work = 0
        named = [statements.top, *(c for e in self.elements.values() for c in e.children)]
        for name, place in named:
            if name not in self.elements:
                raise place.error(str(unknown_name("element", name, self.elements)))
        rules = set(self.of_kind(*RULES))
        self.children = {
            name: [child.text for child in element.children if child.text not in rules]
            for name, element in self.elements.items()
        }
        if self.top in rules:
            hint = self._hint([self.top])
            raise statements.top.place.error(f"the top event must be a gate or a basic event{hint}")
        for name, element in self.elements.items():
            self._check(name, element)
        self.order = self._bottom_up({n: c for n, c in self.children.items() if n not in rules})
        for name in (name for name in self.of_kind(*NEGATIONS) if name in self.followed):
            raise self.elements[name].place.error(
                f"{name} is a {self.elements[name].kind}, which a failure can mend; so it cannot "
                "lie under a dynamic gate, a trigger or a restriction"
            )

    def _hint(self, names: Iterable[str]) -> str:
        has_seq = any(self.elements[name].kind == "seq" for name in names)
        return "; a seq never fails, so write sand for a sequential AND gate" * has_seq

    def _check(self, name: str, element: Element) -> None:
        children, kind = self.children[name], element.kind
        if kind != "event" and len(children) < (element.threshold if kind == "voting" else 1):
            hint = self._hint(child.text for child in element.children)
            raise element.place.error(f"{name} has too few children that can fail{hint}")
        if kind in RULES and len(children) < len(element.children):
            raise element.place.error(f"the children of {name} must be gates or basic events")
        if kind in (*SPARES, "mutex") and len(set(children)) < len(children):
            raise element.place.error(f"{name} has a child twice")
        for child in children[1:] if kind in DEPENDENCIES else ():
            if self.elements[child].kind != "event":
                raise element.place.error(f"only basic events can depend on a trigger, not {child}")

    def _bottom_up(self, graph: dict[str, list[str]]) -> list[str]:
        """By height, and then as the file has them."""
        heights: dict[str, int] = {}
        try:
            for name in TopologicalSorter(graph).static_order():
                heights[name] = 1 + max((heights[child] for child in graph[name]), default=0)
                if heights[name] > MAX_DEPTH:
                    raise self.elements[name].place.error(f"a tree may be at most {MAX_DEPTH} deep")
        except CycleError as error:
            cycle = error.args[1][::-1]
            place = self.elements[cycle[0]].place
            raise place.error(f"the gates make a cycle: {' -> '.join(cycle[:12])}") from None
        return sorted(graph, key=heights.__getitem__)

    def count_work(self, name: str) -> None:
        """Of looking at an element once."""
        self._work += (1 + len(self.children[name])) * (1 + len(self.rivals.get(name, ())))
        if self._work > MAX_WORK:
            raise self.elements[name].place.error(
                f"the tree is too tangled near {name}: writing out what its dependencies, shared "
                f"spares and priority gates do takes more than {MAX_WORK:,} steps"
            )

    def of_kind(self, *kinds: str) -> list[str]:
        if kinds not in self._kinds:
            self._kinds[kinds] = [name for name, e in self.elements.items() if e.kind in kinds]
        return self._kinds[kinds]

    def below(self, name: str, past_spares: bool = True) -> set[str]:
        """An element with all under it."""

        def children(each: str) -> list[str]:
            return (
                self.children[each] if past_spares or self.elements[each].kind not in SPARES else []
            )

        return set(ex.postorder([name], children))

    @cached_property
    def parents(self) -> dict[str, list[str]]:
        """The gates over each element."""
        parents: dict[str, list[str]] = {name: [] for name in self.order}
        for name in self.order:
            for child in dict.fromkeys(self.children[name]):
                parents[child].append(name)
        return parents

    def above(self, name: str) -> set[str]:
        """An element with all that its failure can change, also by taking a spare."""
        if name not in self._above:
            reached = ex.postorder([name], lambda n: self.parents[n] + self.rivals.get(n, []))
            self._above[name] = set(reached)
        return self._above[name]

    def restrictions(self, event: str) -> list[str]:
        """Those on which an event's failure bears."""
        reached = self.above(event)
        return [n for n in self.of_kind(*RESTRICTIONS) if not reached.isdisjoint(self.children[n])]

    def causes(self, *kinds: str) -> dict[str, list[str]]:
        """For each element, its children, or the triggers of its dependencies of these kinds."""
        found = {name: list(self.children[name]) for name in self.order}
        for trigger, *dependents in map(self.children.__getitem__, self.of_kind(*kinds)):
            for event in dependents:
                found[event].append(trigger)
        return found

    @cached_property
    def triggering(self) -> set[str]:
        """The triggers of dependencies, with all under them."""
        triggers = (self.children[rule][0] for rule in self.of_kind(*DEPENDENCIES))
        return set(ex.postorder(triggers, self.children.__getitem__))

    @cached_property
    def followed(self) -> set[str]:
        """The elements under a dynamic gate, a dependency or a restriction."""
        kinds = *SPARES, *DEPENDENCIES, *RESTRICTIONS, *PRIORITIES, "sand"
        return set(ex.postorder(self.of_kind(*kinds), self.children.__getitem__))

    @cached_property
    def timed(self) -> set[str]:
        """The elements of which it can matter in what order they fail, and not only whether."""
        watchers = [*self.of_kind(*PRIORITIES), *self.rivals]
        watchers += self.of_kind(*SPARES) if self.exposed else []
        watchers += [self.children[rule][0] for rule in self.of_kind("pdep")]
        watchers += [child for n in self.of_kind(*RESTRICTIONS) for child in self.children[n]]
        return set(ex.postorder(watchers, self.causes(*DEPENDENCIES).__getitem__))

    @cached_property
    def rivals(self) -> dict[str, list[str]]:
        """For each spare gate that shares a child, those with which it does."""
        spares, found = self.of_kind(*SPARES), {}
        for gate in spares:
            others = set().union(*map(self.parents.__getitem__, self.children[gate])) - {gate}
            found[gate] = [other for other in spares if other in others]
        return {gate: others for gate, others in found.items() if others}

    @cached_property
    def modules(self) -> dict[str, list[tuple[str, int]]]:
        """For each element that may be dormant: the spare gates, and their children, that wake it.

        As in Storm, a spare that shares a part with what is always active is itself always active.
        """
        always = self.below(self.top, past_spares=False)
        modules: dict[str, list[tuple[str, int]]] = {}
        for gate in self.of_kind(*SPARES):
            for place, child in enumerate(self.children[gate]):
                members = self.below(child, past_spares=False)
                for member in members if members.isdisjoint(always) else ():
                    modules.setdefault(member, []).append((gate, place))
        return modules

    @cached_property
    def standing_by(self) -> set[str]:
        """The elements that are dormant at the start: those in spares, and not in primaries."""
        found: set[str] = set()
        for name in reversed(self.order):
            wakers = self.modules.get(name)
            if wakers and all(place or gate in found for gate, place in wakers):
                found.add(name)
        return found

    @cached_property
    def exposed(self) -> list[str]:
        """The spare modules with parts that still matter once the module has failed."""
        watched = {self.children[rule][0] for rule in self.of_kind(*DEPENDENCIES)}
        watched.update(*(self.children[rule] for rule in self.of_kind(*RESTRICTIONS)))

        def is_exposed(module: str) -> bool:
            inside = self.below(module)
            return any(p in watched or {*self.parents[p]} - inside for p in inside - {module})

        modules = (child for gate in self.of_kind(*SPARES) for child in self.children[gate])
        return [
            name for name in dict.fromkeys(modules) if name in self.modules and is_exposed(name)
        ]

    def _overlap(self, names: Iterable[str]) -> bool:
        """Whether one element is under two of these."""
        return max(Counter(itertools.chain(*map(self.below, names))).values()) > 1

    def _forced(self) -> set[frozenset[str]]:
        """For each basic event, the others that may fail at the instant at which it does."""
        rules = [self.children[name] for name in self.of_kind(*DEPENDENCIES)]
        direct = {
            event: [c for trigger, *rest in rules if trigger in self.above(event) for c in rest]
            for event in self.of_kind("event")
        }
        return {frozenset(ex.postorder([e], direct.__getitem__)) - {e} for e in direct}

    @cached_property
    def races(self) -> list[str]:
        """The gates and restrictions at which the order of simultaneous failures may matter."""
        sides = {
            n: list(map(self.below, self.children[n])) for n in self.of_kind(*PRIORITIES, "mutex")
        }
        sides |= {n: list(map(self.below, [n, *others])) for n, others in self.rivals.items()}
        events = self.of_kind("event")
        found = {name for name in self.of_kind(*RESTRICTIONS) if self._overlap(self.children[name])}
        certain = {name for name in events if "prob" in self.elements[name].values}
        for forced in [*self._forced(), certain] if sides else ():
            for name, groups in sides.items():
                touched = [group & forced for group in groups]
                if any(a and b and len(a | b) > 1 for a, b in itertools.combinations(touched, 2)):
                    found.add(name)
        for gate, others in self.rivals.items():  # One event may bring down two modules at once.
            own = set(itertools.chain(*(self.children[each] for each in (gate, *others))))
            found |= {gate} if self._overlap(own) else set()
        return [name for name in self.elements if name in found]
