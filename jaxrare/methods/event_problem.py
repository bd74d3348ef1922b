"""An expectation on an event model. Only what plain paths and the search meet is known of it."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.analysis.search.search import Search
from jaxrare.analysis.settings import SEARCH, SHARED
from jaxrare.backend import Use
from jaxrare.caching import cached_property
from jaxrare.digests import digest
from jaxrare.engine.burn_in import BurnIn, StationarySampler
from jaxrare.engine.outcome import Phase
from jaxrare.engine.samplers import PathSampler
from jaxrare.engine.spread import joined_batches
from jaxrare.engine.starts import Starts
from jaxrare.engine.visits import snapshots
from jaxrare.engine.walk import Walk, Walker
from jaxrare.errors import TooLargeError
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.problem import Expectation, Problem, Run
from jaxrare.models.event import EventModel
from jaxrare.models.task import Task
from jaxrare.stats.tally import Tally

MAX_STEPS = 1_000_000
_LANES, _SNAPSHOTS, _BLOCK = 256, 64, 32
_TOO_UNEVEN = 2.5
"""A deviation of the log weights at which a finer aggregation costs less than a pilot run."""


def earning_throughout(task: Task) -> Task:
    """The task without a target at which to begin earning. An aggregation needs none."""
    return replace(task, target=None, earns_after_hit=False) if task.earns_after_hit else task


def _untimed(search: Search) -> tuple:
    """All that decides a search's exploration sample and symmetries, which times do not."""
    untimed = replace(search.task, horizon=None, after=None)
    leaves, structure = jax.tree.flatten((search.dynamics, untimed))
    return structure, search.task.after is None, digest(leaves, search.starts, search.matters)


def _why_no_search(model: EventModel) -> str | None:
    moves, variables = model.width, len(model.variables)
    if moves * variables <= SHARED.entries:
        return None
    return f"a model of {moves:,} moves and {variables:,} variables is too large to search"


def search_for(model: EventModel, wanted: Expectation, run: Run, starts: Any = None) -> Search:
    """The one search for an expectation, which the plan and the methods share."""
    if wanted in run.searches:
        return run.searches[wanted]
    if why := _why_no_search(model):
        raise TooLargeError(f"{why}; ask about a bounded time, with no gradient and no hints")
    options = run.options
    # A run that resumes must find the same, whatever its time limit.
    seconds = (options.checkpoint is None and options.time_limit) or math.inf
    states, chances = starts or _own_starts(model, wanted)
    if wanted.regeneration is not None:
        count = SEARCH.sample
        states, chances = states[:count], chances[:count] * len(chances) / count
    run.report("preparing", f"{wanted.name}: searching the model's moves")
    search = run.searches[wanted] = Search(
        replace(model.dynamics, delays=None),
        earning_throughout(wanted.task),
        (states, chances),
        options.seed,
        float(np.clip(seconds / SEARCH.ample_seconds, 0.25, 1)),
        run.warm_start(wanted.name).get("groups"),
        wanted.deep,
        wanted.matters,
        model.structure.modules if model.structure else (),
    )
    earlier = run.earlier_searches.get(wanted.name)
    if earlier is not None and _untimed(earlier) == _untimed(search):
        search.go_on_from(earlier.groundwork)
    run.earlier_searches[wanted.name] = search
    return search


def _own_starts(model: EventModel, wanted: Expectation) -> tuple[np.ndarray, np.ndarray]:
    if wanted.settled is not None:
        return wanted.settled, np.full(len(wanted.settled), 1 / len(wanted.settled))
    return model.starts if wanted.start is None else (wanted.start[None], np.ones(1))


def _plain_paths(walk: Walk, key: Array) -> Walker:
    return snapshots(walk, key, _LANES, _SNAPSHOTS, _BLOCK)


