"""What a query asks of a fault tree: a gate's probability at a time, or its integral until then."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxrare.analysis.trees.diagrams import table_of
from jaxrare.analysis.trees.table import Table
from jaxrare.caching import cached_property
from jaxrare.errors import InputError
from jaxrare.estimation.trees.quadrature import Rule, has_tests, rule_until
from jaxrare.models.queries import InstantReward, LongRun, Reach, Stay, TotalReward, ValueQuery
from jaxrare.models.trees import logic
from jaxrare.models.trees.formulas import evaluated, steps_of
from jaxrare.models.trees.logic import Gate
from jaxrare.models.trees.tree import FAILED, FaultTree
from jaxrare.notices import warn

FOR_EVER = 1e200
EXACT, ROUGH = 1e-10, 1e-4
"""The relative errors of an integral: in an answer, and in what is only compared or sampled."""
_DIAGRAMS_KEPT = 4


class NeedsPaths(InputError):
    """The question is about how a tree's paths go, which its events' probabilities do not tell."""


@dataclass(frozen=True, eq=False)
class Mean:
    """`scale` times the probability of a gate at a `time`, or times its integral until then."""

    tree: FaultTree
    gate: Gate
    time: float
    accumulates: bool = False
    scale: float = 1.0

    @cached_property
    def table(self) -> Table:
        known, key = self.tree.diagrams, (self.gate.op, self.gate.args, self.gate.value)
        known[key] = known.pop(key, None) or table_of(self.gate)
        for old in list(known)[:-_DIAGRAMS_KEPT]:
            known.pop(old, None)
        return known[key]

    def chances(self, times: np.ndarray) -> np.ndarray:
        return self.tree.chances(self.table.events, times)

    def probability(self, times: np.ndarray) -> np.ndarray:
        parts = np.array_split(times, 1 + len(times) * len(self.table.events) // 2**20)
        return np.hstack([self.table.probability(self.chances(some)) for some in parts])

    def rule(self, tolerance: float, function: Any = None) -> Rule:
        """The times and weights by which to sum the gate's `probability`, or another `function`."""
        if not (self.accumulates and self.time):
            return Rule.at(self.time)._replace(
                weights=np.array([self.scale * (not self.accumulates)])
            )
        given = self.time, function or self.probability, tolerance
        times, weights, error = rule_until(self.tree, self.table.events, *given)
        return Rule(times, self.scale * weights, abs(self.scale) * error)


def usual_query(tree: FaultTree) -> Reach:
    """The question if none is put: the top event, at the usual time if the time matters."""
    time = 0.0
    if any(each.reads_time for each in tree.events.values()):
        if tree.usual_time is None:
            raise InputError("this tree's events fail over time, so a mission time is needed")
        warn(f"no mission time was given, so it is taken as {(time := tree.usual_time):g}")
    return Reach(FAILED, within=time, after=time)


def is_lasting(tree: FaultTree, gate: Gate, until: float) -> bool:
    """Whether the gate, once it is down, stays down. It must not be mended by a failure either."""
    events = [name for name in logic.events_under([gate]) if tree.events[name].reads_time]
    if not set(events).isdisjoint(logic.negated_events(gate)) or has_tests(tree, events):
        return False
    steps = steps_of([tree.events[name] for name in events], tree.params)
    repairs = [each.args[2] for each in steps if each.op == "GLM" and each.reads_time]
    values = evaluated(steps_of(repairs, tree.params), until, tree.params)
    if any(values[each] for each in repairs):
        return False
    if all(
        each.op in ("time", "parameter", "exponential", "delay")
        for each in steps
        if each.reads_time
    ):
        return True
    chances = tree.chances(events, np.linspace(0, until, 65))
    return bool(np.all(np.diff(chances) >= -1e-12 * chances[:, 1:]))


def _check_limit(tree: FaultTree, gate: Gate) -> None:
    if has_tests(tree, logic.events_under([gate])):
        raise InputError(
            "with periodic tests this tree's probability has no limit; ask about a mission time, "
            "or about the average until one (--pfd-avg)"
        )


def _passage(tree: FaultTree, query: Reach | Stay) -> Mean:
    if getattr(query, "avoid", None) is not None:
        raise NeedsPaths("a set to avoid needs paths, which this fault tree does not describe")
    gate = tree.gate_of(query.target if isinstance(query, Reach) else query.inside)
    time = FOR_EVER if query.within is None else float(query.within)
    ending = gate if isinstance(query, Reach) else logic.negated(gate)
    if query.after != time and not is_lasting(tree, ending, time):
        if tree.usual_time is None or query.within is None:
            raise NeedsPaths(
                "a gate of this tree can be mended, so the chance that it is ever down needs "
                'paths; ask whether it is down at a time T, as in P=? [ F=T "failed" ]'
            )
        warn(
            "repairs, tests or negations can mend this gate, so the answer is about the mission "
            "time alone, and not about every time until then"
        )
    return Mean(tree, gate, time)


def _lifetime(tree: FaultTree, gate: Gate, query: TotalReward, scale: float) -> Mean:
    time, until = query.within, tree.gate_of(query.until)
    if not is_lasting(tree, until, FOR_EVER if time is None else time):
        raise NeedsPaths("this gate can be mended, so the time until it is first down needs paths")
    if gate is not logic.TRUE:
        raise NeedsPaths("on this fault tree, only time can be counted until a gate is down")
    working = Mean(tree, logic.negated(until), FOR_EVER)
    if time is None:
        times = np.append(4.0 ** np.arange(-50, 100), FOR_EVER)
        if (left := working.probability(times))[-1]:
            return Mean(tree, logic.TRUE, 0.0, scale=scale * math.inf)
        time = times[np.flatnonzero(left * times >= 1e-18 * np.max(left * times))[-1] + 1]
    return Mean(tree, working.gate, time, True, scale)


def mean_of(tree: FaultTree, query: ValueQuery) -> Mean:
    if isinstance(query, Reach | Stay):
        return _passage(tree, query)
    is_time = isinstance(query.reward, str) and query.reward == "time"
    scale = float(query.reward) if isinstance(query.reward, Real) else 1.0
    gate = logic.TRUE if is_time or isinstance(query.reward, Real) else tree.gate_of(query.reward)
    if isinstance(query, InstantReward):
        return Mean(tree, gate, float(query.at), scale=scale)
    if isinstance(query, LongRun):
        _check_limit(tree, gate)
        return Mean(tree, gate, FOR_EVER, scale=scale)
    if isinstance(query, TotalReward) and query.until is not None:
        return _lifetime(tree, gate, query, scale)
    if isinstance(query, TotalReward) and query.within is not None:
        return Mean(tree, gate, float(query.within), True, scale)
    raise NeedsPaths("on this fault tree, a reward needs a time bound and no discount")
