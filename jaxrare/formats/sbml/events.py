"""SBML's events with no delay. They become part of the move that triggers them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.operators import MEANINGS
from jaxrare.formats.language.syntax import Place
from jaxrare.formats.sbml.mathml import TIME

MOST_ROUNDS = 4
"""Of events that trigger each other at one instant."""
JUST_AFTER_ZERO = math.nextafter(0, 1)


class Event(NamedTuple):
    name: str
    trigger: Expr
    assignments: Mapping[Expr, Expr]
    """New values, by variable as stored."""
    held_before: bool
    """Whether the trigger counts as true before time zero."""
    persists: bool
    reads_early: bool
    """Whether values are worked out when it is triggered, and not when its turn comes."""

    def without_time(self, tests: Mapping[Expr, Expr], place: Place) -> "Event":
        assignments = {v: timeless(value, tests, place) for v, value in self.assignments.items()}
        return self._replace(trigger=timeless(self.trigger, tests, place), assignments=assignments)


def _crossings(test: Expr) -> list[float] | None:
    """The times at which a comparison of the time with a constant changes."""
    others = [arg for arg in test.args if arg is not TIME]
    if test.op not in ex.COMPARISONS or len(others) != 1 or others[0].reads_state:
        return None
    moment = float(ex.bind(others[0]).value)
    times = math.nextafter(moment, -math.inf), moment, math.nextafter(moment, math.inf)
    truths = [_holds(test, time) for time in times]
    changes = (times[n] for n in (1, 2) if truths[n] != truths[n - 1])
    return [time for time in changes if JUST_AFTER_ZERO < time < math.inf]


def _holds(test: Expr, time: float) -> bool:
    return bool(MEANINGS[test.op](*(time if a is TIME else ex.bind(a).value for a in test.args)))


def time_tests(formulas: Iterable[Expr]) -> dict[Expr, list[float]]:
    found = {part: _crossings(part) for part in ex.walk(formulas) if TIME in part.args}
    return {part: times for part, times in found.items() if times is not None}


def by_epoch(tests: Iterable[Expr], times: Sequence[float], epoch: Expr) -> dict[Expr, Expr]:
    """Each test of the time as a test of `epoch`, which counts the `times` that have passed."""
    found = {}
    for test in tests:
        holding = [n for n, time in enumerate([JUST_AFTER_ZERO, *times]) if _holds(test, time)]
        found[test] = ex.any_of(apply("=", epoch, literal(n)) for n in holding)
    return found


def at_zero(tests: Iterable[Expr]) -> dict[Expr, Expr]:
    return {test: literal(_holds(test, 0.0)) for test in tests}


def timeless(value: Expr, tests: Mapping[Expr, Expr], place: Place) -> Expr:
    value = ex.substitute(value, tests)
    if TIME in ex.walk([value]):
        raise place.error("the time may only be compared with constants, as in time >= 10")
    return value


def fired(
    events: Sequence[Event], values: Mapping[Expr, Expr], was: Sequence[Expr]
) -> tuple[dict[Expr, Expr], list[tuple[Expr, str]]]:
    """The variables' new `values`, once the events whose triggers have turned true have fired.

    Also the conditions under which that is a fault.
    """
    values = dict(values)
    refusals: list[tuple[Expr, str]] = []
    for turn in range(min(len(events), MOST_ROUNDS) + 1):
        triggers, early = [ex.substitute(e.trigger, values) for e in events], dict(values)
        due = [
            ex.FALSE if now is then else now & ~then
            for now, then in zip(triggers, was, strict=True)
        ]
        if turn == min(len(events), MOST_ROUNDS):
            endless = ex.any_of(due) if len(events) > 1 else ex.FALSE
            return values, [*refusals, (endless, "sets off too long a chain of events")]
        for event, fires in zip(events, due, strict=True):
            fires &= ex.TRUE if event.persists else ex.substitute(event.trigger, values)
            source = early if event.reads_early else dict(values)
            for target, formula in event.assignments.items() if fires is not ex.FALSE else ():
                value = ex.substitute(formula, source)
                count = (
                    apply("floor", apply("+", value, literal(0.5)))
                    if value.type == "real"
                    else value
                )
                gap = apply("-", value, count)
                broken = apply(">", apply("max", gap, apply("-", ex.ZERO, gap)), literal(1e-9))
                words = f"sets off the event {event.name}, which assigns a fractional amount"
                refusals += [(fires & broken, words)] * (value.type == "real")
                values[target] = apply("?", fires, count, values.get(target, target))
        was = triggers
    raise AssertionError("the last turn returns")
