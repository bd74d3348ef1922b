"""A safety study of generated trees with shared gates, beside SCRAM, which is optional."""

import math
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np

import jaxrare as jr
from experiments import trees
from experiments.report import Report
from jaxrare.examples import FOLDER

_MOST_SECONDS = 30
_QUESTION = f'P=? [ F={trees.MISSION} "failed" ]'


def _by_scram(path: Path, *flags: Any) -> tuple[float, Any]:
    """Its seconds and its report. The limit on order spares it most cut sets."""
    command = ["scram", "--bdd", "--probability", "true", "--limit-order", 1, *flags, path]
    began = time.perf_counter()
    try:
        done = subprocess.run(
            trees.capped(command), capture_output=True, check=True, timeout=_MOST_SECONDS
        )
    except subprocess.SubprocessError:
        return math.inf, None
    return time.perf_counter() - began, ElementTree.fromstring(done.stdout)


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began, found = time.perf_counter(), job()
    return time.perf_counter() - began, found


def _row(report: Report, tree: trees.Tree, path: Path, samples: int) -> list[str]:
    """Each of jaxrare's times includes reading the file and building the diagram."""
    path.write_text(trees.open_psa(tree, error_factor=3))
    ranking, ranked = _timed(lambda: jr.importance(jr.load(path), _QUESTION))
    options: dict[str, Any] = {"samples": samples, "seed": report.seed}
    sampling, spread = _timed(lambda: jr.uncertainty(jr.load(path), _QUESTION, **options))
    peer_ranking, answer = _by_scram(path, "--importance", "true")
    peer_sampling, sampled = peer_ranking, None
    if answer is not None:
        peer_sampling, sampled = _by_scram(path, "--uncertainty", "true", "--num-trials", samples)
    theirs = answer is not None and float(next(answer.iter("sum-of-products")).get("probability"))
    agrees = not theirs or math.isclose(theirs, ranked.probability, rel_tol=1e-4)
    if not agrees:
        mean, error = trees.by_plain_draws(tree, report.seed)
        found = f"jaxrare {ranked.probability:.5f}, SCRAM {theirs:.5f}, plain draws {mean:.5f}"
        report.note(f"{len(tree.rates)} events: {found} with a standard error of {error:.5f}.")
    if sampled is not None:
        mean = float(next(sampled.iter("mean")).get("value"))
        agrees &= abs(mean - spread.mean) <= 4 * spread.std * math.sqrt(2 / samples) + 1e-5 * mean
    pairs = {"importance": (ranking, peer_ranking), "uncertainty": (sampling, peer_sampling)}
    cells = []
    for job, (own, peer) in pairs.items():
        report.record(f"{len(tree.rates)}.{job}", {"jaxrare": own, "SCRAM": peer})
        cells += [
            f"{own:.2g} s",
            f"{peer:.2g} s, ratio {own / peer:.2g}" if peer < math.inf else "no answer",
        ]
    return [str(len(tree.rates)), *cells, ("agree" if agrees else "differ") * bool(theirs)]


def run(report: Report) -> None:
    random, samples = np.random.default_rng(report.seed), 10_000 if report.quick else 100_000
    sizes = (160, 500, 1600, 3200)[: 1 if report.quick else None]
    made = [trees.plant(size, random) for size in sizes]
    made += [trees.mesh(tiers, 4, random) for tiers in (10, 40)[: 1 if report.quick else None]]
    warm = jr.load(FOLDER / "trip.xml")  # Python, its imports and JAX have started.
    jr.importance(warm, _QUESTION), jr.uncertainty(warm, _QUESTION, samples=2)
    with TemporaryDirectory() as folder:
        rows = [_row(report, tree, Path(folder, "tree.xml"), samples) for tree in made]
    columns = ["basic events", "importances", "SCRAM", f"{samples:,} samples", "SCRAM", "answers"]
    report.table("A safety study, once Python has started", columns, rows)
    if not shutil.which("scram"):
        report.note("SCRAM is not installed, so it was not run.")
