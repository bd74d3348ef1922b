"""Plain Monte Carlo: the mean result of paths that are drawn as the model draws them."""

from typing import Any

from jaxrare.methods.chain_problem import ChainProblem
from jaxrare.methods.estimator import Candidates, Estimator

_UNCHECKED = "with exponential delays, some of the answer is earned where few plain paths go"


def why_not(problem: Any, asked: bool) -> str | None:
    if asked or isinstance(problem, ChainProblem) or problem.why_no_search or not problem.is_rare:
        return None
    return "plain paths seldom go where the answer comes from"


def _why_safe(problem: Any) -> str | None:
    if isinstance(problem, ChainProblem):
        return "plain paths serve"
    if problem.expectation.is_probability:
        return "the interval of a count of hits holds whatever was not seen"
    if problem.why_no_search and not problem.expectation.plain:
        return problem.why_no_search
    if problem.expectation.plain or not problem.has_rare_part:
        return "the search finds nothing that plain paths would miss"
    return _UNCHECKED if problem.model.delays else None


def candidates(problem: Any) -> Candidates:
    sampler, safe = problem.plain_sampler(), _why_safe(problem)
    doubts = [f"{safe}, so a rare part of the reward may have been missed"]
    doubts *= safe is not None and safe in (problem.why_no_search, _UNCHECKED)
    yield Estimator(
        problem.expectation, sampler, "plain paths", plain=True, doubts=doubts, needs_no_pilot=safe
    )
