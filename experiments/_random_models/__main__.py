"""Run or print chosen draws: `python -m experiments._random_models 17 40:60 [--kinds stay]`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from experiments._random_models.draws import draw, kind_in_turn
from experiments._random_models.questions import KINDS
from experiments._random_models.trials import summarise, trial
from experiments.report import Report


def _indices(text: str) -> range:
    parts = text.split(":")
    if len(parts) > 3 or not all(part.isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"must be N or START:STOP[:STEP]; got {text!r}")
    indices = range(*map(int, parts)) if len(parts) > 1 else range(int(text), int(text) + 1)
    if not indices:
        raise argparse.ArgumentTypeError(f"{text} holds no draw")
    return indices


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments._random_models",
        description="Run some of the coverage experiment's random models.",
    )
    parser.add_argument("draws", type=_indices, nargs="+", help="N, or START:STOP[:STEP]")
    parser.add_argument(
        "--kinds",
        nargs="+",
        choices=KINDS,
        default=KINDS,
        metavar="KIND",
        help=f"the questions that the structures take in turn (default: {' '.join(KINDS)})",
    )
    parser.add_argument("--derivative", action="store_true", help="ask for a derivative instead")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--show", action="store_true", help="print the models, and run nothing")
    parser.add_argument("--traceback", action="store_true", help="stop at the first error")
    options = parser.parse_args(arguments)
    trials = []
    for index in (index for indices in options.draws for index in indices):
        kind = kind_in_turn(index, options.kinds)
        if options.show:
            case = draw(index, kind, options.seed, options.derivative)
            by = f", by {case.by}," if case.by else ""
            print(f"// {case.name}: {case.states} states\n// {case.query}{by} is {case.truth!r}")
            print(case.text)
            continue
        run = trial(
            index,
            kind,
            options.seed,
            time_limit=options.time_limit,
            derivative=options.derivative,
            raising=options.traceback,
        )
        print(run, *run.warnings, sep="\n    ", flush=True)
        trials.append(run)
    if len(trials) > 1:
        summarise(trials, Report("coverage", False, options.seed, Path()))


if __name__ == "__main__":
    main()
