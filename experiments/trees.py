"""The time to solve large fault trees exactly, beside SCRAM and Storm. Both peers are optional."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from experiments.report import Report

MISSION, MOST_SECONDS, MOST_BYTES = 1000, 10.0, 8 * 2**30
_ROOT = Path(__file__).parents[1]


class Tree(NamedTuple):
    """The first gate is the top. A gate needs so many of its inputs, or is a warm "spare"."""

    gates: dict[str, tuple[int | str, list[str]]]
    rates: dict[str, float]


def _with_rates(gates: dict[str, Any], typical: float, random: np.random.Generator) -> Tree:
    events = dict.fromkeys(name for _, own in gates.values() for name in own if name not in gates)
    return Tree(gates, {name: typical * math.exp(random.normal()) for name in events})


def mesh(tiers: int, width: int, random: np.random.Generator) -> Tree:
    """Each router is fed by two of the tier before. The system fails if the last tier is dark."""
    gates: dict[str, Any] = {"top": (width, [f"dark{tiers - 1}_{n}" for n in range(width)])}
    for tier, n in np.ndindex(tiers, width):
        own = f"{tier}_{n}"
        gates[f"dark{own}"] = (1, [f"router{own}", f"unfed{own}" if tier else f"source{n}"])
        if tier:
            gates[f"unfed{own}"] = (2, [f"cut{own}_0", f"cut{own}_1"])
            for side in range(2):
                before = f"dark{tier - 1}_{(n + side) % width}"
                gates[f"cut{own}_{side}"] = (1, [f"fibre{own}_{side}", before])
    return _with_rates(gates, 1e-6, random)


def plant(events: int, random: np.random.Generator) -> Tree:
    """Layers of gates, each on three of the five nearest elements of the layer below."""
    gates: dict[str, Any] = {}
    below = [f"event{n}" for n in range(events)]
    while len(below) > 8:
        layer = [f"gate{len(gates) + n}" for n in range((len(below) - 3) // 2)]
        for n, name in enumerate(layer):
            inputs = [below[2 * n + place] for place in random.permutation(5)[:3]]
            gates[name] = (int(random.integers(1, 3)), inputs)
        below = layer
    gates, used = {"top": (len(below), below)} | dict(reversed(gates.items())), {"top"}
    for name, (_, inputs) in gates.items():
        used.update(inputs if name in used else ())
    return _with_rates({name: gate for name, gate in gates.items() if name in used}, 1e-5, random)


def _spares(units: int, random: np.random.Generator) -> Tree:
    """Units of two processors that share a spare, behind two of three memories."""
    gates: dict[str, Any] = {"top": (units - 1, [f"unit{n}" for n in range(units)])}
    for n in range(units):
        gates[f"unit{n}"] = (1, [f"processors{n}", f"memories{n}"])
        gates[f"processors{n}"] = (2, [f"left{n}", f"right{n}"])
        gates[f"memories{n}"] = (2, [f"memory{n}_{m}" for m in range(3)])
        for side in ("left", "right"):
            gates[f"{side}{n}"] = ("spare", [f"{side}_main{n}", f"backup{n}"])
    return _with_rates(gates, 1e-4, random)


def _galileo(tree: Tree) -> str:
    lines = ['toplevel "top";']
    for name, (count, inputs) in tree.gates.items():
        kind = {"spare": "wsp", len(inputs): "and", 1: "or"}.get(count, f"{count}of{len(inputs)}")
        lines.append(" ".join([f'"{name}"', kind, *(f'"{each}"' for each in inputs)]) + ";")
    for name, rate in tree.rates.items():
        lines.append(f'"{name}" lambda={rate!r} dorm={0.5 if "backup" in name else 1};')
    return "\n".join(lines)


def open_psa(tree: Tree, error_factor: float | None = None) -> str:
    lines = ['<opsa-mef><define-fault-tree name="tree">']
    for name, (count, inputs) in tree.gates.items():
        kind = {len(inputs): "and", 1: "or"}.get(int(count), "atleast")
        opening = f'atleast min="{count}"' if kind == "atleast" else kind
        own = "".join(f'<event name="{each}"/>' for each in inputs)
        lines.append(f'<define-gate name="{name}"><{opening}>{own}</{kind}></define-gate>')
    for name, rate in tree.rates.items():
        chance = f'<float value="{-math.expm1(-rate * MISSION)!r}"/>'
        if error_factor:
            spread = f'<float value="{error_factor}"/><float value="0.95"/>'
            chance = f"<lognormal-deviate>{chance}{spread}</lognormal-deviate>"
        lines.append(f'<define-basic-event name="{name}">{chance}</define-basic-event>')
    return "\n".join([*lines, "</define-fault-tree></opsa-mef>"])


def by_plain_draws(tree: Tree, seed: int, draws: int = 2_000_000) -> tuple[float, float]:
    """A static tree's probability and its standard error, to settle a disagreement."""
    random, failed = np.random.default_rng(seed), dict[str, np.ndarray]()
    for name, rate in tree.rates.items():
        failed[name] = np.zeros(draws, bool)
        count = random.binomial(draws, -math.expm1(-rate * MISSION))
        failed[name][random.choice(draws, count, replace=False, shuffle=False)] = True

    def holds(name: str) -> np.ndarray:
        if name not in failed:
            count, inputs = tree.gates[name]
            failed[name] = np.array(list(map(holds, inputs))).sum(axis=0, dtype=np.int8) >= int(
                count
            )
        return failed[name]

    return float(holds("top").mean()), float(holds("top").std()) / math.sqrt(draws)


