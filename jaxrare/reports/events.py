"""The event that a query is about, and the expectations that make up its probability."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxrare.errors import InputError
from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.problems import planner_for
from jaxrare.estimation.session import Session
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.chain import Model
from jaxrare.models.queries import (
    InstantReward,
    LongRun,
    Reach,
    StateSet,
    Stay,
    TotalReward,
    ValueQuery,
)
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term


class Event(NamedTuple):
    """Being in `states`, as the query gave them, or else `outside` them."""

    states: StateSet
    outside: bool = False

    def predicate(self, model: Model) -> Any:
        inside = questions.set_of(model, self.states)
        return questions.complement(inside) if self.outside else inside


class Breakdown(NamedTuple):
    """A plan for the event's probability, whose terms each have one `split` expectation."""

    event: Event
    plan: Plan
    split: list[int]
    measure: str
    """What the shares are shares of."""
    repeated: int | None = None
    """An expectation that is tried until it succeeds, so that only its shares count."""


def event_of(model: Model, query: ValueQuery) -> Event:
    """The event to explain. Staying in a set is explained by how it is left."""
    if isinstance(query, Reach):
        return Event(query.target)
    if isinstance(query, Stay):
        return Event(query.inside, outside=True)
    if isinstance(query, TotalReward) and query.until is not None:
        return Event(query.until)
    if isinstance(query, LongRun | InstantReward):
        inside = questions.rewarded_set(model, query.reward)
        if inside is not None:
            is_set = model.source and callable(query.reward)
            is_label = isinstance(query.reward, str) and query.reward not in model.rewards
            return Event(query.reward if is_set or is_label else inside.values)
    raise InputError(
        "this question has no event to explain; ask about reaching or leaving a set of states, "
        "the time until one is reached, or the share of time spent in one"
    )


def _directly(event: Event, task: Task, measure: str = "the probability") -> Breakdown:
    return Breakdown(
        event, Plan.of(Expectation("target", task, is_probability=True), PROBABILITY), [0], measure
    )


def _sooner_or_later(model: Model, event: Event, session: Session) -> Breakdown:
    """With no time bound and nothing to avoid, paths may be endless unless cut into cycles."""
    failed, measure = event.predicate(model), "first arrivals"
    direct = _directly(event, Task(failed), measure)
    planner = planner_for(model, session)
    if planner.may_miss(failed):
        return direct
    waiting = Task(avoid=failed, earn=questions.constant(model, 1.0), avoid_start=True)
    parts = planner.until_failure(Expectation("time", waiting), PROBABILITY).expectations
    if len(parts) == 1:
        return direct
    cycle = parts[1]
    if len(parts) == 2:
        return Breakdown(event, Plan.of(cycle, PROBABILITY), [0], measure)
    early = Expectation(
        "failure before cycles", replace(cycle.task, avoid_start=True), is_probability=True
    )
    terms = [Term(1.0, {0: 1, 2: 1}), Term(1.0, {1: 1})]
    return Breakdown(event, Plan([cycle, early, parts[3]], terms, PROBABILITY), [0, 1], measure, 0)


def _in_the_long_run(model: Model, query: LongRun, event: Event, session: Session) -> Breakdown:
    """A set that holds most of the time, such as "up", is explained by the time outside it."""
    plan = planner_for(model, session).long_run(query)
    expectations = list(plan.expectations)
    split = [
        i for i, q in enumerate(expectations) if not q.name.startswith(("cycle length", "reach"))
    ]
    if any(term.divides for term in plan.terms):
        split = [i for i in split if expectations[i].task.earn is not None]
        terms = [Term(1.0, t.powers) for t in plan.terms if t.powers.keys() & split]
        outside = any(term.coefficient < 0 for term in plan.terms)
        measure = f"the time {'outside' if outside else 'in'} the set"
        return Breakdown(
            event._replace(outside=outside), replace(plan, terms=terms), split, measure
        )
    if len(split) == 1:
        outside = any(term.coefficient < 0 for term in plan.terms)
        alone = Plan.of(expectations[split[0]], PROBABILITY)
        where = "outside" if outside else "in"
        return Breakdown(event._replace(outside=outside), alone, [0], f"the time {where} the set")
    # Only a chain has several classes. Some may have been put as one less their time outside.
    for i in split:
        if expectations[i].task.earn is not None:
            task = replace(expectations[i].task, earn=questions.indicator(event.predicate(model)))
            expectations[i] = replace(expectations[i], task=task)
    terms = [Term(abs(t.coefficient), t.powers) for t in plan.terms if t.powers.keys() & split]
    return Breakdown(event, Plan(expectations, terms, PROBABILITY), split, "the time in the set")


def breakdown_of(model: Model, query: ValueQuery, session: Session) -> Breakdown:
    event = event_of(model, query)
    if isinstance(query, LongRun):
        return _in_the_long_run(model, query, event, session)
    if isinstance(query, Reach):
        reach = query
    elif isinstance(query, InstantReward):
        at = query.at if model.continuous else int(query.at)
        reach = Reach(event.states, within=at, after=at)
    else:
        assert isinstance(query, Stay | TotalReward)
        reach = Reach(event.states, within=query.within, after=getattr(query, "after", 0))
    task = replace(questions.task_of(model, reach), target=event.predicate(model))
    if task.avoid is None and not task.timed:
        return _sooner_or_later(model, event, session)
    return _directly(event, task, "the chance of leaving" if event.outside else "the probability")
