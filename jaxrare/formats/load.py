"""Choosing a reader by a file's extension."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxrare.errors import InputError
from jaxrare.formats.arrays import read_matrix_market, read_npy, read_npz
from jaxrare.formats.drn import read_drn
from jaxrare.formats.explicit import read_explicit
from jaxrare.formats.language.outline import Outline
from jaxrare.formats.tables.layouts import read_text_table
from jaxrare.formats.tables.workbooks import read_workbook
from jaxrare.formats.xml import root_tag, xml_source
from jaxrare.models.chain import Model
from jaxrare.notices import collecting

LANGUAGES = {
    **dict.fromkeys((".pm", ".sm", ".prism", ".nm"), "prism"),
    ".jani": "jani",
    **dict.fromkeys((".dft", ".json"), "galileo"),
    **dict.fromkeys((".xml", ".sbml", ".opsa"), "sbml"),
}
"""The package for each, which has a function `read_...` and a function `outline_...`.

An XML file whose root element says so goes to "openpsa" instead."""
_TEXT_TABLES = (".csv", ".tsv", ".txt", ".edgelist")
_CHAIN_READERS: dict[str, tuple[Callable[..., Model], tuple[str, ...]]] = {
    **dict.fromkeys(_TEXT_TABLES, (read_text_table, ("layout",))),
    **dict.fromkeys((".xlsx", ".xlsm"), (read_workbook, ("layout", "sheet"))),
    ".mtx": (read_matrix_market, ()),
    ".npy": (read_npy, ()),
    ".npz": (read_npz, ()),
    ".tra": (read_explicit, ()),
    ".drn": (read_drn, ()),
}
"""Each with the options that it takes, besides `start` and `rates`."""


def _refuse(path: Path, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{path}: the option {name!r} does not apply to a {path.suffix} file")


def _several(paths: Sequence[Path]) -> InputError:
    names = ", ".join(map(str, paths))
    return InputError(f"{names}: several files can be read together only if all are Open-PSA files")


def _in_language(
    job: str, paths: Sequence[Path], *arguments: Any, properties: Any, molecules: Any = None
) -> Any:
    language, given = LANGUAGES[paths[0].suffix.lower()], list[Any](paths)
    if language == "sbml":
        given = list(map(xml_source, paths))
        language = "openpsa" if any(root_tag(each) == "opsa-mef" for each in given) else language
    if len(paths) > 1 and language != "openpsa":
        raise _several(paths)
    if molecules is not None and language == "openpsa":
        raise InputError(f"{paths[0]}: the option 'molecules' does not apply to a fault tree")
    options = {} if molecules is None else {"molecules": molecules}
    function = getattr(import_module(f"jaxrare.formats.{language}"), f"{job}_{language}")
    if language == "jani":
        _refuse(paths[0], properties=properties)
    files = [] if properties is None else [Path(properties)]
    return function(given if language == "openpsa" else given[0], *arguments, *files, **options)


def _paths(given: Any) -> list[Path]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(each, str | os.PathLike) for each in listed):
        raise InputError(f"expected a file's path, or a list of them; got {given!r}")
    paths = list(map(Path, listed))
    if len(paths) > 1 and any(LANGUAGES.get(path.suffix.lower()) != "sbml" for path in paths):
        raise _several(paths)
    return paths


def outline_of(path: Path | Sequence[Path], properties: Path | None) -> Outline | None:
    """What a file in a modelling language declares; `None` for any other."""
    known = (paths := _paths(path))[0].suffix.lower() in LANGUAGES
    return _in_language("outline", paths, properties=properties) if known else None


def load(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    constants: Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    rates: bool | None = None,
    properties: str | os.PathLike[str] | None = None,
    layout: str | None = None,
    sheet: str | None = None,
    molecules: float | None = None,
) -> Any:
    """Read a model, in the format that the file's extension names.

    PRISM (.pm, .sm, .prism), JANI (.jani), Galileo (.dft, or Storm's .json) and SBML (.xml, .sbml)
    files give an `EventModel`. `constants` sets their constants, and `properties` is a PRISM
    properties file. For SBML in moles or concentrations, `molecules` is how many molecules one unit
    of the file's substance stands for.

    Open-PSA files (.xml), one or a list, give a `FaultTree`. So does a Galileo tree with more than
    12 `prob` events.

    Tables (.csv, .tsv, .txt, .xlsx), matrices (.mtx, .npy, .npz) and explicit files (.tra, .drn)
    give a `Chain`. `start` is as for `Chain`, by default the first state. Where the file leaves it
    open, `rates` says whether the numbers are rates or probabilities, `layout` whether a table is
    "edges" or a "matrix", and `sheet` which sheet of a workbook to read.

    Whatever the reader ignores or reinterprets is in the model's `warnings`, and in every result's.
    """
    with collecting() as noticed:
        model = _read(_paths(path), constants, start, rates, properties, layout, sheet, molecules)
    return model.with_warnings(noticed)


def _read(
    paths: Sequence[Path],
    constants: Mapping[str, Any] | None,
    start: Any,
    rates: bool | None,
    properties: str | os.PathLike[str] | None,
    layout: str | None,
    sheet: str | None,
    molecules: float | None,
) -> Model:
    extension = (path := paths[0]).suffix.lower()
    if rates not in (None, True, False):
        raise InputError(f"rates must be True or False; got {rates!r}")
    if extension in _CHAIN_READERS or LANGUAGES.get(extension, "sbml") != "sbml":
        _refuse(path, molecules=molecules)
    of_tables = {"layout": layout, "sheet": sheet}
    if extension in _CHAIN_READERS:
        read, taken = _CHAIN_READERS[extension]
        options = [of_tables.pop(name) for name in taken]
        _refuse(path, constants=constants or None, properties=properties, **of_tables)
        return read(path, start, rates, *options)
    _refuse(path, **of_tables)
    if extension in LANGUAGES:
        _refuse(path, start=start, rates=rates)
        return _in_language("read", paths, constants, properties=properties, molecules=molecules)
    if extension in (".xls", ".ods"):
        raise InputError(f"{path}: such workbooks are not read; save the sheet as CSV or .xlsx")
    known = " ".join([*LANGUAGES, *_CHAIN_READERS])
    raise InputError(f"{path}: cannot tell the format; the file's name must end in one of {known}")
