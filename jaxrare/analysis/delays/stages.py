"""A law as a row of exponential stages, which comes nearer to it as the stages get shorter.

Each stage stands for a range of ages. It has the law's own chance of ending in that range, and its
mean time there. The error is then a smooth function of the stages' length, so it can be
extrapolated away.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxrare.models.delays.laws import Law

_FIXED_STAGES = 4
"""For each unit of fineness, in a delay of one with no chance of ending early."""
_MOST_PHASES = 200


class Stages(NamedTuple):
    """The rates out of each stage, for a clock of speed one."""

    onward: np.ndarray
    firing: np.ndarray


class Reach(NamedTuple):
    """The ages of a clock that matter."""

    shortest: float
    """Below it, stages are of even length. Above it, they grow with the age."""
    oldest: float
    hazard: float
    """The last stage begins at the `oldest` age or at this cumulative hazard, and never ends."""


def is_exact(law: Law) -> bool:
    return 0 < law.phases <= _MOST_PHASES


def _erlang(count: int) -> Stages:
    is_last = np.arange(count) == count - 1
    return Stages(count * ~is_last * 1.0, count * is_last * 1.0)


def _bounds(law: Law, fineness: int, reach: Reach) -> np.ndarray:
    """The ages at which stages begin, and the end of the last. They are even in `measure`."""
    (low, high), early = law.support, law.age_at([1e-5, 1e-4]) - law.support[0]
    # Where the hazard's rate is infinite at first, stages shrink towards that age.
    power = min(math.log(10) / math.log(early[1] / early[0]), 1) if early[0] > 0 else 1
    power, density = 1 if power > 0.99 else power, float(np.clip(1 / law.spread, 1, _FIXED_STAGES))
    deepest = float(np.nan_to_num(law.age_at(reach.hazard), nan=math.inf, posinf=math.inf))
    end = high if high < math.inf else min(deepest, max(reach.oldest, 2 * low), 1e100)

    def measure(past: np.ndarray) -> np.ndarray:
        found = density * np.log1p((past / max(reach.shortest, low)) ** power) / power
        return found if high < math.inf else found + np.sqrt(1 + law.hazard(low + past)) - 1

    whole = float(np.minimum(measure(np.array(end - low)), 1e3))
    step = whole / math.ceil(whole) if high < math.inf else 1
    wanted = np.arange(1, max(math.floor(whole / step * fineness + 1e-6), 1) + 1) * step / fineness
    lower, upper = np.full(len(wanted), -300.0), np.full(len(wanted), math.log(end - low))
    for _ in range(56):
        is_short = measure(np.exp(middle := (lower + upper) / 2)) < wanted
        lower, upper = np.where(is_short, middle, lower), np.where(is_short, upper, middle)
    waiting = np.linspace(0, low, math.ceil(_FIXED_STAGES * low) * fineness + 1)
    return np.append(waiting, low + np.exp(upper))


@lru_cache(maxsize=1024)
def stages_of(law: Law, fineness: int, reach: Reach) -> Stages:
    """The number of stages is in proportion to the `fineness`, unless the law `is_exact`."""
    if law.is_fixed or is_exact(law):
        return _erlang(law.phases or _FIXED_STAGES * fineness)
    bounds, (points, shares) = _bounds(law, fineness, reach), np.polynomial.legendre.leggauss(10)
    hazards, lengths = law.hazard(bounds), np.diff(bounds)
    hazards[-1] = math.inf if law.support[1] < math.inf else hazards[-1]
    inside = law.hazard(bounds[:-1, None] + np.outer(lengths, points + 1) / 2)
    means = lengths * (np.exp(hazards[:-1, None] - inside) @ shares) / 2
    passed = np.diff(hazards)
    onward, firing = np.exp(-passed) / means, -np.expm1(-passed) / means
    if law.support[1] < math.inf:
        return Stages(onward, firing)
    return Stages(np.append(onward, 0), np.append(firing, passed[-1] / lengths[-1]))
