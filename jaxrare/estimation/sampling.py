"""Drawing batches in rounds until the answer is good enough or a limit is met.

The size of each round follows from the samples before it and from nothing else, so a seed fixes
the answer whatever the machine's speed or number of devices.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import product

import numpy as np

from jaxrare.digests import digest
from jaxrare.estimation.judge.verdicts import Judgement, judge
from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.result import strict
from jaxrare.estimation.session import Session
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods.estimator import Estimator
from jaxrare.stats.intervals import percentage
from jaxrare.stats.tally import Tally

_BATCHES_TOGETHER = 4
_FIRST_SAMPLES = 32
_MOST_GROWTH = 5
_MOST_BATCHES_A_ROUND = 4096
_LONG_STEPS, _LONG_PATHS = 2e6, 2**15
_PATIENCE = 16
"""How many times over the samples may grow, once they are accurate, to settle a doubt."""


def _earlier_editions(estimators: list[Estimator]) -> Iterator[list[str]]:
    """Those that another version's search would give, with more or fewer aggregate states.

    Such a guide is of the same kind, and its samples have the same mean. Cycles from a set do not,
    since the set is made of aggregate states.
    """
    editions = [estimator.edition for estimator in estimators]
    for place, estimator in enumerate(estimators):
        if estimator.abstraction and estimator.expectation.regeneration is None:
            size = estimator.abstraction.size
            for other, corrected in product(range(size // 2, 2 * size), ("", ", corrected")):
                edition = editions[place].replace(f"{size:,} cells", f"{other:,} cells{corrected}")
                yield [*editions[:place], edition, *editions[place + 1 :]]


def resumed_totals(plan: Plan, estimators: list[Estimator], session: Session) -> RunningTotals:
    """The totals that the checkpoint holds for these estimators, or else empty ones."""
    options, checkpoint = session.options, session.checkpoint
    sampled = planned = digest(
        [(s.expectation.name, s.expectation.start, s.sampler.paths_per_sample) for s in estimators],
        [(f"{term.coefficient:.6g}", term.powers) for term in plan.terms],
    )
    if any(estimator.edition for estimator in estimators):
        sampled = digest(sampled, [estimator.edition for estimator in estimators])
    aim = strict([options.rel_error, options.paths, options.confidence])
    stored, *handovers = checkpoint.sampled.split(" ")
    if checkpoint.totals and stored != sampled:
        earlier = (digest(planned, editions) for editions in _earlier_editions(estimators))
        sampled = stored if stored in earlier else sampled
    for index in map(int, handovers if stored == sampled else ()):
        if (make := estimators[index].successor) and (successor := make()):
            estimators[index], sampled = successor, f"{sampled} {index}"
    if checkpoint.totals is not None and checkpoint.sampled != sampled:
        session.sample_afresh("the checkpoint's paths were drawn in another way than this run's")
    totals = checkpoint.totals or RunningTotals.empty(len(estimators))
    if checkpoint.totals is not None:
        # Batches that were sized for an accelerator do not fit a CPU's kernel.
        fits = all(
            max(sizes, default=0) <= estimator.sampler.batch_sizes(1)[1]
            for estimator, sizes in zip(estimators, totals.pending, strict=True)
        )
        if aim != checkpoint.aim or not fits:
            totals.abandon_round()
    checkpoint.totals, checkpoint.sampled, checkpoint.aim = totals, sampled, aim
    return totals


def _batches(estimator: Estimator, tally: Tally, samples: int) -> list[int]:
    """`samples` in nearly equal batches, a multiple of a few so that no core is left waiting."""
    least, most = estimator.sampler.batch_sizes(tally.steps / max(tally.samples, 1))
    samples = min(samples, most * _MOST_BATCHES_A_ROUND)
    count = _BATCHES_TOGETHER * math.ceil(samples / most / _BATCHES_TOGETHER)
    count = min(count, math.ceil(samples / least))
    return [samples // count + (number < samples % count) for number in range(count)]


def _wanted(
    estimators: list[Estimator], totals: RunningTotals, verdict: Judgement, session: Session
) -> list[int]:
    """The samples to add to each estimator, in the proportions that narrow the interval fastest."""
    options, tallies = session.options, totals.tallies
    least = (
        np.array([estimator.sampler.batch_sizes(1)[0] for estimator in estimators])
        * _BATCHES_TOGETHER
    )
    paths_each = np.array([estimator.sampler.paths_per_sample for estimator in estimators])
    have = np.array([tally.samples for tally in tallies], float)
    if not have.all():
        first = np.array([estimator.least_paths for estimator in estimators]) / paths_each
        more = np.maximum(np.maximum(least, _FIRST_SAMPLES), first) * (have == 0)
    else:
        costs = np.array([tally.steps + 16 * tally.paths for tally in tallies], float)
        best = np.sqrt(verdict.interval.shares / costs)
        if options.rel_error is None:
            more = have * best * 1e18 / (have * best).sum()
        elif verdict.status == "no_hits" or verdict.accurate:
            doubted = np.isin(np.arange(len(estimators)), verdict.doubted) | (not verdict.doubted)
            more = have * doubted * (1 if verdict.accurate else 3)
        else:
            excess = min(verdict.interval.rel_error / options.rel_error, 1e6) ** 2
            # Far from the goal the variance is poorly known, so stop short and look again.
            growth = (
                (0.75 if excess > 2 else 1.05)
                * excess
                * best
                * np.sqrt(verdict.interval.shares * costs).sum()
            )
            more = have * np.clip(growth - 1, 0, _MOST_GROWTH - 1)
            more = (
                np.where(more > 0, np.ceil(more / least) * least, 0) if more.any() else least * 1.0
            )
    room = math.inf if options.paths is None else options.paths - totals.paths
    if more @ paths_each <= room:
        return [math.ceil(each) for each in more]
    shares = np.round(np.cumsum(more * paths_each) / (more @ paths_each) * room)
    return [math.ceil(each) for each in np.diff(shares, prepend=0) / paths_each]


def _report(totals: RunningTotals, verdict: Judgement, session: Session) -> None:
    options, interval = session.options, verdict.interval
    fractions = [totals.paths / options.paths if options.paths else 0]
    text = f"{totals.paths:,} paths"
    if interval.estimate and math.isfinite(interval.rel_error):
        error = percentage(interval.rel_error)
        text = f"{interval.unscaled(interval.estimate):.3g} ± {error}, {text}"
        fractions.append(((options.rel_error or 0) / max(interval.rel_error, 1e-12)) ** 2)
        if not totals.history or totals.paths > 1.1 * totals.history[-1]["paths"]:
            ends = {n: interval.unscaled(getattr(interval, n)) for n in ("estimate", "low", "high")}
            steps = session.setup_steps + sum(tally.steps for tally in totals.tallies)
            totals.history.append({"paths": totals.paths, "steps": steps, **ends})
    session.report("sampling", text, min(1.0, max(fractions)))


def _turns(totals: RunningTotals, estimators: list[Estimator]) -> list[tuple[int, int]]:
    """Streams and counts of their batches. They take turns, lest the time limit starve one.

    A stream with no samples first gets two batches, and plain paths, which are quickest, go first.
    """
    turns = []
    for index, batches in enumerate(totals.pending):
        head = 2 if batches and len(estimators) > 1 and not totals.tallies[index].samples else 0
        turns += [(-1.0 - estimators[index].plain, index, head)] * bool(head)
        each = max(2 * _BATCHES_TOGETHER, len(batches) // (4 if len(estimators) > 1 else 1))
        turns += [(first / len(batches), index, each) for first in range(head, len(batches), each)]
    return [(index, count) for _, index, count in sorted(turns)]


def _handed_over(
    estimators: list[Estimator], totals: RunningTotals, verdict: Judgement, session: Session
) -> bool:
    """Whether an estimator that has been in doubt for long has given way to its successor."""
    for index in verdict.doubted:
        estimator, tally = estimators[index], totals.tallies[index]
        long = tally.steps > _LONG_STEPS or tally.paths > _LONG_PATHS or verdict.accurate
        if estimator.successor and long and tally.samples >= 2 * _FIRST_SAMPLES:
            successor, estimator.successor = estimator.successor(), None
            if successor is not None:
                session.setup_steps += tally.steps
                totals.restart(index)
                estimators[index] = successor
                session.checkpoint.sampled += f" {index}"
                return True
    return False


def sample(
    plan: Plan,
    estimators: list[Estimator],
    totals: RunningTotals,
    session: Session,
    gives_up: Callable[[list[Tally], Judgement, bool], bool] | None = None,
) -> bool:
    """Add to `totals`, which are sound at every moment, so that a run may be interrupted.

    Returns whether it stopped because `gives_up` said so. It is asked after each round whose
    verdict is not final, with the tallies, that verdict, and whether a doubt has lasted too long.
    """
    options, reported = session.options, 0
    while True:
        for index, count in _turns(totals, estimators):
            estimator, first = estimators[index], totals.next_batch[index]
            batches = list(enumerate(totals.pending[index][:count], first))
            key = session.key(f"sample {estimator.expectation.name}")
            with closing(estimator.tallies(key, batches)) as tallies:
                for tally in tallies:
                    totals.add(index, tally)
                    session.checkpoint.note_progress()
                    if totals.paths > 1.02 * reported:
                        reported = totals.paths
                        _report(
                            totals, judge(plan, estimators, totals.tallies, options, False), session
                        )
        verdict = judge(plan, estimators, totals.tallies, options)
        if options.paths is None and _handed_over(estimators, totals, verdict, session):
            reported = 0
            continue
        if verdict.accurate:
            totals.accurate_at = totals.accurate_at or totals.paths
        impatient = totals.paths >= _PATIENCE * totals.accurate_at > 0 and verdict.accurate
        if gives_up and not verdict.final and gives_up(totals.tallies, verdict, impatient):
            return True
        if verdict.final or impatient or totals.paths >= (options.paths or math.inf):
            return False
        wanted = _wanted(estimators, totals, verdict, session)
        totals.pending = [
            _batches(*parts) if parts[2] else []
            for parts in zip(estimators, totals.tallies, wanted, strict=True)
        ]
