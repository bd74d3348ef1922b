"""What can be asked of the sampling methods on a model with delays."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.analysis.structure.system import system_of
from jaxrare.analysis.structure.terms import bits
from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.methods import METHODS
from jaxrare.models.queries import LongRun, ValueQuery
from jaxrare.notices import first_few


def check_options(query: ValueQuery, session: Session) -> None:
    options = session.options
    allowed = ["auto", "exact", "simulate", *(n for n, own in METHODS.items() if own.takes_delays)]
    if options.method not in allowed:
        raise InputError(
            f"the method {options.method!r} needs exponential delays; use {', '.join(allowed)}"
        )
    given = {"a guide": options.guide, "a fixed proposal": session.fixed_proposal}
    given["features for a long run"] = options.features if isinstance(query, LongRun) else None
    for what in (what for what, value in given.items() if value is not None):
        raise InputError(f"{what} cannot apply to a model with delays")


def with_scores(parameters: Parameters) -> Parameters | None:
    """Those by which a path's likelihood has a derivative.

    It has none by a zero, or by the speed of a delay with bounds, such as a fixed one.
    """
    model: Any = parameters.model
    laws, lacking = model.delays.laws, parameters.values == 0
    if not all(law.is_smooth for law in laws):
        symbolic = parameters.values, parameters.params_at
        try:
            for move in system_of(replace(model, delays=None), {}, symbolic).moves:
                if (clock := model.delays.clocks[move.number]) >= 0 and not laws[clock].is_smooth:
                    lacking[list(bits(move.rate.parameters))] = True
        except TooLargeError:
            return None
    if parameters.names is None:
        return None if lacking.any() else parameters
    flags = parameters.by_name(1.0 * lacking, 0.0 * lacking)
    names = tuple(name for name, own in flags.items() if not np.any(jax.tree.leaves(own.estimate)))
    return replace(parameters, names=names) if names else None


def with_unknown_slopes(result: Result, parameters: Parameters) -> Result:
    """With a derivative for each of the `parameters`, whether or not the paths gave one."""
    size = len(parameters.values)
    unknown = parameters.by_name(np.full(size, math.nan), np.full(size, math.inf))
    if not (names := [name for name in unknown if name not in (result.gradient or {})]):
        return result
    why = (
        f"the derivative by {first_few(names)} is not known: paths give none by a zero, or by the "
        "rate of a fixed or bounded delay; compare the answers at two values"
    )
    gradient = unknown | (result.gradient or {})
    return replace(result, gradient=gradient, warnings=[*result.warnings, why])
