"""What each method and special case earns: the families, with each switched off in turn.

A run takes every third family, so the seeds 0, 1 and 2 together take all.
"""

import numpy as np

from experiments._varied.ablating import FIRST_SECONDS, LATER_SECONDS, REL_ERROR
from experiments._varied.cold import Run, families, printed_by
from experiments._varied.switches import SWITCHES
from experiments.report import Report

_COLUMNS = ["switched off", "families", "WRONG", "times the work", "no longer right"]


def _work(run: Run) -> float:
    """The steps that would give an error of one."""
    return run.steps * run.rel_error**2


def run(report: Report) -> None:
    names = (families("known") + families("blind"))[report.seed % 3 :: 3]
    names = ["known.crystal_steps"] if report.quick else names
    runs: dict[str, dict[str, Run]] = {part: {} for part in ["nothing", *SWITCHES]}
    longest = 2 * FIRST_SECONDS + len(SWITCHES) * LATER_SECONDS
    for name in names:
        given = "experiments._varied.ablating", name, report.seed
        for part, found in printed_by(*given, seconds=longest):
            runs[part][name] = Run(*found)
    rows, whole = [], runs["nothing"]
    for part, own in runs.items():
        lost = [name.partition(".")[2] for name, run in own.items() if run.verdict != "right"]
        kept = [name for name, run in own.items() if run.verdict == "right" and run.steps]
        ratios = [_work(own[name]) / _work(whole[name]) for name in kept if whole[name].steps]
        work = float(np.exp(np.mean(np.log(ratios or [1]))))
        wrong = sum(run.verdict == "WRONG" for run in own.values())
        rows.append([part, len(own), wrong, f"{work:.2f}", ", ".join(lost)])
        report.record(part, {"families": len(own), "wrong": wrong, "lost": len(lost), "work": work})
    report.table(f"{len(names)} families, to {REL_ERROR:.0%}", _COLUMNS, rows)
