"""A vetted way to draw whole paths of a question, for callers that go on to step it themselves."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.errors import InputError
from jaxrare.estimation.judge.verdicts import judge
from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.problems import planner_for, problem_for
from jaxrare.estimation.sampling import sample
from jaxrare.estimation.selection import select
from jaxrare.estimation.session import Session
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.options import DEFAULT_TIME_LIMIT, Options
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.chain import Model
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun, Reach, Stay, TotalReward, ValueQuery
from jaxrare.models.task import Task
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.intervals import Term
from jaxrare.threads import one_blas_thread


def vetting_options(time_limit: float | None = None, **given: Any) -> Options:
    limit = DEFAULT_TIME_LIMIT if time_limit is None else time_limit
    return Options("simulate", 0.05, paths=2**17, time_limit=limit, **given)


class Vetted(NamedTuple):
    estimator: Estimator
    doubts: list[str]


def _goes_in_cycles(planner: Planner, task: Task) -> bool:
    """Whether paths come back to one state many times, and nothing but the target ends them."""
    if task.timed or task.target is None or task.avoid is not None or planner.may_miss(task.target):
        return False
    waiting = Task(avoid=task.target, earn=questions.constant(planner.model, 1.0), avoid_start=True)
    return len(planner.until_failure(Expectation("time", waiting), PROBABILITY).expectations) > 1


def _judged(estimator: Estimator, session: Session) -> Vetted:
    plan, totals = Plan.of(estimator.expectation, (-math.inf, math.inf)), RunningTotals.empty(1)
    with suppress(OutOfTime), resources(seconds=session.left / 3):
        sample(plan, [estimator], totals, session)
    verdict = judge(plan, [estimator], totals.tallies, session.options)
    doubts = verdict.warnings if verdict.status in ("unreliable", "no_hits") else []
    return Vetted(estimator, doubts)


def _vetted(
    model: Model, query: ValueQuery, wanted: Expectation, session: Session
) -> Vetted | None:
    problem = problem_for(model, query, wanted, session, keeps_states=True)
    if problem.known_value() == 0:
        return None
    estimator: Any = select(problem, "simulate").estimator
    if estimator.plain:
        return Vetted(estimator, [])
    found = _judged(estimator, session)
    if (
        found.doubts
        and session.has_time
        and (other := estimator.successor and estimator.successor())
    ):
        return _judged(other, session)
    return found


def vetted(model: Model, query: ValueQuery, session: Session) -> Vetted | None:
    """The estimator that `estimate` would check and trust; `None` if the answer is proved zero."""
    task = questions.task_of(model, query)
    if isinstance(query, Reach | Stay):
        expectation = Expectation("target", task, is_probability=True)
    else:
        expectation = Expectation(
            "reward", task, signed=True, rewarded="earn" if task.earn else "final"
        )
    if isinstance(query, TotalReward) and query.until is not None and query.within is None:
        expectation = replace(expectation, if_stuck="infinite")
    elif _goes_in_cycles(planner_for(model, session), task):
        expectation = replace(expectation, plain=True)
    return _vetted(model, query, expectation, session)


def vetted_terms(
    model: EventModel, query: ValueQuery, session: Session
) -> tuple[list[Term], list[Vetted]]:
    """The answer as a formula in estimators' means: of cycles, or of the question's own paths."""
    is_endless = isinstance(query, TotalReward) and query.within is None
    if isinstance(query, LongRun) or is_endless:
        plan = planner_for(model, session).plan(query)
        parts = plan.expectations
        if any(part.regeneration or part.task.timed for part in parts):
            raise InputError(
                "no state of this model recurs often, so its long run is no pure function of a "
                "few paths; use estimate with a gradient, or design.minimise"
            )
        if len(parts) > 1:
            found: Any = [_vetted(model, query, part, session) for part in parts]
            found[0].doubts.extend(plan.doubts)
            return plan.terms, found
    whole = vetted(model, query, session)
    assert whole is not None  # Only a chain's graph proves a zero.
    return [Term(1.0, {0: 1})], [whole]


def learned_forwards(model: Model, query: ValueQuery, name: str) -> dict[str, np.ndarray]:
    """A guide on the whole model, for an expectation that `estimate` samples with no such guide."""
    session = Session(vetting_options(seed=0), None)
    with jax.enable_x64(True), one_blas_thread():
        for wanted in planner_for(model, session).plan(query).expectations:
            if wanted.name == name:
                problem = problem_for(model, query, wanted, session, keeps_states=True)
                return getattr(select(problem, "simulate").estimator, "learned", None) or {}
    return {}
