"""Intervals and a stopping rule for batched TD, TDIS and ITDIS, that allow for start-up bias.

A stage starts from the values learned so far, discards a first phase, and averages the iterates
of the rest. The updates are linear, so a second learner that starts from the same values on the
same paths, but earns nothing, measures how much of the average is still inherited from the start.
The interval is widened by all of that, as if the starting values had been wrong by 100%.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.checks import check_confidence, fraction, seed_key, whole
from jaxrare.errors import InputError
from jaxrare.models.chain import Chain
from jaxrare.resources import OutOfTime, resources
from jaxrare.stats.intervals import mean_half_width
from jaxrare.values.absorption import RewardedMoves, absorption_problem
from jaxrare.values.runs import Record, checked_law, run_phases
from jaxrare.values.tabular import Rule, ValueTable, move_table
from jaxrare.values.unsampled import unsampled_error

SAMPLES = 32
"""Replications, or batches, in a stage."""
FEWEST_PATHS = 4 * SAMPLES
_FIRST_PHASE = 1024
_MOST_SKEW = 1.5
_MOST_GROWTH = 24
_ROUNDING = 1e-12
_SMALLEST = 1e-305
_SHORT = "a limit ended the run short of what was asked; allow more paths or more time"
_MOST_INHERITED = 0.2
"""With more than this share left of the starting values, nothing bounds the bias."""


class LearnedValues(NamedTuple):
    estimate: float
    ci_low: float
    ci_high: float
    startup: float
    """The part of the interval's half-width that allows for start-up bias."""
    status: str
    """"ok", "budget", "no_hits" or "unreliable"."""
    remedy: str
    values: np.ndarray
    """(S,) the answer from each state; NaN where no path went."""
    visits: np.ndarray
    """(S,) roughly how many paths of the last stage visited each state."""
    paths: int
    steps: int

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self.remedy,) if self.remedy else ()


class _Stage(NamedTuple):
    mean: float
    noise: float
    startup: float = math.inf
    unsampled: float = 0.0
    skew: float = 0.0

    @property
    def half_width(self) -> float:
        return self.noise + self.startup + self.unsampled


