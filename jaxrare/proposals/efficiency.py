"""How near a proposal comes to zero variance.

After Ridder, "Asymptotic optimality of the cross-entropy method for Markov chain problems".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, rel_entr

from jaxrare.errors import InputError
from jaxrare.solvers.factors import factor
from jaxrare.values.absorption import RewardedMoves


class Efficiency(NamedTuple):
    """Figures for the weighted outcome Y of one path."""

    mean: float
    deviation: float
    """The standard deviation of Y."""
    divergence: float = math.nan
    """The Kullback-Leibler divergence from the zero-variance law of paths; NaN from a sample."""

    @property
    def re(self) -> float:
        """RE, the standard deviation over the mean. Ideally 0."""
        return self.deviation / abs(self.mean) if self.mean else math.nan

    @property
    def rat(self) -> float:
        """RAT, log E[Y²] / log E[Y]. Ideally 2."""
        if not 0 < self.mean < 1:
            return math.nan
        return 2 * math.log(math.hypot(self.mean, self.deviation)) / math.log(self.mean)


def sample_efficiency(log_outcomes: ArrayLike) -> Efficiency:
    """RE and RAT from each path's log weight, which is `-inf` for a miss.

    A sample cannot show the paths that a proposal has lost, so these can look perfect while the
    mean is many orders of magnitude low.

    >>> round(sample_efficiency([-600.0, -np.inf]).re, 3)
    1.414
    """
    logs = np.asarray(log_outcomes, float)
    if logs.ndim != 1 or len(logs) < 2 or not np.all(logs < np.inf):
        raise InputError("log_outcomes must list two or more numbers, each finite or -inf")
    if logs.max() == -np.inf:
        return Efficiency(0.0, 0.0)
    log_mean = logsumexp(logs) - math.log(len(logs))
    mean = math.exp(log_mean)
    return Efficiency(mean, mean * float(np.exp(logs - log_mean).std(ddof=1)))


def exact_efficiency(problem: RewardedMoves, law: np.ndarray, finite_variance: bool) -> Efficiency:
    """Solve for the figures, with each reward weighted by the likelihood ratio up to its move.

    The equations for the variance are scaled by the values, whose squares could underflow.
    """
    chain, source, size = problem.chain, problem.source, problem.chain.size
    p, destination = chain.jumps.data, chain.jumps.indices
    factors = factor(problem.interior(p), 1.0)
    values, scale = (
        factors.solve(np.bincount(source, p * reward, size))
        for reward in (problem.reward, np.abs(problem.reward))
    )
    if np.any(scale[problem.live] < np.finfo(float).tiny):
        raise InputError("some values lie below 1e-308, too small for the exact variance")
    mean = float(problem.answer(values))
    start_scale = np.where(problem.live, scale, problem.settled)
    overall = float(start_scale @ chain.start)
    if not overall:
        return Efficiency(0.0, 0.0, 0.0)

    scale = np.where(problem.live, scale, 1)
    onward = np.where(problem.continues, p * scale[destination] / scale[source], 0)
    ideal = p * (problem.reward + problem.continues * values[destination]) / scale[source]
    share = chain.start * start_scale / overall

    divergence = math.nan
    if np.all(problem.reward >= 0):
        by_state = np.bincount(source, rel_entr(ideal, law), size)
        divergence = max(0.0, share @ factor(problem.interior(ideal), 1.0).solve(by_state))
        divergence += rel_entr(share, chain.start).sum()
    if not finite_variance:
        return Efficiency(mean, math.inf, float(divergence))

    q, relative = np.where(problem.needed, law, 1), values / scale
    errors = np.where(problem.needed, (ideal - q * relative[source]) ** 2 / q, 0)
    missed = np.maximum(0, 1 - np.bincount(source, law * problem.needed, size))
    local = np.bincount(source, errors, size) + missed * relative**2
    within = factor(problem.interior(onward**2 / q), 1.0).solve(local)
    starts = np.flatnonzero(chain.start)
    between = (np.where(problem.live, values, problem.settled)[starts] - mean) / overall
    variance = chain.start[starts] @ (
        within[starts] * (start_scale[starts] / overall) ** 2 + between**2
    )
    return Efficiency(mean, overall * math.sqrt(variance), float(divergence))


class DivergenceGrowth(NamedTuple):
    """Ridder's Condition 1 over a family of ever rarer events, the rarest last."""

    rarity: np.ndarray
    """|log P| of each member."""
    ratios: np.ndarray
    """Its divergence over |log P|, which the condition has tend to zero."""
    slope: float
    """The divergence gained for each unit of |log P|, over the rarer half of the family."""
    holds: bool


def divergence_growth(family: Sequence[Efficiency], tolerance: float = 0.05) -> DivergenceGrowth:
    """Whether the divergence grows by less than `tolerance` for each unit of |log P|.

    A finite family can only suggest a limit. Nor is the condition enough for a small variance,
    which depends on paths too rare to move the divergence: read `re` as well.
    """
    means = np.array([member.mean for member in family])
    divergences = np.array([member.divergence for member in family])
    if len(np.unique(means)) < max(3, len(means)) or not np.all((means > 0) & (means < 1)):
        raise InputError("the family needs three or more distinct probabilities between 0 and 1")
    if np.isnan(divergences).any():
        raise InputError("a member has no divergence; use check_proposal(...).efficiency")
    order = np.argsort(-means)
    rarity, divergences = -np.log(means[order]), divergences[order]
    rarer = slice((len(means) - 1) // 2, None)
    slope = math.inf
    if np.isfinite(divergences).all():
        slope = float(np.polyfit(rarity[rarer], divergences[rarer], 1)[0])
    return DivergenceGrowth(rarity, divergences / rarity, slope, slope < tolerance)
