"""How often the 95% intervals of `simulate` hold the true answer, over many models and seeds."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

import jaxrare as jr
from experiments import delays
from experiments._families import OVERFLOW, Case, cascade, mirrored, mission, network
from experiments._random_models.draws import DRAWS, RATE_SETS
from experiments._random_models.trials import summarise, trial
from experiments.report import Report

_REL_ERROR = 0.05


def _solved(name: str, model: Any, query: Any) -> Case:
    chain = model if isinstance(model, jr.Chain) else jr.enumerate_states(model)
    return Case(name, chain, query, jr.estimate(chain, query, method="exact").estimate)


def _random_ladder(seed: int, size: int) -> jr.Chain:
    """States that mostly fall and seldom climb, by uneven amounts."""
    random = np.random.default_rng(seed)
    rows = np.repeat(np.arange(size), 4)
    columns = np.clip(rows + np.tile([-5, -1, 1, 3], size), 0, size - 1)
    weights = random.exponential(size=4 * size) * np.tile([1, 1, 0.3, 0.01], size)
    weights /= np.bincount(rows, weights)[rows]
    return jr.Chain(sparse.csr_array((weights, (rows, columns))), start=1)


def _tabular() -> list[Case]:
    families, ladder = jr.families, _random_ladder(0, 60)
    pools = families.repairable([3, 4, 2], [1e-3, 2e-3, 1e-4], 1.0, crews=1)
    feedback = families.jackson([0.09, 0.01], [0.77, 0.13], [[0, 0.05], [0.9, 0]], 50)
    loss, queue = families.erlang_loss(30, 8.0, 1.0), families.mm1(1.0, 2.0, 30)
    return [
        _solved("queue of 250", families.mm1(0.8, 1.0, 250), OVERFLOW),
        _solved("two stations with feedback", feedback, OVERFLOW),
        _solved("two equal stations", families.tandem(0.1, [0.45, 0.45], 60, [1, 0]), OVERFLOW),
        _solved("three stations", families.tandem(1.0, [2.0, 3.0, 2.5], 15, [1, 0, 0]), OVERFLOW),
        _solved("ladder", ladder, jr.Reach(59, avoid=0)),
        _solved("ladder in 40 steps", ladder, jr.Reach(59, within=40)),
        _solved("queue by a deadline", queue, jr.Reach("full", within=15)),
        _solved("queue in a window", queue, jr.Reach("full", within=12, after=10)),
        _solved(
            "queue never empty", families.mm1(1.0, 4.0, 30, 3), jr.Stay(lambda x: x[0] > 0, 20)
        ),
        _solved("queue's mean", queue, jr.LongRun(lambda x: x[0])),
        _solved("queue's discounted cost", queue, jr.DiscountedReward(lambda x: x[0], 0.9)),
        _solved("blocked calls", loss, jr.LongRun("blocked")),
        _solved("calls blocked in a day", loss, jr.TotalReward("blocked", within=24)),
        _solved("pools' mission", pools, jr.Reach("down", within=10)),
        _solved("pools' unavailability", pools, jr.LongRun("down")),
        _solved("pools' time to failure", pools, jr.TotalReward(1, until="down")),
    ]


def _unenumerable() -> list[Case]:
    return [
        network("seven stations", 0.1, np.linspace(0.4, 0.7, 7), 20),
        mission("ten pools' mission", 4, np.geomspace(5e-4, 1e-3, 10), 4, 20),
        mirrored("five mirrored pairs", 4, np.geomspace(1e-3, 3e-3, 10), 2),
        cascade("three-stage cascade", 2.0, [1.0, 0.8, 1.2], 0.1, 20, 5),
    ]


def _fixed_models(report: Report) -> None:
    seeds = range(report.seed * 1000, report.seed * 1000 + (5 if report.quick else 40))
    cases = _tabular()[::3] if report.quick else _tabular() + _unenumerable()
    rows, trusted, covered, worst, succeeded = [], [], [], 1.0, 0
    for case in cases:
        results = [
            jr.estimate(case.model, case.query, method="simulate", rel_error=_REL_ERROR, seed=seed)
            for seed in seeds
        ]
        believed = [result for result in results if result.status in ("ok", "budget")]
        misses = [max(r.ci_low / case.truth, case.truth / r.ci_high) for r in believed]
        trusted.append(len(believed))
        covered.append(sum(miss <= 1 for miss in misses))
        ok, worst = sum(result.status == "ok" for result in results), max([worst, *misses])
        succeeded += ok
        seconds = np.median([result.seconds for result in results])
        rows.append(
            [
                case.name,
                f"{case.truth:.4g}",
                f"{ok}/{len(seeds)}",
                f"{covered[-1]}/{trusted[-1]}",
                f"{seconds:.1f}",
            ]
        )
        print(f"{len(rows)} of {len(cases)}:", *rows[-1], file=sys.stderr, flush=True)
    report.table("Runs to 5%", ["model", "truth", "ok", "covered", "median seconds"], rows)
    figures = {
        "ok": succeeded / (len(cases) * len(seeds)),
        "overall": sum(covered) / sum(trusted),
        "least_of_a_model": float(np.min(np.divide(covered, np.maximum(trusted, 1)))),
        "worst_factor_beyond_an_end": worst,
    }
    for name, value in figures.items():
        report.record(name, value)
    report.table(
        "Summary", ["figure", "value"], [[name, f"{v:.3f}"] for name, v in figures.items()]
    )


def _random_models(report: Report) -> None:
    """One question and one derivative of each structure."""
    draws, time_limit = (1, 10) if report.quick else (DRAWS, 60)
    trials = []
    for index in range(0, draws, RATE_SETS):
        for derivative in (False, True):
            trials.append(trial(index, None, report.seed, _REL_ERROR, time_limit, derivative))
            print(trials[-1], file=sys.stderr, flush=True)
    summarise(trials, report)


def run(report: Report) -> None:
    _fixed_models(report)
    _random_models(report)
    delays.coverage(report)
