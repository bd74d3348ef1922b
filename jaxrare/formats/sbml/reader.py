"""An SBML model as commands: one for each direction of each reaction."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from jaxrare.formats.compiling import compile_network, declare_constants
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.network import Branch, Command, Composition, Sync
from jaxrare.formats.language.outline import Declared, Outline
from jaxrare.formats.language.syntax import Place
from jaxrare.formats.prism.properties import PropertiesFile, read_properties_file
from jaxrare.formats.sbml.document import Document, open_document
from jaxrare.formats.sbml.events import Event, at_zero, by_epoch, fired, time_tests, timeless
from jaxrare.formats.sbml.mathml import TIME, number, truth
from jaxrare.formats.sbml.reversible import directions
from jaxrare.formats.sbml.symbols import Symbols, constants_of
from jaxrare.models.event import EventModel, Schedule

MAX_TIMES = 1_000
_CLOCK = "time passes"


class _Direction(NamedTuple):
    name: str
    place: Place
    rate: Expr
    changes: Mapping[Expr, int]


def _refuse_what_is_not_markov(document: Document) -> None:
    model, why = document.model, "are not supported: they make no Markov chain on counts"
    for rule in (rule for rule in model.getListOfRules() if not rule.isAssignment()):
        kind = f"rate rules, as for {rule.getVariable()}," if rule.isRate() else "algebraic rules"
        raise document.place(rule).error(f"{kind} {why}")
    for reaction in (each for each in model.getListOfReactions() if each.getFast()):
        raise document.place(reaction).error(f"fast reactions, such as {reaction.getId()}, {why}")


class _Builder:
    def __init__(
        self, document: Document, constants: Mapping[str, Any] | None, file: PropertiesFile
    ) -> None:
        _refuse_what_is_not_markov(document)
        self.document, self.model = document, document.model
        self.network = Composition(document.place(self.model), continuous=True)
        self.network.count_commands(self.model.getNumReactions(), self.network.place)
        declare_constants(self.network, constants_of(document), file, constants)
        self.symbols, self.start = Symbols(document, self.network), {}  # type: ignore[var-annotated]
        self.stored: dict[str, Expr] = {}
        self.options: dict[str, list[Expr]] = {}
        """For a value that events set to constants: those, which its variable numbers."""
        self._declare()

    def _add(self, name: str, place: Place, low: int | None, high: int | None, start: int) -> Expr:
        stored = self.stored[name] = self.network.add_variable(name, place, low, high).stored
        self.start[stored] = literal(start)
        return stored

    def _declare(self) -> None:
        symbols, model = self.symbols, self.model
        assigned: dict[str, list[Any]] = {}
        for each in (
            a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()
        ):
            if each.getVariable() not in symbols.elements or model.getAssignmentRule(
                each.getVariable()
            ):
                raise self.document.place(each).error(f"an event cannot set {each.getVariable()}")
            assigned.setdefault(each.getVariable(), []).append(each)
        for name, species in symbols.species.items():
            is_fixed = species.getConstant() or species.getBoundaryCondition()
            if name in assigned or not (is_fixed or model.getAssignmentRule(name)):
                place = self.document.place(species)
                amount = symbols.whole(symbols.held(name, True), place, f"the amount of {name}")
                if amount < 0:
                    raise place.error(f"the amount of {name} is negative")
                symbols.varying[name] = self._add(name, place, 0, None, amount)
        others = [name for name in assigned if name not in symbols.species]
        probe = Symbols(self.document, self.network)
        probe.varying = symbols.varying | {name: ex.symbol(name, "real") for name in others}
        for name in others:
            place, first = self.document.place(symbols.elements[name]), symbols.held(name, True)
            values = [number(probe.math(each)) for each in assigned[name]]
            if any(value.reads_state for value in values):
                count = symbols.whole(first, place, f"{name}, which events compute,")
                symbols.varying[name] = self._add(name, place, None, None, count)
            else:
                options = self.options[name] = list(dict.fromkeys([first, *values]))
                stored = self._add(f"{name}.setting", place, 0, len(options) - 1, 0)
                self.stored[name], symbols.varying[name] = stored, apply("pick", stored, *options)

    def _changes(self, reaction: Any) -> tuple[Counter[Expr], Counter[Expr]]:
        """How many of each species that reactions change it uses up, and makes."""
        sides: tuple[Counter[Expr], Counter[Expr]] = Counter(), Counter()
        symbols, listed = (
            self.symbols,
            (reaction.getListOfReactants(), reaction.getListOfProducts()),
        )
        for side, entry in (
            (side, e) for side, own in zip(sides, listed, strict=True) for e in own
        ):
            name, place = entry.getSpecies(), self.document.place(entry)
            if name not in symbols.species:
                raise place.error(f"there is no species {name}")
            species = symbols.species[name]
            if species.getBoundaryCondition():
                continue
            if name not in self.stored:
                raise place.error(
                    f"{name} is constant or has a rule, so it must be a boundary species"
                )
            count = (
                symbols.held(entry.getId())
                if entry.isSetId()
                else literal(entry.getStoichiometry())
            )
            count = (
                symbols.math(entry.getStoichiometryMath())
                if entry.isSetStoichiometryMath()
                else count
            )
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                count = apply("*", count, symbols.value(factor, place))
            side[self.stored[name]] += symbols.whole(count, place, f"the stoichiometry of {name}")
        return sides

    def _directions(self) -> Iterator[_Direction]:
        for name, reaction in self.symbols.reactions.items():
            place, law = self.document.place(reaction), self.symbols.rate(reaction)
            used, made = self._changes(reaction)
            rates = directions(law, set(used), set(made)) if reaction.getReversible() else (law,)
            if rates is None:
                raise place.error(
                    f"the law of the reversible reaction {name} is a net rate that does not split "
                    "into a forward and a backward one; write it as two reactions"
                )
            changes = {
                each: made[each] - used[each] for each in [*used, *made] if made[each] != used[each]
            }
            for rate, sign, label in zip(rates, (1, -1), (name, f"{name}.reverse"), strict=False):
                yield _Direction(label, place, rate, {v: sign * n for v, n in changes.items()})

    def _event(self, event: Any, position: int) -> tuple[float, Event]:
        symbols, place, trigger = self.symbols, self.document.place(event), event.getTrigger()
        name = event.getId() or f"number {position}"
        if (
            event.isSetDelay()
            and event.getDelay().isSetMath()
            and symbols.math(event.getDelay()).range != (0, 0)
        ):
            raise place.error(
                f"delays, as of the event {name}, are not supported: "
                "they make no Markov chain on counts"
            )
        priority = symbols.math(event.getPriority()) if event.isSetPriority() else ex.ZERO
        if priority.reads_state:
            raise place.error(f"the priority of the event {name} must be constant")
        assignments = {}
        for each in event.getListOfEventAssignments():
            target, value = each.getVariable(), number(symbols.math(each))
            if target in self.options:
                assignments[self.stored[target]] = literal(self.options[target].index(value))
            else:
                size = symbols.size(target)
                assignments[self.stored[target]] = (
                    value if size.range == (1, 1) else apply("*", value, size)
                )
        condition = truth(symbols.math(trigger)) if trigger and trigger.isSetMath() else ex.FALSE
        held, persists = (
            (trigger.getInitialValue(), trigger.getPersistent()) if trigger else (True, True)
        )
        return -ex.bind(priority).value, Event(
            name, condition, assignments, held, persists, event.getUseValuesFromTriggerTime()
        )

    def _command(
        self, name: str, place: Place, guard: Expr, rate: Expr, values: dict[Expr, Expr]
    ) -> None:
        values, refusals = fired(self.events, values, [event.trigger for event in self.events])
        branch = Branch(ex.ONE, {variable.value: value for variable, value in values.items()})
        command = Command(
            f"the reaction {name}", place, guard, [branch], True, apply("real", rate), refusals
        )
        self.network.syncs.append(Sync(name, None, [[command]]))

    def _begin(self, events: list[Event]) -> None:
        """The `events` of time zero, and then those of just after it, have fired at the start."""
        values = self.start
        was = [ex.substitute(e.trigger, values) if e.held_before else ex.FALSE for e in events]
        for own in (events, self.events):
            values, refusals = fired(own, values, was)
            for words in (words for condition, words in refusals if ex.bind(condition).value):
                raise self.network.place.error(f"the start {words}")
            was = [ex.substitute(event.trigger, values) for event in own]
        for variable in self.network.variables:
            count = self.symbols.whole(values[variable.stored], variable.place, variable.name)
            self.network.initial.append(apply("=", variable.stored, literal(count)))

    def build(self, file: PropertiesFile) -> EventModel:
        network, symbols, listed = self.network, self.symbols, list(self.model.getListOfEvents())
        moves = list(self._directions())
        ranked = sorted(
            (self._event(e, n) for n, e in enumerate(listed, 1)), key=lambda pair: pair[0]
        )
        events, named = (
            [event for _, event in ranked],
            {name: symbols.held(name) for name in symbols.species},
        )
        named |= {
            r.getVariable(): symbols.held(r.getVariable())
            for r in self.model.getListOfRules()
            if r.getVariable() in symbols.elements
        }
        formulas = [*(move.rate for move in moves), *named.values()]
        formulas += [
            part for event in events for part in (event.trigger, *event.assignments.values())
        ]
        tests = time_tests(formulas)
        times = sorted({time for own in tests.values() for time in own})
        if len(times) > MAX_TIMES:
            raise network.place.error(f"a model may have at most {MAX_TIMES:,} fixed times")
        network.scope.fixed.update(leaf.value[0] for leaf in ex.parameters_of(tests))
        epoch = self._add("time.epoch", network.place, 0, len(times), 0) if times else ex.ZERO
        replacements = by_epoch(tests, times, epoch)
        self.events = [event.without_time(replacements, network.place) for event in events]
        for name, place, rate, changes in moves:
            guard = ex.all_of(apply(">=", v, literal(-n)) for v, n in changes.items() if n < 0)
            after = {variable: apply("+", variable, literal(n)) for variable, n in changes.items()}
            self._command(name, place, guard, timeless(rate, replacements, place), after)
        if times:
            gaps = [max(end - start, end / 1000) for start, end in pairwise([0, *times])]
            pace = apply("pick", epoch, *(literal(1 / gap) for gap in gaps), literal(0.0))
            self._command(
                _CLOCK,
                network.place,
                apply("<", epoch, literal(len(times))),
                pace,
                {epoch: apply("+", epoch, ex.ONE)},
            )
        self._begin([event.without_time(at_zero(tests), network.place) for event in events])
        named = {n: ex.substitute(value, replacements) for n, value in named.items()}
        named = {name: value for name, value in named.items() if TIME not in ex.walk([value])}
        for name, value in named.items():
            network.scope.names.setdefault(name, value)
        model = compile_network(network, {n: apply("real", v) for n, v in named.items()}, file)
        if not times:
            return model
        return replace(
            model, schedule=Schedule(list(model.actions).index(_CLOCK), epoch.value, tuple(times))
        )


def read_sbml(
    path: str | Path,
    constants: Mapping[str, Any] | None = None,
    properties: str | Path | None = None,
) -> EventModel:
    """Compile an SBML model. Its variables are the species' amounts, and each is a reward too."""
    file = read_properties_file(properties)
    return _Builder(open_document(path), constants, file).build(file)


def outline_sbml(path: str | Path, properties: str | Path | None = None) -> Outline:
    document = open_document(path)
    model, variables = document.model, []
    for species in model.getListOfSpecies():
        kind = (
            "constant"
            if species.getConstant()
            else "boundary"
            if species.getBoundaryCondition()
            else "int"
        )
        start = f"{species.getInitialAmount():g}" if species.isSetInitialAmount() else None
        if species.isSetInitialConcentration():
            start = f"{species.getInitialConcentration():g} * {species.getCompartment()}"
        is_computed = model.getInitialAssignment(species.getId()) or model.getRule(species.getId())
        variables.append(Declared(species.getId(), kind, None if is_computed else start))
    return Outline(
        f"SBML Level {model.getLevel()}",
        [each.getId() for each in (*model.getListOfReactions(), *model.getListOfEvents())],
        variables,
        [Declared.of(c.name, c.type, c.body) for c in constants_of(document)],
        {},
        [variable.name for variable in variables],
        [entry.listed for entry in read_properties_file(properties).entries],
    )
