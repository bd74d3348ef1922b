"""From flags to a model, a question and a proposal."""

import re
from argparse import Namespace
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import sparse

from jaxrare import examples
from jaxrare.archives import kind_of
from jaxrare.cli.delays import given_delays
from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.trees.questions import usual_query
from jaxrare.formats.conditions import has_operator
from jaxrare.formats.load import LANGUAGES, load
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.queries import Query, Reach
from jaxrare.models.trees.tree import FaultTree
from jaxrare.proposals.learned import LearnedProposal

_EXAMPLE = "example:"


def model_files(arguments: Namespace) -> tuple[list[Path], Path | None]:
    """The model's files and its properties file. An example brings its own properties."""
    properties = None if arguments.properties is None else Path(arguments.properties)
    if len(arguments.files) > 1 or not arguments.file.startswith(_EXAMPLE):
        return list(map(Path, arguments.files)), properties
    known = {p.stem: p for p in sorted(examples.FOLDER.iterdir()) if p.suffix in LANGUAGES}
    name = Path(arguments.file.removeprefix(_EXAMPLE)).stem
    if name not in known:
        raise unknown_name("example", name, known)
    beside = known[name].with_suffix(".props")
    return [known[name]], properties or (beside if beside.exists() else None)


def listed(texts: list[str]) -> list[str]:
    """The items of a flag that may be repeated, and may hold several with commas between.

    A comma inside brackets or quotation marks is part of an item.
    """
    items = []
    for text in texts:
        depth = start = 0
        for mark in re.finditer(r'"[^"]*"|[][(){},]', text):
            depth += (mark[0] in "([{") - (mark[0] in ")]}")
            if mark[0] == "," and depth <= 0:
                items.append(text[start : mark.start()])
                start = mark.end()
        items.append(text[start:])
    return [item.strip() for item in items if item.strip()]


def given_constants(arguments: Namespace) -> dict[str, str]:
    constants: dict[str, str] = {}
    for item in listed(arguments.const or []):
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"--const takes NAME=VALUE, with commas between; got {item!r}")
        if constants.setdefault(name, value) != value:
            raise InputError(f"--const gives {name!r} two values")
    return constants


def _in_flags(text: str, arguments: Namespace) -> str:
    """A message from `load`, with the command's flags in the place of its options."""
    flags = {name: f"--{name}" for name in ("start", "properties", "layout", "sheet", "molecules")}
    flags |= {"constants": "--const", "rates": "--rates" if arguments.rates else "--probabilities"}
    for name, flag in flags.items():
        text = text.replace(f"the option {name!r}", flag)
    return text


def _load(arguments: Namespace, path: Path | list[Path], constants: Any, **options: Any) -> Model:
    if getattr(arguments, "molecules", None) is not None:
        options["molecules"] = arguments.molecules
    try:
        model = load(path, constants, **options)
    except InputError as error:
        raise InputError(_in_flags(str(error), arguments)) from error
    warnings = tuple(_in_flags(text, arguments) for text in model.warnings)
    if isinstance(model, Chain):
        model.warnings = warnings
        return model
    return replace(model, warnings=warnings)


def read_model(arguments: Namespace, constants: Mapping[str, Any] | None = None) -> Model:
    paths, properties = model_files(arguments)
    for path in paths:
        if kind := kind_of(path):
            raise InputError(f"{path} is a saved {kind}, not a model; try jaxrare info")
    names = ("start", "rates", "layout", "sheet")
    options = {name: getattr(arguments, name, None) for name in names}
    delays = given_delays(listed(getattr(arguments, "delay", None) or []))
    model = _load(arguments, paths, constants, properties=properties, **options)
    if not delays:
        return model
    if not isinstance(model, EventModel):
        raise InputError(f"--delay needs a model with named actions, which {arguments.file} lacks")
    return model.with_delays(delays)


