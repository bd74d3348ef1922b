"""The simulated route: plan the question, select its estimators, sample them, and judge."""

import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation import baseline
from jaxrare.estimation.baseline import Attempt
from jaxrare.estimation.judge import verdicts
from jaxrare.estimation.judge.derivatives import steepest_seen
from jaxrare.estimation.judge.verdicts import Judgement
from jaxrare.estimation.plan.formulas import PROBABILITY, UNCHECKED, Plan
from jaxrare.estimation.problems import planner_for, problem_for
from jaxrare.estimation.result import Result
from jaxrare.estimation.sampling import resumed_totals, sample
from jaxrare.estimation.selection import candidate_entries, select
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods import METHODS
from jaxrare.methods.estimator import Estimator
from jaxrare.models.chain import Chain, Model
from jaxrare.models.queries import LongRun, Reach, Stay, ValueQuery
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats import diagnostics
from jaxrare.stats.tally import Tally
from jaxrare.threads import one_blas_thread


def simulate(
    model: Model, query: ValueQuery, parameters: Parameters | None, session: Session
) -> Result:
    """Simulate until done, out of time or interrupted, and return what has been gathered."""
    attempts: list[Attempt] = []
    options, totals, stopped = session.options, None, None
    try:
        with nullcontext() if isinstance(model, Chain) else one_blas_thread():
            _prepare(attempts, model, query, parameters, session)
        plan, estimators = attempts[-1].plan, attempts[-1].estimators
        totals = resumed_totals(plan, estimators, session)
        if estimators:
            sample(plan, estimators, totals, session)
    except OutOfTime:
        stopped = f"the time limit of {options.time_limit:g} s ended the run"
    except KeyboardInterrupt:
        stopped, session.study.interrupted = "the run was interrupted", True
    verdict, estimators, totals = _judged(attempts, totals, query, session)
    if options.rel_error and totals.paths >= (options.paths or math.inf):
        stopped = None if verdict.accurate else "the path count ended the run short of rel_error"
    if stopped and verdict.status != "ok":
        session.warnings.insert(0, stopped)
    return _result(verdict, estimators, totals, parameters, session)


def _judged(
    attempts: list[Attempt], totals: RunningTotals | None, query: ValueQuery, session: Session
) -> tuple[Judgement, list[Estimator], RunningTotals]:
    """The verdict on the last attempt's samples; or on the baseline's trial, if that shows more."""
    if not attempts:
        verdict = verdicts.ignorant(unanswered(query), "no path had been sampled yet")
        return verdict, [], RunningTotals.empty(0)
    first, used = attempts[0], attempts[-1]
    totals = totals or RunningTotals.empty(len(used.estimators))
    if not used.estimators:
        session.details["recipe"] = "proved from the chain's graph"
        session.note_method("graph", True, "the chain's graph proves the answer")
        return verdicts.certain(sum(term.coefficient for term in used.plan.terms) + 0.0), [], totals
    if not all(tally.hits for tally in totals.tallies):
        own = totals.tallies if used is first else [Tally()] * len(first.estimators)
        spare = first.trial or [each.pilot for each in first.estimators]
        tallies = [tally if tally.samples else other for tally, other in zip(own, spare, strict=True)]
        if all(tally.hits for tally in tallies):
            used, totals = first, replace(totals, tallies=tallies)
    verdict = verdicts.judge(used.plan, used.estimators, totals.tallies, session.options)
    verdict = verdict if used is first else baseline.checked(verdict, first, session)
    steps = [*session.details.get("reductions", ()), *(each.recipe for each in used.estimators)]
    session.details["recipe"] = "; ".join(dict.fromkeys(steps))
    session.details["streams"] = list(map(_described, used.estimators, totals.tallies))
    return verdict, used.estimators, totals


def _has_baseline(model: Model, query: ValueQuery, session: Session) -> bool:
    """Whether the run begins with no search. An option that calls for another method skips that."""
    options, proposal = session.options, session.options.proposal
    if isinstance(model, Chain) or not session.precedent.has_baseline or options.guide is not None:
        return False
    if isinstance(query, LongRun) and options.features is not None:
        return False
    parts = proposal.parts.values() if isinstance(proposal, LearnedProposal) else ()
    is_other = session.fixed_proposal is not None or any("log_values" in part for part in parts)
    return options.method in ("simulate", "ensemble", "splitting") and not is_other


def _prepare(
    attempts: list[Attempt],
    model: Model,
    query: ValueQuery,
    parameters: Parameters | None,
    session: Session,
) -> None:
    """Add each attempt as soon as it is ready. The last is the one to sample."""
    planner, session.prepared = planner_for(model, session), {}
    attempt = partial(_attempt, model, query, parameters, session)
    plan = planner.baseline(query) if _has_baseline(model, query, session) else None  # type: ignore[attr-defined]
    if first := plan and attempt(plan, False):
        attempts.append(first)
        if (vetting := (plan := first.plan).vetting) is not None:
            first.plan = replace(plan, doubts=[UNCHECKED])
            with suppress(OutOfTime), resources(seconds=session.left / 2):
                first.plan = replace(plan, doubts=vetting())
        if why := baseline.why_search(first, session):
            session.details["searched, since"] = why
            if first.ensembles:
                baseline.try_out(first, session)
            seconds = baseline.seconds_for_search(first, session)
            with suppress(OutOfTime, TooLargeError), session.preparing_for(seconds):
                second = attempt(planner.plan(query), True)
                if second and _beats(second, first):
                    attempts.append(second)
    elif second := attempt(planner.plan(query), True):
        attempts.append(second)
    if parameters and attempts[-1].estimators and not isinstance(model, Chain):
        problem: Any = problem_for(model, query, attempts[-1].plan.expectations[0], session)
        search = next(iter(session.searches.values()), None) or problem.search
        session.steepest = steepest_seen(search, parameters)


