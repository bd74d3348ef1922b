"""One large case in a new process: `python -m experiments._cold NAME SEED`. It prints JSON."""

import importlib
import json
import resource
import sys
import time
from typing import Any

import numpy as np


def _case(name: str) -> tuple[Any, float]:
    from experiments import _families, _parts, large

    if name == "parts_400":
        rates, jr = _parts.failure_rates(400, 0.4), sys.modules["jaxrare"]
        query = jr.Reach(lambda x: x.sum() >= 10, avoid=lambda x: x.sum() == 0)
        model, truth = _parts.python_model(rates), _parts.before_repair(rates, 10)
        return _families.Case(name, model, query, truth), 0.02
    if name == "stations_12":
        return _families.network(name, 0.1, np.linspace(0.2, 0.4, 12), 40), 0.05
    build, rel_error = large.CASES[name]
    return build(name), rel_error


def main(name: str, seed: int) -> None:
    began = time.perf_counter()
    estimate = importlib.import_module("jaxrare").estimate
    importing = time.perf_counter() - began
    case, rel_error = _case(name)
    began = time.perf_counter()
    result = estimate(case.model, case.query, method="simulate", rel_error=rel_error, seed=seed)
    measured = {
        "seconds": importing + time.perf_counter() - began,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "truth": float(case.truth),
        "truth_error": float(case.truth_error),
    }
    print(json.dumps(result.as_dict() | measured))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
