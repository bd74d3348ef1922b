"""The files that the flags of `jaxrare estimate` name, each checked before any work."""

import os
import re
import stat
import sys
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import suppress
from pathlib import Path

from jaxrare.archives import kind_of
from jaxrare.cli.inputs import model_files
from jaxrare.errors import InputError
from jaxrare.estimation.checkpoints import FILE_NAME
from jaxrare.writing import AnyPath, check_writable, is_stream

_FLAGS = ("--save", "--save-proposal", "--csv", "--plot", "--report")
_FOR_ONE_RESULT = ("--save", "--save-proposal")
_PICTURES = (".png", ".svg", ".pdf")
_COMPANION = r"(\d*|[._].+)\.(?i:lab|sta|[st]?rew)"
"""What follows the stem of a .tra file in the names of its labels, variables and rewards."""


def destinations(arguments: Namespace) -> dict[str, str]:
    """The path that each output flag was given."""
    given = {flag: getattr(arguments, flag[2:].replace("-", "_")) for flag in _FLAGS}
    return {flag: path for flag, path in given.items() if path is not None}


def _identity(file: AnyPath | int) -> Hashable:
    """The same for all the names and links of a file, even if it does not exist yet."""
    with suppress(OSError):
        status = os.stat(file)
        return status.st_dev, status.st_ino
    if isinstance(file, int):
        return file
    real = Path(os.path.realpath(file))
    name = real.name if sys.platform == "linux" else real.name.casefold()
    return (_identity(real.parent), name) if name else real


def _with_companions(path: Path, what: str) -> Iterator[tuple[Path, str]]:
    yield path, what
    if path.suffix.lower() == ".tra":
        with suppress(OSError):
            for other in path.parent.iterdir():
                if re.fullmatch(re.escape(path.stem) + _COMPANION, other.name):
                    yield other, f"{other.name}, which is part of {what}"


def _inputs(arguments: Namespace, flag: str) -> Iterator[tuple[Path, str]]:
    models, properties = model_files(arguments)
    for model in models:
        yield from _with_companions(model, "the model")
    if properties is not None:
        yield properties, "the properties"
    # A saved proposal may be replaced by the one that was learned on from it.
    if arguments.proposal is not None and flag != "--save-proposal":
        yield from _with_companions(Path(arguments.proposal), "the proposal")


def _is_checkpoint(path: str, folder: str | None) -> bool:
    """Whether `path` is any run's checkpoint, or is a place that this run's will need."""
    if os.path.isfile(path) and kind_of(path) == "checkpoint":
        return True
    if folder is None:
        return False
    real, own = Path(os.path.realpath(path)), Path(os.path.realpath(Path(folder, FILE_NAME)))
    is_inside = _identity(folder) in map(_identity, real.parents[:2])
    is_needed = _identity(path) in map(_identity, (own, *own.parents)) and not os.path.isdir(path)
    return is_needed or (is_inside and real.name.endswith(FILE_NAME))


def _can_be_shared(path: str) -> bool:
    """As a terminal or /dev/null can."""
    with suppress(OSError):
        return stat.S_ISCHR(os.stat(path).st_mode)
    return False


def check_destinations(arguments: Namespace) -> None:
    """Refuse an output that cannot be written, or that would damage an input or another output."""
    outputs: dict[Hashable, str] = {}
    for flag, path in destinations(arguments).items():
        taken = {_identity(file): what for file, what in _inputs(arguments, flag)} | outputs
        if not is_stream(path):
            taken[_identity(2)] = "the file that standard error goes to"
            taken[_identity(1)] = "the file that standard output goes to"
        if _is_checkpoint(path, arguments.checkpoint):
            raise InputError(f"{flag} {path} would overwrite a checkpoint")
        if _identity(path) in taken and not _can_be_shared(path):
            raise InputError(f"{flag} {path} would overwrite {taken[_identity(path)]}")
        outputs[_identity(path)] = f"the file of {flag}"
        check_writable(path, streams=True)
        if flag == "--plot" and Path(path).suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
        is_page = Path(path).suffix.lower() in (".html", ".htm") or is_stream(path)
        if flag == "--report" and not is_page:
            raise InputError(f"--report {path} must end in .html")


def check_fit_for_study(arguments: Namespace) -> None:
    for flag in (flag for flag in destinations(arguments) if flag in _FOR_ONE_RESULT):
        raise InputError(f"{flag} holds one result, and this asks for several; use --csv or --json")
