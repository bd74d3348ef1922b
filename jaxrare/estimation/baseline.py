"""The baseline: an estimate that needs no search, which the search's methods must beat.

It comes from plain paths, the ensemble, or a method whose own conditions vouch for it. A short
trial of it is the answer if time runs out, and the independent check of whatever takes its place.
"""

import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import reduce

from jaxrare.analysis.settings import SHARED
from jaxrare.engine.samplers import step_cost
from jaxrare.estimation.judge.verdicts import Judgement, judge
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.session import Session
from jaxrare.methods.estimator import FAR_MORE, SEARCH_WORK, Estimator, Forecast
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.intervals import Interval, delta_interval
from jaxrare.stats.tally import Tally

_SEARCHES = 3
"""A search pays only if the baseline would take so many times as long. Pilots and samples add half
to a search's time, and about every second search finds no better method."""
SLOWER = "the baseline would take longer than the search"
RARE_MOVE = "a move is too rare for exploring paths to be sure of its effect"


@dataclass(eq=False)
class Attempt:
    """A plan, with an estimator for each of its expectations."""

    plan: Plan
    estimators: list[Estimator]
    is_baseline: bool
    trial: list[Tally] | None = None
    trial_seconds: float = math.inf

    @property
    def has_doubts(self) -> bool:
        return bool(self.plan.doubts) or any(each.doubts for each in self.estimators)

    @property
    def forecasts(self) -> list[Forecast]:
        return [each.forecast for each in self.estimators if each.forecast]

    @property
    def cost(self) -> float:
        """The work that gives a relative variance of one, by the pilot runs that there are."""
        return sum(math.sqrt(each.cost) for each in self.forecasts) ** 2

    def is_quick(self, rel_error: float, searches: int = 1) -> bool:
        """Whether it would be done in the time that so many `searches` take."""
        work = self.cost * (2 / rel_error) ** 2
        is_cheap = work < searches * SEARCH_WORK or all(
            each.is_efficient for each in self.forecasts
        )
        return is_cheap and not self.has_doubts

    def stays_in_doubt(self, tallies: list[Tally], verdict: Judgement) -> bool:
        """Whether an estimator that has no successor is still in doubt, after seconds of work."""
        return any(
            tallies[index].steps * step_cost(self.estimators[index].walk) > SEARCH_WORK / 4
            for index in verdict.doubted
            if not self.estimators[index].successor
        )

    def is_noisier_than_forecast(
        self, tallies: list[Tally], verdict: Judgement, rel_error: float
    ) -> bool:
        """Whether its samples are so much noisier than its pilots that the search may now pay.

        The pilots then missed a route, which the search may know.
        """
        pairs = zip(self.estimators, tallies, strict=True)
        spent = sum(t.paths * each.forecast.path_work for each, t in pairs if each.forecast)
        cost = spent * (verdict.interval.rel_error / 2) ** 2
        is_slow = math.inf > cost * (2 / rel_error) ** 2 > _SEARCHES * SEARCH_WORK
        is_short = not all(each.has_long_paths for each in self.forecasts)
        return is_slow and is_short and cost > 10 * self.cost


def why_search(baseline: Attempt, session: Session) -> str | None:
    """Why the search may pay, or is needed as a check; `None` if the baseline is enough."""
    options = session.options
    if session.aim.is_baseline and not baseline.plan.doubts:
        return None
    if options.method != "simulate" and any(each.calls_for_search for each in baseline.forecasts):
        return RARE_MOVE
    if baseline.has_doubts:
        return "the baseline is in doubt"
    if options.method != "simulate" or all(each.has_long_paths for each in baseline.forecasts):
        return None
    if baseline.is_quick(session.aim.rel_error, _SEARCHES) and options.gradient is None:
        return None
    return SLOWER


def try_out(baseline: Attempt, session: Session) -> None:
    """Draw a few samples of each expectation, the cheapest first, within a third of the time."""
    tallies = baseline.trial = [each.pilot for each in baseline.estimators]
    began = session.seconds
    session.report("preparing", "a first estimate")
    with suppress(OutOfTime), resources(seconds=session.left / 3):
        for index in sorted(range(len(tallies)), key=lambda i: not baseline.estimators[i].plain):
            estimator, found = baseline.estimators[index], []
            batches = list(enumerate([estimator.sampler.batch_sizes(1)[0]] * SHARED.samples))
            key = session.key(f"trial {estimator.expectation.name}")
            began = session.seconds
            with closing(estimator.tallies(key, batches)) as drawn:
                for tally in drawn:
                    found.append(tally)
                    tallies[index] = reduce(Tally.merged, found)
                    session.setup_steps += tally.steps
            session.prepared["trial", estimator.expectation.name] = tallies[index]
        baseline.trial_seconds = session.seconds - began


def seconds_for_search(baseline: Attempt, session: Session) -> float:
    """Those that leave the baseline time to finish. Half, if it could not finish anyway."""
    plan, trial, options = baseline.plan, baseline.trial, session.options
    if baseline.has_doubts or not trial:
        return 0.95 * session.left
    error = judge(plan, baseline.estimators, trial, options, False).interval.rel_error
    # The trial's interval is widened for its few samples, and at least four times as many follow.
    needed = max(0.6 * (error / (options.rel_error or 0.05)) ** 2, 5) * baseline.trial_seconds
    return max(session.left - needed, 0.1) if needed < session.left else session.left / 2


def checked(verdict: Judgement, other: Attempt, session: Session) -> Judgement:
    """The verdict, made `unreliable` if an attempt that was set aside found what it misses.

    A missed route can only lower an expectation. So the other's samples, which are too few to be
    trusted on their own, count only where they find more.
    """
    plan, confidence = other.plan, session.options.confidence
    trial = other.trial or [each.first_samples for each in other.estimators]
    if plan.doubts or not trial or not all(tally.hits for tally in trial):
        return verdict
    more = [
        replace(tally, log_scale=tally.log_scale + (not estimator.plain))
        for estimator, tally in zip(other.estimators, trial, strict=True)
    ]
    theirs, raised, ours = (
        *(delta_interval(plan.terms, t, confidence) for t in (trial, more)),
        verdict.interval,
    )

    def in_own_units(interval: Interval, value: float) -> float:
        return value * math.exp(min(interval.log_scale - theirs.log_scale, 700))

    sign = math.copysign(1, in_own_units(raised, raised.estimate) - theirs.estimate)
    gap = sign * (theirs.estimate - in_own_units(ours, ours.estimate))
    widths = math.hypot(theirs.high - theirs.low, in_own_units(ours, ours.high - ours.low))
    # One sample has no interval, yet is seldom many times too high.
    if all(tally.samples == 1 for tally in trial):
        widths = (1 - 1 / FAR_MORE) * max(
            abs(theirs.estimate), abs(in_own_units(ours, ours.estimate))
        )
    if not gap > widths or verdict.status == "no_hits":
        return verdict
    why = (
        f"a trial of {other.estimators[0].recipe} gives {theirs.unscaled(theirs.estimate):.3g}, "
        "which disagrees with these paths, so they may miss a route; allow more time"
    )
    return replace(verdict, status="unreliable", warnings=[why, *verdict.warnings])
