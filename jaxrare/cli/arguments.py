"""The command's flags."""

import argparse
import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from jaxrare.cli.ranges import values_in
from jaxrare.errors import InputError
from jaxrare.methods.options import DEFAULT_REL_ERROR, DEFAULT_TIME_LIMIT, METHOD_NAMES
from jaxrare.version import __version__

_EXAMPLES = """examples:
  jaxrare demo
  jaxrare info example:repair
  jaxrare estimate example:repair --property unreliability --gradient repair
  jaxrare estimate chain.csv --start A --target B,C --avoid D
  jaxrare estimate model.sm --const N=64 --property 'P=? [ F<=10 "down" ]' --json
  jaxrare estimate example:plant --within 100:100:1000 --csv curve.csv --plot curve.png
  jaxrare estimate example:trip --within 8760 --pfd-avg --report trip.html

exit codes:
  0  the status is ok
  1  the run failed: an output could not be made, or another host was lost
  2  bad input
  3  the status is budget, no_hits or unreliable"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _whole(text: str) -> int:
    """A whole number, which may be written as 1e9."""
    try:
        number = Decimal(text)
        if abs(number) < 10**30 and number == int(number):
            return int(number)
    except (InvalidOperation, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number; got {text!r}")


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number above 0; got {text!r}")


def _times(text: str) -> float | list[int | float]:
    try:
        return values_in(text) if ":" in text else float(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or a range; got {text!r}") from None


def _add_model(parser: argparse.ArgumentParser) -> Any:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="a PRISM, JANI or SBML model, a fault tree, a table or a matrix; or example:NAME. "
        "An Open-PSA model may be in several files",
    )
    group = parser.add_argument_group("the model")
    group.add_argument("--properties", metavar="FILE", help="a PRISM properties file")
    group.add_argument("--layout", metavar="L", help="edges or matrix, if a table could be either")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    kind = group.add_mutually_exclusive_group()
    for flag, rates in (("--rates", True), ("--probabilities", False)):
        text = f"the numbers in a chain's file are {flag[2:]}"
        kind.add_argument(flag, dest="rates", action="store_const", const=rates, help=text)
    return group.add_argument


def _add_question(add: Any) -> None:
    add("--property", metavar="TEXT", help="a PRISM property, or its name or number (default: all)")
    add(
        "--target",
        metavar="B,C",
        action="append",
        help="the states or labels to reach, or a condition such as 'a>=5 | b>=36'",
    )
    add("--avoid", metavar="D,E", action="append", help="those not to enter on the way")
    add(
        "--within",
        metavar="T",
        type=_times,
        help="a bound on the steps or the time, or a range of them",
    )
    add(
        "--gradient",
        metavar="NAME,...",
        action="append",
        nargs="?",
        help="constants to differentiate by; alone, all of them",
    )


def _add_effort(add: Any) -> None:
    add("--method", metavar="M", default="auto", help=f"{', '.join(METHOD_NAMES)} (default: auto)")
    add(
        "--rel-error",
        metavar="E",
        type=float,
        help=f"half-width over estimate (default: {DEFAULT_REL_ERROR}, unless --paths is given)",
    )
    add("--confidence", metavar="C", type=float, default=0.95, help="coverage (default: 0.95)")
    add("--paths", metavar="N", type=_whole, help="the paths to draw; with --rel-error, the most")
    add(
        "--time-limit",
        metavar="SECONDS",
        type=float,
        help=f"when to stop (default: {DEFAULT_TIME_LIMIT:g}, unless --paths is given)",
    )
    add("--max-steps", metavar="N", type=_whole, help="the length at which a path is cut")
    add("--seed", metavar="N", type=_whole, help="fixes the answer (default: drawn and reported)")
    add(
        "--proposal",
        metavar="FILE",
        help="a saved proposal to learn on from, or a model's file to sample from as it is",
    )


def _add_study(add: Any) -> None:
    add("--cut-sets", action="store_true", help="count a tree's cut sets, and list the likeliest")
    add("--importance", action="store_true", help="rank a tree's basic events by four measures")
    add("--pfd-avg", action="store_true", help="the average unavailability until the time bound")
    add("--pfh", action="store_true", help="the average frequency of failure until the time bound")
    add(
        "--uncertainty",
        action="store_true",
        help="the answer's distribution under the file's deviates and any error factors",
    )
    add(
        "--error-factor",
        metavar="NAME=3,...",
        action="append",
        help="make parameters lognormal, with the same means; * in a name stands for any text",
    )
    add("--samples", metavar="N", type=_whole, help="for the uncertainty (default: 100000)")
    add("--report", metavar="FILE", help="write all that applies to one .html page")


def _add_output(add: Any) -> None:
    add("--json", action="store_true", help="print a JSON object, or a list of them for a study")
    add("--csv", metavar="FILE", help="write a row for each result")
    add("--explain", action="store_true", help="also show the failure modes and likeliest routes")
    add("--plot", metavar="FILE", help="draw the result to a .png, .svg or .pdf file")
    add("--save", metavar="FILE", help="save the result; jaxrare info FILE shows it again")
    add("--save-proposal", metavar="FILE", help="save the learned proposal, for --proposal")
    add("--checkpoint", metavar="DIR", help="keep progress here, so that the same command resumes")


def _add_hardware(add: Any) -> None:
    add("--devices", metavar="N", type=_whole, help="devices to use on each host (default: all)")
    add("--precision", metavar="P", default="float64", help="float64 (default) or float32")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens, on several hosts")
    add("--processes", metavar="N", type=_whole, help="how many processes there are")
    add("--process-id", metavar="I", type=_whole, help="which this one is, from 0")
    add("--cluster", action="store_true", help="take those three from SLURM, MPI or the like")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxrare",
        description="Estimate the probabilities of rare events in Markov models.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"jaxrare {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, **options)

    demo = command("demo", "estimate a probability below 1e-20, beside the exact answer")
    demo.add_argument("--seed", metavar="N", type=_whole, help="fixes the answer")
    demo.add_argument("--json", action="store_true", help="print one JSON object")

    estimate = command("estimate", "answer a question about a model", epilog=_EXAMPLES)
    add = _add_model(estimate)
    add(
        "--const",
        metavar="N=64,...",
        action="append",
        help="values for constants, or ranges: T=10:10:100",
    )
    add(
        "--delay",
        metavar="ACTION=LAW",
        action="append",
        help="the shape of an action's delays: fixed, weibull(shape=2), lognormal(cv=1.5), "
        "gamma(shape=3) or uniform(low=1,high=3); resume=true keeps the age while disabled",
    )
    add("--start", metavar="A", help="a chain's start state (default: its first)")
    add(
        "--molecules",
        metavar="N",
        type=_positive,
        help="how many molecules one unit of an SBML file's substance stands for",
    )
    _add_question(estimate.add_argument_group("the question").add_argument)
    _add_study(estimate.add_argument_group("a safety study").add_argument)
    _add_effort(estimate.add_argument_group("method and effort").add_argument)
    _add_output(estimate.add_argument_group("output").add_argument)
    _add_hardware(estimate.add_argument_group("devices and hosts").add_argument)

    _add_model(command("info", "list what a model's file declares, or show a saved result"))
    arguments = parser.parse_args(argv)
    arguments.file = ", ".join(getattr(arguments, "files", ()))
    return arguments
