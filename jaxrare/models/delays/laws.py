"""The laws of delays. A law gives only a shape: its mean is one, and a move's rate is its speed.

A clock's *age* is the integral of its speed. Its *hazard* here is the cumulative one: minus the log
of the chance that the delay is longer than an age.
"""

import copy
import math
from numbers import Real
from typing import Any, Self

import numpy as np

from jaxrare.caching import cached_property
from jaxrare.digests import digest
from jaxrare.errors import InputError

MOST_HAZARD = 680.0
"""Beyond it, a chance of lasting is too small for a float."""
_METHODS = ("mean", "support", "pdf", "cdf", "logsf", "ppf", "isf")


def _checked(law: str, name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
        raise InputError(f"the {name} of {law} must be from {low:g} to {high:g}; got {value!r}")
    return float(value)


def _stats() -> Any:
    from scipy import stats  # It takes half a second, which only a model with delays should pay.

    return stats


class Law:
    """A frozen `scipy.stats` law of positive values, rescaled to a mean of one.

    With `resume`, a clock keeps its age while its move's rate is zero.

    >>> import scipy.stats
    >>> float(Law(scipy.stats.uniform(0, 10)).cdf(0.5))
    0.25
    """

    is_fixed = False
    phases = 0
    """If it is a sum of like exponential delays, their number."""

    def __init__(self, distribution: Any, resume: bool = False) -> None:
        if not all(hasattr(distribution, name) for name in _METHODS):
            raise InputError(
                "a delay needs a law from jr.laws, or a frozen continuous one from scipy.stats; "
                f"got {distribution!r}"
            )
        try:
            with np.errstate(all="ignore"):
                (low, high), mean = map(float, distribution.support()), float(distribution.mean())
        except TypeError as error:
            raise InputError(f"a delay's law must be frozen with its parameters: {error}") from None
        if math.isnan(low):
            raise InputError("the parameters of this delay's law are invalid")
        if low < 0:
            raise InputError(f"a delay cannot be negative, but this law's values begin at {low:g}")
        if not 0 < mean < math.inf:
            raise InputError(f"a delay's law needs a finite mean; this one's is {mean:g}")
        self.distribution, self.scale, self.support = distribution, mean, (low / mean, high / mean)
        self._name(getattr(getattr(distribution, "dist", None), "name", "a law from SciPy"), resume)

    def _name(self, text: str, resume: Any) -> None:
        if not isinstance(resume, bool | np.bool_):
            raise InputError(f"resume must be true or false; got {resume!r}")
        self.text, self.resume = text, bool(resume)

    def resuming(self) -> Self:
        other = copy.copy(self)
        other.resume = True
        return other

    def cdf(self, ages: Any) -> Any:
        return self.distribution.cdf(np.asarray(ages) * self.scale)

    def hazard(self, ages: Any) -> np.ndarray:
        """Accurate in both tails."""
        with np.errstate(all="ignore"):
            early, late = self.cdf(ages), self.distribution.logsf(np.asarray(ages) * self.scale)
            return np.where(early < 0.5, -np.log1p(-early), -late)

    def age_at(self, hazards: Any) -> np.ndarray:
        """The inverse of `hazard`."""
        hazards = np.asarray(hazards, float)
        found, is_early = np.empty(hazards.shape), hazards < math.log(2)
        with np.errstate(all="ignore"):
            found[is_early] = self.distribution.ppf(-np.expm1(-hazards[is_early]))
            found[~is_early] = self.distribution.isf(np.exp(-hazards[~is_early]))
        return found / self.scale

    @property
    def is_smooth(self) -> bool:
        """Whether its likelihood has a derivative by the speed, as it has with no bound on it."""
        return self.support == (0, math.inf)

    @cached_property
    def spread(self) -> float:
        """Half the range of its middle two thirds, which for a narrow law is its deviation."""
        return 0.0 if self.is_fixed else float(np.ptp(self.age_at([0.17, 1.8]))) / 2

    @cached_property
    def shape_key(self) -> str:
        """The same for laws of one shape, in any process."""
        ages: Any = [] if self.is_fixed else self.age_at(np.geomspace(1e-6, 20, 16))
        return digest(self.text, [f"{age:.9g}" for age in ages])

    def __eq__(self, other: object) -> bool:
        own = self.shape_key, self.resume
        return isinstance(other, Law) and own == (other.shape_key, other.resume)

    def __hash__(self) -> int:
        return hash((self.shape_key, self.resume))

    def __repr__(self) -> str:
        return self.text + ", resuming" * self.resume


class Fixed(Law):
    """Always the mean."""

    is_fixed, support, scale = True, (1.0, 1.0), 1.0

    def __init__(self, resume: bool = False) -> None:
        self._name("Fixed()", resume)

    def cdf(self, ages: Any) -> Any:
        return 1.0 * (np.asarray(ages) >= 1)


class Weibull(Law):
    """A `shape` above one is wear-out, and one below it is early failure."""

    def __init__(self, shape: float, resume: bool = False) -> None:
        self.shape = _checked("Weibull", "shape", shape, 0.05, 1000)
        super().__init__(_stats().weibull_min(self.shape))
        self._name(f"Weibull({self.shape!r})", resume)
        self.phases = int(self.shape == 1)


class LogNormal(Law):
    """`cv` is the standard deviation over the mean."""

    def __init__(self, cv: float, resume: bool = False) -> None:
        self.cv = _checked("LogNormal", "cv", cv, 1e-4, 1e4)
        super().__init__(_stats().lognorm(math.sqrt(math.log1p(self.cv**2))))
        self._name(f"LogNormal({self.cv!r})", resume)


class Gamma(Law):
    """A whole `shape` gives Erlang's law of so many phases, and one gives the exponential."""

    def __init__(self, shape: float, resume: bool = False) -> None:
        self.shape = _checked("Gamma", "shape", shape, 0.05, 1e6)
        super().__init__(_stats().gamma(self.shape))
        self._name(f"Gamma({self.shape!r})", resume)
        self.phases = int(self.shape) * self.shape.is_integer()


class Uniform(Law):
    """Only the ratio of `low` to `high` counts."""

    def __init__(self, low: float, high: float, resume: bool = False) -> None:
        self.low = _checked("Uniform", "low end", low, 0, 1e300)
        self.high = _checked("Uniform", "high end", high, 0, 1e300)
        if not self.low < self.high:
            raise InputError(f"Uniform needs low below high; got {low!r} and {high!r}")
        super().__init__(_stats().uniform(self.low, self.high - self.low))
        self._name(f"Uniform({self.low!r}, {self.high!r})", resume)
