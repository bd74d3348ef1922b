"""Derivatives by parameters that act where paths seldom go.

Paths are drawn for the answer, so they skip a route that adds next to nothing to it. That route may
still be all of a derivative. The most that it could add follows from the slopes of the rates.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.estimation.exactly import solved_gradient
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters, steepest_listed
from jaxrare.estimation.session import Session
from jaxrare.models.queries import ValueQuery
from jaxrare.resources import OutOfTime
from jaxrare.solvers.budget import QUICK

_UNSEEN_PATHS = 10
"""A route never taken may be worth a few paths, and a parameter may act on it a few times."""

_TOLERATED = 0.05


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _sampled(result: Result, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat derivatives and their half-widths."""
    if result.gradient is None:
        return np.zeros(count), np.full(count, math.inf)
    middle, _, high = map(_flat, zip(*result.gradient.values(), strict=True))
    return middle, high - middle


def _widened(
    result: Result, parameters: Parameters, steepest: Any, paths: int, solve: Any = None
) -> Result:
    """Widen each derivative for the routes not taken, and `solve` if they could decide it."""
    slopes, errors = _sampled(result, len(parameters.values))
    size = max(abs(result.ci_low), abs(result.ci_high))
    unseen = np.where(steepest > 0, size, 0) * steepest * _UNSEEN_PATHS / paths
    unsampled = errors == math.inf
    doubtful = unsampled | (unseen > np.maximum(errors, _TOLERATED * np.abs(slopes)))
    unknown = unsampled | (doubtful & (unseen > np.abs(slopes)))
    errors, details, warnings = np.where(unknown, math.inf, errors + unseen), result.details, []
    if doubtful.any() and solve:
        with suppress(TooLargeError, OutOfTime):
            solved = solve(QUICK / doubtful.sum(), doubtful)
            slopes, errors = np.where(doubtful, solved, [slopes, errors])
            recipe = f"{details.get('recipe')}; a numerical solve for derivatives that paths miss"
            details, unknown = details | {"recipe": recipe}, np.zeros_like(unknown)
    gradient = parameters.by_name(slopes, errors)
    if unknown.any():
        names = [name for name, found in gradient.items() if np.isinf(_flat(found)).any()]
        warnings.append(
            f"the derivative by {', '.join(names)} is not known: it may come from routes that no "
            "path took; allow more paths, or try the method 'exact'"
        )
    return replace(result, gradient=gradient, details=details, warnings=result.warnings + warnings)


def needs_widening(result: Result) -> bool:
    sampled = result.details.get("streams") and result.status in ("ok", "budget")
    return result.gradient is None or bool(sampled)


def on_chain(
    result: Result, chain: Any, query: ValueQuery, parameters: Parameters, _: Any
) -> Result:
    hits = min((max(stream["hits"], 1) for stream in result.details.get("streams", ())), default=1)
    solve = partial(solved_gradient, chain, query, parameters)
    return _widened(result, parameters, steepest_listed(chain, query, parameters), hits, solve)


def on_events(
    result: Result, _: Any, query: ValueQuery, parameters: Parameters, session: Session
) -> Result:
    paths = max(result.paths // max(len(result.details.get("streams", ())), 1), 1)
    return _widened(result, parameters, session.steepest, paths)
