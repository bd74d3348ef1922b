"""What `jaxrare estimate` prints and writes. One output that fails does not stop the others."""

import csv
import io
import json
import math
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrare.cli.agenda import Agenda
from jaxrare.cli.destinations import destinations
from jaxrare.cli.terminal import OutputError, complain, show
from jaxrare.errors import InputError, printable
from jaxrare.estimation.points import NOT_BEGUN
from jaxrare.estimation.result import Result
from jaxrare.writing import is_stream, writing

_DPI = 120
_FORMULA_SIGNS = tuple("=+-@")
_HOLDING_RESULTS = ("--save", "--csv")


def was_interrupted(result: Result) -> bool:
    return any("was interrupted" in text for text in result.warnings)


def cause_of(error: Exception) -> str:
    if isinstance(error, OSError | InputError):
        return getattr(error, "strerror", None) or str(error)
    return repr(error)


class Outputs(NamedTuple):
    """A result for each point of the agenda. A lone one has its model and query, once read."""

    agenda: Agenda
    results: list[Result]
    explanations: dict[int, Any]
    """By the result's position."""
    findings: dict[int, dict[str, Any]]
    """Likewise the parts of a safety study, under their keys in JSON."""
    model: Any = None
    query: Any = None
    report: Any = None

    @property
    def curve(self) -> Any:
        from jaxrare.design.curves import Curve

        grid = {name: np.array(values, object) for name, values in self.agenda.grid.items()}
        return Curve(grid, self.results)

    @property
    def is_blank(self) -> bool:
        """Whether an interrupt came before anything was found."""
        is_known = any(result.paths or not math.isnan(result.estimate) for result in self.results)
        return not is_known and any(map(was_interrupted, self.results))

    def as_json(self) -> str:
        listed = []
        for number, point in enumerate(self.curve.points):
            result, found = self.results[number], self.explanations.get(number)
            if NOT_BEGUN not in result.warnings:
                explained = {"explanation": found.as_dict()} if found else {}
                parts = {key: own.as_dict() for key, own in self.findings.get(number, {}).items()}
                listed.append(self.agenda.described(point) | result.as_dict() | explained | parts)
        return json.dumps(listed if self.agenda.is_study else listed[0], allow_nan=False)

    def _beside(self, number: int) -> list[Any]:
        found = [self.explanations.get(number), *self.findings.get(number, {}).values()]
        return [each for each in found if each is not None]

    @property
    def statuses(self) -> list[str]:
        beside = (each for n in range(len(self.results)) for each in self._beside(n))
        return [each.status for each in (*self.results, *beside)]

    def as_text(self) -> str:
        if not self.agenda.is_study:
            return "\n\n".join(map(str, [*self.results, *self._beside(0)]))
        from jaxrare.design.curves import point_name

        curve = self.curve
        parts = [str(curve)]
        if len(curve.grid) > 1:
            parts = [f"{name}\n{own}" for name, own in curve.split("property").items()]
        parts += [
            f"{point_name(p)}\n{e}" for n, p in enumerate(curve.points) for e in self._beside(n)
        ]
        return "\n\n".join([*parts, f"seed {self.results[0].seed}"])


def _save_plot(answer: Outputs, path: str) -> None:
    from jaxrare import plots

    if answer.agenda.is_study:
        sheet = plots.curve(answer.curve)
    else:
        found = answer.explanations.get(0)
        sheet = plots.overview(answer.results[0], answer.model, answer.query, explanation=found)
    with writing(path) as file:
        sheet.savefig(file, format=Path(path).suffix[1:].lower(), dpi=_DPI)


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
    text = io.StringIO(newline="")
    csv.writer(text).writerows([map(_cell, row) for row in rows])
    with writing(path) as file:
        file.write(text.getvalue().encode())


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
    "--report": lambda answer, path: answer.report.write(answer, path),
}
"""Each flag that names a file to write, and what writes it."""


class Delivery:
    """Sends an answer to its destinations, first to those that can neither block nor take long."""

    def __init__(self, arguments: Namespace, answer: Outputs) -> None:
        self._answer, self._as_json = answer, arguments.json
        self._pending = destinations(arguments)
        self._is_on_disk = False
        self.failed = False

    def _write(self, flag: str) -> None:
        path = self._pending.pop(flag)
        if self._answer.is_blank and not is_stream(path) and os.path.exists(path):
            complain(f"{path} is left as it was, since the run was interrupted before any answer")
            return
        try:
            WRITERS[flag](self._answer, path)
            self._is_on_disk |= flag in _HOLDING_RESULTS
        except BrokenPipeError:
            pass  # As on standard output, a reader that has gone is no error.
        except Exception as error:
            complain(f"error: cannot write {path}: {cause_of(error)}")
            self.failed = True

    def _print(self) -> None:
        text = self._answer.as_json() if self._as_json else self._answer.as_text()
        try:
            show(text)
        except OutputError as error:
            complain(f"error: {error}" + ("" if self._is_on_disk else f"; the result is\n{text}"))
            self.failed = True

    def write_files(self) -> None:
        """Those that are ordinary files, and need no explanation."""
        for flag, path in list(self._pending.items()):
            if flag not in ("--plot", "--report") and not is_stream(path):
                self._write(flag)

    def finish(self) -> None:
        """Standard output, then the plot, the report and any streams."""
        self._print()
        for flag in sorted(self._pending, key=lambda flag: is_stream(self._pending[flag])):
            self._write(flag)