def _beats(second: Attempt, first: Attempt) -> bool:
    """The selector has compared the methods for one plan. Other plans go by doubts and cost."""
    names = [[part.name for part in each.plan.expectations] for each in (first, second)]
    if names[0] == names[1] or first.has_doubts or second.plan.doubts:
        return True
    is_blind = any(each.plain and each.expectation.rare and not each.expectation.plain for each in second.estimators)
    return not (second.has_doubts or is_blind) and second.cost < first.cost


def _attempt(
    model: Model,
    query: ValueQuery,
    parameters: Parameters | None,
    session: Session,
    plan: Plan,
    may_search: bool,
) -> Attempt | None:
    """An estimator for each expectation that is not known. `None` if one needs the search."""
    _check_hints(plan, query, session)
    name, is_second = session.options.method, may_search and _has_baseline(model, query, session)
    problems = {e: problem_for(model, query, e, session, parameters) for e in plan.expectations}
    for problem in problems.values():
        problem.may_search = may_search
    plan = plan.given([problem.known_value() for problem in problems.values()])
    choices = {wanted: select(problems[wanted], name) for wanted in plan.expectations}
    unsuited = [wanted for wanted, choice in choices.items() if choice.estimator is None]
    if unsuited and not may_search:
        return None
    chosen = [choice.estimator.method for choice in choices.values() if choice.estimator]
    if name in METHODS and choices and name not in chosen and not (is_second and session.prepared):
        _refuse(name, [choices[each].reasons for each in unsuited], session)
    choices |= {each: select(problems[each], "naive", choices[each].reasons) for each in unsuited}
    estimators: list[Any] = [choice.estimator for choice in choices.values()]
    return Attempt(plan, estimators)


def _refuse(name: str, reasons: list[dict[str, str]], session: Session) -> None:
    """Say why the method that was named serves no part of the plan."""
    if reasons:
        raise InputError(f"the method {name!r} cannot apply: {reasons[0][name]}; use 'simulate'")
    session.warnings.append(f"the method {name!r} was not used, since plain paths miss nothing")


def _check_hints(plan: Plan, query: ValueQuery, session: Session) -> None:
    """Refuse the hints that need a set of states to aim at, if the plan has none."""
    options = session.options
    needs = {
        "a distance": options.distance is not None,
        "a guide": options.guide is not None,
        "features": options.features is not None and not isinstance(query, LongRun),
    }
    if plan.expectations and not any(wanted.has_target for wanted in plan.expectations):
        for what in filter(needs.__getitem__, needs):
            raise InputError(f"{what} cannot apply: this question has no rare set to aim at")


def _described(estimator: Estimator, tally: Tally) -> dict[str, Any]:
    mean = float(abs(tally.mean[0])) or math.nan
    return {
        "name": estimator.expectation.name,
        "recipe": estimator.recipe,
        "samples": tally.samples,
        "hits": tally.hits,
        "cut": tally.cut,
        "spread": math.sqrt(tally.comoments[0, 0] / max(tally.samples, 1)) / mean,
        "effective_size": diagnostics.effective_size(tally),
        "tail_index": diagnostics.tail_index(tally),
        "largest": (tally.largest[tally.largest > 0] / mean).tolist(),
    }


def _result(
    verdict: Judgement,
    estimators: list[Estimator],
    totals: RunningTotals,
    parameters: Parameters | None,
    session: Session,
) -> Result:
    interval, gradient = verdict.interval, None
    if parameters is not None:
        unknown = np.full(len(parameters.values), 0.0 if verdict.status == "ok" else np.nan)
        slopes = (
            np.vectorize(interval.unscaled, "d")(p) if p.size else unknown for p in interval[-2:]
        )
        gradient = parameters.by_name(*slopes)
    choices = [(e.expectation.name, e.method, e.reasons) for e in estimators if e.method]
    for entry in candidate_entries(choices):
        session.note_method(*entry)
    session.details |= {"learning_steps": session.setup_steps, "history": totals.history}
    size, learned = abs(interval.estimate), {e.expectation.name: e.learned for e in estimators}
    learned = {name: part for name, part in learned.items() if part}
    estimate, low, high = map(interval.unscaled, (interval.estimate, interval.low, interval.high))
    return session.result(
        estimate,
        low,
        high,
        verdict.status,
        log10_estimate=(math.log(size) + interval.log_scale) / math.log(10) if size else -math.inf,
        rel_error=interval.rel_error,
        paths=totals.paths,
        steps=session.setup_steps + sum(tally.steps for tally in totals.tallies),
        warnings=verdict.warnings + session.warnings,
        gradient=gradient,
        proposal=LearnedProposal(learned) if learned else None,  # type: ignore[arg-type]
    )


def unanswered(query: ValueQuery) -> Plan:
    """What is known before any work."""
    return Plan([], [], PROBABILITY if isinstance(query, Reach | Stay) else (-math.inf, math.inf))


def interrupted(bounds: tuple[float, float], session: Session) -> Result:
    """The result of a run that Ctrl-C stopped before it could simulate or solve."""
    verdict = verdicts.ignorant(Plan([], [], bounds), "the run was interrupted before any answer")
    return _result(verdict, [], RunningTotals.empty(0), None, session)
