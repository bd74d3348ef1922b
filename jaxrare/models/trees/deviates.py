"""The laws of uncertain numbers. A point estimate uses their means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special


class Deviate(NamedTuple):
    mean: Callable[..., Any]
    draw: Callable[..., Any]
    """`(random, size, *arguments)`."""
    arguments: tuple[str, ...]
    """The name of each, which `formulas.RANGES` knows."""


def _lognormal(random: Generator, size: tuple, location: Any, scale: Any) -> Any:
    return np.exp(location + scale * random.standard_normal(size))


def by_error_factor(random: Generator, size: tuple, mean: Any, factor: Any, level: Any) -> Any:
    """Lognormal draws, whose quantile at the `level` is the `factor` times their median."""
    scale = np.log(factor) / special.ndtri(level)
    return mean * _lognormal(random, size, -(scale**2) / 2, scale)


def _histogram_mean(*given: Any) -> Any:
    """The arguments are the lowest bound, and then each bin's upper bound and weight."""
    bounds, weights = [given[0], *given[1::2]], given[2::2]
    sums = (weight * (a + b) / 2 for weight, a, b in zip(weights, bounds, bounds[1:], strict=False))
    return np.divide(sum(sums), sum(weights))


def _histogram(random: Generator, size: tuple, *given: Any) -> Any:
    bounds, weights = [given[0], *given[1::2]], given[2::2]
    left, found = random.random(size) * sum(weights), bounds[0]
    for weight, low, high in zip(weights, bounds, bounds[1:], strict=False):
        found, left = found + (high - low) * np.clip(left / (weight + 1e-300), 0, 1), left - weight
    return found


def _shaped(size: tuple, *given: Any) -> tuple:
    return np.broadcast_shapes(size, *map(np.shape, given))


DEVIATES = {
    "uniform-deviate": Deviate(
        lambda low, high: (low + high) / 2,
        lambda random, size, low, high: low + (high - low) * random.random(size),
        ("lower bound", "upper bound"),
    ),
    "normal-deviate": Deviate(
        lambda mean, _: mean,
        lambda random, size, mean, scale: mean + scale * random.standard_normal(size),
        ("mean", "standard deviation"),
    ),
    "lognormal-deviate 2": Deviate(
        lambda location, scale: np.exp(location + scale**2 / 2),
        _lognormal,
        ("mean", "standard deviation"),
    ),
    "lognormal-deviate 3": Deviate(
        lambda mean, *_: mean, by_error_factor, ("lognormal mean", "error factor", "level")
    ),
    "gamma-deviate": Deviate(
        lambda shape, scale: shape * scale,
        lambda random, size, shape, scale: random.gamma(shape, size=_shaped(size, shape)) * scale,
        ("shape", "scale"),
    ),
    "beta-deviate": Deviate(
        lambda a, b: np.divide(a, a + b),
        lambda random, size, a, b: random.beta(a, b, _shaped(size, a, b)),
        ("shape", "shape"),
    ),
    "histogram": Deviate(_histogram_mean, _histogram, ()),
}
