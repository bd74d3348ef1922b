"""All that one command asks: each property, at each combination of its ranges' values."""

import math
import re
from argparse import Namespace
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from jaxrare.caching import cached_property
from jaxrare.cli import inputs
from jaxrare.cli.ranges import as_number, values_in
from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.answering import posed
from jaxrare.formats.conditions import has_operator
from jaxrare.formats.language.outline import Outline
from jaxrare.formats.load import outline_of
from jaxrare.methods.options import MOST_POINTS
from jaxrare.models.chain import Model
from jaxrare.models.queries import Query
from jaxrare.notices import collecting

_WORDS = re.compile(r'"[^"]*"|[\d.]\w*|[A-Za-z_]\w*')
_OPERATORS = frozenset("AECFGIPRSUWX")
_MODELS_KEPT = 64


class Agenda:
    """`grid` has an axis for the properties, and one for each range of --const or --within."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments, given = arguments, inputs.given_constants(arguments)
        self._fixed = {name: text for name, text in given.items() if ":" not in text}
        self._ranges = {name: values_in(text) for name, text in given.items() if ":" in text}
        self._read = lru_cache(_MODELS_KEPT)(
            lambda pairs: inputs.read_model(arguments, dict(pairs))
        )
        self._proposal_warnings: tuple[str, ...] = ()
        self.properties = self._properties()
        times = {"within": arguments.within} if isinstance(arguments.within, list) else {}
        for name in self._ranges.keys() & {"property", *times}:
            raise InputError(f"a constant named {name!r} cannot have a range here")
        self.grid: dict[str, list[Any]] = {"property": [*self.properties], **self._ranges, **times}
        self.is_study = len(self.grid) > 1 or len(self.properties) > 1
        if math.prod(map(len, self.grid.values())) > MOST_POINTS:
            raise InputError(f"the ranges and properties make more than {MOST_POINTS:,} points")
        self._in_question = self._only_in_question(given)

    @cached_property
    def _outline(self) -> Outline | None:
        with collecting():  # Reading the model gives the same warnings.
            return outline_of(*inputs.model_files(self._arguments))

    def _properties(self) -> dict[str, str | None]:
        """What the model's parser takes, under the words by which results are shown."""
        arguments, text = self._arguments, self._arguments.property
        if text is not None and not text.strip().isdecimal():
            return {text: text}
        if text is None and (arguments.target is not None or arguments.within is not None):
            avoided = f" before {', '.join(arguments.avoid)}" if arguments.avoid else ""
            return {f"reach {', '.join(arguments.target or ['failed'])}{avoided}": None}
        entries = self._outline.properties if self._outline else []
        if text is not None:
            named = [entry for entry in entries if entry.name == text]
            entries = named or [e for n, e in enumerate(entries, 1) if str(n) == text.strip()]
        shown = {(e.name.isdecimal() and e.text) or e.name: e.name for e in entries}
        return {**shown} if shown else {text or "failed": text}

    def _only_in_question(self, given: Mapping[str, str]) -> set[str]:
        """The constants that no file declares. A misspelt one is refused before any work."""
        arguments = self._arguments
        conditions = filter(has_operator, [*(arguments.target or ()), *(arguments.avoid or ())])
        words = set(_WORDS.findall(arguments.property or "")) - _OPERATORS
        used = given.keys() & {*words, *_WORDS.findall(" ".join(conditions))}
        if not used and not self._ranges:
            return set()
        declared = [each.name for each in self._outline.constants] if self._outline else []
        used -= {*declared, *(v.name for v in (self._outline.variables if self._outline else ()))}
        for name in given.keys() - used - {*declared} if self._outline else ():
            raise InputError(f"{self._arguments.file}: {unknown_name('constant', name, declared)}")
        return used

    def constants(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """As JSON shows them."""
        ranged = {name: value for name, value in point.items() if name != "property"}
        return {name: as_number(text) for name, text in self._fixed.items()} | ranged

    def described(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """What was asked at a point, as JSON shows it."""
        asked, within = point["property"], self._arguments.within
        if within is not None and not self.is_study:
            asked += f" within {within:.15g}"
        files = self._arguments.files
        return {
            "file": files if len(files) > 1 else files[0],
            "property": asked,
            "constants": self.constants(point),
        }

    def _split(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The constants of the files, and those of the question's text."""
        values = self._fixed | {name: point[name] for name in self._ranges}
        own = {name: as_number(str(values.pop(name))) for name in self._in_question}
        for name, value in own.items():
            if isinstance(value, str):
                raise InputError(f"the constant {name} must be a number; got {value!r}")
        return values, own

    def asked(self, point: Mapping[str, Any]) -> tuple[Model, Query | str]:
        """The model at a point of the grid, and the question as `estimate` takes it."""
        (constants, own), text = self._split(point), self.properties[point["property"]]
        model = self._read(tuple(constants.items())).with_warnings(self._proposal_warnings)

        def filled(text: str) -> str:
            return _WORDS.sub(lambda w: f"({own[w[0]]})".lower() if w[0] in own else w[0], text)

        within = (
            point.get("within")
            if isinstance(self._arguments.within, list)
            else self._arguments.within
        )
        with collecting() as noticed:
            query = inputs.read_query(self._arguments, model, text, within, filled)
        return model.with_warnings(noticed), query

    def posed(self, point: Mapping[str, Any], gradient: Any = None) -> tuple[Model, Any]:
        """The same, with the question parsed."""
        return posed(*self.asked(point), gradient)

    @property
    def first(self) -> dict[str, Any]:
        return {name: values[0] for name, values in self.grid.items()}

    def proposal(self) -> Any:
        """The proposal. Models that are posed after this call carry its file's warnings too."""
        if self._arguments.proposal is None:
            return None
        model, constants = self.asked(self.first)[0], self._split(self.first)[0]
        proposal = inputs.read_proposal(self._arguments, model, constants)
        self._proposal_warnings = getattr(proposal, "warnings", ())
        return proposal
