"""One family in a new process: `python -m experiments._varied.cold NAME SEED`.

It prints a line of JSON.
"""

import importlib
import json
import os
import pkgutil
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

REL_ERROR, TIME_LIMIT = 0.05, 60


class Run(NamedTuple):
    verdict: str  # "right", "WRONG" or "no answer"
    status: str = "failed"
    ratio: float = float("nan")
    rel_error: float = float("nan")
    seconds: float = TIME_LIMIT
    gigabytes: float = float("nan")
    methods: str = ""
    steps: float = float("nan")


def families(group: str) -> list[str]:
    folder = Path(__file__).parent / group
    return [f"{group}.{module.name}" for module in pkgutil.iter_modules([str(folder)])]


def printed_by(module: str, *arguments: Any, seconds: float) -> list[Any]:
    """The lines of JSON that a new process has printed when it ends, or is ended."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    try:
        printed = subprocess.check_output(command, env=environment, timeout=seconds)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        printed = error.output or b""
    return list(map(json.loads, printed.splitlines()))


def run_cold(name: str, seed: int) -> Run:
    found = printed_by(__name__, name, seed, seconds=2 * TIME_LIMIT)
    return Run(*found[0]) if found else Run("no answer")


def judged(name: str, **options: Any) -> Run:
    """Right is `ok` and within twice the interval's half-width, which is about four errors."""
    began = time.perf_counter()
    jr, family = map(importlib.import_module, ("jaxrare", f"experiments._varied.{name}"))
    result = jr.estimate(*family.posed(), **options)
    seconds, truth = time.perf_counter() - began, family.answer()
    slack = (result.ci_high - result.ci_low) / 2 + 1e-4 * abs(truth)
    holds = result.ci_low - slack <= truth <= result.ci_high + slack
    verdict = "right" if result.status == "ok" else "no answer"
    verdict = "WRONG" if result.status in ("ok", "budget") and not holds else verdict
    entries = result.details.get("candidates", ())
    chosen = ", ".join(each["method"] for each in entries if each["chosen"])
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found = result.status, result.estimate / truth, result.rel_error, seconds, gigabytes, chosen
    return Run(verdict, *found, result.steps)


if __name__ == "__main__":
    run = judged(sys.argv[1], seed=int(sys.argv[2]), rel_error=REL_ERROR, time_limit=TIME_LIMIT)
    print(json.dumps(run), flush=True)
    os._exit(0)  # A compilation that the time limit abandoned may still be running.