class ValueLearner:
    """The values learned so far under some proposal, and the work that has gone into them."""

    def __init__(self, problem: RewardedMoves, rule: Rule, law: np.ndarray, key: Array) -> None:
        self.problem, self._key = problem, key
        self.values = np.zeros(problem.chain.size)
        self.visits = np.zeros(problem.chain.size)
        self.paths = self.steps = self._runs = 0
        self.earned = False
        self.on_run: Callable[[], None] = lambda: None
        self.propose(rule, law)

    def propose(self, rule: Rule, law: np.ndarray) -> None:
        """Go on under another rule and proposal."""
        self.rule, self.law, self._table = rule, law, move_table(self.problem, law)

    @property
    def answer(self) -> float:
        return float(self.problem.answer(self.values))

    @property
    def length(self) -> float:
        """The mean number of steps in a path so far."""
        return self.steps / max(self.paths, 1)

    def _run(self, phases: list[int], replications: int = 1, steady: bool = False) -> Record:
        self.on_run()
        live = self.problem.live
        values = np.append(self.values[live], 0)
        start = ValueTable(np.column_stack([values, np.abs(values)]), np.zeros(len(values)))  # type: ignore[arg-type]
        rule = self.rule._replace(earns=np.array([1, 0]))
        key = jax.random.fold_in(self._key, self._runs)
        record = run_phases(
            self.problem,
            self._table,
            rule,
            start,
            phases,
            key,
            replications=replications,
            steady=steady,
            length=self.length,
        )
        self._runs += 1
        self.earned |= bool(np.any(record.summed_values[..., 0] != record.summed_values[..., 1]))
        self.paths += replications * sum(phases)
        self.steps += int(record.steps.sum())
        self.values[live] = record.summed_values[:, :-1, 0].sum(axis=0) / record.steps[1:].sum()
        self.visits[live] = record.learned.visits[:, :-1].sum(axis=0)
        if steady:
            self.visits *= sum(phases) / phases[0]
        return record

    def _averages(self, record: Record, before: float) -> tuple[np.ndarray, float]:
        """Each sample's average answer, and the allowance for what they inherited."""
        means = (record.summed[1:] / record.steps[1:, :, None]).reshape(-1, 2)
        settled = float(self.problem.answer(np.zeros(len(self.values))))
        before, after = abs(before - settled), abs(means[:, 0].mean())
        share = abs(means[:, 1].mean()) / before if before else math.inf
        startup = share / (1 - share) * max(before, after) if share < _MOST_INHERITED else math.inf
        return settled + means[:, 0], float(startup)

    def train(self, paths: int) -> float:
        """Learn from so many paths; return the share of the new answer that is inherited."""
        before = self.answer
        means, startup = self._averages(self._run([paths // 2, paths - paths // 2]), before)
        return startup / abs(means[0]) if means[0] else math.inf

    def measure(self, burn: int, paths: int, runs: int, confidence: float) -> _Stage:
        """`SAMPLES` averages over `paths` each, taken in turn along so many independent runs."""
        before, batch_means = self.answer, runs < SAMPLES
        record = self._run([burn] + [paths] * (SAMPLES // runs), runs, steady=batch_means)
        means, startup = self._averages(record, before)
        unit = np.abs(means).max() or 1.0
        deviations = means / unit - np.mean(means / unit)
        spread = math.sqrt(np.mean(deviations**2))
        skew = float(np.mean(deviations**3) / spread**3) if spread > 1e-9 else 0.0
        # Rarely visited states carry some error into the next batch.
        error = mean_half_width(means / unit, confidence, runs * batch_means)
        unsampled = unsampled_error(self.problem, self.law, self.values, self.visits, self.length)
        noise = float(unit * (error + _ROUNDING))
        return _Stage(float(means.mean()), noise, startup, unsampled, abs(skew))


def _stages(
    learner: ValueLearner,
    found: list[_Stage],
    rel_error: float | None,
    paths: float,
    runs: int,
    confidence: float,
) -> bool:
    """Append ever larger stages to `found`; say whether what was asked has been reached."""
    tolerance = 0.05 if runs < SAMPLES else min(rel_error or 0.01, 0.2) / 5
    burn = _FIRST_PHASE
    while learner.paths + 2 * burn <= paths / 8 and learner.train(2 * burn) > tolerance:
        burn *= 2
    window = burn
    while True:
        left = paths - learner.paths
        last = rel_error is None or 2 * (runs * burn + SAMPLES * window) > left
        if last:
            burn = max(
                1, min(max(burn, int(left) // (8 * SAMPLES)), int(left) // (2 * SAMPLES) - 1)
            )
            window = (int(left) - runs * burn - 2) // SAMPLES
            learner.train(int(left) - runs * burn - SAMPLES * window)
        stage = learner.measure(burn, window, runs, confidence)
        found.append(stage)
        if rel_error is None:
            return True
        wanted = rel_error * abs(stage.mean)
        if last or (stage.half_width <= wanted and stage.skew <= _MOST_SKEW):
            return stage.half_width <= wanted
        if stage.startup > wanted / 4:
            burn *= 2
        growth = 1.5 * ((stage.noise + stage.unsampled) / wanted) ** 2 if wanted else 2
        window = max(burn, int(window * np.clip(growth, 2, _MOST_GROWTH)))
        burn = max(burn, window // 8)


def settle(
    learner: ValueLearner,
    *,
    rel_error: float | None,
    paths: int | None,
    confidence: float,
    runs: int,
    prepare: Callable[[], None] | None = None,
) -> LearnedValues:
    """Run until the interval is narrow enough, the paths are spent, or time runs out.

    Each stage is sized from the one before, and the interval comes from the last one alone.
    Its `runs`, a divisor of `SAMPLES`, spread over the devices, and each pays for a start-up.
    """
    found: list[_Stage] = []
    try:
        if prepare:
            prepare()
        underflowed = prepare and learner.earned and abs(learner.answer) < _SMALLEST
        reached = not underflowed and _stages(
            learner, found, rel_error, paths or math.inf, runs, confidence
        )
    except (OutOfTime, KeyboardInterrupt):
        reached = False
    stage = found[-1] if found else _Stage(learner.answer, math.inf)
    problem = learner.problem
    status, remedy = ("ok", "") if reached else ("budget", _SHORT)
    if not np.isfinite(learner.values).all():
        status, remedy = "unreliable", "the iterates diverged; use a smaller λ or smaller steps"
        stage = _Stage(0.0, math.inf)
    elif learner.paths and not learner.earned:
        status, stage = "no_hits", _Stage(0.0, math.inf)
        remedy = "no path earned a reward; use a proposal under which that is not rare"
    elif learner.paths and abs(stage.mean) < _SMALLEST:
        status, stage = "unreliable", _Stage(stage.mean, math.inf)
        remedy = (
            "no reward has been passed back to the start; allow more paths, or if the answer may "
            "be below 1e-300, use the method 'simulate'"
        )
    elif reached and stage.startup == math.inf:
        status, remedy = "unreliable", "the start-up bias has not died away; allow more paths"
    elif stage.skew > _MOST_SKEW:
        status = "unreliable"
        remedy = "a few paths dominate the estimate; allow more paths, or use a better proposal"
    low, high = stage.mean - stage.half_width, stage.mean + stage.half_width
    if np.all(problem.reward >= 0):
        low = max(low, 0.0)
    values = np.where(learner.visits > 0, learner.values, np.nan)
    values = np.where(problem.pending, values, problem.settled)
    work = learner.visits, learner.paths, learner.steps
    return LearnedValues(stage.mean, low, high, stage.startup, status, remedy, values, *work)


def known_values(problem: RewardedMoves) -> LearnedValues:
    """The answer to a problem with no live state, which its graph alone decides."""
    answer = float(problem.answer(problem.settled))
    values = np.where(problem.pending, np.nan, problem.settled)
    return LearnedValues(answer, answer, answer, 0.0, "ok", "", values, np.zeros(len(values)), 0, 0)


def learn_values(
    chain: Chain,
    query: Any,
    rule: Rule,
    *,
    proposal: Any = None,
    rel_error: float | None = None,
    paths: int | None = None,
    confidence: float = 0.95,
    batch_means: bool = False,
    time_limit: float = 60.0,
    seed: int = 0,
) -> LearnedValues:
    """Learn the answer to `Reach` or `TotalReward` from every state, with an interval at the start.

    The interval is from independent replications, or from the `batch_means` of a single run, which
    pays for the start-up once and so needs fewer paths. With no `rel_error` or `paths`, aim at 1%.
    """
    problem = absorption_problem(chain, query)
    law = checked_law(problem, rule, proposal)
    if np.broadcast(*rule).ndim:
        raise InputError("learn_values takes a rule of single numbers; learning_curves takes lists")
    paths = None if paths is None else whole("paths", paths, FEWEST_PATHS)
    rel_error = 0.01 if rel_error is None and paths is None else rel_error
    if rel_error is not None and not fraction("rel_error", rel_error):
        raise InputError("rel_error must be above 0")
    check_confidence(confidence)
    if not (isinstance(time_limit, int | float) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds; got {time_limit!r}")
    if not problem.live.any():
        return known_values(problem)
    with jax.enable_x64(True), resources(seconds=time_limit):
        learner = ValueLearner(problem, rule, law, seed_key(seed))
        return settle(
            learner,
            rel_error=rel_error,
            paths=paths,
            confidence=confidence,
            runs=1 if batch_means else SAMPLES,
        )
