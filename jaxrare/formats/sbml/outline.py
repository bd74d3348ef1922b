"""What an SBML file declares, which can be listed even if its model cannot be run."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxrare.errors import InputError, unknown_name
from jaxrare.formats.compiling import declare_constants
from jaxrare.formats.language.network import Composition
from jaxrare.formats.language.outline import Declared, Outline
from jaxrare.formats.language.syntax import Source
from jaxrare.formats.prism.properties import PropertiesFile, read_properties_file
from jaxrare.formats.sbml.document import library, open_document
from jaxrare.formats.sbml.symbols import Symbols, constants_of, local_parameters
from jaxrare.formats.sbml.units import Units


def _formulas(model: Any) -> Iterator[tuple[Any, Collection[str]]]:
    """Each element that may hold a formula, with the ids that are local to it."""
    for reaction in model.getListOfReactions():
        yield reaction.getKineticLaw(), [each.getId() for each in local_parameters(reaction)]
    owners = [*model.getListOfRules(), *model.getListOfInitialAssignments()]
    for event in model.getListOfEvents():
        owners += [event.getTrigger(), event.getPriority(), *event.getListOfEventAssignments()]
    yield from ((owner, ()) for owner in owners)


def _check_names(symbols: Symbols) -> None:
    """Refuse an unknown id or function in a formula, or an unknown species in a reaction."""
    libsbml, document, model = library(), symbols.document, symbols.model
    known = symbols.elements | symbols.reactions
    for owner, local in _formulas(model):
        nodes = [owner.getMath()] if owner is not None and owner.isSetMath() else []
        for node in nodes:
            nodes += map(node.getChild, range(node.getNumChildren()))
            name, kind = node.getName(), node.getType()
            if kind == libsbml.AST_NAME and name not in known and name not in local:
                raise document.place(owner).error(str(unknown_name("id", name, [*local, *known])))
            if kind == libsbml.AST_FUNCTION and model.getFunctionDefinition(name) is None:
                raise document.place(owner).error(f"there is no function {name}")
    for reaction in symbols.reactions.values():
        for entry in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if entry.getSpecies() not in symbols.species:
                raise document.place(entry).error(f"there is no species {entry.getSpecies()}")


def _molecules_by_units(symbols: Symbols) -> dict[str, float]:
    """Each species' initial number of molecules, if the file's units convert amounts to those."""
    with suppress(InputError):  # A constant may have no value yet.
        declare_constants(symbols.network, constants_of(symbols.document), PropertiesFile(), None)
        units = Units(symbols)
        if (scale := units.scale(None)).converts:
            return {name: amount * scale.molecules for name, amount in units.amounts().items()}
    return {}


def _declared(species: Any, molecules: float | None) -> Declared:
    name, model = species.getId(), species.getModel()
    kind = "boundary" if species.getBoundaryCondition() else "int"
    start = f"{species.getInitialAmount():g}" if species.isSetInitialAmount() else None
    if species.isSetInitialConcentration():
        start = f"{species.getInitialConcentration():g} * {species.getCompartment()}"
    if model.getInitialAssignment(name) or model.getRule(name):
        start = None
    if molecules is not None:
        start = f"{molecules:.0f} molecules" + (f" ({start} in the file's units)" if start else "")
    return Declared(name, "constant" if species.getConstant() else kind, start)


def outline_sbml(source: Source, properties: str | Path | None = None) -> Outline:
    document = open_document(source)
    model = document.model
    symbols = Symbols(document, Composition(document.place(model), continuous=True))
    _check_names(symbols)
    molecules = _molecules_by_units(symbols)
    return Outline(
        f"SBML Level {model.getLevel()}",
        [each.getId() for each in (*model.getListOfReactions(), *model.getListOfEvents())],
        [_declared(species, molecules.get(name)) for name, species in symbols.species.items()],
        [Declared.of(c.name, c.type, c.body) for c in constants_of(document)],
        {},
        list(symbols.species),
        [entry.listed for entry in read_properties_file(properties).entries],
    )
