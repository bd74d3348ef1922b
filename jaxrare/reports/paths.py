"""Timed paths as if drawn given an event, by resampling weighted ones."""

import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.checks import check_counts
from jaxrare.display.progress import Progress, displayed
from jaxrare.engine.recording import Recorder
from jaxrare.engine.samplers import PopulationSampler
from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.delays.sampling import check_options
from jaxrare.estimation.plan.enumerating import enumerated_if_small
from jaxrare.estimation.session import Session
from jaxrare.estimation.vetting import Vetted, vetted, vetting_options
from jaxrare.methods.tables.method import TableTooDear
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.programs import tracing_once
from jaxrare.models.queries import Query, Reach, Stay, TotalReward
from jaxrare.models.trees.tree import FaultTree
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.reports.ensemble_paths import by_ensemble
from jaxrare.reports.timed_paths import SampledPaths
from jaxrare.reports.wording import timed
from jaxrare.resources import OutOfTime, resources

_MOST_PATHS = 1_000_000
_AMPLE = 8
"""Weighted paths are drawn until they are worth so many times those wanted, and at least 2,000."""
_LEAST_SIZE = 2000
_AMPLE_STEPS = 2**25
"""After so many, it is enough that they are worth as many as are wanted."""
_MOST_CUT = 0.01


class _Pool:
    """The weights of all the paths that a recorder has run."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.cut = recorder, 0
        self.log_weights: list[np.ndarray] = []
        self._log_sums = np.full(2, -np.inf)

    def add_round(self) -> None:
        number, lanes = len(self.log_weights), np.arange(self.recorder.lanes)
        (last,) = deque(self.recorder.blocks(number), 1)
        logs, by_root = np.asarray(last.log_weights), np.full(len(lanes), -np.inf)
        # Paths with a common ancestor count as one.
        np.logaddexp.at(by_root, self.recorder.lineage(number, lanes)[0], logs)
        sums = np.logaddexp.reduce([by_root, 2 * by_root], axis=1)
        self._log_sums = np.logaddexp(self._log_sums, sums)
        self.log_weights.append(logs)
        self.cut += int(np.sum(last.cut))

    @property
    def effective_size(self) -> float:
        total, squares = self._log_sums
        return float(np.exp(2 * total - squares)) if total > -np.inf else 0.0

    @property
    def cut_share(self) -> float:
        return self.cut / max(self.recorder.lanes * len(self.log_weights), 1)

    def fill(self, wanted: int, session: Session) -> None:
        goal = max(_AMPLE * wanted, _LEAST_SIZE)
        while self.effective_size < goal and self.cut_share < 0.5:
            if self.recorder.steps > _AMPLE_STEPS * (1 if self.effective_size > wanted else 32):
                return
            self.add_round()
            size = self.effective_size
            session.report("sampling", f"an effective sample of {size:,.0f}", min(1, size / goal))

    def chosen(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Systematic resampling, which repeats a path only if it outweighs one of the `count`."""
        logs = np.concatenate(self.log_weights)
        sums = np.cumsum(np.exp(logs - logs.max()))
        return np.searchsorted(sums, (np.arange(1, count + 1) - random.random()) / count * sums[-1])


def _event(model: Model, query: Query | str) -> Reach | Stay:
    if isinstance(model, FaultTree):
        raise InputError("this fault tree gives its events' probabilities, and has no paths")
    asked = value_query(model, query)
    if isinstance(asked, TotalReward) and asked.until is not None:
        return Reach(asked.until, within=asked.within)
    if isinstance(asked, Reach) or (isinstance(asked, Stay) and asked.within is not None):
        return asked
    raise InputError(
        "this question has no event that a path ends in; ask about reaching a set of states, or "
        "about staying in one up to a time"
    )


def _prepared(given: Model, query: Reach | Stay, session: Session) -> tuple[Model, Vetted]:
    options, model = session.options, enumerated_if_small(given, query, session, merge=False)
    if options.proposal and not (options.proposal.is_network or isinstance(model, Chain)):
        options.proposal = None
    try:
        found = vetted(model, query, session)
    except TableTooDear:
        model, found = given, vetted(given, query, session)
    if found is None:
        raise InputError("the event cannot happen, so it has no paths")
    return model, found


