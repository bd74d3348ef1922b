"""`jaxrare estimate`."""

import json
import math
from argparse import Namespace
from contextlib import suppress
from typing import Any

from jaxrare.archives import kind_of
from jaxrare.cli import inputs, outputs, startup
from jaxrare.cli.main import BAD_INPUT, FAILED
from jaxrare.cli.terminal import exit_code, show
from jaxrare.engine import hosts
from jaxrare.errors import InputError
from jaxrare.estimation.estimate import estimate
from jaxrare.estimation.options import Options
from jaxrare.estimation.session import Session
from jaxrare.estimation.simulating import interrupted
from jaxrare.interrupts import interrupts_deferred

_PASSED_ON = (
    *("method", "rel_error", "confidence", "paths", "time_limit", "seed", "max_steps"),
    *("precision", "devices", "checkpoint", "proposal"),
)


def _check_question(arguments: Namespace) -> None:
    if arguments.target is not None:
        for flag in ("property", "properties"):
            if getattr(arguments, flag) is not None:
                raise InputError(f"--target and --{flag} are two ways to ask; give one of them")
        return
    for flag in ("avoid", "within"):
        if getattr(arguments, flag) is not None and (arguments.property or arguments.properties):
            raise InputError(f"--{flag} applies only with --target")


def _options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `estimate`, checked before the model is read. The proposal is a path."""
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    by_all = arguments.gradient is not None and None in arguments.gradient
    options["gradient"] = by_all or (arguments.gradient and inputs.listed(arguments.gradient))
    if arguments.save_proposal is not None:
        fixed = arguments.proposal is not None and kind_of(arguments.proposal) is None
        if fixed or arguments.method not in ("auto", "simulate"):
            raise InputError("--save-proposal applies only when the method 'simulate' learns one")
        options["method"] = "simulate"
    try:
        Options(**options)
    except InputError as error:
        name, _, cause = str(error).partition(" ")
        flag = f"--{name.replace('_', '-')}" if name in options else name
        raise InputError(f"{flag} {cause}") from error
    return options


def _answer(arguments: Namespace, options: dict[str, Any]) -> outputs.Outputs:
    idle = Session(Options(**options), None)
    try:
        with hosts.together():
            if hosts.is_first():
                outputs.check_outputs(arguments)
            if arguments.interrupted:
                raise KeyboardInterrupt
            model = inputs.read_model(arguments)
            query = inputs.read_query(arguments, model)
            proposal = inputs.read_proposal(arguments, model)
            if arguments.explain:
                from jaxrare.reports.explain import explain, explained_query

                explained_query(model, query)
        result = estimate(model, query, **{**options, "proposal": proposal})
    except KeyboardInterrupt:
        return outputs.Outputs(interrupted((-math.inf, math.inf), idle))
    answer = outputs.Outputs(result, model, query)
    if arguments.explain and not any("was interrupted" in text for text in result.warnings):
        shared = {name: options[name] for name in ("confidence", "time_limit", "devices")}
        with suppress(KeyboardInterrupt):
            found = explain(model, query, seed=result.seed, proposal=result.proposal, **shared)
            answer = answer._replace(explanation=found)
    return answer


def _text(answer: outputs.Outputs, as_json: bool) -> str:
    result, explanation = answer.result, answer.explanation
    if explanation is None:
        return result.to_json() if as_json else str(result)
    if as_json:
        return json.dumps(
            {**result.as_dict(), "explanation": explanation.as_dict()}, allow_nan=False
        )
    return f"{result}\n\n{explanation}"


def run(arguments: Namespace) -> int:
    _check_question(arguments)
    options = _options(arguments)
    startup.use_compilation_cache()
    with startup.hardware(arguments):
        try:
            answer = _answer(arguments, options)
        except InputError:
            if hosts.is_first():
                raise
            return BAD_INPUT
    if hosts.is_first():
        with interrupts_deferred():
            show(_text(answer, arguments.json))
            if not outputs.write_outputs(arguments, answer):
                return FAILED
    return max(exit_code(part.status) for part in (answer.result, answer.explanation) if part)
