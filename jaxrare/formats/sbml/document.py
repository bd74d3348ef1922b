"""Opening an SBML file safely, and pointing at its elements."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxrare.errors import InputError
from jaxrare.formats.language.syntax import Place, Source
from jaxrare.formats.xml import parse_xml
from jaxrare.notices import warn

_MOST_NAMED = 10
"""Of the places in one warning."""


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("reading SBML needs python-libsbml: pip install 'jaxrare[sbml]'") from None
    return libsbml


@dataclass(frozen=True, eq=False)
class Document:
    source: Source
    sbml: Any  # It owns the model's memory.

    @property
    def model(self) -> Any:
        return self.sbml.getModel()

    def place(self, element: Any) -> Place:
        return Place(self.source, (max(element.getLine(), 1),))


def warn_of(message: str, cases: Sequence[tuple[Place, str]]) -> None:
    """One warning for all the cases of a kind, if there are any. It names the first few."""
    if len(cases) == 1:
        cases[0][0].warn(f"{cases[0][1]}: {message}")
    elif cases:
        named = ", ".join(f"{name} (line {place.line})" for place, name in cases[:_MOST_NAMED])
        more = f", ... ({len(cases):,} in all)" if len(cases) > _MOST_NAMED else ""
        warn(f"{cases[0][0].source.name}: {named}{more}: {message}")


def open_document(source: Source) -> Document:
    parse_xml(source, ["sbml"], "SBML or an Open-PSA model")
    libsbml, declaration = library(), '<?xml version="1.0" encoding="UTF-8"?>'
    document = Document(source, libsbml.readSBMLFromString(declaration + source.text))
    sbml = document.sbml
    for error in map(sbml.getError, range(sbml.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            cause = error.getMessage().strip().splitlines()[-1].strip()
            raise document.place(error).error(f"{error.getShortMessage()}: {cause}")
    if sbml.getLevel() < 2 or document.model is None:
        raise Place(source, 0).error("expected a model in SBML Level 2 or 3")
    for plugin in map(sbml.getPlugin, range(sbml.getNumPlugins())):
        name = plugin.getPackageName()
        # Editors declare hierarchical composition even in a model that has no parts.
        idle = name == "comp" and not document.model.getPlugin(name).getNumSubmodels()
        if (
            name != "l3v2extendedmath"
            and sbml.getLevel() > 2
            and sbml.getPackageRequired(name)
            and not idle
        ):
            raise document.place(sbml).error(f"the SBML package {name!r} is not supported")
    _check_ids(document)
    return document


def _check_ids(document: Document) -> None:
    """libsbml leaves this to its validator, which is slow, and strict about much else."""
    model = document.model
    declared = [*model.getListOfFunctionDefinitions(), *model.getListOfCompartments()]
    declared += [*model.getListOfSpecies(), *model.getListOfParameters()]
    rules = [rule for rule in model.getListOfRules() if not rule.isAlgebraic()]
    assignments = [rule for rule in rules if rule.isAssignment()]
    for elements, words in (
        ([*declared, *model.getListOfReactions()], "is declared twice"),
        (rules, "is assigned twice"),
        ([*assignments, *model.getListOfInitialAssignments()], "is assigned twice"),
        *((e.getListOfEventAssignments(), "is assigned twice") for e in model.getListOfEvents()),
    ):
        seen = set()
        for element in elements:  # The id of a rule or an assignment is that of what it sets.
            if element.getId() in seen:
                raise document.place(element).error(f"{element.getId()} {words}")
            seen.add(element.getId())


def _is_harmless(error: Any) -> bool:
    """Whether it is about notes, or a package such as a layout, which change no answer."""
    remark = re.search("notes|annotation|XHTML|sboTerm|metaid", error.getShortMessage(), re.I)
    remark = remark or re.search("package '?(layout|render)", error.getMessage(), re.I)
    return bool(remark) or error.getPackage() in ("layout", "render", "fbc", "groups", "comp")
