"""A fault tree as commands: one for each failure, and one for each repair."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxrare.formats.compiling import compile_network, declare_constants
from jaxrare.formats.galileo.attributes import Attributes, constants_of
from jaxrare.formats.galileo.gates import Instant, awake, disorders
from jaxrare.formats.galileo.maintenance import Maintenance, can_be_repaired
from jaxrare.formats.galileo.merging import merging
from jaxrare.formats.galileo.notices import warn_of_readings
from jaxrare.formats.galileo.starts import StartProbabilities, Toss
from jaxrare.formats.galileo.statements import INSPECTION, Statements, parse_galileo
from jaxrare.formats.galileo.static import fault_tree
from jaxrare.formats.galileo.storm_json import parse_storm_json
from jaxrare.formats.galileo.tree import DEPENDENCIES, NEGATIONS, PRIORITIES, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.network import Branch, Command, Composition, Sync
from jaxrare.formats.language.outline import Declared, Outline
from jaxrare.formats.language.scope import Definition
from jaxrare.formats.language.syntax import Node
from jaxrare.formats.prism.properties import PropertiesFile, read_properties_file, read_source
from jaxrare.models.event import EventModel, Structure
from jaxrare.models.trees.tree import FAILED, FaultTree
from jaxrare.notices import collecting

MAX_CHANCES = 12
"""Of basic events with a `prob`, and of probabilistic dependencies that one failure may meet."""


class _Parsed(NamedTuple):
    statements: Statements
    constants: Mapping[str, Any] | None
    file: PropertiesFile

    def attributes(self, until: float | None = None) -> tuple[Composition, Attributes]:
        statements, constants, file = self
        tree, network = Tree(statements), Composition(statements.top.place, continuous=True)
        declare_constants(network, constants_of(statements, file), file, constants)
        return network, Attributes(tree, network.scope, constants or {}, until)


class _Builder:
    def __init__(self, network: Composition, attributes: Attributes) -> None:
        self.network, self.attributes, self.tree = network, attributes, (tree := attributes.tree)
        self.events = tree.of_kind("event")
        self.repairs = {name: attributes.rate(name, "repair") for name in self.events}
        self.repairs = {name: rate for name, rate in self.repairs.items() if rate.range != (0, 0)}
        self.maintenance = Maintenance(attributes)
        self.is_repairable = bool(self.repairs or self.maintenance.inspections)
        self.chances = self._chances()
        self.phases = {name: n for name in self.events if (n := attributes.phases(name)) > 1}
        blank = Instant(tree, {}, self.is_repairable, {})
        self.variables = {
            name: self.network.add_variable(name, tree.elements[owner].place, 0, top, top == 0)
            for name, owner, top in self._variables(blank)
        }
        values = {name: variable.read for name, variable in self.variables.items()}
        self.now = replace(blank, phases=self.phases, values=values).read()
        self.shown = self.now.closed()
        self.network.labels = {**self.shown.failed, "failed": self.shown.failed[tree.top]}
        self.forbidden: dict[str, None] = {}
        """The events with a `prob` that a restriction may keep from failing at time zero."""
        self.starts = self._starts()
        self.network.starts = self.starts.by_state()

    def _chances(self) -> dict[str, Expr]:
        """The `prob` of each event that may have failed at time zero.

        Each one that can vary doubles the start states. If that is too many, those that are now
        0 or 1 stop being parameters.
        """
        chances = {name: self.attributes.chance(name) for name in self.events}
        varying = [name for name, chance in chances.items() if chance.range not in ((0, 0), (1, 1))]
        certain = [name for name in varying if ex.bind(chances[name]).value in (0, 1)]
        if len(varying) - len(certain) > MAX_CHANCES:
            raise self.network.place.error(
                f"at most {MAX_CHANCES} events with a prob below 1 may bear on a dynamic gate or a "
                "restriction"
            )
        for name in certain if len(varying) > MAX_CHANCES else ():
            self.network.scope.fixed.update(p.value[0] for p in ex.parameters_of([chances[name]]))
            chances[name] = ex.bind(chances[name])
        return {name: chance for name, chance in chances.items() if chance.range != (0, 0)}

    def _variables(self, blank: Instant) -> Iterator[tuple[str, str, int]]:
        """Each name, with its element and its greatest value; zero for a boolean."""
        tree = self.tree
        forced = {c for rule in tree.of_kind(*DEPENDENCIES) for c in blank.dependents(rule)}
        can_fail = [
            name
            for name in self.events
            if name in self.attributes.ageing or name in forced or name in self.chances
        ]
        self.phases = {name: self.phases[name] for name in can_fail if name in self.phases}
        yield from ((name, name, self.phases.get(name, 0)) for name in can_fail or self.events[:1])
        for gate in tree.of_kind(*PRIORITIES):
            yield from ((name, gate, 0) for name, _, _ in disorders(tree, gate))
        yield from ((gate, gate, len(tree.children[gate])) for gate in tree.rivals)
        yield from ((rule, rule, 0) for rule in tree.of_kind("pdep"))
        yield from ((awake(module), module, 0) for module in tree.exposed if not self.is_repairable)
        yield from self.maintenance.variables()

    def _outcomes(self, before: Instant, after: Instant) -> Iterator[tuple[Expr, Instant]]:
        """Each way in which the probabilistic dependencies may fall, with its chance."""
        met: set[str] = set()
        after.settled(before, {}, met)
        rules = [rule for rule in self.tree.of_kind("pdep") if rule in met]
        if len(rules) > MAX_CHANCES:
            place = self.tree.elements[rules[0]].place
            raise place.error(f"one failure may set off at most {MAX_CHANCES} pdep gates")
        chances = [self.attributes.number(rule, "prob", 1, 1) for rule in rules]
        for ways in itertools.product((True, False), repeat=len(rules)):
            chance = math.prod(p if way else 1 - p for p, way in zip(chances, ways, strict=True))
            if chance:
                yield (
                    literal(float(chance)),
                    after.settled(before, dict(zip(rules, ways, strict=True)), met),
                )

    def _starts(self) -> StartProbabilities:
        """Events with a `prob` fail at time zero, in the file's order."""
        tree = self.tree
        values = {n: ex.FALSE if v.boolean else ex.ZERO for n, v in self.variables.items()}
        values |= {gate: literal(len(tree.children[gate])) for gate in tree.rivals}
        sound = replace(self.now, values=values).read()
        for gate in tree.rivals:  # Every gate has its own first child, before any takes a spare.
            first = tree.children[gate][0]
            taken = any(
                tree.children[other][0] == first and sound.values[other] is ex.ZERO
                for other in tree.rivals[gate]
            )
            sound.values[gate] = sound.values[gate] if taken else ex.ZERO
        reached: list[tuple[tuple[Toss, ...], Instant]]
        reached = [((), sound.read().changed({}, set(tree.order)))]
        for name, chance in self.chances.items():
            before, may_work = reached, chance.range != (1, 1)
            reached = [((*tosses, Toss(False)), now) for tosses, now in before if may_work]
            for tosses, now in before:
                struck = now.failing(name)
                if struck.values[name] is now.values[name] and not now.values[name].value:
                    self.forbidden[name] = None
                for share, after in self._outcomes(now, struck):
                    reached.append(((*tosses, Toss(True, share.value)), after))
        ends = (next(self.maintenance.assigned(now))[1] for _, now in reached)
        states = [tuple(int(now.values[v].value) for v in self.variables) for now in ends]
        return StartProbabilities(list(self.chances.values()), [t for t, _ in reached], states)

    def _ageing(self, name: str, started: Expr) -> Iterator[tuple[Expr, Expr, Instant]]:
        """The guard, rate and instant of an event's failure, or of its next phase.

        A share `res` of failures leave the part as new. With phases, that takes a second move.
        """
        now, attributes = self.now, self.attributes
        dormancy, restored = attributes.dormancy(name), attributes.restored(name)
        step = apply("+", now.values[name], ex.ONE) if name in self.phases else ex.TRUE
        after, active = now.with_event(name, step), self.shown.is_active(name)
        guard = ~self.shown.failed[name] & after.is_allowed(name) & (active | literal(dormancy > 0))
        factor = apply("?", active, literal(1.0), literal(dormancy or 1.0))
        rate, last = apply("*", attributes.rate(name, "lambda"), factor), ex.TRUE
        if name in self.phases:
            last = apply("=", step, literal(self.phases[name]))
        effective = apply("?", last, literal(1.0 - restored), literal(1.0))
        yield guard & started, apply("*", rate, effective), after
        if restored and name in self.phases:
            renewed = replace(now, values={**now.values, name: ex.ZERO})
            yield guard & started & last, apply("*", rate, literal(restored)), renewed

    def _moves(self) -> Iterator[tuple[str, str, Expr, Expr, Instant]]:
        """Each action, with its event, its guard, its rate, and the instant at which it happens."""
        now, started = self.now, self.shown.started()
        for name in (name for name in self.events if name in self.variables):
            moves = list(self._ageing(name, started[name]))
            if name in self.attributes.ageing:
                for action, move in zip((name, f"{name}.restored"), moves, strict=False):
                    yield action, name, *move
            if "dormant" in self.attributes.written[name]:
                after, waits = now.failing(name), ~self.shown.is_active(name) & started[name]
                guard = (
                    waits
                    & ~self.shown.failed[name]
                    & now.with_event(name, self._end(name)).is_allowed(name)
                )
                yield f"{name}.dormant", name, guard, self.attributes.rate(name, "dormant"), after
        for name in (name for name in self.repairs if name in self.variables):
            guard = can_be_repaired(now, name) & self.maintenance.is_served(name, now)
            yield f"{name}.repair", name, guard, self.repairs[name], now.repaired(name)
        for name in self.maintenance.inspections:
            rate = self.attributes.rate(name, "lambda")
            yield name, name, ex.TRUE, rate, self.maintenance.inspected(name, now)

    def _end(self, name: str) -> Expr:
        return literal(self.phases[name]) if name in self.phases else ex.TRUE

    def model(self, file: PropertiesFile) -> EventModel:
        now, network, tree = self.now, self.network, self.tree
        forced = {child for rule in tree.of_kind(*DEPENDENCIES) for child in tree.children[rule]}
        # No other variable can change with another event's move.
        following = self.variables.keys() - (set(self.events) - forced)
        places = {name: variable.index for name, variable in self.variables.items()}
        inspections = self.maintenance.inspections
        for action, event, guard, rate, after in self._moves():
            branches = []
            changed = self.maintenance.renewed_by(event) if action in inspections else [event]
            own = sorted({*changed, *following} & places.keys(), key=places.__getitem__)
            mended = event if action == f"{event}.repair" else None
            ways = (
                (apply("*", chance, share), assigned)
                for chance, settled in self._outcomes(now, after)
                for share, assigned in self.maintenance.assigned(settled, mended)
            )
            for chance, settled in ways:
                updates = {
                    self.variables[name].index: self.variables[name].store(settled.values[name])
                    for name in own
                    if settled.values[name] is not now.values[name] or name == event
                }
                branches.append(Branch(chance, updates))
            command = Command(event, self.tree.elements[event].place, guard, branches, True, rate)
            network.syncs.append(Sync(action, None, [[command]]))
        meanings = {name: self.shown.failed[name] for name in self.events}
        for name, count in self.phases.items():
            meanings[name] = apply("?", meanings[name], literal(count), now.values[name])
        model = compile_network(network, {"time": literal(1.0)}, file, meanings)
        return self._with_parametric_starts(model).with_delays(self._laws(model))

    def _laws(self, model: EventModel) -> dict[str, Any]:
        """By action."""
        laws = {
            name if key == "lambda" else f"{name}.{key}": law
            for name, element in self.tree.elements.items()
            for key, law in element.laws.items()
        }
        return {action: law for action, law in laws.items() if action in model.actions}

    def _with_parametric_starts(self, model: EventModel) -> EventModel:
        """The model with the parameters of its `prob`s, after those of its rates."""
        scope = self.network.scope
        used = dict(leaf.value for leaf in ex.parameters_of(self.chances.values()))
        params = {n: used[n] for n in scope.names if n in used and n not in scope.fixed}
        if not params:
            return model
        return replace(
            model,
            start=self.starts.states,
            params=model.params | params,
            start_probabilities=self.starts,
        )


