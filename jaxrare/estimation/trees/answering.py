"""One question about a `FaultTree`: solved by its diagram, or else sampled as a Markov model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation.plan.enumerating import time_for_solving
from jaxrare.estimation.result import Result
from jaxrare.estimation.session import Session
from jaxrare.estimation.trees.markov import as_markov
from jaxrare.estimation.trees.questions import NeedsPaths, mean_of
from jaxrare.estimation.trees.solving import solve_tree
from jaxrare.models.queries import Reach, Stay, ValueQuery
from jaxrare.models.trees.tree import FaultTree
from jaxrare.resources import OutOfTime


def _check_dynamic(tree: FaultTree, query: ValueQuery) -> None:
    """Its stand-in gates cannot be mended, but a `por` that has failed cannot be either."""
    if isinstance(query, Stay) or (isinstance(query, Reach) and query.within is None):
        raise NeedsPaths("ask whether a gate of this tree is down by a time, or at one")


def answer_tree(
    tree: FaultTree, query: ValueQuery, session: Session, markov: Callable[[Any, Any], Result]
) -> Result:
    """`markov(model, query)` answers a question about an event model."""
    options, mean = session.options, mean_of(tree, query)
    if tree.is_dynamic:
        _check_dynamic(tree, query)
        return markov(*as_markov(mean))
    if options.method in ("auto", "exact"):
        try:
            with time_for_solving(session):
                return solve_tree(mean, session)
        except (TooLargeError, OutOfTime) as error:
            if options.method == "exact" or mean.accumulates or math.isinf(mean.scale):
                raise
            session.warnings.append(
                f"{str(error) or 'the diagram took too long'}, so it is sampled"
            )
            options.method = "simulate"
    for name in ("gradient", "distance", "features", "guide"):
        if getattr(options, name) is not None:
            raise InputError(f"{name} cannot apply where this fault tree is sampled")
    return replace(markov(*as_markov(mean)), proposal=None)
