"""What `jaxrare estimate` prints and writes. Each file is checked before the work."""

import csv
import json
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrare.archives import check_writable, draft_of
from jaxrare.cli.agenda import Agenda
from jaxrare.cli.inputs import model_files
from jaxrare.cli.terminal import complain
from jaxrare.errors import InputError, printable
from jaxrare.estimation.points import NOT_BEGUN
from jaxrare.estimation.result import Result

_PICTURES = (".png", ".svg", ".pdf")
_DPI = 120
_FORMULA_SIGNS = tuple("=+-@")
_FOR_ONE_RESULT = ("--save", "--save-proposal")


class Outputs(NamedTuple):
    """A result for each point of the agenda. A lone one has its model and query, once read."""

    agenda: Agenda
    results: list[Result]
    explanations: dict[int, Any]
    """By the result's position."""
    model: Any = None
    query: Any = None

    @property
    def curve(self) -> Any:
        from jaxrare.design.curves import Curve

        grid = {name: np.array(values, object) for name, values in self.agenda.grid.items()}
        return Curve(grid, self.results)

    def _as_dict(self, number: int) -> dict[str, Any]:
        found = self.explanations.get(number)
        return self.results[number].as_dict() | ({"explanation": found.as_dict()} if found else {})

    def as_json(self) -> str:
        if not self.agenda.is_study:
            return json.dumps(self._as_dict(0), allow_nan=False)
        listed = [
            {"property": point["property"], "constants": self.agenda.constants(point)}
            | self._as_dict(number)
            for number, point in enumerate(self.curve.points)
            if NOT_BEGUN not in self.results[number].warnings
        ]
        return json.dumps(listed, allow_nan=False)

    def as_text(self) -> str:
        if not self.agenda.is_study:
            return "\n\n".join(map(str, [*self.results, *self.explanations.values()]))
        from jaxrare.design.curves import point_name

        curve = self.curve
        parts = [str(curve)]
        if len(curve.grid) > 1:
            parts = [f"{name}\n{own}" for name, own in curve.split("property").items()]
        parts += [f"{point_name(curve.points[n])}\n{e}" for n, e in self.explanations.items()]
        return "\n\n".join([*parts, f"seed {self.results[0].seed}"])


@contextmanager
def _drafted(path: str) -> Iterator[Path]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    draft = draft_of(target)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _save_plot(answer: Outputs, path: str) -> None:
    from jaxrare import plots

    if answer.agenda.is_study:
        sheet = plots.curve(answer.curve)
    else:
        found = answer.explanations.get(0)
        sheet = plots.overview(answer.results[0], answer.model, answer.query, explanation=found)
    with _drafted(path) as draft:
        sheet.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=_DPI)


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula is marked as text by an apostrophe."""
    if not isinstance(value, str):
        return "" if value != value else value
    text = " ".join(printable(value).split())
    return f"'{text}" if text.startswith(_FORMULA_SIGNS) else text


def _save_csv(answer: Outputs, path: str) -> None:
    columns = answer.curve.columns()
    fixed = {n: v for n, v in answer.agenda.constants({}).items() if n not in columns}
    rows = [
        [*fixed, *columns],
        *([*fixed.values(), *r] for r in zip(*columns.values(), strict=True)),
    ]
    with _drafted(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([map(_cell, row) for row in rows])


def _save_proposal(answer: Outputs, path: str) -> None:
    if answer.results[0].proposal is None:
        complain(f"{path} was not written, since this run learned no proposal")
    else:
        answer.results[0].proposal.save(path)


WRITERS: dict[str, Callable[[Outputs, str], None]] = {
    "--save": lambda answer, path: answer.results[0].save(path),
    "--save-proposal": _save_proposal,
    "--csv": _save_csv,
    "--plot": _save_plot,
}
"""Each flag that names a file to write, and what writes it."""


def _paths(arguments: Namespace) -> dict[str, str]:
    given = {flag: getattr(arguments, flag[2:].replace("-", "_")) for flag in WRITERS}
    return {flag: path for flag, path in given.items() if path is not None}


def check_outputs(arguments: Namespace, is_study: bool) -> None:
    inputs = zip(("the model", "the properties"), model_files(arguments), strict=True)
    taken = {os.path.realpath(path): what for what, path in inputs if path is not None}
    for flag, path in _paths(arguments).items():
        if is_study and flag in _FOR_ONE_RESULT:
            raise InputError(
                f"{flag} holds one result, and this asks for several; use --csv or --json"
            )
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
