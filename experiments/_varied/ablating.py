"""One family with each part off in turn: `python -m experiments._varied.ablating NAME SEED`.

It prints a line of JSON for each run. They share a process, so that most kernels are compiled once.
"""

import json
import os
import sys
from importlib import import_module

from experiments._varied.cold import judged
from experiments._varied.switches import SWITCHES

REL_ERROR, FIRST_SECONDS, LATER_SECONDS = 0.1, 60, 53
"""The first run spends the difference on compiling."""


def main(name: str, seed: int) -> None:
    whole = judged(name, seed=seed, rel_error=REL_ERROR, time_limit=FIRST_SECONDS)
    print(json.dumps(["nothing", whole]), flush=True)
    posed = import_module(f"experiments._varied.{name}").posed()
    for part, switch in SWITCHES.items():
        if whole.verdict == "right" and switch.method in whole.methods and switch.applies(*posed):
            with switch.off():
                run = judged(name, seed=seed, rel_error=REL_ERROR, time_limit=LATER_SECONDS)
            print(json.dumps([part, run]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
    os._exit(0)  # A compilation that the time limit abandoned may still be running.
