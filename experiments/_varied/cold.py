"""One family in a new process: `python -m experiments._varied.cold NAME SEED [PART]`.

It prints JSON. A PART of `switches.SWITCHES` is switched off first.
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
from typing import NamedTuple

REL_ERROR, TIME_LIMIT = 0.05, 60


class Run(NamedTuple):
    verdict: str  # "right", "WRONG" or "no answer"
    status: str = "failed"
    ratio: float = float("nan")
    rel_error: float = float("nan")
    seconds: float = TIME_LIMIT
    gigabytes: float = float("nan")
    methods: str = ""


def families(group: str) -> list[str]:
    folder = Path(__file__).parent / group
    return [f"{group}.{module.name}" for module in pkgutil.iter_modules([str(folder)])]


def run_cold(name: str, seed: int, without: str = "") -> Run:
    """Right is `ok` and within twice the interval's half-width, which is about four errors."""
    command = [sys.executable, "-m", __name__, name, str(seed), *filter(None, [without])]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    try:
        printed = subprocess.check_output(command, env=environment, timeout=2 * TIME_LIMIT)
    except subprocess.SubprocessError:
        return Run("no answer")
    return Run(*json.loads(printed))


def main(name: str, seed: int, without: str | None) -> None:
    began = time.perf_counter()
    jr, family = map(importlib.import_module, ("jaxrare", f"experiments._varied.{name}"))
    if without:
        importlib.import_module("experiments._varied.switches").SWITCHES[without]()
    result = jr.estimate(*family.posed(), rel_error=REL_ERROR, time_limit=TIME_LIMIT, seed=seed)
    seconds, truth = time.perf_counter() - began, family.answer()
    slack = (result.ci_high - result.ci_low) / 2 + 1e-4 * abs(truth)
    holds = result.ci_low - slack <= truth <= result.ci_high + slack
    verdict = "right" if result.status == "ok" else "no answer"
    verdict = "WRONG" if result.status in ("ok", "budget") and not holds else verdict
    chosen = ", ".join(each["method"] for each in result.details["candidates"] if each["chosen"])
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found = result.status, result.estimate / truth, result.rel_error, seconds, gigabytes, chosen
    print(json.dumps(Run(verdict, *found)), flush=True)
    os._exit(0)  # A compilation that the time limit abandoned may still be running.


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), next(iter(sys.argv[3:]), None))
