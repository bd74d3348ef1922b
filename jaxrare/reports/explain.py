"""The call that explains an event."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from jaxrare.backend import compiled
from jaxrare.design.safety.trees import is_tree, tree_of
from jaxrare.display.progress import Progress, displayed
from jaxrare.engine.recording import Recorder
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.judge.verdicts import judge
from jaxrare.estimation.plan.enumerating import enumerated_if_small
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.problems import problem_for
from jaxrare.estimation.sampling import sample
from jaxrare.estimation.selection import select
from jaxrare.estimation.session import Session
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.options import DEFAULT_TIME_LIMIT, Options
from jaxrare.models.chain import Chain, Model
from jaxrare.models.programs import tracing_once
from jaxrare.models.queries import Query, StateSet, ValueQuery
from jaxrare.models.trees.tree import FaultTree
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.reports import shares
from jaxrare.reports.cut_sets import cut_sets, exact_cut_sets
from jaxrare.reports.events import Breakdown, Event, breakdown_of, event_of
from jaxrare.reports.explanation import CutSet, Explanation, Mode, Route
from jaxrare.reports.modes import (
    OTHER,
    NamedModes,
    found_modes,
    given_modes,
    shares_at,
)
from jaxrare.reports.routes import Trail, commonest_ends, record_trails
from jaxrare.reports.timed_paths import TimedPath
from jaxrare.reports.wording import timed, worded
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.intervals import Term, delta_interval
from jaxrare.stats.tally import Tally

_FIRST_PATHS = 2**14
_MOST_PATHS = 2**24
_MOST_PATHS_IN_DOUBT = 2**18
_NEGLIGIBLE = 1e-3
"""The share below which a mode is given no route of its own."""


@dataclass(eq=False)
class _Inquiry:
    """One explanation under way. It can be reported at any moment."""

    model: Model
    session: Session
    modes: NamedModes | None = None
    breakdown: Breakdown | None = None
    terms: list[Term] = field(default_factory=list)
    estimators: dict[int, Estimator] = field(default_factory=dict)
    running: dict[int, RunningTotals] = field(default_factory=dict)
    trails: dict[int, list[Trail]] = field(default_factory=dict)
    typical: dict[int, TimedPath] = field(default_factory=dict)
    cut_sets: dict[int, list[CutSet]] = field(default_factory=dict)
    exact: tuple[list[CutSet], int] | None = None
    """A static tree's likeliest cut sets, and the count of all."""
    impossible: bool = False

    def _record(self, i: int, walk: Walk, event: Event) -> None:
        model, session = self.model, self.session
        session.report("sampling", "recording routes")
        recorder = Recorder(walk, session.key(f"routes {i}"), event.predicate(model))
        self.trails[i], steps = record_trails(recorder)
        if steps is None:
            return
        self.typical[i] = timed(model, walk, steps, np.random.default_rng(session.options.seed))
        source = None if self.exact else model.source
        if source and source.structure and source.structure.parts:
            failed, confidence = event.predicate(source), session.options.confidence
            self.cut_sets[i] = cut_sets(model, failed, self.trails[i], confidence)

    def prepare(self, query: ValueQuery, routes: int) -> None:
        model, session = self.model, self.session
        self.breakdown = event, plan, split, _, _ = breakdown_of(model, query, session)
        problems = [
            problem_for(model, query, wanted, session, keeps_states=i in split)
            for i, wanted in enumerate(plan.expectations)
        ]
        self.terms = [
            t for t in plan.terms if all(problems[i].known_value() != 0 for i in t.powers)
        ]
        self.impossible = not self.terms
        estimators: dict[int, Any] = {
            i: select(problems[i], "simulate").estimator
            for i in sorted({i for term in self.terms for i in term.powers})
        }

        def recorded() -> list[Trail]:
            for i in sorted((estimators.keys() & split) - self.trails.keys()):
                self._record(i, estimators[i].walk, event)
            return [trail for trails in self.trails.values() for trail in trails]

        if routes:
            recorded()
        if self.modes is None and estimators:
            self.modes = found_modes(model, event, lambda: commonest_ends(recorded()))
        for i, estimator in estimators.items():
            assert self.modes is not None
            self.running[i] = RunningTotals.empty(1)
            self.estimators[i] = (
                shares.split_by_mode(estimator, self.modes.claims) if i in split else estimator
            )

    def _alone(self, i: int) -> tuple[Plan, list[Estimator]]:
        return Plan.of(self.estimators[i].expectation, (0.0, math.inf)), [self.estimators[i]]

    def _verdicts(self) -> list[Any]:
        return [
            judge(*self._alone(i), totals.tallies, self.session.options)
            for i, totals in self.running.items()
            if totals.paths
        ]

    def _seen(self) -> tuple[list[Term], dict[int, Tally]]:
        """The terms of which every expectation has been seen, and those expectations' tallies."""
        tallies = {i: x.tallies[0] for i, x in self.running.items() if x.tallies[0].hits}
        if self.breakdown and (repeated := self.breakdown.repeated) in tallies:
            tallies[repeated] = shares.given_success(tallies[repeated])
        places = {i: place for place, i in enumerate(tallies)}
        terms = [
            Term(term.coefficient, {places[i]: power for i, power in term.powers.items()})
            for term in self.terms
            if term.powers.keys() <= places.keys()
        ]
        return terms, tallies

    def _shares(self) -> tuple[np.ndarray, np.ndarray] | None:
        (terms, tallies), confidence = self._seen(), self.session.options.confidence
        return shares.shares_of(terms, list(tallies.values()), confidence) if terms else None

    def sample(self, error: float) -> None:
        options, paths = self.session.options, _FIRST_PATHS
        while self.estimators:
            options.paths = paths
            for i, totals in self.running.items():
                sample(*self._alone(i), totals, self.session)
            found = self._shares()
            excess = math.inf if found is None else (found[1].max() / error) ** 2
            trusted = all(verdict.status == "ok" for verdict in self._verdicts())
            if paths >= (_MOST_PATHS if trusted else _MOST_PATHS_IN_DOUBT) or (
                trusted and excess <= 1
            ):
                return
            paths = math.ceil(paths * np.clip(1.2 * excess, 1.5 if trusted else 4, 8))

    def _main(self) -> tuple[int, float]:
        """The expectation that adds most, and its share of the whole."""
        terms, tallies = self._seen()
        sizes = {}
        for term in terms:
            (i,) = (
                i for place, i in enumerate(tallies) if place in term.powers and i in self.trails
            )
            part = delta_interval([term], [shares.value_of(t) for t in tallies.values()], 0.5)
            sizes[i] = part.log_scale
        main = max(sizes, key=sizes.__getitem__)
        return main, 1 / sum(math.exp(s - sizes[main]) for s in sizes.values())

    def _routes(self, names: list[str], sizes: np.ndarray, count: int) -> list[Route]:
        """The best route to each of the leading modes, and then the best of the rest."""
        assert self.modes is not None
        main, scale = self._main()
        if not (trails := self.trails[main]):
            return []
        ends = np.array([trail.states[-1] for trail in trails])
        parts = np.asarray(compiled(jax.vmap(shares_at, (None, 0)), None)(self.modes.claims, ends))
        held, weights = parts > 0, scale * np.array([trail.weight for trail in trails])
        if [estimator.expectation.task.earn for estimator in self.estimators.values()] == [None]:
            # The modes' shares come from more paths, so each mode's routes are scaled to add to it.
            weights *= parts @ (sizes / np.maximum(weights @ parts, 1e-300))
        leading = [m for m in np.argsort(-sizes) if sizes[m] > _NEGLIGIBLE and held[:, m].any()]
        firsts = [int(held[:, mode].argmax()) for mode in leading]
        others = [place for place, trail in enumerate(trails) if trail.measured]
        return [
            worded(
                self.model,
                trails[place].states,
                " and ".join(names[mode] for mode in np.flatnonzero(held[place])),
                float(weights[place]) if trails[place].measured else None,
            )
            for place in list(dict.fromkeys(firsts + others))[:count]
            if len(trails[place].states) > 1
        ]

    def report(self, error: float, routes: int, stopped: str | None) -> Explanation:
        options, verdicts, found = self.session.options, self._verdicts(), self._shares()
        warnings = [stopped] if stopped else []
        warnings += [text for verdict in verdicts for text in verdict.warnings]
        modes, chosen, status = [], [], "no_hits" if verdicts else "budget"
        main = self._main()[0] if found is not None and routes and self.modes else -1
        if self.impossible:
            status, warnings = "ok", ["the event cannot happen"]
        if found is not None and self.modes is not None:
            names, (sizes, errors) = [*self.modes.names, OTHER], found
            ends = np.clip([sizes, sizes - errors, sizes + errors], 0, 1).T.tolist()
            modes = [Mode(name, *numbers) for name, numbers in zip(names, ends, strict=True)]
            modes = sorted(modes if sizes[-1] else modes[:-1], key=lambda mode: -mode.share)
            chosen, status = self._routes(names, sizes, routes) if routes else [], "ok"
            if errors.max() > error:
                status = "budget"
                warnings.append(f"the shares are known only to within {errors.max():.2g}")
            doubted = any(verdict.status in ("unreliable", "no_hits") for verdict in verdicts)
            if doubted or len(verdicts) < len(self.estimators):
                status = "unreliable"
        return Explanation(
            modes,
            chosen,
            self.breakdown.measure if self.breakdown else "the probability",
            options.confidence,
            status,
            sum(totals.paths for totals in self.running.values()),
            options.seed,
            warnings + self.session.warnings,
            self.exact[0] if self.exact else self.cut_sets.get(main, []),
            self.typical.get(main),
            self.exact[1] if self.exact else None,
        )