def split_names(text: str, known: Container[str]) -> list[str]:
    """Split at the commas that are not inside a name or a condition. A whole name is never split.

    >>> split_names("(0,1),(1,0), full", {"(0,1)", "(1,0)", "full"})
    ['(0,1)', '(1,0)', 'full']
    >>> split_names("min(a,b)>3,full", {"full"})
    ['min(a,b)>3', 'full']
    """
    if text in known:
        return [text]
    pieces = text.split(",")
    longest = 64
    # readings[n] holds up to two ways to read the first n pieces.
    readings: list[list[list[str]]] = [[[]]]
    for end in range(1, len(pieces) + 1):
        names = {n: ",".join(pieces[n:end]).strip() for n in range(max(0, end - longest), end)}
        found = [[*r, name] for n, name in names.items() if name in known for r in readings[n]]
        readings.append(found[:2])
    if len(readings[-1]) > 1:
        first, second = readings[-1]
        raise InputError(f"{text!r} may mean {first} or {second}; repeat the flag for each state")
    if readings[-1]:
        return readings[-1][0]
    # What follows is a condition, or a name for the model to report as unknown.
    read = max(n for n, reading in enumerate(readings) if reading)
    return readings[read][0] + listed([",".join(pieces[read:])])


def _states(model: Model, flag: str, texts: list[str], filled: Callable[[str], str]) -> list[str]:
    known = {*model.labels, *(getattr(model, "names", None) or ())}
    names = [name for text in texts for name in split_names(text, known) if name]
    if not names:
        raise InputError(f"{flag} names no state")
    return [filled(name) if name not in known and has_operator(name) else name for name in names]


def read_query(
    arguments: Namespace,
    model: Model,
    text: str | None,
    within: float | None,
    filled: Callable[[str], str],
) -> Query | str:
    """The property `text`, or else the question that the flags put.

    `filled` puts the values of undeclared constants into a property or a condition.
    """
    structure, targets = model.source and model.source.structure, arguments.target
    if targets is None and structure and structure.failure and within is not None:
        targets = [structure.failure]
    if targets is not None:
        avoid = arguments.avoid and _states(model, "--avoid", arguments.avoid, filled)
        return Reach(_states(model, "--target", targets, filled), avoid, within)
    if within is not None or arguments.avoid is not None:
        raise InputError(f"--{'avoid' if arguments.avoid else 'within'} applies only with --target")
    if model.parse_property is None:
        raise InputError(f"a question about {arguments.file} is put with --target, not --property")
    if text is None and isinstance(model, FaultTree):
        return usual_query(model)
    if text is None:
        raise InputError(
            f"there is no question: give --property or --{'within' if structure else 'target'}"
        )
    return filled(text)


def _in_order_of(model: Chain, proposal: Chain, path: str) -> Chain:
    """The proposal with its states matched by name, since edge lists may list them in any order."""
    if model.names is None or proposal.names is None:
        return proposal
    try:
        places = [model.index(name) for name in proposal.names]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    moves = sparse.eye_array(model.size, format="csr")[places]
    matrix = moves.T @ proposal.matrix @ moves
    if not proposal.continuous:
        matrix = matrix + sparse.diags_array(1.0 * (moves.sum(axis=0) == 0))
    ordered = Chain(matrix, names=model.names, continuous=proposal.continuous)
    return ordered.with_warnings(proposal.warnings)


def read_proposal(arguments: Namespace, model: Model, constants: Mapping[str, Any]) -> Any:
    path = arguments.proposal
    if path is None:
        return None
    if kind_of(path) is not None or Path(path).suffix in ("", ".zip"):
        return LearnedProposal.load(path)
    if not isinstance(model, Chain):
        return _load(arguments, Path(path), constants)
    proposal = load(path, rates=arguments.rates)
    if not isinstance(proposal, Chain):
        raise InputError(f"{path}: the proposal for a chain is a matrix or an edge list")
    return _in_order_of(model, proposal, path)