def capped(command: Sequence[Any]) -> list[str]:
    """The command, under a limit on its memory."""
    return ["sh", "-c", f'ulimit -d {MOST_BYTES // 1024}; exec "$@"', "sh", *map(str, command)]


def _timed(command: Sequence[Any]) -> tuple[float, float | None]:
    """The seconds of a new process, and the probability that it prints, if it does in time."""
    environment, began = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.perf_counter()
    try:
        output = subprocess.run(
            capped(command),
            cwd=_ROOT,
            env=environment,
            capture_output=True,
            text=True,
            timeout=MOST_SECONDS,
            check=True,
        ).stdout
    except subprocess.SubprocessError:
        return math.inf, None
    seconds = time.perf_counter() - began
    if command[0] != "scram":
        return seconds, json.loads(output.splitlines()[-1])["estimate"]
    found = next(ElementTree.fromstring(output).iter("sum-of-products"))
    return seconds, float(found.attrib["probability"])


def _row(report: Report, name: str, tree: Tree, folder: Path) -> list[str]:
    path, python = folder / "tree.dft", [sys.executable, "-m"]
    path.write_text(_galileo(tree))
    ours = [*python, "jaxrare", "estimate", path, f"--within={MISSION}", "--method=exact", "--json"]
    runs = {"jaxrare": _timed(ours)}
    if shutil.which("scram") and all(count != "spare" for count, _ in tree.gates.values()):
        (folder / "tree.xml").write_text(open_psa(tree))
        # The limit on order spares SCRAM the cut sets. Its probability is still exact.
        flags = ["--bdd", "--probability", "true", "--limit-order", 1]
        runs["SCRAM"] = _timed(["scram", *flags, folder / "tree.xml"])
    if find_spec("stormpy"):
        runs["Storm"] = _timed([*python, "experiments._dft_by_storm", path, MISSION])
    report.record(name, {tool: {"seconds": s, "answer": p} for tool, (s, p) in runs.items()})
    answer = runs["jaxrare"][1]

    if answer and (theirs := runs.get("SCRAM", (0, None))[1]) and abs(theirs / answer - 1) > 1e-4:
        mean, error = by_plain_draws(tree, report.seed)
        report.note(f"{name}: plain draws give {mean:.5f}, with a standard error of {error:.5f}.")

    def shown(tool: str) -> str:
        if tool not in runs:
            return "not run"
        seconds, own = runs[tool]
        if own is None:
            return f"no answer in {MOST_SECONDS:g} s"
        agrees = answer is None or math.isclose(own, answer, rel_tol=1e-4)
        return f"{seconds:.2g} s" + ("" if agrees else f", but {own:.3g}")

    size = str(len(tree.rates))
    return [name, size, f"{answer or math.nan:.3g}", *map(shown, ("jaxrare", "SCRAM", "Storm"))]


def run(report: Report) -> None:
    random = np.random.default_rng(report.seed)
    trees = {
        "A mesh of routers": mesh(6, 4, random),
        "Eight units with shared spares": _spares(8, random),
        "A plant with shared supports": plant(300, random),
        "A larger plant": plant(1000, random),
    }
    with TemporaryDirectory() as folder:
        some = list(trees.items())[: 2 if report.quick else None]
        rows = [_row(report, name, tree, Path(folder)) for name, tree in some]
    columns = ["tree", "basic events", "answer", "jaxrare", "SCRAM", "Storm"]
    report.table("Exact answers for fault trees, from a cold start", columns, rows)
