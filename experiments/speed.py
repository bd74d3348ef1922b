"""The time to a trusted answer, and the speed of a step, each beside a peer in the same run."""

import json
import math
import operator
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import Any

import numba

import jaxrare as jr
from experiments import _parts, kernel, large
from experiments.report import Report
from jaxrare.examples import FOLDER

RELEASE = "6ec313d"
_ROOT = Path(__file__).parents[1]
_gillespie = numba.njit(nogil=True)(_parts.gillespie)
_SMALL = {
    "tandem": ("tandem.sm", {"N": 40, "arrival": 1}, 'P=? [ !"empty" U "full" ]'),
    "retry": ("retry.jani", {}, "gives_up"),
    "mission": ("repair.sm", {}, 'P=? [ F<=1000 "down" ]'),
    "unavailability": ("repair.sm", {}, 'S=? [ "down" ]'),
}


def _libraries(folder: Path) -> list[Path]:
    """Folders that hold this library and the release, with their bytecode as an install has it."""
    ours, theirs = folder / "now", folder / "release"
    shutil.copytree(_ROOT / "jaxrare", ours / "jaxrare")
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, RELEASE, "jaxrare"], cwd=_ROOT, check=True)
    shutil.unpack_archive(archive, theirs)
    subprocess.run([sys.executable, "-m", "compileall", "-q", ours, theirs], check=True)
    return [ours, theirs]


def _cold(library: Path, *arguments: Any) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(_ROOT)}
    command, began = [sys.executable, "-m", *map(str, arguments)], time.perf_counter()
    done = subprocess.run(
        command, cwd=library, env=environment, stdout=subprocess.PIPE, timeout=900
    )
    return json.loads(done.stdout) | {"wall": time.perf_counter() - began}


def _verdict(found: dict[str, Any]) -> str:
    if found["status"] != "ok":
        return found["status"]
    own = (found["ci_high"] - found["ci_low"]) / 2 / 1.96
    error = math.hypot(own, found["truth"] * max(found.get("truth_error", 0), 1e-6))
    return "right" if abs(found["estimate"] - found["truth"]) <= 4 * error else "WRONG"


def _against_release(report: Report, key: str, runs: dict[str, list[dict]], clock: str) -> float:
    rows = [
        [name, *(f"{run[clock]:.1f} s, {_verdict(run)}" for run in pair)]
        for name, pair in runs.items()
    ]
    report.table(f"From a cold start: {key}", ["case", "now", RELEASE], rows)
    report.record(f"{key}.right", all(_verdict(ours) == "right" for ours, _ in runs.values()))
    return geometric_mean(theirs[clock] / ours[clock] for ours, theirs in runs.values())


def _small_file(library: Path, file: str, constants: dict, question: str, seed: int) -> dict:
    flags = [f"--const={name}={value}" for name, value in constants.items()]
    flags += ["--property", question, "--method=simulate", f"--seed={seed}", "--json"]
    truth = jr.estimate(jr.load(FOLDER / file, constants), question, method="exact").estimate
    return _cold(library, "jaxrare", "estimate", FOLDER / file, *flags) | {"truth": truth}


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
    with TemporaryDirectory() as folder:
        libraries = _libraries(Path(folder))
        big = {
            name: [_cold(library, "experiments._cold", name, seed) for library in libraries]
            for name in list(large.CASES)[:count]
        }
        small = {
            name: [_small_file(library, *case, seed) for library in libraries]
            for name, case in list(_SMALL.items())[:count]
        }
        names = () if report.quick else ("parts_400", "stations_12")
        alone = {name: _cold(libraries[0], "experiments._cold", name, seed) for name in names}
    tabular, stations = kernel.tabular(report), kernel.from_a_file(report)
    ratios = {
        "large": (RELEASE, _against_release(report, "large", big, "seconds"), "3"),
        "small": (RELEASE, _against_release(report, "small", small, "wall"), "2"),
        "chain": ("Numba", tabular[0] / tabular[1], "3"),
        "five_stations": ("Numba", stations[0] / stations[1], "1.5"),
        "parts_40": ("Numba", _plain_parts(40, report), "1"),
        "parts_400": ("Numba", _plain_parts(400, report), "1"),
        "gradient_by_60": ("the value alone", _gradient_cost(report), "at most 6"),
    }
    for key, (_, ratio, _) in ratios.items():
        report.record(f"{key}.ratio", ratio)
    rows = [[key, peer, f"{ratio:.2f}", wanted] for key, (peer, ratio, wanted) in ratios.items()]
    report.table(
        "Speed over the peer's; for a gradient, time", ["work", "peer", "ratio", "aim"], rows
    )
    for name, found in alone.items():
        report.record(f"{name}.seconds", found["seconds"])
    rows = [[name, f"{found['seconds']:.0f}", _verdict(found)] for name, found in alone.items()]
    report.table("From a cold start, with no peer", ["case", "seconds", "answer"], rows)
    memory = max(run["gigabytes"] for run in [*alone.values(), *(ours for ours, _ in big.values())])
    report.record("gigabytes", memory)
    report.note(f"The largest of these cold runs held {memory:.1f} GB.")
