"""How much each basic event of a fault tree matters to the answer."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrare.design.safety.trees import tree_of, tree_query
from jaxrare.display.findings import Finding, Listing, figure, rank_of
from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation.answering import answer, value_query
from jaxrare.estimation.reduced.variants import Variants
from jaxrare.estimation.result import strict
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.trees.markov import as_markov
from jaxrare.estimation.trees.questions import EXACT, Mean, NeedsPaths, mean_of
from jaxrare.methods.options import Options
from jaxrare.models.event import EventModel
from jaxrare.models.queries import DiscountedReward, Query, TotalReward, ValueQuery
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import collecting, first_few, warn
from jaxrare.resources import OutOfTime, check_deadline, resources

MEASURES = ("birnbaum", "fussell_vesely", "raw", "rrw")
_CANCELLED = 1e-5
"""A difference that is so small a share of the answer is computed again, with no subtraction."""
_AT_ONCE = 1e6
"""Times the fastest rate: that of an event which has failed from the start, in a simulation."""
_STATUSES = ("ok", "budget", "no_hits", "unreliable")


@dataclass(frozen=True)
class Measures:
    """Of one event. P is the answer, P1 that if the event is down, and P0 that if it never is."""

    birnbaum: float
    """P1 − P0."""
    fussell_vesely: float
    """1 − P0 / P."""
    raw: float
    """The risk achievement worth, P1 / P."""
    rrw: float
    """The risk reduction worth, P / P0."""
    intervals: dict[str, tuple[float, float]] | None = None
    """For each measure, if it was simulated."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@dataclass(frozen=True, repr=False)
class Importance(Finding, Mapping[str, Measures]):
    """What `importance` returns: each event's `Measures`, the largest Fussell–Vesely first."""

    events: dict[str, Measures]
    probability: float
    status: str
    warnings: list[str]

    def __getitem__(self, name: str) -> Measures:
        return self.events[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.events)

    def __len__(self) -> int:
        return len(self.events)

    def as_dict(self) -> dict[str, Any]:
        rows = {name: vars(own).items() for name, own in self.events.items()}
        return strict({n: {k: v for k, v in own if v is not None} for n, own in rows.items()})

    def listing(self) -> Listing:
        def cell(own: Measures, name: str) -> str:
            if own.intervals is None:
                return figure(own[name])
            return "{} ({} to {})".format(
                *(figure(x, 3) for x in (own[name], *own.intervals[name]))
            )

        order = ("fussell_vesely", "birnbaum", "raw", "rrw")
        rows = [[*(cell(own, m) for m in order), name] for name, own in self.events.items()]
        heading = "Fussell–Vesely", "Birnbaum", "risk achievement", "risk reduction", "event"
        title = f"importance of each basic event, for a probability of {figure(self.probability)}"
        return Listing([title], heading, rows, [own.fussell_vesely for own in self.values()])


class _Answers(NamedTuple):
    """P, and each event's P0 and P1. A last axis of three has an estimate and its interval."""

    whole: Any
    never: np.ndarray
    always: np.ndarray
    gains: np.ndarray | None = None
    """P1 − P0 and P − P0, if they are known more exactly than by subtraction."""
    status: str = "ok"


def _measures(whole: Any, never: Any, always: Any, gains: Any = None) -> np.ndarray:
    birnbaum, reduction = (always - never, whole - never) if gains is None else gains
    with np.errstate(all="ignore"):
        return np.array([birnbaum, reduction / whole, always / whole, whole / never]) + 0.0


def _by_diagram(mean: Mean, events: list[str]) -> _Answers:
    table, (times, weights, _) = mean.table, mean.rule(EXACT**0.7)
    chances = mean.chances(times)
    values, slopes, _ = table.slopes(chances)
    whole, gains = values @ weights, np.array([slopes, slopes * chances]) @ weights
    given = np.array([whole - gains[1], whole + (slopes * (1 - chances)) @ weights])
    for state, event in np.argwhere(given < _CANCELLED * whole):
        fixed = np.where(np.arange(len(chances))[:, None] == event, state, chances)
        given[state, event] = table.probability(fixed) @ weights
    places = {name: place for place, name in enumerate(table.events)}
    found = np.column_stack([np.vstack([given, gains]), [whole, whole, 0, 0]])
    found = found[:, [places.get(name, -1) for name in events]]
    return _Answers(whole, found[0], found[1], found[2:])


def _extremes(model: EventModel, tree: FaultTree, name: str) -> list[dict[str, float]]:
    """The changes of parameters with which an event is never down, and always."""
    law, mended = tree.events[name], dict.fromkeys({f"{name}.repair"} & model.params.keys(), 0.0)
    if name not in model.params:
        return [{}, {}]
    has_rate = law.op in ("exponential", "Erlang", "delay") or (
        law.op == "GLM" and law.args[0].op == "number"
    )
    down = _AT_ONCE * max(model.params.values()) if has_rate else 1.0
    return [{name: 0.0}, {name: down, **mended}]


def _solved(model: EventModel, query: ValueQuery, tree: FaultTree, found: np.ndarray) -> float:
    """Fill in the events that have rates, by changing the chain of the part that each is in."""
    always = {name: _extremes(model, tree, name)[1] for name in tree.events}
    rated = {name: own for name, own in always.items() if own.get(name, 1.0) != 1.0}
    names = tuple(n for own in rated.values() for n in own if model.params[n])
    variants = Variants.of(Parameters(model, names), query)
    whole, places = variants.value(), {name: place for place, name in enumerate(names)}
    with suppress(OutOfTime):
        for row, name in enumerate(tree.events):
            if name in places:
                check_deadline()
                extremes = variants.at_extremes(places[name], places.get(f"{name}.repair"))
                found[:, row] = np.array(extremes)[:, None]
    return whole


