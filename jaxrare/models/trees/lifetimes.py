"""The built-in laws of a basic event: the chance that it is down at a time, on NumPy arrays.

They are those of the Open-PSA Model Exchange Format, written so that small chances keep their
digits. The time is each law's last argument.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


def exponential(rate: Any, time: Any) -> Any:
    return -np.expm1(-rate * time)


def repairable(on_demand: Any, rate: Any, repair: Any, time: Any) -> Any:
    total = rate + repair
    return on_demand * np.exp(-total * time) + rate * exponential(total, time) / (total + 1e-300)


def _ageing(scale: Any, shape: Any, delay: Any, time: Any) -> Any:
    return (np.maximum(time - delay, 0) / scale) ** shape


def _weibull_rate(scale: Any, shape: Any, delay: Any, time: Any) -> Any:
    return shape * _ageing(scale, shape, delay, time) / np.maximum(time - delay, 1e-300)


def _erlang_rate(phases: Any, rate: Any, time: Any) -> Any:
    mean = rate * time
    last = np.exp(special.xlogy(phases - 1, mean) - mean - special.gammaln(phases))
    return rate * last / np.maximum(special.gammaincc(phases, mean), 1e-300)


def tested(rate: Any, interval: Any, first: Any, time: Any) -> Any:
    """Tests and repairs take no time. At the instant of a test, it is still to come."""
    since = np.mod(time - first, interval)
    return exponential(rate, np.where(time <= first, time, np.where(since > 0, since, interval)))


def _matrix(*rows: tuple[Any, Any, Any]) -> np.ndarray:
    entries = np.stack(np.broadcast_arrays(*(entry for row in rows for entry in row)), axis=-1)
    return entries.reshape(*entries.shape[:-1], 3, 3)


def _from_repair(rate: Any, repair: Any, on_restart: Any, time: Any) -> tuple[Any, Any, Any]:
    """The chances of working, of a hidden failure, and of being still under repair."""
    slower, gap = np.minimum(rate, repair), np.abs(rate - repair)
    between = time * np.exp(-slower * time) * special.exprel(-gap * time)
    again = np.maximum(exponential(slower, time) - slower * between, 0)
    failed = on_restart * exponential(repair, time) + (1 - on_restart) * again
    return (1 - on_restart) * repair * between, failed, np.exp(-repair * time)


def tested_in_full(*arguments: Any) -> Any:
    """A part works, has a hidden failure, or is under repair. Tests move it between those."""
    rate, in_test, repair, interval, first, by_test, length, is_usable, cover, on_restart, time = (
        arguments
    )

    def testing(span: Any, usable: Any = 1.0) -> np.ndarray:
        failed = by_test + (1 - by_test) * exponential(in_test, span)
        working = (1 - by_test) * np.exp(-in_test * span)
        own = usable * working, (1 - cover) * failed + (1 - usable) * working, cover * failed
        return _matrix(own, (0, 1 - cover, cover), _from_repair(rate, repair, on_restart, span))

    def running(span: Any) -> np.ndarray:
        own = np.exp(-rate * span), exponential(rate, span), 0
        return _matrix(own, (0, 1, 0), _from_repair(rate, repair, on_restart, span))

    periods, since = np.divmod(np.maximum(time - first, 0), interval)
    law, period = running(first)[..., :1, :], testing(length) @ running(interval - length)
    for bit in range(int(np.max(periods)).bit_length()):
        law = np.where((periods // 2**bit % 2 == 1)[..., None, None], law @ period, law)
        period = period @ period
    usable = 1.0 * np.logical_or(is_usable, since > length)
    law = law @ testing(np.minimum(since, length), usable) @ running(np.maximum(since - length, 0))
    return np.where(time <= first, exponential(rate, time), law[..., 0, 1] + law[..., 0, 2])


def tested_and_repaired(rate: Any, repair: Any, interval: Any, first: Any, time: Any) -> Any:
    return tested_in_full(rate, 0.0, repair, interval, first, 0.0, 0.0, 1.0, 1.0, 0.0, time)


class Law(NamedTuple):
    chance: Callable[..., Any]
    arguments: tuple[str, ...]
    """The name of each, which `formulas.RANGES` knows."""
    failure_rate: Callable[..., Any]
    """Of a part that works, in operation."""

    def place_of(self, argument: str) -> int | None:
        return self.arguments.index(argument) if argument in self.arguments else None


_RATE, _REPAIR, _TESTS = "failure rate", "repair rate", ("test interval", "time of the first test")
_IN_FULL = (
    *(_RATE, "failure rate in a test", _REPAIR, *_TESTS, "chance that a test breaks it"),
    *("length of a test", "availability in a test", "chance that a test finds a failure"),
    *("chance of a failure at restart", "time"),
)
LAWS = {
    "exponential": Law(exponential, (_RATE, "time"), lambda *given: given[0]),
    "GLM": Law(
        repairable,
        ("chance of a failure on demand", _RATE, _REPAIR, "time"),
        lambda *given: given[1],
    ),
    "Weibull": Law(
        lambda *given: -np.expm1(-_ageing(*given)),
        ("scale", "shape", "time shift", "time"),
        _weibull_rate,
    ),
    "Erlang": Law(
        lambda phases, rate, time: special.gammainc(phases, rate * time),
        ("shape", _RATE, "time"),
        _erlang_rate,
    ),
    "periodic-test 4": Law(tested, (_RATE, *_TESTS, "time"), lambda *given: given[0]),
    "periodic-test 5": Law(
        tested_and_repaired, (_RATE, _REPAIR, *_TESTS, "time"), lambda *given: given[0]
    ),
    "periodic-test 11": Law(tested_in_full, _IN_FULL, lambda *given: given[0]),
}
"""Where laws share a name, the number of their arguments follows it."""
