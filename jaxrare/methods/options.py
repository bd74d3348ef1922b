"""The options of `estimate`, checked before any work is done."""

import math
import os
import secrets
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from jaxrare.errors import InputError, unknown_name
from jaxrare.methods import METHODS

_SAMPLING = {name: each.options for name, each in METHODS.items() if each.options is not None}
METHOD_NAMES = ("auto", "exact", "simulate", *sorted(_SAMPLING), "itdis")
DEFAULT_REL_ERROR = 0.01
DEFAULT_TIME_LIMIT = 300.0
MOST_POINTS = 10_000
"""Of one study."""

_LIMITS = ("paths", "max_steps", "checkpoint")
_HINTS = ("proposal", "distance", "features", "guide")
_TAKEN = {
    "simulate": (*_LIMITS, *_HINTS, "gradient"),
    **{name: (*_LIMITS, *own) for name, own in _SAMPLING.items()},
    "itdis": ("paths", "max_steps", "proposal"),
    "exact": ("gradient",),
}
"""The options that each method takes. `auto` turns into `exact` or `simulate` first."""
_IMPLY_SIMULATION = ("paths", "checkpoint", *_HINTS)


def _check_count(name: str, value: Any, least: int, most: float) -> None:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}")


def _check_between(name: str, value: Any, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < most:
        limit = "" if most == math.inf else f" and below {most:g}"
        raise InputError(f"{name} must be a number above 0{limit}; got {value!r}")


@dataclass
class Options:
    """See `estimate`. Once built, `seed` is a number and the defaults are filled in."""

    method: str = "auto"
    rel_error: float | None = None
    confidence: float = 0.95
    paths: int | None = None
    time_limit: float | None = None
    seed: Any = None
    proposal: Any = None
    gradient: Any = None
    distance: Any = None
    features: Any = None
    guide: Any = None
    max_steps: int | None = None
    precision: str = "float64"
    devices: int | None = None
    checkpoint: Any = None
    seed_is_drawn: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        if self.method not in METHOD_NAMES:
            raise unknown_name("method", str(self.method), METHOD_NAMES)
        if self.precision not in ("float64", "float32"):
            raise unknown_name("precision", str(self.precision), ("float64", "float32"))
        if self.gradient is False:
            self.gradient = None
        if self.checkpoint == "" or not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a folder's path; got {self.checkpoint!r}")
        if self.precision == "float32" and self.method == "exact":
            raise InputError("precision cannot apply to the method 'exact'; leave it out")
        self._check_numbers()
        implied = any(getattr(self, name) is not None for name in _IMPLY_SIMULATION)
        if self.method == "auto" and (implied or self.precision == "float32"):
            self.method = "simulate"
        for name in _TAKEN["simulate"]:
            methods = [method for method, taken in _TAKEN.items() if name in taken]
            if getattr(self, name) is not None and self.method not in ("auto", *methods):
                raise InputError(
                    f"{name} cannot apply to the method {self.method!r}; "
                    f"leave it out, or use {' or '.join(methods)}"
                )
        if self.paths is None:
            self.rel_error = self.rel_error or DEFAULT_REL_ERROR
            self.time_limit = self.time_limit or DEFAULT_TIME_LIMIT

    def _check_numbers(self) -> None:
        _check_between("confidence", self.confidence, 1)
        if self.rel_error is not None:
            _check_between("rel_error", self.rel_error, math.inf)
        if self.time_limit is not None and self.time_limit != math.inf:
            _check_between("time_limit", self.time_limit, math.inf)
        if self.seed is None:
            self.seed, self.seed_is_drawn = secrets.randbelow(2**31), True
        counts = {"seed": (0, 2**63 - 1), "paths": (1, 10**18), "max_steps": (1, 10**9)}
        for name, (least, most) in {**counts, "devices": (1, 10**6)}.items():
            if getattr(self, name) is not None:
                _check_count(name, getattr(self, name), least, most)
                setattr(self, name, int(getattr(self, name)))
