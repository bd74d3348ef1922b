"""Pilot runs on event models: a few paths that show an estimator's cost and the routes it takes.

A landmark is a rare condition that, by the search, much of the answer passes through. Paths note
the landmarks that they pass, so their routes can be compared with the search's and each other's.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.analysis.search.landmarks import MOST_LANDMARKS, Passage
from jaxrare.analysis.settings import SHARED
from jaxrare.engine.ensemble import EnsembleSampler
from jaxrare.engine.samplers import PopulationSampler, step_cost
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.problem import Problem
from jaxrare.models.event import EventModel
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.diagnostics import effective_size
from jaxrare.stats.tally import Tally


@dataclass(frozen=True)
class PilotSettings:
    """Work is counted in array elements. Variation is one path's deviation over the mean."""

    work: float = 3e8  # about as long as compiling takes
    time_share: float = 0.4  # of the time left, after which a pilot run is cut short
    compiling: float = 12.0  # seconds within which it never is
    longest: int = 64  # times the expected length, at which its paths are cut
    even: float = 3.0  # a variation so low that looking further would not pay
    tolerable: float = 8.0  # one that serves if paths are cheap
    cheap: float = 3e6  # a variance times work that counts as cheap
    suspect_share: float = 0.01  # of the answer; the search cannot vouch for less


PILOT = PilotSettings()


