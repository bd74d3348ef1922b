"""What a method yields: a way to draw independent samples whose mean is one expectation."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from jaxrare.engine.outcome import tally_of
from jaxrare.methods.problem import Expectation
from jaxrare.stats.tally import Tally

Candidates: TypeAlias = Generator["Estimator", Any, Any]
SEARCH_WORK = 1e10
"""The array elements that paths touch in the 15 seconds that a search takes with its pilots."""
FAR_MORE = 100
"""By Markov's inequality, an unbiased estimate is 100 times too high in at most 1% of runs."""


class Unsuited(Exception):
    """A method has found, while preparing its candidates, that it does not suit the problem."""


class Forecast(NamedTuple):
    """What pilot runs showed of the work ahead, which is counted in array elements."""

    cost: float
    """The work that gives a relative variance of one."""
    has_long_paths: bool = False
    """Whether they are too long for a guide that values every successor."""
    has_rare_move: bool = False
    is_efficient: bool = False
    """Whether its pilot run was sound, and so good that trying another method would not pay."""
    path_work: float = 0.0
    """Of one of an ensemble's paths."""

    @property
    def calls_for_search(self) -> bool:
        """Exploring paths cannot be sure of a rare move's effect, but the search can."""
        return self.has_rare_move and not self.has_long_paths


@dataclass(eq=False)
class Estimator:
    """A sampler for one expectation, with all that is needed to judge its samples."""

    expectation: Expectation
    sampler: Any
    """A `jaxrare.engine.samplers.Sampler`."""
    recipe: str
    """How it samples, in words."""
    plain: bool = False
    """Whether the paths are unweighted."""
    least_paths: int = 0
    """The paths to draw before the interval may be believed."""
    inflation: float = 0.0
    """The variance is inflated by that of one unseen path, worth this many times the mean."""
    doubts: list[str] = field(default_factory=list)
    """Reasons, known before sampling, to distrust the interval."""
    check: Callable[[Tally], str | None] | None = None
    """Gives a reason to distrust the samples that their own statistics cannot show."""
    fault: Any = None
    """`state -> InputError`, for a path that met an invalid state."""
    edition: str = ""
    """Checkpoints hold a digest of this text, and their samples are added to only if it matches."""
    learned: dict[str, np.ndarray] | None = None
    """Its part of `result.proposal`."""
    log_values: Any = None
    """`states -> (n, modes)`, by which its starts are drawn, if they are."""
    forecast: Forecast | None = None
    is_deferred: bool = False
    """Whether it is only a first look, whose learning was put off until after the search."""
    pilot: Tally = field(default_factory=Tally)
    """What stands in for its samples if time runs out before there are any."""

    needs_no_pilot: str | None = None
    """Why it can be trusted without a pilot run that is compared with the search, if it can."""
    abstraction: Any = None
    """The search's `Abstraction` from which its guide comes, if it does."""
    retry: Callable[[Any], Candidates] | None = None
    """`pilot -> ` the method's further candidates, should its samples stay in doubt."""
    is_tentative: bool = False
    """Whether samples that stay in doubt show that the method does not apply after all."""

    method: str = ""
    """This and the remaining fields are set by the selector."""
    reasons: dict[str, str] = field(default_factory=dict)
    """For each method, why it was or was not chosen."""
    tagged: Tally | None = None
    """If its paths note landmarks: all its samples so far, with a last column for each."""
    tags: int = 0
    successor: Callable[[], "Estimator | None"] | None = None
    """Gives another estimator, should this one's samples stay in doubt."""

    @property
    def walk(self) -> Any:
        return self.sampler.walk

    @property
    def first_samples(self) -> Tally:
        """Those of its pilot run, without the landmarks' columns."""
        return self.pilot if self.tagged is None else self._untagged(self.tagged)

    def _untagged(self, tally: Tally) -> Tally:
        own = slice(-self.tags or None)
        return replace(tally, mean=tally.mean[own], comoments=tally.comoments[own, own])

    def walking(self, **changes: Any) -> "Estimator":
        """A copy whose walk has some fields changed."""
        return replace(self, sampler=self.sampler.walking(replace(self.walk, **changes)))

    def tallies(self, key: Array, batches: list[tuple[int, int]]) -> Generator[Tally]:
        """Draw the `(number, samples)` batches. The landmarks' columns go to `tagged` alone."""
        with closing(self.sampler.batches(key, batches)) as summaries:
            for (_, size), summary in zip(batches, summaries, strict=True):
                if summary.mean.fault.met:
                    raise self.fault(summary.mean.fault.state)
                tally = tally_of(summary, size, self.sampler.paths_per_sample)
                if self.tagged is not None:
                    self.tagged, tally = self.tagged.merged(tally), self._untagged(tally)
                yield tally


def log_shortfall(tally: Tally, log_expected: float) -> float:
    """By how much, in logs, a positive mean lies below a value, less four standard errors."""
    error = np.sqrt(tally.comoments[0, 0]) / tally.samples / tally.mean[0]
    return float(log_expected - tally.log_scale - np.log(tally.mean[0]) - 4 * error)
