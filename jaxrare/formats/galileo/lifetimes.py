"""Storm's and FIG's ways to write a delay that is not exponential, as a rate and a law."""

import math
import re
from collections.abc import Callable
from typing import Any

from jaxrare.errors import InputError, unknown_name
from jaxrare.formats.language.syntax import Node, Place
from jaxrare.formats.tabular import NUMBER
from jaxrare.models.delays.laws import Fixed, Gamma, Law, LogNormal, Uniform, Weibull

EXTENSIONS = {"ext_failpdf": "lambda", "ext_repairpdf": "repair", "ext_dormpdf": "dormant"}
"""FIG's attributes, with the rate that each sets."""
_STORMS = {
    ("shape", "rate"): "weibull",
    ("shape", "scale"): "weibull",
    ("mean", "stddev"): "lognormal",
}
STORMS_ATTRIBUTES = tuple(dict.fromkeys(key for pair in _STORMS for key in pair))


def _scaled(law: Law, unit: float = 1.0) -> tuple[float, Law]:
    return law.scale * unit, law


def _normal(mean: float, deviation: float) -> tuple[float, Law]:
    from scipy import stats

    return _scaled(Law(stats.truncnorm(-mean / deviation, math.inf, mean, deviation)))


_LAWS: dict[str, tuple[tuple[str, ...], Callable[..., tuple[float, Law | None]]]] = {
    "exponential": (("rate",), lambda rate: (1 / rate, None)),
    "dirac": (("time",), lambda time: (time, Fixed())),
    "uniform": (("low", "high"), lambda low, high: _scaled(Uniform(low, high))),
    "normal": (("mean", "deviation"), _normal),
    "lognormal": (
        ("mu", "sigma"),
        lambda mu, s: (math.exp(mu + s * s / 2), LogNormal(math.sqrt(math.expm1(s * s)))),
    ),
    "weibull": (("shape", "scale"), lambda shape, scale: _scaled(Weibull(shape), scale)),
    "rayleigh": (("scale",), lambda scale: _scaled(Weibull(2), scale * math.sqrt(2))),
    "gamma": (("shape", "scale"), lambda shape, scale: _scaled(Gamma(shape), scale)),
    "erlang": (("phases", "rate"), lambda phases, rate: _scaled(Gamma(phases), 1 / rate)),
}
"""The names of each one's arguments, and a function from those to its mean and its shape."""


def _delay(name: str, arguments: list[Any], place: Place) -> tuple[Node, Law | None]:
    if name not in _LAWS:
        raise place.error(str(unknown_name("law", name, _LAWS)))
    wanted, make = _LAWS[name]
    if len(arguments) != len(wanted) or not all(isinstance(each, float) for each in arguments):
        raise place.error(f"{name} needs plain numbers for its {' and '.join(wanted)}")
    for key, value in zip(wanted, arguments, strict=True):
        if not (value > 0 or key in ("mu", "low")) or (key == "phases" and value % 1):
            raise place.error(f"the {key} of {name} cannot be {value:g}")
    try:
        mean, law = make(*arguments)
        if not 1e-300 < mean < 1e300:
            raise OverflowError
    except InputError as error:
        raise place.error(str(error)) from None
    except OverflowError:
        raise place.error(f"the mean of this {name} law is beyond a float") from None
    if name == "normal" and arguments[0] < 5 * arguments[1]:
        place.warn("a delay cannot be negative, so this normal law is cut off at zero", "normal")
    return Node("literal", (), place, 1 / mean), law


def _written(text: str, place: Place) -> tuple[Node, Law | None]:
    if not (call := re.fullmatch(r'"?\s*(\w+)\s*\((.*)\)\s*"?', text)):
        raise place.error("expected a law with its numbers, such as weibull(2,1000)")
    items = map(str.strip, call[2].split(","))
    return _delay(
        call[1].lower(), [float(n) if re.fullmatch(NUMBER, n) else n for n in items], place
    )


def with_rates(values: dict[str, Node]) -> tuple[dict[str, Node], dict[str, Law]]:
    """An event's attributes with a rate for each such delay, and the laws under the rates' keys.

    The value of one of FIG's attributes is its text.
    """
    found = {
        rate: _written(values[key].value, values[key].place)
        for key, rate in EXTENSIONS.items()
        if key in values
    }
    if given := [key for key in STORMS_ATTRIBUTES if key in values]:
        place, pair = values[given[0]].place, next((p for p in _STORMS if {*p} == {*given}), None)
        if pair is None or values.keys() & {"lambda", "prob", "ext_failpdf"}:
            raise place.error(
                "a Weibull life needs a shape and a rate, and a lognormal one a mean and a stddev, "
                "with no other life"
            )
        numbers = [values[key].value if values[key].op == "literal" else None for key in pair]
        found["lambda"] = _delay(_STORMS[pair], numbers, place)
    for key, (rate, _) in found.items():
        written = values.get(key, rate)
        if written.op != "literal" or not math.isclose(written.value, rate.value, rel_tol=1e-3):
            written.place.warn(f"{key} is ignored, since the EXT law has another mean", "EXT")
    laws = {key: law for key, (_, law) in found.items() if law}
    return values | {key: rate for key, (rate, _) in found.items()}, laws
