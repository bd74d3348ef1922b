"""Formulas for the probabilities of basic events, in the mission time and in parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from jaxrare.errors import InputError
from jaxrare.models.trees.deviates import DEVIATES
from jaxrare.models.trees.lifetimes import LAWS
from jaxrare.models.trees.logic import below, next_number


@dataclass(eq=False, repr=False, slots=True)
class Formula:
    op: str
    """An operation, a law or a deviate; or "number", "time", "delay" or "parameter"."""
    args: tuple["Formula", ...] = ()
    """A parameter's is its definition, which a value among a tree's `params` replaces."""
    value: Any = None
    """A number's value, the name of a parameter or a deviate, or the `Law` of a "delay"."""
    place: Any = None
    """Where a file has it."""
    reads_time: bool = field(init=False)
    number: int = field(default_factory=next_number)

    def __post_init__(self) -> None:
        self.reads_time = self.op == "time" or any(arg.reads_time for arg in self.args)

    def error(self, message: str) -> InputError:
        return self.place.error(message) if self.place else InputError(message)


TIME = Formula("time")


def number(value: float) -> Formula:
    return Formula("number", value=np.float64(value))


def _over(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: reduce(function, given)


def _as_number(test: Callable[..., Any], *given: Any) -> Any:
    return 1.0 * test(*given)


_TESTS: dict[str, Callable[..., Any]] = {
    "not": np.logical_not, "eq": np.equal, "df": np.not_equal, "lt": np.less, "gt": np.greater,
    "leq": np.less_equal, "geq": np.greater_equal,
    "and": lambda *given: reduce(np.logical_and, given, np.True_),
    "or": lambda *given: reduce(np.logical_or, given, np.False_),
}  # fmt: skip
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": _over(np.add), "sub": _over(np.subtract), "mul": _over(np.multiply),
    "div": _over(np.divide), "min": _over(np.minimum), "max": _over(np.maximum),
    "mean": lambda *given: sum(given) / len(given), "pi": lambda: np.float64(np.pi),
    "mod": np.fmod, "pow": np.power, "neg": np.negative,
    "ite": lambda test, then, otherwise: np.positive(np.where(test, then, otherwise)),
    **{name: getattr(np, name) for name in (
        "abs", "acos", "asin", "atan", "cos", "cosh", "exp", "log", "log10", "sin", "sinh", "tan",
        "tanh", "sqrt", "ceil", "floor",
    )},
    **{name: partial(_as_number, test) for name, test in _TESTS.items()},
}  # fmt: skip

_POSITIVE, _CHANCE = (1e-300, math.inf, "above 0"), (0, 1, "from 0 to 1")
RANGES = {
    **dict.fromkeys(("scale", "shape", "test interval"), _POSITIVE),
    **dict.fromkeys(("mean", "lower bound", "upper bound"), (-math.inf, math.inf, "a number")),
    "error factor": (1, math.inf, "1 or more"),
    "level": (0.5 + 1e-12, 1 - 1e-16, "above 0.5 and below 1"),
}
"""Of the arguments of laws and deviates. Any other is a chance, or else is zero or more."""


def steps_of(roots: Sequence[Formula], params: Mapping[str, Any]) -> list[Formula]:
    """All that a point estimate computes, operands first."""
    return below(roots, lambda each: each.op != "parameter" or each.value not in params)


def computed(formula: Formula, args: Sequence[Any]) -> Any:
    """An operation, a law or a deviate's mean."""
    if formula.op == "delay":
        return formula.value.cdf(args[0] * args[1])
    if formula.op in LAWS:
        return LAWS[formula.op].chance(*args)
    return (OPERATIONS.get(formula.op) or DEVIATES[formula.op].mean)(*args)


def evaluated(
    steps: Sequence[Formula],
    time: Any,
    params: Mapping[str, Any],
    compute: Callable[[Formula, Sequence[Any]], Any] = computed,
) -> dict[Formula, Any]:
    """The value of each of the `steps`. The time and the parameters may be arrays."""
    found: dict[Formula, Any] = {}
    with np.errstate(all="ignore"):
        for each in steps:
            if each.op == "parameter":
                found[each] = params[each.value] if each.value in params else found[each.args[0]]
            elif each.op in ("number", "time"):
                found[each] = time if each is TIME else each.value
            else:
                found[each] = compute(each, [found[arg] for arg in each.args])
    return found


def _inconsistency(op: str, given: Sequence[float]) -> str | None:
    if op == "uniform-deviate" and given[0] > given[1]:
        return "the lower bound is above the upper bound"
    if op == "periodic-test 11" and given[6] > given[3]:
        return "a test is longer than the interval between tests"
    if op == "histogram" and any(a >= b for a, b in pairwise([given[0], *given[1::2]])):
        return "the bounds of a histogram's bins must rise"
    if op == "histogram" and (min(given[2::2]) < 0 or not sum(given[2::2])):
        return "a histogram's weights must be zero or more, and not all zero"
    return None


def check_arguments(roots: Sequence[Formula], params: Mapping[str, Any]) -> None:
    """Refuse a law or a deviate with an argument that is out of range, whatever the time."""
    steps = below(roots)
    values = evaluated([each for each in steps if not each.reads_time], None, params)
    for formula in steps:
        if known := LAWS.get(formula.op) or DEVIATES.get(formula.op):
            given = [values.get(arg, math.nan) for arg in formula.args]
            for name, arg, value in zip(known.arguments, formula.args, given, strict=False):
                usual = _CHANCE if name.startswith("chance") else (0, math.inf, "0 or more")
                low, high, words = RANGES.get(name, usual)
                if not (arg.reads_time or (low <= value <= high and math.isfinite(value))):
                    raise formula.error(f"the {name} must be {words}; got {value:g}")
            if why := _inconsistency(formula.op, given):
                raise formula.error(why)
