"""Numerical answers for chains, accurate relative to the answer however small it is."""

from jaxrare.solvers.budget import QUICK
from jaxrare.solvers.solver import Solution, solve

__all__ = ["QUICK", "Solution", "solve"]