def _by_variants(model: Any, query: ValueQuery, tree: FaultTree, options: Options) -> _Answers:
    """Each event's two answers, on a model in which each has parameters of its own."""
    laws = model.delays.by_action if model.delays else {}
    model = model.structure.with_own_rates(model.params).with_delays(laws)
    found = np.full((2, len(tree.events), 3), np.nan)
    tree, statuses = tree_of(model, "importance"), {"ok"}
    end, whole = time.monotonic() + (options.time_limit or math.inf), None
    if options.method in ("auto", "exact"):
        with suppress(TooLargeError, OutOfTime), resources(seconds=end - time.monotonic()):
            whole = np.full(3, _solved(model, query, tree, found))
    waiting = [(int(state), int(row)) for row, state in np.argwhere(np.isnan(found[..., 0].T))]

    def answered(changes: dict[str, float], number: int) -> Any:
        """Three intervals make each measure's, so each has a third of the risk."""
        limit = (end - time.monotonic()) / max((len(waiting) - number) / 2, 1)
        own = replace(
            options,
            time_limit=max(limit, min(20, end - time.monotonic()), 0.1),
            seed=(options.seed + number) % 2**63,
            confidence=1 - (1 - options.confidence) / 3,
        )
        result = answer(model.with_params(**changes), query, own, None)
        statuses.add("ok" if result.status == "no_hits" else result.status)
        for text in result.warnings if result.status == "unreliable" else ():
            warn(text)
        if result.method == "exact":
            return np.full(3, result.estimate)
        return np.array([result.estimate, result.ci_low, result.ci_high])

    whole = answered({}, -1) if whole is None else whole
    for number, (state, row) in enumerate(waiting):
        if time.monotonic() < end:
            changes = _extremes(model, tree, list(tree.events)[row])[state]
            found[state, row] = answered(changes, number) if changes else whole
    is_missing = np.isnan(found[..., 0]).any(axis=0)
    if missing := list(itertools.compress(tree.events, is_missing)):
        warn(f"the time limit left no importance for {first_few(missing)}")
        statuses.add("budget")
    return _Answers(whole, found[0], found[1], None, max(statuses, key=_STATUSES.index))


def _rows(answers: _Answers) -> list[Measures]:
    if answers.never.ndim == 1:
        return [Measures(*own) for own in _measures(*answers[:4]).T.tolist()]
    parts = answers.whole[None], answers.never, answers.always
    middles = _measures(*(part[:, 0] for part in parts)).T.tolist()
    corners = np.array(
        [
            _measures(*(part[:, end] for part, end in zip(parts, ends, strict=True)))
            for ends in itertools.product((1, 2), repeat=3)
        ]
    )
    spans = np.stack([np.fmin.reduce(corners), np.fmax.reduce(corners)]).T
    rows = []
    for own, span in zip(middles, spans.tolist(), strict=True):
        intervals = {name: (low, high) for name, (low, high) in zip(MEASURES, span, strict=True)}
        is_simulated = any(low < high for low, high in span)
        rows.append(replace(Measures(*own), intervals=intervals if is_simulated else None))
    return rows


def _answers(model: Any, tree: FaultTree, query: Any, options: Options) -> _Answers:
    asked = tree_query(model, tree, query)
    if isinstance(asked, DiscountedReward) or (
        isinstance(asked, TotalReward) and (asked.until is not None or asked.within is None)
    ):
        raise InputError(
            "importance needs a probability: at a time, over a time, or in the long run"
        )
    is_solved = options.method in ("auto", "exact") and not tree.is_dynamic
    if isinstance(model, FaultTree) and not tree.is_dynamic:
        if not is_solved:
            raise InputError("the importances of this tree come from its diagram; use 'exact'")
        return _by_diagram(mean_of(tree, asked), list(tree.events))
    with suppress(NeedsPaths, TooLargeError):
        if is_solved:
            return _by_diagram(mean_of(tree, asked), list(tree.events))
    if isinstance(model, FaultTree):
        model, query = as_markov(mean_of(tree, asked))
    return _by_variants(model, value_query(model, asked if query is None else query), tree, options)


def importance(
    tree: Any,
    query: Query | str | None = None,
    *,
    method: str = "auto",
    rel_error: float | None = None,
    confidence: float = 0.95,
    time_limit: float | None = None,
    seed: int | None = None,
) -> Importance:
    """Each event's Birnbaum and Fussell–Vesely importance, risk achievement and risk reduction.

    They are exact for a static tree. The options are those of `estimate`, and serve a dynamic one,
    whose events each need two more answers. The time limit is for all of those together.

    >>> from jaxrare import load
    >>> from jaxrare.examples import FOLDER
    >>> found = importance(load(FOLDER / "trip.xml"), 'P=? [ F=8000 "failed" ]')
    >>> round(found["Logic"].birnbaum, 2)
    1.0
    """
    options = Options(method, rel_error, confidence, None, time_limit, seed)
    static = tree_of(tree, "importance")
    with collecting() as noticed:
        answers = _answers(tree, static, query, options)
        if not (whole := float(np.ravel(answers.whole)[0])):
            warn("the probability is zero, so only the Birnbaum importance has a meaning")
    rows = zip(static.events, _rows(answers), strict=True)
    ranked = sorted(rows, key=lambda row: rank_of(row[1].fussell_vesely))
    return Importance(dict(ranked), whole, answers.status, [*noticed, *tree.warnings])
