"""Ways to switch off one method or special case."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

from jaxrare.engine.tilt import factor_count
from jaxrare.methods import splitting
from jaxrare.methods.ensemble.settings import ENSEMBLE


class Switch(NamedTuple):
    method: str
    """It can matter only to a question for which this method is chosen."""
    replaced: dict[str, Any]
    """By their paths within `jaxrare`. A path that has gone stale is an error."""
    settings: tuple[tuple[str, Any], ...] = ()
    """The ensemble's."""
    applies: Callable[[Any, Any], bool] = lambda model, query: True

    def off(self) -> ExitStack:
        stack = ExitStack()
        for path, value in self.replaced.items():
            stack.enter_context(mock.patch(f"jaxrare.{path}", value))
        for name, value in self.settings:
            getattr(ENSEMBLE, name)
            stack.enter_context(mock.patch.dict(vars(ENSEMBLE), {name: value}))
        return stack


def _giving(value: Any) -> Any:
    return lambda *_: value


def _unchanged(first: Any, *_: Any) -> Any:
    return first


def _method(name: str, path: str) -> Switch:
    return Switch(name, {f"methods.{path}.why_not": _giving("switched off")})


SWITCHES = {
    "structure": Switch("exact", {"estimation.answering._reduced": _giving("")}),
    "reversal": _method("reversal", "reversal"),
    "diagram": _method("diagram", "diagram.method"),
    "aggregation": _method("aggregation", "aggregation"),
    "outliers": Switch("aggregation", {"analysis.search.search.singled_out": _giving(None)}),
    "pointers": Switch("aggregation", {"analysis.search.search.pointers": _giving([])}),
    "cut sets": Switch("aggregation", {"analysis.search.conditions.cut_sets": _giving(None)}),
    "finer partitions": Switch(
        "aggregation", {"analysis.search.search.Search.finer": _giving(None)}
    ),
    "ensemble": _method("ensemble", "ensemble.method"),
    "tilt": Switch("ensemble", {"methods.ensemble.method.candidates": splitting.candidates}),
    "lstd": Switch("ensemble", {"methods.ensemble.fitting._Fit.solved": lambda _, own, *__: own}),
    "routes": Switch(
        "ensemble",
        {"methods.ensemble.traces.with_routes_raised": _unchanged},
        (("evenness", (0.0, 0.0)),),
    ),
    "rare part": Switch(
        "ensemble",
        {"methods.ensemble.traces.with_rare_part_raised": _unchanged},
        applies=lambda _, query: hasattr(query, "reward"),
    ),
    "recalibration": Switch("ensemble", {"methods.ensemble.fitting._recalibrated": _unchanged}),
    "decades": Switch(
        "ensemble",
        {"engine.tilt._DECADES": 1},
        applies=lambda model, _: factor_count(model.width) > model.width,
    ),
    "gaps": Switch("ensemble", {"analysis.gauges._MOST_GAPS": 0}),
}
