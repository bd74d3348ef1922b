"""The parts of a safety study that flags add to an answer."""

import math
import re
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare.cli import inputs
from jaxrare.cli.outputs import Outputs, cause_of
from jaxrare.cli.ranges import as_number
from jaxrare.errors import HostError, InputError, unknown_name
from jaxrare.estimation.answering import value_query
from jaxrare.resources import resources

KINDS = ("pfd_avg", "pfh", "cut_sets", "importance", "uncertainty")
"""Each is a flag, and a key in JSON."""
_SAMPLES = 100_000


def flag_of(kind: str) -> str:
    return f"--{kind.replace('_', '-')}"


def asked_for(arguments: Namespace) -> list[str]:
    given = vars(arguments) | {"uncertainty": arguments.uncertainty or arguments.error_factor}
    return [kind for kind in KINDS if given[kind]]


def _error_factors(arguments: Namespace) -> dict[str, float]:
    found = {}
    for item in inputs.listed(arguments.error_factor or []):
        name, _, text = (part.strip() for part in item.rpartition("="))
        factor = as_number(text)
        if not name or isinstance(factor, str | bool) or not 1 <= factor < math.inf:
            raise InputError(f"--error-factor takes NAME=FACTOR, of 1 or more; got {item!r}")
        found[name] = float(factor)
    return found


def check_flags(arguments: Namespace) -> None:
    _error_factors(arguments)
    if arguments.samples is None:
        return
    if "uncertainty" not in asked_for(arguments) and arguments.report is None:
        raise InputError("--samples applies only with --uncertainty; --paths counts paths")
    if not 2 <= arguments.samples <= 10**8:
        raise InputError(f"--samples must be from 2 to 1e8; got {arguments.samples}")


def _laws(arguments: Namespace, model: Any) -> dict[str, Any]:
    """Where two names cover a parameter, the later holds."""
    from jaxrare.design.safety.uncertainty import ErrorFactor

    params = getattr(model, "params", None)
    known = params.items() if isinstance(params, Mapping) else ()
    means = {name: v for name, v in known if np.asarray(v).dtype.kind == "f"}
    laws: dict[str, Any] = {}
    for text, factor in _error_factors(arguments).items():
        pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", text))), re.S)
        names = [text] if text in means else list(filter(pattern.fullmatch, means))
        if not names:
            raise unknown_name("real-valued parameter", text, means)
        laws |= {name: ErrorFactor(means[name], factor) for name in names}
    return laws


def check_one(kind: str, arguments: Namespace, model: Any, query: Any) -> None:
    """Raise an `InputError` if this kind does not suit the model or the question."""
    from jaxrare.design.safety.integrity import span_of
    from jaxrare.design.safety.trees import is_tree
    from jaxrare.design.safety.uncertainty import check_uncertain

    asked = value_query(model, query)
    if kind == "uncertainty":
        check_uncertain(model, _laws(arguments, model))
    elif kind in ("pfd_avg", "pfh"):
        span_of(asked)
    elif not is_tree(model):
        raise InputError("this needs a fault tree, from a Galileo, Open-PSA or Storm file")


def check(arguments: Namespace, model: Any, query: Any) -> None:
    """Refuse, before any work, a flag that cannot apply."""
    for kind in asked_for(arguments):
        try:
            check_one(kind, arguments, model, query)
        except InputError as error:
            raise InputError(f"{flag_of(kind)}: {error}") from error


def found(kind: str, arguments: Namespace, model: Any, query: Any, options: Any) -> Any:
    from jaxrare.design.safety.cut_sets import cut_sets
    from jaxrare.design.safety.importance import importance
    from jaxrare.design.safety.integrity import average
    from jaxrare.design.safety.uncertainty import uncertainty

    shared = {n: options[n] for n in ("method", "rel_error", "confidence", "time_limit", "seed")}
    with resources(options["devices"]):
        if kind == "cut_sets":
            return cut_sets(model, query)
        if kind == "importance":
            return importance(model, query, **shared)
        if kind == "uncertainty":
            laws, samples = _laws(arguments, model), arguments.samples or _SAMPLES
            return uncertainty(model, query, params=laws, samples=samples, **shared)
        return average(model, query, kind == "pfh", **shared)


def add(arguments: Namespace, answer: Outputs, options: dict[str, Any]) -> bool:
    """Returns false if one failed, other than by not applying to one point of many."""
    kinds, succeeded = asked_for(arguments), True
    for number, point in enumerate(answer.curve.points if kinds else ()):
        result, parts = answer.results[number], answer.findings.setdefault(number, {})
        for kind in kinds:
            try:
                asked, own = answer.agenda.asked(point), options | {"seed": result.seed}
                part = parts[kind] = found(kind, arguments, *asked, own)
            except HostError:
                raise
            except Exception as error:
                result.warnings.append(f"no answer for {flag_of(kind)}: {cause_of(error)}")
                succeeded &= answer.agenda.is_study and isinstance(error, InputError)
                continue
            # The result shows them all, and each only once.
            new = [text for text in part.warnings if text not in result.warnings]
            result.warnings.extend(f"{flag_of(kind)}: {text}" for text in new)
            part.warnings.clear()
    return succeeded
