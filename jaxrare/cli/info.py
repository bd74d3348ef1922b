"""`jaxrare info`: what a file holds."""

import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from jaxrare.archives import damage_named, kind_of, read_archive
from jaxrare.cli.inputs import model_files, read_model
from jaxrare.cli.terminal import show
from jaxrare.errors import InputError
from jaxrare.estimation.result import Result
from jaxrare.formats.language.outline import Outline
from jaxrare.formats.load import outline_of
from jaxrare.models.chain import Chain
from jaxrare.notices import collecting
from jaxrare.proposals.learned import LearnedProposal

_MOST_STATES_SHOWN = 12


def _section(title: str, rows: Sequence[Sequence[str]]) -> list[str]:
    """A heading and its rows, in columns; nothing if there are no rows."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return ["", title, *(f"  {line}" for line in lines)] if rows else []


def _of_outline(outline: Outline) -> list[str]:
    variables = [
        (v.name, v.type, f"starts at {v.value}" if v.value else "") for v in outline.variables
    ]
    constants = [
        (c.name, c.type, f"= {c.value}" if c.value else f"undefined: --const {c.name}=...")
        for c in outline.constants
    ]
    properties = []
    for entry in outline.properties:
        properties += [(entry.name, entry.text)] + [("", f"// {entry.comment}")] * bool(
            entry.comment
        )
    return [
        f"{outline.type}, made of {', '.join(outline.modules)}",
        *_section("variables", variables),
        *_section("constants", constants),
        *_section("labels", list(outline.labels.items())),
        *_section("rewards", [(name or "(unnamed)",) for name in outline.rewards]),
        *_section("properties", properties),
    ]


def _some_states(chain: Chain, mask: np.ndarray) -> str:
    states = np.flatnonzero(mask)
    shown = ", ".join(map(chain.state_name, states[:_MOST_STATES_SHOWN]))
    more = f", ... ({len(states):,} in all)" if len(states) > _MOST_STATES_SHOWN else ""
    return (shown or "none") + more


def _of_chain(chain: Chain) -> list[str]:
    kind = "ctmc" if chain.continuous else "dtmc"
    masks = {"all": np.ones(chain.size), "start": chain.start, "absorbing": chain.absorbing}
    labels = [(name, _some_states(chain, chain.select(name))) for name in chain.labels]
    return [
        f"{kind}, with {chain.size:,} states and {chain.matrix.nnz:,} transitions",
        *_section("states", [(name, _some_states(chain, mask)) for name, mask in masks.items()]),
        *_section("labels", labels),
        *_section("rewards", [(name or "(unnamed)",) for name in chain.rewards]),
    ]


def _of_stored(path: str, kind: str) -> list[str]:
    if kind == "result":
        result = Result.load(path)
        origin = [*result.versions.items(), ("model", result.fingerprint or "unknown")]
        return [f"a saved result\n\n{result}", *_section("made with", origin)]
    if kind == "proposal":
        proposal = LearnedProposal.load(path)
        form = "a function of the state" if proposal.is_network else "a table of states"
        return [f"a saved proposal: {form}, for {', '.join(proposal.parts)}"]
    header, _ = read_archive(path, kind, sys.maxsize)  # It raises if the file is damaged.
    with damage_named(path, kind):
        begun = [(name, str(number)) for name, number in dict(header.get("versions", {})).items()]
    return [f"a jaxrare {kind}", *_section("begun with", begun)]


def _of_model(arguments: Namespace) -> list[str]:
    with collecting() as warnings:
        outline = None if arguments.rates is not None else outline_of(*model_files(arguments))
    if outline:
        lines = _of_outline(outline)
    else:
        chain = read_model(arguments)
        assert isinstance(chain, Chain), "load refuses these options for any other kind of model"
        lines, warnings = _of_chain(chain), list(chain.warnings)
    return [*lines, *_section("warnings", [(text,) for text in warnings])]


def run(arguments: Namespace) -> int:
    if arguments.interrupted:
        raise KeyboardInterrupt
    (path, *others), properties = model_files(arguments)
    # Only stored files end in .zip, so one that does not say its kind is damaged.
    kind = kind_of(path) or ("file" if path.suffix.lower() == ".zip" else None)
    if kind and not others:
        if properties is not None or arguments.rates is not None:
            raise InputError(f"{path} is a saved {kind}, to which no option applies")
        lines = _of_stored(str(path), kind)
    else:
        lines = _of_model(arguments)
    show(f"{arguments.file}: " + "\n".join(lines))
    return 0