class EventProblem(Problem):
    model: EventModel

    @property
    def _burn_in(self) -> BurnIn:
        home = self.expectation.regeneration
        runs = home.runs._replace(walk=replace(home.runs.walk, slopes=self.slopes))
        return BurnIn(runs, home.contains, self.expectation.task)

    @cached_property
    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The start states and their chances. For a regeneration set, one draw of them."""
        if self.expectation.regeneration is None:
            return _own_starts(self.model, self.expectation)
        (pool,) = self._burn_in.pools(self.run.key(f"starts {self.expectation.name}"), [0])
        return pool.states, np.full(len(pool.states), pool.share / len(pool.states))

    def walk(self, **tilt: Any) -> Walk:
        starts, limit = Starts.of(*self.starts), self.run.options.max_steps or MAX_STEPS
        task, starts = self.expectation.task, starts._replace(ages=self.expectation.settled_ages)
        return replace(Walk(self.model.dynamics, task, starts, limit, slopes=self.slopes), **tilt)

    def plain_sampler(self) -> PathSampler:
        return PathSampler(self.walk(), self.expectation.length)

    @property
    def reaching(self) -> Walk:
        """Plain paths that end at the target, with no rewards and no derivatives."""
        task = replace(self.expectation.task, earn=None, earns_after_hit=False)
        return self.walk(task=task, slopes=None)

    @cached_property
    def plain_pilot(self) -> Any:
        """`reaching` paths over 2,048 steps, with leaves of (snapshots, lanes, ...)."""
        run, name = self.run, self.expectation.name
        if ("naive", name) not in run.prepared:
            run.report("preparing", "running plain paths")
            seen = joined_batches(
                _plain_paths, self.reaching, run.key(f"plain {name}"), 2, 1, Use.BRIEF
            )
            run.prepared["naive", name] = run.observed(self.model, seen)
        return run.prepared["naive", name]

    @property
    def why_no_search(self) -> str | None:
        return _why_no_search(self.model)

    @property
    def search(self) -> Search:
        return search_for(self.model, self.expectation, self.run, self.starts)

    @cached_property
    def abstraction(self) -> Abstraction:
        """The search's most promising aggregation of the states."""
        first = min(self.search.abstractions, key=lambda each: each.is_coarse)
        only_counts = not (first.exact or first.is_coarse or first.circuits)
        return (only_counts and first.log_weight_std > _TOO_UNEVEN and self.search.finer()) or first

    @property
    def lacks_counts(self) -> bool:
        """Whether the aggregation is coarse for leaving out a variable of many values."""
        return self.abstraction.is_coarse and self.abstraction.lacks_counts

    @property
    def has_rare_part(self) -> bool:
        """Whether the search finds that some of the answer is earned where few plain paths go."""
        return any(each.has_rare_part for each in self.search.abstractions)

    @property
    def is_common(self) -> bool:
        wanted = self.expectation
        if not wanted.is_probability:
            return False
        ends = self.plain_pilot.phase[-1]
        paid = Phase.HIT if wanted.task.final is None else Phase.EXPIRED
        may_drift = wanted.task.horizon is None and np.mean(ends == Phase.SEEKING) > SHARED.common
        return bool(np.mean(ends == paid) >= SHARED.common and not may_drift)

    @property
    def is_rare(self) -> bool:
        """Whether plain paths would be slow, by their own hits where those tell it best."""
        wanted = self.expectation
        if wanted.is_probability or not self.may_search:
            return not self.is_common
        if wanted.has_target and self.abstraction.is_coarse:
            paid = Phase.HIT if wanted.task.final is None else Phase.EXPIRED
            return float(np.mean(self.plain_pilot.phase[-1] == paid)) < SHARED.common
        return self.has_rare_part

    def completed(self, estimator: Estimator) -> Estimator:
        """Cycles from a regeneration set also get fresh starts for each sample."""
        inner = super().completed(estimator)
        inner.fault = inner.fault or self.model.fault
        if self.expectation.regeneration is None:
            return inner
        # Such samples are too few for the checks, which look at the pilot run's instead.
        check, pilot = inner.check, inner.tagged
        return replace(
            inner,
            sampler=StationarySampler(inner.sampler, self._burn_in, inner.log_values),
            recipe=f"{inner.recipe}, in cycles from a set",
            plain=False,
            tagged=pilot and Tally(),
            check=(lambda _: check(pilot)) if check and pilot else None,
        )
