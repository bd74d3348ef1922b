"""What a tree does at the instant of a failure or a repair, as expressions of the state before.

The rules are Storm's, after Junges, Guck, Katoen and Stoelinga, "Uncovering dynamic fault trees".
A gate has a variable only for what its children do not show: that they failed out of order, or
which shared spare it holds. Where neither order nor repair can tell the difference, a dependency
sets no variable either: its dependents count as failed while its trigger is.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

from jaxrare.formats.galileo.loops import least_solution, loops
from jaxrare.formats.galileo.tree import DEPENDENCIES, NEGATIONS, PRIORITIES, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal


def disorders(tree: Tree, gate: str) -> Iterator[tuple[str, str, str]]:
    """For a priority gate: each variable, with the child that must come first and the other."""
    children, by_pairs = tree.children[gate], tree.elements[gate].kind.startswith("pand")
    for place in range(1, len(children)):
        name = gate if len(children) == 2 else f"{gate}#{place}"
        yield name, children[place - 1 if by_pairs else 0], children[place]


def awake(module: str) -> str:
    """The variable which tells that a spare module has been in use."""
    return f"{module}#used"


@dataclass(frozen=True)
class Instant:
    """The tree at one instant. `values` are by variable, and `failed` by element."""

    tree: Tree
    phases: Mapping[str, int]
    """Of each basic event whose variable counts them."""
    repairable: bool
    values: dict[str, Expr]
    failed: dict[str, Expr] = field(default_factory=dict)

    def read(self) -> "Instant":
        """With every element's condition worked out from the variables."""
        now = replace(self, failed={})
        for name in self.tree.order:
            now.failed[name] = now._condition(name)
        return now

    def is_implied(self, rule: str, event: str) -> bool:
        """Whether a dependency acts on an event by `closed`, and not by `settled`."""
        is_certain = self.tree.elements[rule].kind == "fdep"
        return is_certain and not self.repairable and event not in self.tree.timed

    def closed(self) -> "Instant":
        """With the failures that dependencies imply. It is for reading, and not for changing."""
        tree, now = self.tree, replace(self, failed={})
        inputs = {name: list(tree.children[name]) for name in tree.order}
        for rule in tree.of_kind("fdep"):
            trigger, *dependents = tree.children[rule]
            for event in (each for each in dependents if self.is_implied(rule, each)):
                inputs[event].append(trigger)
        for loop in loops(inputs):
            unknown = {n: ex.symbol(n, "bool") for n in loop if inputs[n] and not tree.children[n]}
            for name in loop:
                now.failed[name] = unknown.get(name) or now._condition(name)
            equations = {
                symbol: ex.any_of([now._condition(name), *(now.failed[t] for t in inputs[name])])
                for name, symbol in unknown.items()
            }
            solved = least_solution(equations, tree.elements[loop[0]].place)
            now.failed.update({name: ex.substitute(now.failed[name], solved) for name in loop})
        return now

    def _condition(self, name: str) -> Expr:
        element, tree = self.tree.elements[name], self.tree
        children = [self.failed[child] for child in tree.children[name]]
        if name in self.phases:
            return apply(">=", self.values[name], literal(self.phases[name]))
        if element.kind == "event":
            return self.values.get(name, ex.FALSE)
        if element.kind == "voting":
            return apply(">=", ex.total(map(ex.indicator, children)), literal(element.threshold))
        if element.kind in PRIORITIES:
            needed = children if element.kind.startswith("pand") else children[:1]
            return ex.all_of([*needed, *(~self.values[v] for v, _, _ in disorders(tree, name))])
        if name in tree.rivals:
            return apply(">=", self.values[name], literal(len(children)))
        if element.kind == "xor":
            return reduce(lambda a, b: a & ~b | ~a & b, children)
        found = (ex.any_of if element.kind in ("or", "nor") else ex.all_of)(children)
        return ~found if element.kind in NEGATIONS else found

    def uses(self, gate: str, place: int) -> Expr:
        if gate in self.tree.rivals:
            return apply("=", self.values[gate], literal(place))
        *earlier, own = (self.failed[child] for child in self.tree.children[gate][: place + 1])
        return ex.all_of([*earlier, ~own])

    def is_active(self, name: str) -> Expr:
        """Without repairs, a spare that has been used stays awake after it fails."""
        waking = []
        for gate, place in self.tree.modules.get(name, ()):
            waking.append(self.uses(gate, place) & self.is_active(gate))
            waking.append(self.values.get(awake(self.tree.children[gate][place]), ex.FALSE))
        return ex.any_of(waking) if waking else ex.TRUE

    def started(self) -> dict[str, Expr]:
        """For each element, whether it may age: a `sand` gate starts its children one by one.

        An element with several parents is started by any of them.
        """
        tree = self.tree
        ways: dict[str, list[Expr]] = {tree.top: [ex.TRUE]}
        found = {}
        for name in reversed(tree.order):
            found[name] = turn = ex.any_of(ways.get(name, [ex.TRUE]))
            for child in tree.children[name]:
                ways.setdefault(child, []).append(turn)
                turn &= self.failed[child] if tree.elements[name].kind == "sand" else ex.TRUE
        return found

    def _claim(self, gate: str) -> Expr:
        """The first child that works and that no other gate holds."""
        tree, cases = self.tree, []
        for place, child in enumerate(tree.children[gate]):
            holders = (other for other in tree.rivals[gate] if child in tree.children[other])
            taken = (self.uses(other, tree.children[other].index(child)) for other in holders)
            cases.append((~self.failed[child] & ~ex.any_of(taken), literal(place)))
        return ex.first_of(cases, literal(len(cases)))

    def changed(
        self, values: Mapping[str, Expr], reached: set[str], mending: bool = False
    ) -> "Instant":
        """With new values for basic events, whose effect climbs through the gates `reached`.

        It climbs only as far as some variable can tell, so other gates' conditions go stale.
        """
        tree = self.tree
        now = replace(self, values={**self.values, **values}, failed={**self.failed})
        watched = reached & tree.timed | (reached & tree.triggering if self.repairable else set())
        order = [name for name in tree.order if name in watched] if watched else []
        # A spare that one gate gives back is then there for another that has already looked.
        for name in order * max(mending * len(tree.rivals.keys() & order), 1):
            kind = tree.elements[name].kind
            tree.count_work(name)
            for variable, first, then in disorders(tree, name) if kind in PRIORITIES else ():
                early = now.values[variable] | ~now.failed[first]
                if kind.endswith("<"):
                    early |= ~self.failed[first] & ~self.failed[then]
                now.values[variable] = now.failed[then] & early
            if name in tree.rivals:
                now.values[name] = now._claim(name)
            now.failed[name] = now._condition(name)
        for module in () if self.repairable else tree.exposed:
            now.values[awake(module)] |= now._is_in_use(module)
        return now

    def _is_in_use(self, module: str) -> Expr:
        children = self.tree.children
        users = (
            (g, place) for g, place in self.tree.modules[module] if children[g][place] == module
        )
        return ex.any_of(self.uses(gate, place) & self.is_active(gate) for gate, place in users)

    def with_event(self, event: str, value: Expr) -> "Instant":
        return self.changed({event: value}, self.tree.above(event))

    def repaired(self, event: str) -> "Instant":
        sound = ex.ZERO if event in self.phases else ex.FALSE
        return self.changed({event: sound}, self.tree.above(event), mending=True)

    def is_allowed(self, event: str) -> Expr:
        """Whether the restrictions on which `event` bears all hold."""
        rules = []
        for name in self.tree.restrictions(event):
            children = [self.failed[child] for child in self.tree.children[name]]
            if self.tree.elements[name].kind == "mutex":
                rules.append(apply("<=", ex.total(map(ex.indicator, children)), ex.ONE))
            else:
                rules += [first | ~then for first, then in itertools.pairwise(children)]
        return ex.all_of(rules)

    def failing(self, event: str, condition: Expr = ex.TRUE) -> "Instant":
        """After `event` fails, if the `condition` holds and no restriction forbids it."""
        end = literal(self.phases[event]) if event in self.phases else ex.TRUE
        condition &= self.with_event(event, end).is_allowed(event)
        if event in self.phases:
            return self.with_event(event, apply("?", condition, end, self.values[event]))
        return self.with_event(event, self.values[event] | condition)

    def forces(self, rule: str) -> Expr:
        """Whether a dependency holds its dependents down."""
        is_certain = self.tree.elements[rule].kind == "fdep"
        return self.failed[self.tree.children[rule][0]] if is_certain else self.values[rule]

    def dependents(self, rule: str) -> list[str]:
        """Those whose variables a dependency sets."""
        return [event for event in self.tree.children[rule][1:] if not self.is_implied(rule, event)]

    def _grounds(self, rule: str) -> list[Expr]:
        """All that decides whether a dependency has more to do."""
        tree = self.tree
        restrictions = (name for e in self.dependents(rule) for name in tree.restrictions(e))
        watched = [child for name in restrictions for child in tree.children[name]]
        return [self.failed[name] for name in (tree.children[rule][0], *watched)]

    def settled(self, before: "Instant", passed: Mapping[str, bool], met: set[str]) -> "Instant":
        """Once dependencies have had their effect: one event at a time, in the file's order.

        `passed` says whether each probabilistic one passes a failure on, should its trigger newly
        fail. Those whose triggers may change are added to `met`.
        """
        tree, now = self.tree, self
        rules = [rule for rule in tree.of_kind(*DEPENDENCIES) if self.dependents(rule)]
        seen = {rule: before._grounds(rule) for rule in rules}
        firings: dict[str, int] = {}
        for turn in itertools.count(1):
            for rule in rules:
                if now._grounds(rule) == seen[rule]:
                    continue
                seen[rule] = now._grounds(rule)
                trigger, dependents = tree.children[rule][0], self.dependents(rule)
                if tree.elements[rule].kind == "pdep":
                    met.add(rule)
                    fresh = ~before.failed[trigger] & literal(passed.get(rule, True))
                    holding = now.failed[trigger] & (before.values[rule] | fresh)
                    now = replace(now, values={**now.values, rule: holding})
                forces = now.forces(rule)
                for event in dependents:
                    now = now.failing(event, forces)
                # Unless a restriction holds a dependent back, one firing does all that there is.
                is_free = not any(map(tree.restrictions, dependents))
                firings[rule] = 1 if is_free else len(dependents)
                if is_free:
                    seen[rule] = now._grounds(rule)
            waiting = {rule for rule in rules if now._grounds(rule) != seen[rule]}
            if not waiting or (waiting <= firings.keys() and turn >= sum(firings.values())):
                break
        return now
