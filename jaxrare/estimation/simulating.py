"""The simulated route: plan the question, select its estimators, sample them, and judge."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.estimation import baseline
from jaxrare.estimation.baseline import Attempt
from jaxrare.estimation.judge import verdicts
from jaxrare.estimation.judge.verdicts import Judgement
from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.preparing import Preparation
from jaxrare.estimation.result import Result
from jaxrare.estimation.sampling import resumed_totals, sample
from jaxrare.estimation.selection import candidate_entries
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods.estimator import Estimator
from jaxrare.models.chain import Chain, Model
from jaxrare.models.queries import Reach, Stay, ValueQuery
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.resources import OutOfTime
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
        preparation = Preparation(model, query, parameters, session, attempts)
        with nullcontext() if isinstance(model, Chain) else one_blas_thread():
            preparation.run()
        plan, estimators = attempts[-1].plan, attempts[-1].estimators
        totals = resumed_totals(plan, estimators, session)
        if estimators and sample(plan, estimators, totals, session, preparation.gives_up):
            with one_blas_thread():
                if preparation.hand_over(totals.tallies):
                    plan, estimators, totals = attempts[-1].plan, attempts[-1].estimators, None
                    totals = resumed_totals(plan, estimators, session)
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
    first, used = next((a for a in attempts if a.is_baseline), attempts[0]), attempts[-1]
    totals = totals or RunningTotals.empty(len(used.estimators))
    if not used.estimators:
        session.details["recipe"] = "proved from the chain's graph"
        session.note_method("graph", True, "the chain's graph proves the answer")
        return verdicts.certain(sum(term.coefficient for term in used.plan.terms) + 0.0), [], totals
    if not all(tally.hits for tally in totals.tallies):
        own = totals.tallies if used is first else [Tally()] * len(first.estimators)
        spare = first.trial or [each.pilot for each in first.estimators]
        tallies = [
            tally if tally.samples else other for tally, other in zip(own, spare, strict=True)
        ]
        if all(tally.hits for tally in tallies):
            used, totals = first, replace(totals, tallies=tallies)
    verdict = verdicts.judge(used.plan, used.estimators, totals.tallies, session.options)
    for other in attempts:
        verdict = verdict if other is used else baseline.checked(verdict, other, session)
    steps = [*session.details.get("reductions", ()), *(each.recipe for each in used.estimators)]
    session.details["recipe"] = "; ".join(dict.fromkeys(steps))
    session.details["streams"] = list(map(_described, used.estimators, totals.tallies))
    return verdict, used.estimators, totals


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
