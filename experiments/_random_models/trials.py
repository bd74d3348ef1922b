"""Simulating draws as if they were too large to enumerate, and judging the answers."""

import math
import statistics
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import jaxrare as jr
from experiments._random_models.draws import Draw, draw
from experiments.report import Report
from jaxrare.estimation.study import Study

_REFERENCE_ERROR = 1e-5


class Trial(NamedTuple):
    name: str
    kind: str
    """The question's, after "d " for its derivative."""
    status: str
    """The result's, or the name of the error that was raised."""
    estimate: float
    ci_low: float
    ci_high: float
    truth: float
    seconds: float
    cause_share: float
    warnings: Sequence[str] = ()

    @property
    def derivative(self) -> bool:
        return self.kind.startswith("d ")

    @property
    def trusted(self) -> bool:
        """Whether the run gives a number that a user would believe."""
        return self.status in ("ok", "budget") and not math.isnan(self.estimate)

    @property
    def covered(self) -> bool:
        """Whether a trusted interval holds the truth, up to the reference's own accuracy."""
        slack = _REFERENCE_ERROR * abs(self.truth)
        return self.trusted and self.ci_low - slack <= self.truth <= self.ci_high + slack

    @property
    def factor(self) -> float:
        """The factor by which the estimate is off, either way; infinite for the wrong sign."""
        ratio = self.estimate / self.truth
        return max(ratio, 1 / ratio) if ratio > 0 else math.inf

    @property
    def wrong(self) -> bool:
        """Whether a trusted interval misses, around an estimate that is off by a factor of two."""
        return self.trusted and not self.covered and self.factor >= 2

    def __str__(self) -> str:
        verdict = "WRONG" if self.wrong else "missed" if self.trusted and not self.covered else ""
        return (
            f"{self.name:76} {self.kind:18} {self.status:10} {self.estimate:11.4g} "
            f"{self.truth:11.4g} {self.seconds:5.1f} s  cause {self.cause_share:4.0%} {verdict}"
        ).rstrip()


def never_enumerated() -> AbstractContextManager[Any]:
    """While this holds, every event model is treated as a large one is."""
    return patch.object(Study, "is_too_large", lambda *_: True)


def simulated(case: Draw, **options: Any) -> jr.Result:
    """A draw's result, with the options of `jr.estimate`."""
    gradient = None if case.by is None else [case.by]
    with never_enumerated():
        return jr.estimate(case.model, case.query, gradient=gradient, progress=False, **options)


def trial(
    index: int,
    kind: str | None = None,
    seed: int = 0,
    rel_error: float = 0.05,
    time_limit: float = 60,
    derivative: bool = False,
    raising: bool = False,
) -> Trial:
    """Run one draw. Unless `raising`, an error counts as a run without an answer."""
    case, began = draw(index, kind, seed, derivative), time.perf_counter()
    found = unknown = (math.nan,) * 3
    try:
        result = simulated(
            case, rel_error=rel_error, time_limit=time_limit, seed=(1000 * seed + index) % 2**31
        )
    except Exception as error:
        if raising:
            raise
        status, warnings = type(error).__name__, [str(error)]
    else:
        status, warnings = result.status, result.warnings
        if case.by is None:
            found = result.estimate, result.ci_low, result.ci_high
        else:
            found = result.gradient[case.by] if result.gradient else unknown
    estimate, low, high = map(float, found)
    seconds = time.perf_counter() - began
    return Trial(
        case.name, f"d {case.kind}" if derivative else case.kind, status, estimate, low, high,
        case.truth, seconds, case.cause_share, warnings,
    )  # fmt: skip


def figures(trials: Sequence[Trial]) -> dict[str, float]:
    """The share that ends `ok`; and of the `ok` and `budget` runs, how they hold the truth."""
    trusted = [run for run in trials if run.trusted]
    return {
        "draws": len(trials),
        "ok": statistics.fmean(run.trusted and run.status == "ok" for run in trials),
        "covered": statistics.fmean(run.covered for run in trusted) if trusted else math.nan,
        "worst_factor": max((run.factor for run in trusted), default=math.nan),
        "wrong_by_two": sum(run.wrong for run in trials),
        "median_seconds": statistics.median(run.seconds for run in trials),
    }


def summarise(trials: Sequence[Trial], report: Report) -> None:
    """Print and record the figures of each kind, of the derivatives, and of all together."""
    groups: dict[str, list[Trial]] = {}
    for run in sorted(trials, key=lambda run: run.derivative):
        groups.setdefault("derivative" if run.derivative else run.kind, []).append(run)
    rows = {kind: figures(runs) for kind, runs in groups.items()}
    rows["all"] = figures(trials)
    for kind, values in rows.items():
        for name, value in values.items():
            report.record(f"random.{kind}.{name}", value)
    report.table(
        "Random models, run without enumeration",
        ["question", *(name.replace("_", " ") for name in rows["all"])],
        [[kind, *values.values()] for kind, values in rows.items()],
    )