def _drawn(model: Model, found: Vetted, count: int, session: Session) -> SampledPaths:
    estimator, options = found.estimator, session.options
    walk, key = replace(estimator.walk, tags=None), session.key("paths")
    pool = _Pool(Recorder(walk, key, resampled=isinstance(estimator.sampler, PopulationSampler)))
    with suppress(OutOfTime), resources(seconds=session.left / 2):
        pool.fill(count, session)
    if pool.cut_share >= 0.5:
        raise InputError(
            f"most paths run past {options.max_steps:,} moves; give the question a time bound or a "
            "set to avoid, or raise max_steps"
        )
    if not pool.effective_size:
        raise InputError("no path came to the event; it may be impossible, or need more time")
    random, lanes = np.random.default_rng(options.seed), pool.recorder.lanes
    distinct, repeats = np.unique(pool.chosen(count, random), return_counts=True)
    paths = [
        timed(model, walk, steps, random)
        for number in np.unique(distinct // lanes).tolist()
        for steps in pool.recorder.replayed(number, distinct[distinct // lanes == number] % lanes)
    ]
    doubts, size = [*found.doubts], pool.effective_size
    if pool.cut_share > _MOST_CUT:
        doubts.append(f"{pool.cut_share:.0%} of the paths were cut, so long ones are missing")
    few = [
        f"the {count:,} paths stand on only {len(paths):,} distinct ones, which are worth about "
        f"{min(size, len(paths)):,.0f} independent ones; allow more time, or ask for fewer"
    ] * (size < count or len(paths) < count / 2)
    order = random.permutation(np.repeat(np.arange(len(paths)), repeats))
    status = "unreliable" if doubts else "budget" if few else "ok"
    drawn = tuple(paths[place] for place in order)
    return SampledPaths(drawn, len(paths), size, status, options.seed, doubts + few)


@tracing_once()
def sample_paths(
    model: Model,
    query: Query | str,
    *,
    paths: int = 100,
    seed: int | None = None,
    time_limit: float | None = None,
    max_steps: int = 100_000,
    proposal: LearnedProposal | None = None,
    progress: bool | Callable[[Progress], None] | None = None,
    **hints: Any,
) -> SampledPaths:
    """A sequence of timed paths, as if drawn from the model given the event of `query`.

    The `hints` are the `distance`, `features` and `guide` of `estimate`, whose other arguments
    mean the same here. Anything amiss is a Python warning, and is in the result's `warnings`.

    >>> from jaxrare import Reach, families
    >>> queue = families.mm1(arrival=1.0, service=2.0, buffer=40, start=1)
    >>> drawn = sample_paths(queue, Reach("full", avoid="empty"), paths=5, seed=0)
    >>> len(drawn), drawn[0].states[-1].tolist(), str(drawn[0].actions[-1])
    (5, [40], 'arrival')
    """
    check_counts(paths=paths)
    if paths > _MOST_PATHS:
        raise InputError(f"paths may be at most {_MOST_PATHS:,}; got {paths:,}")
    if not isinstance(proposal, LearnedProposal | None):
        raise InputError("the proposal for sampled paths must be an earlier result.proposal")
    for name in hints.keys() - {"distance", "features", "guide"}:
        raise InputError(f"{name} cannot apply to sampled paths")
    options = vetting_options(
        time_limit, seed=seed, max_steps=max_steps, proposal=proposal, **hints
    )
    asked, limit = _event(model, query), options.time_limit
    with displayed(progress) as observer, jax.enable_x64(True):
        session = Session(options, observer)
        session.begin(model, asked)
        try:
            with resources(seconds=session.left):
                if isinstance(model, EventModel) and model.delays:
                    check_options(asked, session)
                    drawn, prepared = by_ensemble(model, asked, paths, session), None
                else:
                    prepared = _prepared(model, asked, session)
        except OutOfTime:
            raise InputError(
                f"the time limit of {limit:g} s ended the run before any path"
            ) from None
        drawn = _drawn(*prepared, paths, session) if prepared else drawn
    for text in drawn.warnings:
        warnings.warn(text, stacklevel=2)
    return drawn
