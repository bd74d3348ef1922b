"""The files that `jaxrare estimate` writes. Each is checked before the work and written after."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxrare.archives import check_writable, draft_of
from jaxrare.cli.inputs import model_files
from jaxrare.cli.terminal import complain
from jaxrare.errors import InputError
from jaxrare.estimation.result import Result

_PICTURES = (".png", ".svg", ".pdf")
_DPI = 120


class Outputs(NamedTuple):
    """A result, with its model and query unless the run was interrupted before they were read."""

    result: Result
    model: Any = None
    query: Any = None
    explanation: Any = None


def _save_plot(answer: Outputs, path: str) -> None:
    from jaxrare.plots import overview

    sheet = overview(answer.result, answer.model, answer.query, explanation=answer.explanation)
    target = Path(os.path.realpath(path))
    draft = draft_of(target)
    try:
        sheet.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=_DPI)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _save_proposal(answer: Outputs, path: str) -> None:
    if answer.result.proposal is None:
        complain(f"{path} was not written, since this run learned no proposal")
    else:
        answer.result.proposal.save(path)


WRITERS: dict[str, Callable[[Outputs, str], None]] = {
    "--save": lambda answer, path: answer.result.save(path),
    "--save-proposal": _save_proposal,
    "--plot": _save_plot,
}
"""Each flag that names a file to write, and what writes it."""


def _paths(arguments: Namespace) -> dict[str, str]:
    given = {flag: getattr(arguments, flag[2:].replace("-", "_")) for flag in WRITERS}
    return {flag: path for flag, path in given.items() if path is not None}


def check_outputs(arguments: Namespace) -> None:
    inputs = zip(("the model", "the properties"), model_files(arguments), strict=True)
    taken = {os.path.realpath(path): what for what, path in inputs if path is not None}
    for flag, path in _paths(arguments).items():
        # A saved proposal may be replaced by the one that was learned on from it.
        if flag != "--save-proposal" and arguments.proposal is not None:
            taken.setdefault(os.path.realpath(arguments.proposal), "the proposal")
        if os.path.realpath(path) in taken:
            raise InputError(f"{flag} {path} would overwrite {taken[os.path.realpath(path)]}")
        taken[os.path.realpath(path)] = f"the file of {flag}"
        check_writable(Path(path))
        if flag == "--plot" and Path(path).suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")


def write_outputs(arguments: Namespace, answer: Outputs) -> bool:
    """Whether every file could be written. One that cannot does not stop the others."""
    written = True
    for flag, path in _paths(arguments).items():
        try:
            WRITERS[flag](answer, path)
        except OSError as error:
            complain(f"error: cannot write {path}: {error.strerror or error}")
            written = False
    return written
