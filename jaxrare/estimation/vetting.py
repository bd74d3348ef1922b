"""A vetted way to draw whole paths of a question, for callers that go on to step it themselves."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from jaxrare.estimation.approaches import approach_for
from jaxrare.estimation.judge.verdicts import judge
from jaxrare.estimation.options import DEFAULT_TIME_LIMIT, Options
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.quantities import PROBABILITY, Plan, Quantity, Stream
from jaxrare.estimation.sample.rounds import sample
from jaxrare.estimation.sample.totals import RunningTotals
from jaxrare.estimation.session import Session
from jaxrare.models import questions
from jaxrare.models.chain import Model
from jaxrare.models.queries import Reach, Stay, ValueQuery
from jaxrare.models.task import Task
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.tally import Tally


def vetting_options(time_limit: float | None = None, **given: Any) -> Options:
    limit = DEFAULT_TIME_LIMIT if time_limit is None else time_limit
    return Options("simulate", 0.05, paths=2**17, time_limit=limit, **given)


class Vetted(NamedTuple):
    stream: Stream
    tally: Tally
    """Of the paths by which it was judged. Plain ones need no judging."""
    doubts: list[str]


def _goes_in_cycles(planner: Planner, task: Task) -> bool:
    """Whether paths come back to one state many times, and nothing but the event ends them."""
    ends = task.target if task.earn is None else task.avoid
    if task.timed or ends is None or (task.earn is None and task.avoid is not None):
        return False
    if planner.may_miss(ends):
        return False
    waiting = Task(avoid=ends, earn=questions.constant(planner.model, 1.0), avoid_start=True)
    return len(planner.until_failure(Quantity("time", waiting), PROBABILITY).quantities) > 1


def _judged(stream: Stream, session: Session) -> Vetted:
    plan, totals = Plan.of(stream.quantity, (-math.inf, math.inf)), RunningTotals.empty(1)
    with suppress(OutOfTime), resources(seconds=session.left / 3):
        sample(plan, [stream], totals, session)
    verdict = judge(plan, [stream], totals.tallies, session.options)
    doubts = verdict.warnings if verdict.status in ("unreliable", "no_hits") else []
    return Vetted(stream, totals.tallies[0], doubts)


def vetted(model: Model, query: ValueQuery, session: Session) -> Vetted | None:
    """The stream that `estimate` would check and trust. None if the answer is proved to be zero."""
    approach, task = approach_for(model), questions.task_of(model, query)
    if isinstance(query, Reach | Stay):
        quantity = Quantity("target", task, ceiling=1)
    else:
        quantity = Quantity("reward", task, signed=True, rewarded="earn" if task.earn else "final")
    if _goes_in_cycles(approach.planner(model, session), task):
        quantity = replace(quantity, plain=True)
    builder = approach.streams(model, query, quantity, None, session, True)
    if builder.known_value() == 0:
        return None
    stream = builder.stream()
    if stream.plain:
        return Vetted(stream, Tally(), [])
    found = _judged(stream, session)
    if found.doubts and session.has_time and (other := stream.successor and stream.successor()):
        return _judged(other, session)
    return found
