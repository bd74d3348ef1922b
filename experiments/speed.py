"""The speed of a step beside Numba loops, and the time to a trusted answer from a cold start."""

import json
import math
import operator
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numba

import jaxrare as jr
from experiments import _parts, delays, kernel, large, safety, trees
from experiments.report import Report
from jaxrare.examples import FOLDER

_ROOT = Path(__file__).parents[1]
_gillespie = numba.njit(nogil=True)(_parts.gillespie)
_SMALL = {
    "tandem": ("tandem.sm", {"N": 40, "arrival": 1}, 'P=? [ !"empty" U "full" ]'),
    "retry": ("retry.jani", {}, "gives_up"),
    "mission": ("repair.sm", {}, 'P=? [ F<=1000 "down" ]'),
    "unavailability": ("repair.sm", {}, 'S=? [ "down" ]'),
}


def _cold(*arguments: Any) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command, began = [sys.executable, "-m", *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, cwd=_ROOT, env=environment, stdout=subprocess.PIPE, timeout=900)
    return json.loads(done.stdout) | {"wall": time.perf_counter() - began}


def _verdict(found: dict[str, Any]) -> str:
    if found["status"] != "ok":
        return found["status"]
    own = (found["ci_high"] - found["ci_low"]) / 2 / 1.96
    error = math.hypot(own, found["truth"] * max(found.get("truth_error", 0), 1e-6))
    return "right" if abs(found["estimate"] - found["truth"]) <= 4 * error else "WRONG"


def _show_cold(report: Report, key: str, runs: dict[str, dict], clock: str) -> None:
    rows = [[name, f"{found[clock]:.1f}", _verdict(found)] for name, found in runs.items()]
    report.table(f"From a cold start: {key}", ["case", "seconds", "answer"], rows)
    report.record(f"{key}.right", all(_verdict(found) == "right" for found in runs.values()))
    for name, found in runs.items():
        report.record(f"{name}.seconds", found[clock])


def _small_file(file: str, constants: dict, question: str, seed: int) -> dict:
    flags = [f"--const={name}={value}" for name, value in constants.items()]
    flags += ["--property", question, "--method=simulate", f"--seed={seed}", "--json"]
    truth = jr.estimate(jr.load(FOLDER / file, constants), question, method="exact").estimate
    return _cold("jaxrare", "estimate", FOLDER / file, *flags) | {"truth": truth}


def _parts_from_text(count: int, busy: float, down_at: int) -> tuple[Any, Any]:
    rates = _parts.failure_rates(count, busy)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "parts.sm"
        path.write_text(_parts.prism_text(rates, down_at))
        return rates, jr.load(path)


def _plain_parts(count: int, report: Report) -> float:
    (rates, model), paths = _parts_from_text(count, 2.0, 10), 16_000_000 // count
    query, paths = jr.Reach("down", within=50.0), paths // (8 if report.quick else 1)

    def ours(paths: int) -> int:
        return jr.estimate(model, query, method="naive", paths=paths, seed=report.seed).steps

    def theirs(paths: int) -> int:
        return kernel.in_threads(lambda own: _gillespie(rates, 10, 50.0, own), paths)

    return operator.truediv(*kernel.speeds((ours, paths), (theirs, paths // 2)))


def _gradient_cost(report: Report) -> float:
    """With the kernels compiled, and so many paths that the search counts for little."""
    model, query = _parts_from_text(60, 0.3, 8)[1], jr.Reach("down", within=10.0)
    paths, seconds = 20_000 if report.quick else 200_000, []
    for gradient in (None, True):
        options: dict[str, Any] = {"gradient": gradient, "seed": report.seed}
        jr.estimate(model, query, paths=1000, **options)
        seconds.append(jr.estimate(model, query, paths=paths, **options).seconds)
    return seconds[1] / seconds[0]


def run(report: Report) -> None:
    seed, count = report.seed, 1 if report.quick else None
    names = [*large.CASES, "parts_400", "stations_12"][:count]
    big = {name: _cold("experiments._cold", name, seed) for name in names}
    small = {name: _small_file(*case, seed) for name, case in list(_SMALL.items())[:count]}
    _show_cold(report, "large", big, "seconds")
    _show_cold(report, "small", small, "wall")
    tabular, stations = kernel.tabular(report), kernel.from_a_file(report)
    ratios = {
        "chain": ("Numba", tabular[0] / tabular[1], "3"),
        "five_stations": ("Numba", stations[0] / stations[1], "1.5"),
        "parts_40": ("Numba", _plain_parts(40, report), "1"),
        "parts_400": ("Numba", _plain_parts(400, report), "1"),
        "parts_40_with_delays": ("Numba", delays.speed(report), "1"),
        "gradient_by_60": ("the value alone", _gradient_cost(report), "at most 6"),
    }
    for key, (_, ratio, _) in ratios.items():
        report.record(f"{key}.ratio", ratio)
    rows = [[key, peer, f"{ratio:.2f}", wanted] for key, (peer, ratio, wanted) in ratios.items()]
    report.table(
        "Speed over the peer's; for a gradient, time", ["work", "peer", "ratio", "aim"], rows
    )
    trees.run(report)
    safety.run(report)
    memory = max(found["gigabytes"] for found in big.values())
    report.record("gigabytes", memory)
    report.note(f"The largest of these cold runs held {memory:.1f} GB.")
