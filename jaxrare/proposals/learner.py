"""What every learner of a proposal looks like to the driver that runs it."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from jax import Array
from scipy.special import logsumexp


@dataclass(frozen=True)
class Iterate:
    """All that a learner knows after some rounds. It is plain data, so that it can be stored."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    rounds: int = 0
    steps: int = 0
    done: bool = False
    settled: bool = False
    """Whether learning ended because it had converged, and not at its budget."""
    spread: float = math.inf
    """The coefficient of variation of the last round's paths."""


class ProposalLearner(Protocol):
    def begin(self) -> Iterate: ...

    def improve(self, iterate: Iterate, key: Array) -> Iterate:
        """A round of learning, or a few. Its work is budgeted in steps, never in seconds."""


def log_mean(log_results: np.ndarray) -> float:
    return float(logsumexp(log_results) - math.log(len(log_results)))


def effective_size(log_results: np.ndarray) -> float:
    """Kish's effective sample size of weights that are given as logarithms."""
    if not np.any(log_results > -np.inf):
        return 0.0
    return math.exp(2 * logsumexp(log_results) - logsumexp(2 * log_results))


def spread_of(log_results: np.ndarray) -> float:
    """The standard deviation over the mean."""
    size = effective_size(log_results)
    return math.sqrt(max(len(log_results) / size - 1, 0)) if size else math.inf
