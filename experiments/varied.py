"""Large models of many kinds against their exact answers, each from a cold start."""

from experiments._varied.cold import REL_ERROR, TIME_LIMIT, families, run_cold
from experiments.report import Report

_COLUMNS = ["family", "verdict", "status", "over exact", "±", "seconds", "GB", "by"]
_TITLES = {
    "known": "Families that the methods were developed on",
    "blind": "Families written without sight of the methods",
}


def run(report: Report) -> None:
    for group in list(_TITLES)[: 1 if report.quick else None]:
        names = ["known.crystal_steps"] if report.quick else families(group)
        runs = {name: run_cold(name, report.seed) for name in names}
        rows = [
            [name.partition(".")[2], *run[:2], *(f"{x:.3g}" for x in run[2:6]), run.methods]
            for name, run in runs.items()
        ]
        report.table(f"{_TITLES[group]}, to {REL_ERROR:.0%} in {TIME_LIMIT} s", _COLUMNS, rows)
        for verdict in ("right", "WRONG", "no answer"):
            count = sum(run.verdict == verdict for run in runs.values())
            report.record(f"{group}.{verdict.lower().replace(' ', '_')}", count)
