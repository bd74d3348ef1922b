"""Splitting: the ensemble with no learned tilt, so that its paths are all but plain."""

from jaxrare.methods.ensemble.method import estimator_for, why_not
from jaxrare.methods.estimator import Candidates
from jaxrare.methods.problem import Problem

__all__ = ["candidates", "why_not"]


def candidates(problem: Problem) -> Candidates:
    yield estimator_for(problem, False)
