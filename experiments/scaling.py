"""Speed on one core and on two, and memory as the number of transitions grows.

Each set-up has its own process, pinned to its cores, that runs the tandem benchmark through
`jr.estimate`. The set-ups take turns, since a shared machine's speed drifts. Two one-core processes
side by side share nothing, and so show the most that the two cores can give.
"""

import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxrare as jr
from experiments.report import Report
from jaxrare.models.reweighting import reweighted

_STEPS_PER_PATH = 121
_REPEATS = 7


class _Run(NamedTuple):
    estimate: float
    transitions: int
    seconds: float
    peak_megabytes: float


def _peak_megabytes() -> float:
    # Unlike getrusage's figure, this one is not inherited from the parent process.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert peak
    return int(peak[1]) / 1024


def _pin(cores: list[int], devices: int) -> None:
    os.sched_setaffinity(0, cores)
    # JAX must start its threads after the pinning.
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)


@cache
def _chains() -> "tuple[jr.Chain, jr.Chain]":

    chain = jr.enumerate_states(jr.families.tandem(0.1, [0.5, 0.4], buffer=50, start=[1, 0]))
    return chain, reweighted(chain, jr.families.tandem(0.4, [0.5, 0.1], buffer=50, start=[1, 0]))


def _run(size: int, seed: int) -> _Run:
    (chain, proposal), query = _chains(), jr.Reach("full", avoid="empty")
    paths = size // _STEPS_PER_PATH
    found = jr.estimate(chain, query, proposal=proposal, paths=paths, seed=seed, progress=False)
    return _Run(found.estimate, found.steps, found.seconds, _peak_megabytes())


def _together(pools: list[ProcessPoolExecutor], size: int, seed: int) -> list[_Run]:
    return [job.result() for job in [pool.submit(_run, size, seed) for pool in pools]]


def run(report: Report) -> None:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        report.note("This experiment needs Linux and two cores.")
        return
    sizes = [10**power for power in range(6, 9 if report.quick else 10)]
    repeats = 3 if report.quick else _REPEATS
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        first, second, both, devices = (
            stack.enter_context(ProcessPoolExecutor(1, spawn, _pin, placing))
            for placing in ((cores[:1], 1), (cores[1:2], 1), (cores[:2], 1), (cores[:2], 2))
        )
        setups = {
            "one core": [first],
            "two cores": [both],
            "two cores as two devices": [devices],
            "two separate processes": [first, second],
        }
        _together([first, second, devices], sizes[0], report.seed)
        growing = [_together([both], size, report.seed)[0] for size in sizes]
        turns = [
            [_together(pools, sizes[-1], report.seed) for pools in setups.values()]
            for _ in range(repeats)
        ]
    speeds = np.array(
        [[sum(run.transitions / run.seconds for run in runs) for runs in turn] for turn in turns]
    )
    rows = []
    for name, speed, runs in zip(setups, speeds.T, turns[0], strict=True):
        gains = speed / speeds[:, 0]
        shown = f"{np.median(gains):.2f} ({gains.min():.2f} to {gains.max():.2f})"
        rows.append([name, round(np.median(speed) / 1e6), shown, f"{runs[0].estimate:.12e}"])
        report.record(f"{name.replace(' ', '_')}.speedup", float(np.median(gains)))
    columns = ["", "Million transitions a second", "Speed-up", "Estimate"]
    report.table(f"{sizes[-1]:.0e} transitions, the median of {repeats}", columns, rows)

    peaks = [each.peak_megabytes for each in growing]
    report.record("peak_megabytes", peaks)
    report.table(
        "Memory on two cores",
        ["Transitions", "Peak resident MB"],
        [[each.transitions, round(peak)] for each, peak in zip(growing, peaks, strict=True)],
    )