def _fault_tree(parsed: _Parsed, attributes: Attributes) -> FaultTree:
    names = attributes.scope.names.values()
    constants = [e for e in names if isinstance(e, Definition) and e.kind == "constant"]
    return fault_tree(attributes, parsed.file, constants)


def _with_own_rates(parsed: _Parsed, attributes: Attributes, params: Mapping[str, Any]) -> _Parsed:
    """The tree with each event's rates and `prob` written as numbers, at these parameters."""
    elements = dict(parsed.statements.elements)
    for name in attributes.tree.of_kind("event", INSPECTION):
        written = elements[name].values
        numbers = {
            key: Node(
                "literal", (), node.place, ex.bind(attributes.varying(name, key), (), params).value
            )
            for key, node in written.items()
            if key in ("lambda", "prob", "repair", "dormant")
        }
        elements[name] = elements[name]._replace(values=written | numbers)
    statements = parsed.statements._replace(elements=elements)
    declared = {name for name, _ in statements.parameters} - elements.keys()
    statements = statements._replace(
        parameters=[p for p in statements.parameters if p.text in declared]
    )
    declared |= {each.name for each in parsed.file.definitions}
    constants = {name: v for name, v in (parsed.constants or {}).items() if name in declared}
    return _Parsed(statements, constants, parsed.file)


