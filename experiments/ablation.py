"""What each method and special case earns: every family, with each switched off in turn."""

import numpy as np

from experiments._varied.cold import REL_ERROR, TIME_LIMIT, families, run_cold
from experiments._varied.switches import SWITCHES
from experiments.report import Report


def run(report: Report) -> None:
    names = ["known.crystal_steps"] if report.quick else families("known") + families("blind")
    parts, rows = ["tilt"] if report.quick else list(SWITCHES), []
    whole = [run_cold(name, report.seed) for name in names]
    for part in ["", *parts]:
        runs = [run_cold(name, report.seed, part) for name in names] if part else whole
        pairs = list(zip(names, whole, runs, strict=True))
        right, wrong = (sum(run.verdict == v for run in runs) for v in ("right", "WRONG"))
        slower = float(np.exp(np.mean([np.log(b.seconds / a.seconds) for _, a, b in pairs])))
        lost = [name for name, a, b in pairs if a.verdict == "right" != b.verdict]
        rows.append([part or "nothing", right, wrong, f"{slower:.2f}", ", ".join(lost)])
        report.record(part or "nothing", {"right": right, "wrong": wrong, "slower": slower})
    columns = ["switched off", "right", "WRONG", "times as long", "no longer right"]
    report.table(f"{len(names)} families, to {REL_ERROR:.0%} in {TIME_LIMIT} s", columns, rows)
