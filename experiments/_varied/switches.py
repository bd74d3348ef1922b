"""Ways to switch off one method or special case, for the rest of the process."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any


def _set(path: str, name: str, value: Any) -> None:
    module = import_module(f"jaxrare.{path}")
    getattr(module, name)  # A switch that has gone stale must fail, and not show no effect.
    setattr(module, name, value)


def _method(path: str) -> Callable[[], None]:
    return partial(_set, f"methods.{path}", "why_not", lambda problem, asked: "switched off")


def _setting(name: str, value: Any) -> None:
    settings = import_module("jaxrare.methods.ensemble.settings").ENSEMBLE
    getattr(settings, name)
    object.__setattr__(settings, name, value)


def _no_tilt() -> None:
    untilted = import_module("jaxrare.methods.splitting").candidates
    _set("methods.ensemble.method", "candidates", untilted)


SWITCHES: dict[str, Callable[[], None]] = {
    "structure": partial(_set, "estimation.answering", "_reduced", lambda *_: ""),
    "reversal": _method("reversal"),
    "diagram": _method("diagram.method"),
    "search": partial(_set, "estimation.baseline", "why_search", lambda *_: None),
    "ensemble": _method("ensemble.method"),
    "tilt": _no_tilt,
    "lstd": partial(_setting, "damping", (0.05, 1e9)),
    "routes": partial(_setting, "evenness", (0.0, 0.0)),
    "decades": partial(_set, "engine.tilt", "_DECADES", 1),
    "gaps": partial(_set, "analysis.gauges", "_MOST_GAPS", 0),
}