def _event_model(parsed: _Parsed, network: Composition, attributes: Attributes) -> EventModel:
    builder = _Builder(network, attributes)
    model = builder.model(parsed.file)
    if not attributes.until:
        warn_of_readings(parsed.statements, attributes, list(builder.forbidden))

    @cache
    def for_listing() -> EventModel:
        if builder.is_repairable or builder.tree.of_kind(*NEGATIONS):
            return model
        events = merging(model.events, builder.shown, builder.variables)
        return replace(model, events=events, shortlist=None)

    def with_own_rates(params: Mapping[str, Any]) -> EventModel:
        with collecting():
            own = _with_own_rates(parsed, attributes, params)
            return _event_model(own, *own.attributes(attributes.until))

    parts = tuple(builder.events), network.own_variables()
    tree = cache(lambda: _fault_tree(parsed, parsed.attributes()[1]))
    structure = Structure(FAILED, for_listing, *parts, tree, with_own_rates, model.delays)
    return replace(model, structure=structure)


def _statements(path: str | Path) -> Statements:
    is_json = Path(path).suffix.lower() == ".json"
    return parse_storm_json(path) if is_json else parse_galileo(read_source(path))


def read_galileo(
    path: str | Path,
    constants: Mapping[str, Any] | None = None,
    properties: str | Path | None = None,
) -> EventModel | FaultTree:
    """Compile a dynamic fault tree. The label "failed" is its top event.

    With many `prob` events its start states could not be listed, and it stays a `FaultTree`.
    """
    file = read_properties_file(properties)
    parsed = _Parsed(_statements(path), constants, file)
    network, attributes = parsed.attributes()
    chances = (ex.bind(attributes.chance(name)).value for name in attributes.written)
    if sum(0 < chance < 1 for chance in chances) <= MAX_CHANCES:
        return _event_model(parsed, network, attributes)
    tree = _fault_tree(parsed, attributes)
    warn_of_readings(parsed.statements, attributes, [])
    if tree.is_dynamic:
        _Builder(*parsed.attributes(1.0))  # It refuses a tree that no time would suit.
    return replace(tree, until=lru_cache(4)(lambda t: _event_model(parsed, *parsed.attributes(t))))


def outline_galileo(path: str | Path, properties: str | Path | None = None) -> Outline:
    statements = _statements(path)
    tree, file = Tree(statements), read_properties_file(properties)

    def gate(name: str) -> str:
        element = tree.elements[name]
        kind = f"vot{element.threshold}" if element.kind == "voting" else element.kind
        return " ".join([kind, *tree.children[name]])

    events, gates = tree.of_kind("event"), [n for n in tree.elements if tree.children[n]]
    return Outline(
        "fault tree",
        [f"{len(events)} basic events", f"{len(gates)} gates"],
        [Declared(name, "basic event", None) for name in events],
        [Declared.of(c.name, c.type, c.body) for c in constants_of(statements, file)],
        {"failed": tree.top, **{name: gate(name) for name in gates}},
        ["time"],
        [entry.listed for entry in file.entries],
    )
