"""The exact answer about a fault tree, and its derivatives."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.exactly import solved_result
from jaxrare.estimation.result import Derivative, Result
from jaxrare.estimation.session import Session
from jaxrare.estimation.trees.quadrature import Rule, timing_inputs
from jaxrare.estimation.trees.questions import EXACT, Mean
from jaxrare.models.trees.formulas import Formula, computed, evaluated, steps_of
from jaxrare.models.trees.lifetimes import LAWS
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import first_few, warn
from jaxrare.solvers.approximation import EPSILON

_STEP = 1e-4
_TINY = 1e-280


def _shifts(value: float) -> np.ndarray:
    """For two central differences. From zero they go upwards only."""
    return value * _STEP * np.array([1, -1, 0.5, -0.5]) if value else np.array([2, 0, 1, 0]) * 1e-14


def _slope(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The derivative that the `values` at the `shifts` show, and its error; NaN at a jump."""
    coarse, fine = (values[::2] - values[1::2]) / (shifts[::2] - shifts[1::2])
    rounding = 64 * EPSILON * np.abs(values).max() / abs(shifts[2])
    if abs(fine - coarse) > abs(fine) / 4 + 1e3 * rounding and shifts[1]:
        return np.full(2, np.nan)
    return np.array([fine + (fine - coarse) / 3, abs(fine - coarse) + rounding])


def _chosen(tree: FaultTree, gradient: Any) -> list[str]:
    names = list(tree.params) if gradient is True else gradient
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for name in (name for name in names if name not in tree.params):
        raise unknown_name("real-valued parameter", str(name), tree.params)
    if not names:
        raise InputError("a gradient needs a real-valued parameter, and none is named")
    return names


def _value_with(mean: Mean, name: str, shift: float) -> float:
    tree = replace(mean.tree, params={**mean.tree.params, name: mean.tree.params[name] + shift})
    rule = (moved := replace(mean, tree=tree)).rule(EXACT / 100)
    return float(moved.probability(rule.times) @ rule.weights)


def _gradient(
    mean: Mean, rule: Rule, slopes: np.ndarray, names: Sequence[str]
) -> dict[str, Derivative]:
    """By the `slopes` of the answer in each event's chances, and differences on their formulas."""
    tree, found = mean.tree, defaultdict[str, Any](lambda: np.zeros(2))
    timing = timing_inputs(tree, mean.table.events) if mean.accumulates else set()
    wanted = set(names) - timing
    for event, own in zip(mean.table.events, slopes * rule.weights, strict=True):
        steps = steps_of([tree.events[event]], tree.params)
        for name in wanted.intersection(each.value for each in steps if each.op == "parameter"):
            shifts = _shifts(tree.params[name])
            params = ChainMap({name: tree.params[name] + shifts[:, None]}, tree.params)  # type: ignore[arg-type]
            chances = evaluated(steps, rule.times, params)[steps[-1]]
            found[name] += _slope(np.sum(chances * own, axis=1), shifts)
    for name in timing.intersection(names):
        shifts = _shifts(tree.params[name])
        found[name] = _slope(np.array([_value_with(mean, name, each) for each in shifts]), shifts)
    if jumps := [name for name in names if np.isnan(found[name][0])]:
        warn(f"there is no derivative by {first_few(jumps)}: the answer jumps here, as at a test")
    pairs = {name: found[name].tolist() for name in names}
    return {name: Derivative(own, own - error, own + error) for name, (own, error) in pairs.items()}


def solve_tree(mean: Mean, session: Session) -> Result:
    options, rule = session.options, mean.rule(EXACT)
    names = None if options.gradient is None else _chosen(mean.tree, options.gradient)
    session.report("preparing", "building a decision diagram")
    table, chances = mean.table, mean.chances(rule.times)
    if mean.accumulates and names is None:
        values = sizes = table.probability(chances)
    else:
        values, slopes, sizes = table.slopes(chances)
    total: Any = values @ rule.weights
    if abs(total) < _TINY:
        values = sizes = table.probability(chances.astype(np.longdouble))
        total = values @ rule.weights
    rounding = 4 * EPSILON * (sizes + len(table.bounds) * values) @ np.abs(rule.weights)
    error = rule.error + rounding if math.isfinite(total) else 0.0
    with np.errstate(divide="ignore"):
        known: dict[str, Any] = {"log10_estimate": float(np.log10(abs(total)))}
    known["rel_error"] = float(error / abs(total)) if total else 0.0
    known["gradient"] = names and _gradient(mean, rule, slopes, names)
    if not mean.accumulates and mean.scale == 1:
        known["ci_high"] = min(float(total + error), 1.0)
    recipe = f"a decision diagram of {len(table.asks):,} nodes, over {len(table.events):,} events"
    result = solved_result(float(total), float(error), 0, session, **known)
    session.note_method("exact", True, recipe)
    details = {"recipe": recipe, "candidates": session.details["candidates"]}
    return replace(result, details=details | {"nodes": len(table.asks)})


def failure_intensities(tree: FaultTree, events: Sequence[str], times: np.ndarray) -> np.ndarray:
    """The (events, times) rates at which they go down. A repair does not count against that."""
    formulas = [tree.events[name] for name in events]
    steps = steps_of(formulas, tree.params)
    values, rates = evaluated(steps, times, tree.params), dict[Formula, Any]()
    with np.errstate(all="ignore"):
        for each in (each for each in steps if each.reads_time):
            args, own = [values[a] for a in each.args], [rates.get(a, 0.0) for a in each.args]
            if each.op in ("time", "parameter"):
                rates[each] = 1.0 if each.op == "time" else own[0] * (each.value not in tree.params)
            elif each.op in LAWS:
                rates[each] = LAWS[each.op].failure_rate(*args) * (1 - values[each]) * own[-1]
            else:
                pairs = list(zip(args, own, strict=True))
                step = _STEP / (sum(np.abs(r) / (np.abs(a) + 1e-300) for a, r in pairs) + 1e-300)
                up, down = (
                    computed(each, [a + way * step * r for a, r in pairs]) for way in (1, -1)
                )
                rates[each] = (up - down) / (2 * step)
    found = [np.broadcast_to(rates.get(each, 0.0), len(times)) for each in formulas]
    return np.maximum(np.reshape(found, (len(events), len(times))), 0)
