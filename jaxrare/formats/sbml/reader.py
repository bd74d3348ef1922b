"""An SBML model as commands: one for each direction of each reaction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxrare.checks import check_positive
from jaxrare.formats.compiling import compile_network, declare_constants
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.network import Branch, Command, Composition, Sync
from jaxrare.formats.language.syntax import Place, Source
from jaxrare.formats.prism.properties import PropertiesFile, read_properties_file
from jaxrare.formats.sbml import caveats
from jaxrare.formats.sbml.cascades import Cascades, Effects
from jaxrare.formats.sbml.document import Document, open_document
from jaxrare.formats.sbml.events import Event, read_event
from jaxrare.formats.sbml.reachability import Reachability
from jaxrare.formats.sbml.reactions import Direction, Reaction, read_reaction
from jaxrare.formats.sbml.reversible import Law
from jaxrare.formats.sbml.start import Starts, drawn_at_the_start, starts_after_events
from jaxrare.formats.sbml.symbols import Symbols, constants_of
from jaxrare.formats.sbml.times import Epochs
from jaxrare.formats.sbml.tolerance import (
    whole_if_near,
    with_whole_thresholds,
    without_rounding_errors,
)
from jaxrare.formats.sbml.units import Units
from jaxrare.formats.sbml.variables import Variables
from jaxrare.models.dynamics import Schedule
from jaxrare.models.event import EventModel

_CLOCK = "time passes"


def _refuse_what_is_not_markov(document: Document) -> None:
    model, why = document.model, "are not supported: they make no Markov chain on counts"
    for rule in (rule for rule in model.getListOfRules() if not rule.isAssignment()):
        kind = f"rate rules, as for {rule.getVariable()}," if rule.isRate() else "algebraic rules"
        raise document.place(rule).error(f"{kind} {why}")
    for reaction in (each for each in model.getListOfReactions() if each.getFast()):
        raise document.place(reaction).error(f"fast reactions, such as {reaction.getId()}, {why}")


class _Builder:
    def __init__(self, symbols: Symbols, molecules: float | None) -> None:
        self.symbols, self.network, model = symbols, symbols.network, symbols.model
        units = Units(symbols)
        self.scale = units.scale(molecules)
        units.warn(self.scale)
        variables = Variables(symbols, units, self.scale)
        reactions = [read_reaction(each, variables) for each in symbols.reactions.values()]
        events = [read_event(e, n, variables) for n, e in enumerate(model.getListOfEvents(), 1)]
        named = self._named(variables.stored)

        formulas = [f for each in reactions for f in (each.law, *each.boundary.values())]
        formulas += [*named.values(), *(f for event in events for f in event.formulas)]
        self.epochs = Epochs(symbols, formulas)
        self.reactions = [self._timeless(reaction) for reaction in reactions]
        self.named = {n: found for n, v in named.items() if (found := self.epochs.replaced(v))}
        self.cascades = self._cascades(events, at_zero=False)
        first = variables.start | ({self.epochs.epoch: 0} if self.epochs.times else {})
        self.starts, self.unordered = starts_after_events(
            self.network, first, self._cascades(events, at_zero=True), self.cascades
        )

    def _named(self, stored: Mapping[str, Expr]) -> dict[str, Expr]:
        """What properties and rewards can name: species, in molecules, and values that vary."""
        symbols, named = self.symbols, {}
        ruled = [rule.getVariable() for rule in symbols.model.getListOfRules()]
        for name in (
            n for n in (*symbols.species, *ruled, *symbols.varying) if n in symbols.elements
        ):
            value = symbols.held(name)
            value = self.scale.in_molecules(value) if name in symbols.species else value
            named[name] = stored.get(name, value)
        return named

    def _timeless(self, reaction: Reaction) -> Reaction:
        def change(formula: Expr) -> Expr:
            return self.epochs.timeless(formula, reaction.place)

        boundary = {symbol: change(value) for symbol, value in reaction.boundary.items()}
        return reaction._replace(law=change(reaction.law), boundary=boundary)

    def _cascades(self, events: Sequence[Event], at_zero: bool) -> Cascades:
        def prepared(event: Event) -> Event:
            def change(formula: Expr) -> Expr:
                formula = with_whole_thresholds(self.epochs.timeless(formula, event.place, at_zero))
                return without_rounding_errors(formula) if self.scale.converts else formula

            return event.with_formulas(change)

        return Cascades([prepared(event) for event in events])

    def _command(self, name: str, place: Place, guard: Expr, rate: Expr, effects: Effects) -> None:
        branches = [
            Branch(outcome.chance, {v.value: value for v, value in outcome.values.items()})
            for outcome in effects.outcomes
        ]
        rate = apply("real", rate)
        command = Command(f"the reaction {name}", place, guard, branches, False, rate)
        self.network.syncs.append(Sync(name, None, [[command._replace(refusals=effects.refusals)]]))
        self.unordered += effects.unordered

    def _add_reactions(self, clock: Sequence[Direction]) -> None:
        stored = [variable.stored for variable in self.network.variables]
        starts = [dict(zip(stored, state, strict=True)) for state in self.starts]
        laws = [Law(reaction, starts[0], self.scale) for reaction in self.reactions]
        presumed = [direction for law in laws for direction in law.presumed.each]
        states = Reachability(starts, [*presumed, *clock], self.cascades)
        symbols, place = self.symbols, self.network.place
        species = {
            symbols.value(name, place) for name in symbols.species if name in symbols.varying
        }
        read = [(law.reaction, law.directions(states, species)) for law in laws]
        caveats.warn_of_laws(read, starts[0], states, self.scale)
        for reaction, directions in read:
            names = reaction.name, f"{reaction.name}.reverse"
            for name, each in zip(names, directions.each, strict=False):
                rate = self.scale.propensity(each.rate)
                rate = apply("/", rate, literal(reaction.multiple))
                effects = self.cascades.after(each.successor)
                self._command(name, reaction.place, each.guard, rate, effects)

    def _add_clock(self, clock: Direction) -> None:
        epoch, effects = self.epochs.epoch, self.cascades.after(clock.successor)
        effects, self.starts = drawn_at_the_start(self.network, effects, epoch, self.starts)
        guard = apply("<", epoch, literal(len(self.epochs.times)))
        self._command(_CLOCK, self.network.place, guard, clock.rate, effects)

    def _begin(self, starts: Starts) -> None:
        if len(starts) > 1:
            self.network.starts = starts
        else:
            pairs = zip(self.network.variables, *starts, strict=True)
            self.network.initial += [apply("=", v.stored, literal(count)) for v, count in pairs]

    def build(self, file: PropertiesFile) -> EventModel:
        network, epochs = self.network, self.epochs
        clock = [Direction(epochs.pace, {epochs.epoch: 1})] if epochs.times else []
        self._add_reactions(clock)
        for direction in clock:
            self._add_clock(direction)
        self._begin(self.starts)
        caveats.warn_of_open_order(self.unordered)
        caveats.warn_of_ignored(self.symbols)
        for name, value in self.named.items():
            # A parameter that events set is declared already, but as its initial value.
            if name in self.symbols.varying or name not in network.scope.names:
                network.scope.names[name] = whole_if_near(value) if self.scale.converts else value
        rewards = {name: apply("real", value) for name, value in self.named.items()}
        model = compile_network(network, rewards, file)
        if not clock:
            return model
        action = list(model.actions).index(_CLOCK)
        return replace(model, schedule=Schedule(action, epochs.epoch.value, tuple(epochs.times)))


def read_sbml(
    source: Source,
    constants: Mapping[str, Any] | None = None,
    properties: str | Path | None = None,
    molecules: float | None = None,
) -> EventModel:
    """Compile an SBML model. Its variables are the species' counts, and each is a reward too.

    `molecules` is how many molecules one unit of the file's substance stands for.
    """
    if molecules is not None:
        check_positive(molecules=molecules)
    file, document = read_properties_file(properties), open_document(source)
    _refuse_what_is_not_markov(document)
    network = Composition(document.place(document.model), continuous=True)
    network.count_commands(document.model.getNumReactions(), network.place)
    declare_constants(network, constants_of(document), file, constants)
    scale = None if molecules is None else float(molecules)
    return _Builder(Symbols(document, network), scale).build(file)