def explained_query(model: Model, query: Query | str) -> ValueQuery:
    """The query without any threshold, once it is known to have an event to explain."""
    asked = value_query(model, query)
    if getattr(model, "delays", None) and not is_tree(model):
        raise InputError("a model with delays has no explanation; sample_paths shows how it fails")
    if not isinstance(model, FaultTree):
        event_of(model, asked)
    return asked


def _of_tree(tree: Any, query: Query | str, options: Options) -> Explanation:
    """With no paths, or with delays, a tree has cut sets alone."""
    listed, found = exact_cut_sets(tree, query)
    warnings = [found.meaning] * tree_of(tree, "an explanation").is_dynamic + found.warnings
    about = "the probability", options.confidence, "ok", 0, options.seed
    return Explanation([], [], *about, warnings, listed, None, found.count)


def _exact(model: Model, query: Query | str) -> tuple[list[CutSet], int] | None:
    with suppress(InputError):
        if is_tree(model) and not tree_of(model, "an explanation").is_dynamic:
            listed, found = exact_cut_sets(model, query)
            return listed, found.count
    return None


def _check(modes: Any, routes: Any, error: Any, proposal: Any) -> None:
    if modes is not None and not (isinstance(modes, Mapping) and modes):
        raise InputError(f"modes must be a dictionary from names to sets of states; got {modes!r}")
    if not isinstance(routes, Integral) or int(routes) < 0:
        raise InputError(f"routes must be a whole number, zero or more; got {routes!r}")
    if not isinstance(error, Real) or not 0 < float(error) < 1:
        raise InputError(f"error must be a number above 0 and below 1; got {error!r}")
    if not isinstance(proposal, LearnedProposal | None):
        raise InputError("the proposal of an explanation must be an earlier result.proposal")


