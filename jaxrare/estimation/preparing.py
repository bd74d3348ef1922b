"""From a question to its estimators: the baseline first, and then the search where it may pay."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from jaxrare.caching import cached_property
from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation import baseline
from jaxrare.estimation.baseline import Attempt
from jaxrare.estimation.judge.derivatives import steepest_seen
from jaxrare.estimation.judge.verdicts import Judgement
from jaxrare.estimation.plan.formulas import UNCHECKED, Plan
from jaxrare.estimation.problems import planner_for, problem_for
from jaxrare.estimation.selection import select
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.methods import METHODS
from jaxrare.models.chain import Chain, Model
from jaxrare.models.queries import LongRun, ValueQuery
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.tally import Tally

_LEAST_PATHS = 2**14
"""Fewer would make too few populations, but may do under a guide."""
_TRIED = {"ensemble": "it was tried as the baseline"}
_EARLY_SHARE = 0.7
"""Of the time left, for a search that comes before the baseline has learned anything."""


def has_baseline(model: Model, query: ValueQuery, session: Session) -> bool:
    """Whether the run begins with no search. An option that calls for another method skips that."""
    options, proposal = session.options, session.options.proposal
    if isinstance(model, Chain) or not session.precedent.has_baseline or options.guide is not None:
        return False
    if model.delays:
        return options.method != "naive"
    if isinstance(query, LongRun) and options.features is not None:
        return False
    if options.method == "simulate" and (session.aim.paths or math.inf) < _LEAST_PATHS:
        return False
    parts = proposal.parts.values() if isinstance(proposal, LearnedProposal) else ()
    is_other = any("log_values" in part and "stride" not in part for part in parts)
    is_free = session.fixed_proposal is None and not is_other
    return is_free and options.method in ("simulate", "ensemble", "splitting")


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


def _refuse(name: str, reasons: list[dict[str, str]], session: Session) -> None:
    """Say why the method that was named serves no part of the plan."""
    if reasons:
        raise InputError(f"the method {name!r} cannot apply: {reasons[0][name]}; use 'simulate'")
    session.warnings.append(f"the method {name!r} was not used, since plain paths miss nothing")


@dataclass(eq=False)
class Preparation:
    """Adds each attempt as soon as it is ready, so that one is at hand whenever time runs out."""

    model: Model
    query: ValueQuery
    parameters: Parameters | None
    session: Session
    attempts: list[Attempt]
    """The last is the one to sample. Any other is its independent check."""
    _is_unchecked: bool = False

    @cached_property
    def _planner(self) -> Any:
        return planner_for(self.model, self.session)

    def run(self) -> None:
        model, query, session = self.model, self.query, self.session
        session.prepared = {}
        plan = self._planner.baseline(query) if has_baseline(model, query, session) else None
        if not (plan and self._from_baseline(plan)):
            self.attempts[:] = filter(None, [self._attempt(self._planner.plan(query))])
        session.checkpoint.first_aim = session.aim._replace(
            is_baseline=self.attempts[-1].is_baseline
        )
        plan, estimators = self.attempts[-1].plan, self.attempts[-1].estimators
        if self.parameters and estimators and not isinstance(model, Chain):
            problem: Any = problem_for(model, query, plan.expectations[0], session)
            search = next(iter(session.searches.values()), None) or problem.search
            session.steepest = steepest_seen(search, self.parameters)

    def gives_up(self, tallies: list[Tally], verdict: Judgement, is_impatient: bool) -> bool:
        """Whether the samples so far call for the other of the baseline and the search."""
        options, (*others, used) = self.session.options, self.attempts
        if options.method != "simulate" or options.paths is not None:
            return False
        if not used.is_baseline:
            has_spare = any(not each.plan.doubts for each in others)
            return has_spare and (is_impatient or used.stays_in_doubt(tallies, verdict))
        # A run that resumes could not repeat a choice that its samples made.
        is_barred = options.checkpoint is not None or getattr(self.model, "delays", None)
        if is_barred or "searched, since" in self.session.details:
            return False
        return used.is_noisier_than_forecast(tallies, verdict, self.session.aim.rel_error)

    def _late_search(self) -> Attempt | None:
        found = self._searched(baseline.SLOWER, self.session.left / 2, _TRIED)
        return found if found and found.is_quick(self.session.aim.rel_error) else None

    def _late_baseline(self) -> Attempt:
        spare = self.attempts[0]
        if any(each.is_deferred for each in spare.estimators):
            spare = self._attempt(spare.plan, may_search=False) or spare
            self._vet(spare)
        return spare

    def hand_over(self, tallies: list[Tally]) -> bool:
        """Let the other take over, if it is fit to. The `tallies` so far become its check."""
        session, used = self.session, self.attempts[-1]
        other = self._late_search() if used.is_baseline else self._late_baseline()
        if other is None or other.has_doubts:
            return False
        used.trial, self.attempts[:] = tallies, [used, other]
        session.checkpoint.totals = None
        session.checkpoint.first_aim = session.aim._replace(is_baseline=other.is_baseline)
        session.details["given up"] = [each.recipe for each in used.estimators]
        return True

    def _vet(self, attempt: Attempt) -> None:
        if (vetting := attempt.plan.vetting) is not None:
            attempt.plan = replace(attempt.plan, doubts=[UNCHECKED])
            with suppress(OutOfTime), resources(seconds=self.session.left / 2):
                attempt.plan = replace(attempt.plan, doubts=vetting())

    def _from_baseline(self, plan: Plan) -> bool:
        """False if no method serves the plan without the search."""
        session, options = self.session, self.session.options
        is_alone = bool(getattr(self.model, "delays", None))
        may_defer = options.method == "simulate" and not (session.aim.is_baseline or is_alone)
        first = self._attempt(plan, may_search=False, may_defer=may_defer)
        if first is None:
            return False
        self.attempts[:], second = [first], None
        if is_early := any(each.is_deferred for each in first.estimators):
            is_rare = any(each.calls_for_search for each in first.forecasts)
            reason = baseline.RARE_MOVE if is_rare else baseline.SLOWER
            second = self._searched(reason, _EARLY_SHARE * session.left, _TRIED)
            if second and (second.is_quick(session.aim.rel_error) or second.plan.doubts):
                self.attempts.append(second)
                return True
        if is_early:
            self.attempts[:] = [first := self._attempt(plan, may_search=False) or first]
        self._vet(first)
        why = None if is_alone else baseline.why_search(first, session)
        if why and (first.plan.doubts or not is_early):
            # A search takes about as long as all that went before it.
            is_needed = first.has_doubts or why == baseline.RARE_MOVE
            if is_needed or session.left > session.seconds:
                baseline.try_out(first, session)
                seconds = baseline.seconds_for_search(first, session)
                second = self._searched(why, seconds, {} if first.plan.doubts else _TRIED) or second
        if self._is_unchecked:
            first.estimators[0].doubts.append(
                f"{baseline.RARE_MOVE}, and time ran out in the search"
            )
        if second and self._beats(second, first):
            self.attempts.append(second)
        elif second:
            self.attempts.insert(0, second)
        return True

    def _searched(self, why: str, seconds: float, refused: dict[str, str]) -> Attempt | None:
        self.session.details["searched, since"] = why
        try:
            with suppress(TooLargeError), self.session.preparing_for(seconds):
                return self._attempt(self._planner.plan(self.query), refused=refused)
        except OutOfTime:
            self._is_unchecked |= why == baseline.RARE_MOVE
        return None

    def _beats(self, second: Attempt, first: Attempt) -> bool:
        """A method that was asked for gives way only if it is in doubt and the other is not."""
        if second.plan.doubts or first.plan.doubts:
            return True
        is_sound = not second.has_doubts and second.cost < math.inf
        if first.has_doubts or not is_sound or self.session.options.method != "simulate":
            if is_sound and first.has_doubts and self.session.options.method != "simulate":
                given_up = f"{first.estimators[0].recipe} was given up, since it was in doubt"
                self.session.warnings.append(given_up)
            return is_sound and first.has_doubts
        return second.cost < first.cost or self.parameters is not None

    def _attempt(
        self, plan: Plan, refused: dict[str, str] | None = None, **stage: Any
    ) -> Attempt | None:
        """An estimator for each expectation that is not known.

        Where nothing suits, plain paths serve as a last resort. For the baseline, and for a search
        that comes after it, the attempt is `None` instead.
        """
        model, query, session = self.model, self.query, self.session
        _check_hints(plan, query, session)
        name = session.options.method if refused is None else "simulate"
        problems = {
            wanted: replace(problem_for(model, query, wanted, session, self.parameters), **stage)
            for wanted in plan.expectations
        }
        plan = plan.given([problem.known_value() for problem in problems.values()])
        choices, unsuited = {}, []
        for wanted in plan.expectations:
            problem: Any = problems[wanted]
            if refused and wanted.regeneration and not wanted.plain and problem.lacks_counts:
                return None  # Cycles from a set are dear, and no guide would repay them.
            choices[wanted] = select(problems[wanted], name, refused)
            unsuited += [wanted] * (choices[wanted].estimator is None)
            if unsuited and (stage or refused):
                return None
        chosen = [choice.estimator.method for choice in choices.values() if choice.estimator]
        if name in METHODS and choices and name not in chosen:
            _refuse(name, [choices[each].reasons for each in unsuited], session)
        choices |= {e: select(problems[e], "naive", choices[e].reasons) for e in unsuited}
        estimators: list[Any] = [choice.estimator for choice in choices.values()]
        return Attempt(plan, estimators, is_baseline=bool(stage))
