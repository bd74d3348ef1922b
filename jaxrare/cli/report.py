"""`--report`: the rest of a study, and the page that shows all of it."""

import hashlib
import io
import math
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from jaxrare import plots
from jaxrare.cli import findings, inputs
from jaxrare.cli.outputs import Outputs, cause_of
from jaxrare.design.curves import curve, point_name
from jaxrare.display.results import as_cell
from jaxrare.errors import HostError, InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.result import Result
from jaxrare.methods.options import DEFAULT_TIME_LIMIT
from jaxrare.models.queries import time_bound
from jaxrare.models.trees.tree import FaultTree
from jaxrare.plots.panels import NothingToPlot
from jaxrare.plots.studies import distribution
from jaxrare.reports.page import Page
from jaxrare.writing import writing

_TITLES = {
    "pfd_avg": "Average unavailability",
    "pfh": "Frequency of failure",
    "cut_sets": "Minimal cut sets",
    "importance": "Importance",
    "uncertainty": "Uncertainty",
}
_TREE_POINTS, _SOLVED_POINTS, _SAMPLED_POINTS = 120, 20, 5
_CURVE_ERROR = 0.1


def _png(figure: Any, width: float = 8) -> bytes:
    if len(figure.axes) == 1:
        figure.set_size_inches(width, 3.4)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=160)
    return picture.getvalue()


def _against_time(model: Any, query: Any, result: Result, options: Mapping[str, Any]) -> Any:
    """The points share one time limit. A question with no time bound has no curve."""
    try:
        end = time_bound(asked := value_query(model, query))
    except InputError:
        return None
    if not end or math.isnan(result.estimate):
        return None
    count, own = _SAMPLED_POINTS, {"method": options["method"], "seed": result.seed}
    if result.method == "exact":
        count = _TREE_POINTS if isinstance(model, FaultTree) else _SOLVED_POINTS
    else:
        own["rel_error"] = max(options["rel_error"] or 0, _CURVE_ERROR)
    start = getattr(asked, "after", 0) % end
    times = np.linspace(start, end, count + 1)[1:]
    times = times if model.continuous else np.unique(np.ceil(times).astype(int))
    own["time_limit"] = (options["time_limit"] or DEFAULT_TIME_LIMIT) / min(count, _SAMPLED_POINTS)
    return curve(model, asked, within=times.tolist(), confidence=result.confidence, **own)


class Report:
    """It is made before the work, so that it knows the files as they were read."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments, (models, properties) = arguments, inputs.model_files(arguments)
        self._files, self._warnings = list[list[str]](), list[str]()
        self._model: Any = None
        self._curve: Any = None
        self._parts: dict[str, Any] = {}
        named = list(zip(arguments.files, models, strict=True))
        named += [(arguments.properties or properties.name, properties)] if properties else []
        for name, path in named:
            digest = "unknown, since it is no ordinary file"
            if path.is_file():
                with suppress(OSError), path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
            self._files.append([name, digest])

    @contextmanager
    def _part(self, title: str) -> Iterator[None]:
        """One that fails leaves a warning in its place."""
        try:
            yield
        except HostError:
            raise
        except KeyboardInterrupt:
            self._warnings.append(f"{title}: the run was interrupted, so the report is not whole")
            raise
        except Exception as error:
            self._warnings.append(f"{title} is left out: {cause_of(error)}")

    def complete(self, answer: Outputs, options: dict[str, Any]) -> None:
        """Find the parts that apply and that no flag asked for, at the last point."""
        arguments, result = self._arguments, answer.results[-1]
        with self._part("The study"):
            self._model, query = answer.agenda.asked(answer.curve.points[-1])
        if self._model is None:
            return
        for kind in (k for k in findings.KINDS[2:] if k not in findings.asked_for(arguments)):
            with suppress(InputError):
                findings.check_one(kind, arguments, self._model, query)
                with self._part(_TITLES[kind]):
                    own = options | {"seed": result.seed}
                    self._parts[kind] = findings.found(kind, arguments, self._model, query, own)
        if not answer.agenda.is_study:
            with self._part("The curve"):
                self._curve = _against_time(self._model, query, result, options)

    def _all_warnings(self, answer: Outputs) -> list[str]:
        found = answer.curve.warnings if answer.agenda.is_study else answer.results[0].warnings
        known = {text for result in answer.results for text in result.warnings}
        others = {_TITLES[kind]: part for kind, part in self._parts.items()}
        others |= {"Explanation": answer.explanations.get(len(answer.results) - 1)}
        for title, part in (others | {"The curve": self._curve}).items():
            found = found + [
                f"{title}: {t}" for t in getattr(part, "warnings", ()) if t not in known
            ]
        return list(dict.fromkeys([*found, *self._warnings]))

    def _inputs(self, page: Page, answer: Outputs) -> None:
        result, arguments = answer.results[-1], self._arguments
        page.section("Inputs")
        page.table(["file", "SHA-256"], self._files)
        given = {"fingerprint of the model": result.fingerprint or "unknown", "seed": result.seed}
        given |= {f"constant {name}": v for name, v in answer.agenda.constants({}).items()}
        given |= {"error factors": ", ".join(arguments.error_factor or ())}
        given |= {"made with": ", ".join(map(" ".join, result.versions.items()))}
        given |= {"made on": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"}
        page.facts([(name, str(value)) for name, value in given.items() if value != ""])
        if isinstance(params := getattr(self._model, "params", None), Mapping):
            page.table(["parameter", "value"], [[n, as_cell(v)] for n, v in params.items()])

    def write(self, answer: Outputs, path: str) -> None:
        last, is_study = len(answer.results) - 1, answer.agenda.is_study
        point, result = answer.curve.points[last], answer.results[last]
        page = Page(f"Study of {self._arguments.file}")
        page.section("Answer")
        if is_study:
            page.curve(answer.curve)
            page.picture(_png(plots.curve(answer.curve)), "The answer at each point")
        else:
            page.result(answer.agenda.described(point)["property"], result)
        page.section("Warnings")
        page.warnings(self._all_warnings(answer))
        if self._curve is not None:
            page.section("Curve")
            figure = plots.curve(self._curve)
            figure.axes[0].set_xlabel("time" if self._model.continuous else "steps")
            page.picture(_png(figure), "The answer against time")
        at = f", at {point_name(point)}" * is_study
        parts = answer.findings.get(last, {}) | self._parts
        for kind in filter(parts.__contains__, findings.KINDS):
            page.section(_TITLES[kind] + at)
            page.finding(parts[kind], getattr(self._model, "descriptions", {}))
            if kind == "uncertainty":
                with suppress(NothingToPlot):
                    page.picture(_png(distribution(parts[kind])), "The answer's distribution")
        if last in answer.explanations:
            page.section(f"Explanation{at}")
            page.lines(str(answer.explanations[last]))
        with suppress(NothingToPlot):
            picture = _png(plots.sensitivities(result, self._model))
            page.section(f"Sensitivities{at}")
            page.picture(picture, "The largest derivatives")
        self._inputs(page, answer)
        with writing(path) as file:
            file.write(page.as_html().encode(errors="backslashreplace"))