@tracing_once()
def explain(
    model: Model,
    query: Query | str,
    *,
    modes: Mapping[str, StateSet] | None = None,
    routes: int = 3,
    error: float = 0.01,
    confidence: float = 0.95,
    time_limit: float | None = None,
    seed: int | None = None,
    proposal: LearnedProposal | None = None,
    distance: Callable[[Any], Any] | None = None,
    features: Callable[[Any], Any] | None = None,
    devices: int | None = None,
    progress: bool | Callable[[Progress], None] | None = None,
) -> Explanation:
    """How the event of `query` comes about: each failure mode's share, and the likeliest routes.

    Args:
        modes: Named sets of states to share the event among. By default they are the ways in which
            its formula can hold, or a plain chain's labels or states.
        routes: The most routes to give.
        error: The half-width that every share's interval should come within.
        proposal: An earlier `result.proposal`, so that little is left to learn.

    The other arguments are those of `estimate`.

    >>> from jaxrare import Reach, families
    >>> pools = families.repairable([2, 2], failure=[1e-4, 3e-4], repair=1.0)
    >>> found = explain(pools, Reach("down", avoid="perfect"), seed=0)
    >>> found.modes[0].name, round(found.modes[0].share, 1), found.routes[0].actions
    ('f2>=2', 0.9, ['fail2', 'fail2'])
    """
    _check(modes, routes, error, proposal)
    options = Options(
        "simulate",
        confidence=confidence,
        paths=_FIRST_PATHS,
        time_limit=DEFAULT_TIME_LIMIT if time_limit is None else time_limit,
        seed=seed,
        proposal=proposal,
        distance=distance,
        features=features,
        devices=devices,
    )
    if isinstance(model, FaultTree) or (is_tree(model) and getattr(model, "delays", None)):
        if modes is not None:
            raise InputError("modes cannot apply to this fault tree, which has cut sets alone")
        return _of_tree(model, query, options)
    with displayed(progress) as observer, jax.enable_x64(True):
        asked, session, stopped = explained_query(model, query), Session(options, observer), None
        inquiry = _Inquiry(model, session)
        try:
            with resources(options.devices, options.time_limit or math.inf):
                session.begin(model, asked)
                inquiry.exact = _exact(model, query)
                inquiry.model = enumerated_if_small(model, asked, session, merge=False)
                if proposal and not (proposal.is_network or isinstance(inquiry.model, Chain)):
                    options.proposal = None  # Its table is of merged states, which have no routes.
                inquiry.modes = None if modes is None else given_modes(inquiry.model, modes)
                inquiry.prepare(asked, routes)
                inquiry.sample(error)
        except OutOfTime:
            stopped = f"the time limit of {options.time_limit:g} s ended the run"
        except KeyboardInterrupt:
            stopped = "the run was interrupted"
        return inquiry.report(error, routes, stopped)
