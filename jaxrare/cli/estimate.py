"""`jaxrare estimate`."""

import math
from argparse import Namespace
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from jaxrare.archives import kind_of
from jaxrare.cli import findings, inputs, outputs, startup
from jaxrare.cli.agenda import Agenda
from jaxrare.cli.destinations import check_destinations, check_fit_for_study
from jaxrare.cli.terminal import BAD_INPUT, FAILED, exit_code
from jaxrare.engine import hosts
from jaxrare.errors import HostError, InputError
from jaxrare.estimation.estimate import answer_points, estimate
from jaxrare.estimation.points import Point
from jaxrare.estimation.result import Result
from jaxrare.estimation.session import Session
from jaxrare.estimation.simulating import interrupted
from jaxrare.interrupts import interrupts_deferred
from jaxrare.methods import METHODS
from jaxrare.methods.options import Options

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


def _learns(method: str) -> bool:
    """Whether it is one of the methods that `simulate` chooses among, and learns a proposal."""
    own = METHODS.get(method)
    return bool(own and own.is_automatic and "proposal" in (own.options or ()))


def _options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `estimate`, checked before the model is read. The proposal is a path."""
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    by_all = arguments.gradient is not None and None in arguments.gradient
    options["gradient"] = by_all or (arguments.gradient and inputs.listed(arguments.gradient))
    if arguments.save_proposal is not None:
        fixed = arguments.proposal is not None and kind_of(arguments.proposal) is None
        if fixed or not (arguments.method in ("auto", "simulate") or _learns(arguments.method)):
            raise InputError("--save-proposal applies only when the method 'simulate' learns one")
        options["method"] = "simulate" if arguments.method == "auto" else arguments.method
    try:
        Options(**options)
    except InputError as error:
        name, _, cause = str(error).partition(" ")
        flag = f"--{name.replace('_', '-')}" if name in options else name
        raise InputError(f"{flag} {cause}") from error
    return options


def _explanation(posed: Any, result: Result, options: dict[str, Any]) -> Any:
    from jaxrare.reports.explain import explain

    shared = {name: options[name] for name in ("confidence", "time_limit", "devices")}
    return explain(*posed, seed=result.seed, proposal=result.proposal, **shared)


def _answer(arguments: Namespace, agenda: Agenda, options: dict[str, Any]) -> outputs.Outputs:
    idle = Session(Options(**options), None)
    try:
        with hosts.together():
            if arguments.interrupted:
                raise KeyboardInterrupt
            proposal, (model, query) = agenda.proposal(), agenda.posed(agenda.first)
            if arguments.explain:
                from jaxrare.reports.explain import explained_query

                explained_query(model, query)
            findings.check(arguments, model, query)
        result = estimate(*agenda.asked(agenda.first), **{**options, "proposal": proposal})
    except KeyboardInterrupt:
        return outputs.Outputs(agenda, [interrupted((-math.inf, math.inf), idle)], {}, {})
    return outputs.Outputs(agenda, [result], {}, {}, model, query)


def _points(agenda: Agenda, gradient: Any = None) -> list[Point]:
    from jaxrare.design.curves import point_name, points_of

    return [
        Point(point_name(place), partial(agenda.posed, place, gradient))
        for place in points_of(agenda.grid)
    ]


def _study(arguments: Namespace, agenda: Agenda, options: dict[str, Any]) -> outputs.Outputs:
    if arguments.interrupted:
        raise KeyboardInterrupt
    checked = Options(**{**options, "proposal": agenda.proposal()})
    if findings.asked_for(arguments):
        findings.check(arguments, *agenda.posed(agenda.first))
    results = answer_points(_points(agenda, checked.gradient), checked, None)
    return outputs.Outputs(agenda, results, {}, {})


def _explain(answer: outputs.Outputs, options: dict[str, Any]) -> bool:
    """Add the explanations. Returns false if one failed, other than by not applying to a point."""
    is_study, succeeded = answer.agenda.is_study, True
    points = _points(answer.agenda) if is_study else [Point.of("", answer.model, answer.query)]
    for number, (point, result) in enumerate(zip(points, answer.results, strict=True)):
        try:
            found = answer.explanations[number] = _explanation(point.posed(), result, options)
        except HostError:
            raise
        except Exception as error:
            result.warnings.append(f"no explanation: {outputs.cause_of(error)}")
            succeeded &= is_study and isinstance(error, InputError)
            continue
        if outputs.was_interrupted(found):
            break
    return succeeded


def _refusal_of_outputs(arguments: Namespace) -> InputError | None:
    """Found before joining other hosts, which hides standard output and opens descriptors."""
    try:
        check_destinations(arguments)
    except InputError as error:
        return error
    return None


def _report(arguments: Namespace) -> Any:
    if arguments.report is None:
        return None
    from jaxrare.cli.report import Report

    return Report(arguments)


def run(arguments: Namespace) -> int:
    _check_question(arguments)
    findings.check_flags(arguments)
    options, refusal = _options(arguments), _refusal_of_outputs(arguments)
    startup.use_compilation_cache()
    with ExitStack() as at_the_end, startup.hardware(arguments):
        try:
            with hosts.together():
                agenda = Agenda(arguments)
                if agenda.is_study:
                    check_fit_for_study(arguments)
                if refusal and hosts.is_first():
                    raise refusal
                report = _report(arguments)
            answer = (_study if agenda.is_study else _answer)(arguments, agenda, options)
        except InputError:
            if hosts.is_first():
                raise
            return BAD_INPUT
        answer = answer._replace(report=report)
        delivery, is_whole = outputs.Delivery(arguments, answer), True
        with suppress(KeyboardInterrupt):
            with hosts.together(), interrupts_deferred() as noted:
                if hosts.is_first():
                    at_the_end.callback(interrupts_deferred()(delivery.finish))
                    delivery.write_files()
                if noted:
                    raise KeyboardInterrupt
            if not any(map(outputs.was_interrupted, answer.results)):
                is_whole = findings.add(arguments, answer, options)
                is_whole &= not arguments.explain or _explain(answer, options)
                if report:
                    report.complete(answer, options)
    if delivery.failed or not is_whole:
        return FAILED
    return max(map(exit_code, answer.statuses))
