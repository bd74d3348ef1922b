"""The baseline: an estimate that needs no search, which the search's methods must beat.

It comes from plain paths, the ensemble, or a method whose own conditions vouch for it. A short trial
of it is the answer if time runs out, and is the independent check of whatever takes its place.
"""

import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import reduce

from jaxrare.estimation.judge.verdicts import Judgement, judge
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.session import Session
from jaxrare.methods.estimator import Estimator
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.intervals import Interval, delta_interval
from jaxrare.stats.tally import Tally

_SEARCH_WORK = 1e9
"""The array elements that paths touch in the ten seconds that a search takes with its pilots."""
_TRIAL_BATCHES = 8


@dataclass(eq=False)
class Attempt:
    """A plan, with an estimator for each of its expectations."""

    plan: Plan
    estimators: list[Estimator]
    trial: list[Tally] | None = None
    trial_seconds: float = math.inf

    @property
    def has_doubts(self) -> bool:
        return bool(self.plan.doubts) or any(each.doubts for each in self.estimators)

    @property
    def cost(self) -> float:
        """The work that gives a relative variance of one, by the pilot runs that there are."""
        return sum(math.sqrt(each.forecast.cost) for each in self.estimators if each.forecast) ** 2

    @property
    def ensembles(self) -> list[int]:
        return [i for i, each in enumerate(self.estimators) if each.method in ("ensemble", "splitting")]


def why_search(baseline: Attempt, session: Session) -> str | None:
    """Why the search may pay, or is needed as a check; `None` if the baseline is enough."""
    options = session.options
    forecasts = [baseline.estimators[i].forecast for i in baseline.ensembles]
    if baseline.has_doubts:
        return "the baseline is in doubt"
    if any(each and each.has_rare_move for each in forecasts):
        return "a move is too rare for exploring paths to be sure of its effect"
    work = baseline.cost * (2 / (options.rel_error or 0.05)) ** 2
    least = _SEARCH_WORK + sum(each.guided_work for each in forecasts if each)
    if forecasts and options.method == "simulate" and work > least:
        return "the baseline would take longer than the search"
    return None


def try_out(baseline: Attempt, session: Session) -> None:
    """Draw a few samples of each expectation, the cheapest first, within a third of the time."""
    tallies = baseline.trial = [each.pilot for each in baseline.estimators]
    began = session.seconds
    session.report("preparing", "a first estimate")
    with suppress(OutOfTime), resources(seconds=session.left / 3):
        for index in sorted(range(len(tallies)), key=baseline.ensembles.__contains__):
            estimator, found = baseline.estimators[index], []
            batches = list(enumerate([estimator.sampler.batch_sizes(1)[0]] * _TRIAL_BATCHES))
            key = session.key(f"trial {estimator.expectation.name}")
            began = session.seconds
            with closing(estimator.tallies(key, batches)) as drawn:
                for tally in drawn:
                    found.append(tally)
                    tallies[index] = reduce(Tally.merged, found)
                    session.setup_steps += tally.steps
        baseline.trial_seconds = session.seconds - began


def seconds_for_search(baseline: Attempt, session: Session) -> float:
    """Those that leave the baseline time to finish, if it can; and at least a third."""
    if baseline.has_doubts or not baseline.trial or not baseline.ensembles:
        return 0.95 * session.left
    error = judge(baseline.plan, baseline.estimators, baseline.trial, session.options, False).interval.rel_error
    times = max((error / (session.options.rel_error or 0.05)) ** 2, 4)
    needed = 1.5 * times * baseline.trial_seconds
    if not needed < 3 * session.left:
        return 0.95 * session.left
    return max(session.left - needed, session.left / 3)


def checked(verdict: Judgement, baseline: Attempt, session: Session) -> Judgement:
    """The verdict of other estimators, made `unreliable` if the baseline found what they miss.

    A missed route can only lower an expectation. So the trial, whose samples are too few to be
    trusted on their own, counts only where it finds more.
    """
    plan, trial, confidence = baseline.plan, baseline.trial, session.options.confidence
    if plan.doubts or not trial or not all(tally.hits > 2 for tally in trial):
        return verdict
    more = [
        replace(tally, log_scale=tally.log_scale + (index in baseline.ensembles))
        for index, tally in enumerate(trial)
    ]
    theirs, raised, ours = *(delta_interval(plan.terms, t, confidence) for t in (trial, more)), verdict.interval

    def in_own_units(interval: Interval, value: float) -> float:
        return value * math.exp(min(interval.log_scale - theirs.log_scale, 700))

    sign = math.copysign(1, in_own_units(raised, raised.estimate) - theirs.estimate)
    gap = sign * (theirs.estimate - in_own_units(ours, ours.estimate))
    widths = math.hypot(theirs.high - theirs.low, in_own_units(ours, ours.high - ours.low))
    if not gap > widths or verdict.status == "no_hits":
        return verdict
    why = (
        f"a trial of the ensemble gives {theirs.unscaled(theirs.estimate):.3g}, which disagrees "
        "with these paths, so they may miss a route; compare with the method 'ensemble'"
    )
    return replace(verdict, status="unreliable", warnings=[why, *verdict.warnings])