def _columns(tally: Tally, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard errors of the whole, and of its part at each of `count` landmarks."""
    if not tally.samples:
        return np.zeros(1 + count), np.zeros(1 + count)
    first = len(tally.mean) - MOST_LANDMARKS
    kept = np.append(0, first + np.arange(count))
    return tally.mean[kept], np.sqrt(np.diag(tally.comoments)[kept]) / max(tally.samples - 1, 1)


def _variation(tally: Tally, signed: bool, rough_answer: float) -> float:
    """One path's coefficient of variation. Rewards that cancel are measured by their size."""
    if not tally.hits or tally.cut > 0.01 * tally.paths:
        return math.inf
    size = abs(tally.mean[0])
    if signed and rough_answer > 0:
        size = max(size, math.exp(min(math.log(rough_answer) - tally.log_scale, 99)) / 4)
    return math.sqrt(tally.comoments[0, 0] * tally.paths) / tally.samples / max(size, 1e-300)


@dataclass(frozen=True, eq=False)
class Pilot:
    """An estimator whose paths note the landmarks of `abstraction`, after its pilot run."""

    estimator: Estimator
    abstraction: Abstraction
    model: EventModel
    variation: float
    """The coefficient of variation of one path."""
    cost: float
    """The relative variance of one path times its work. The time needed is in proportion."""

    @property
    def tally(self) -> Tally:
        """Of all the paths that the estimator has drawn, in the pilot run and since."""
        assert self.estimator.tagged is not None
        return self.estimator.tagged

    @property
    def is_even(self) -> bool:
        return self.variation < PILOT.even

    @property
    def is_efficient(self) -> bool:
        """Whether it is good enough that trying another method would not pay."""
        return self.is_even or (self.variation < PILOT.tolerable and self.cost < PILOT.cheap)

    @property
    def is_resampled(self) -> bool:
        return isinstance(self.estimator.sampler, PopulationSampler)

    def reaches(self, amount: float) -> bool:
        """Whether the size of the paths' mean is over `amount`."""
        size = abs(self.tally.mean[0])
        return amount <= 0 or (
            size > 0 and math.log(size) - math.log(amount) + self.tally.log_scale > 0
        )

    def _route(self, place: int) -> str:
        """Landmark `place`, in the model's own words."""
        landmark = self.abstraction.landmarks[place][0]
        example = self.model.state_name(self.abstraction.example(landmark))
        return (
            f"the route through {landmark.text(self.model.variables)} (as in the state {example})"
        )

    def suspicion(self) -> str | None:
        """A route that the paths seem to lack, going by the search's approximate figures."""
        tally, found = self.tally, self.abstraction
        if not (found.answer > 0 and self.estimator.tags):
            return None
        low, high = (found.answer * (1 + PILOT.suspect_share) ** side for side in (-1, 1))
        if found.exact and self.reaches(low) and not self.reaches(high):
            return None
        means = _columns(tally, len(found.landmarks))[0]
        shares = np.abs(means[1:]) / max(abs(means[0]), 1e-300)
        shares += 1 / max(effective_size(tally) * tally.paths / max(tally.samples, 1), 1)
        leeway = 30 if found.is_coarse else 3 if found.exact else 8
        for place, (_, entries) in enumerate(found.landmarks):
            least = max(PILOT.suspect_share, leeway * shares[place])
            if min(entries, 1) > least and (share := found.share(place)) > least:
                return (
                    f"a search of the model's moves gives {self._route(place)} about {share:.0%} "
                    "of the answer, but the paths hardly take it"
                )
        if found.is_coarse or self.estimator.expectation.signed:
            return None
        if self.reaches(found.answer / leeway):
            return None
        by = f", by {self._route(0)}" if found.landmarks else ""
        return f"a search of the model's moves finds about {found.answer:.2g}{by}, and paths less"

    def shortfall(self, rivals: Iterable["Pilot"]) -> str | None:
        """What other paths find, and these do not. Missing a route can only lower an estimate."""
        gaps = (self._gap(other) for other in rivals if other is not self and other.tally.hits)
        return next(filter(None, gaps), None)

    def _gap(self, other: "Pilot") -> str | None:
        count = len(self.abstraction.landmarks) * (other.abstraction is self.abstraction)
        count *= bool(self.estimator.tags and other.estimator.tags)
        unit = max(tally.log_scale for tally in (self.tally, other.tally) if tally.hits)
        own, own_errors = _columns(self.tally.in_units(unit), count)
        found, errors = _columns(other.tally.in_units(unit), count)
        gaps = (found - own) * np.sign(found)
        least = max(SHARED.negligible * abs(own[0]), own_errors[0])
        lacking = gaps > np.maximum(SHARED.errors * np.hypot(own_errors, errors), least)
        # An estimate from few samples has a wide error, yet is seldom many times too high.
        far_more = np.abs(found) > 50 * (np.abs(own) + SHARED.errors * own_errors)
        lacking |= far_more & (gaps > 50 * least)
        if not lacking.any():
            return None
        whole, rival = f"{found[0] * math.exp(unit):.3g} in all", other.estimator.recipe
        if not lacking[1:].any():
            return f"a pilot run of {rival} finds {whole}, and these paths find less"
        missed = lacking[1:] * gaps[1:]
        place = int(np.argmax(missed > missed.max() / 2))
        return (
            f"the paths miss {self._route(place)}: in a pilot run of {rival} it gives "
            f"{found[1 + place] * math.exp(unit):.3g} of {whole}"
        )


def _of_ensemble(estimator: Estimator, abstraction: Abstraction, problem: Problem) -> Pilot:
    """Its paths note no landmarks, so its kernel and any trial as the baseline serve again."""
    run, name = problem.run, problem.expectation.name
    estimator = replace(estimator, tagged=Tally(), fault=problem.model.fault)
    if (trial := run.prepared.get(("trial", name))) is None:
        batches = [(number, 1) for number in range(SHARED.samples)]
        trial = reduce(Tally.merged, estimator.tallies(run.key(f"trial {name}"), batches))
        run.setup_steps += trial.steps
    estimator.tagged = trial
    variation = _variation(trial, estimator.expectation.signed, abstraction.answer)
    work = trial.steps / max(trial.paths, 1) * step_cost(estimator.walk)
    cost = max((variation**2 + 1) * work, estimator.forecast.cost if estimator.forecast else 0)
    return Pilot(estimator, abstraction, problem.model, variation, cost)


def run_pilot(estimator: Estimator, abstraction: Abstraction, problem: Problem) -> Pilot:
    """Draw up to 2,048 paths that note the abstraction's landmarks. They enter no estimate."""
    if isinstance(estimator.sampler, EnsembleSampler):
        return _of_ensemble(estimator, abstraction, problem)
    model, run, name = problem.model, problem.run, problem.expectation.name
    tags = Passage.of([mark for mark, _ in abstraction.landmarks], len(model.variables))
    estimator = replace(estimator.walking(tags=tags), tagged=Tally(), tags=MOST_LANDMARKS)
    estimator.fault = estimator.fault or model.fault
    sampler, length, work = estimator.sampler, abstraction.length + 10, step_cost(estimator.walk)
    samples = np.clip(PILOT.work / work / length, *SHARED.pilot_paths) / sampler.paths_per_sample
    size = int(np.clip(samples / 2, *sampler.batch_sizes(1)))
    batches = list(enumerate([size] * math.ceil(max(samples, SHARED.samples) / size)))
    longest = estimator.walk.max_steps
    if not abstraction.is_coarse:
        longest = min(longest, math.ceil(PILOT.longest * length) + 4096)
    brief = estimator.walking(max_steps=longest)
    run.report("preparing", f"trying {estimator.recipe}")
    seconds = max(PILOT.time_share * run.left, PILOT.compiling)
    with suppress(OutOfTime), resources(seconds=seconds):
        for _ in brief.tallies(run.key(f"try {name}, {brief.edition or brief.recipe}"), batches):
            estimator.tagged = brief.tagged
    tally = estimator.tagged or Tally()
    run.setup_steps += tally.steps
    variation = _variation(tally, estimator.expectation.signed, abstraction.answer)
    run.note_pilot(name, variation)
    # Even paths that hardly vary must be drawn in some numbers, and each costs some steps to start.
    cost = (variation**2 + 0.25) * (tally.steps / max(tally.paths, 1) + 10) * work
    return Pilot(estimator, abstraction, model, float(variation), float(cost))
