"""Solving a model with delays: with ever shorter stages, until the limit is clear."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrare.analysis.delays.staged import ClockedPart
from jaxrare.analysis.structure.system import System
from jaxrare.analysis.structure.terms import Irreducible
from jaxrare.errors import TooLargeError
from jaxrare.estimation.delays.levels import Levels, ManyParts, OnePart
from jaxrare.estimation.delays.parts import chain_of, long_counts, parts_of, slice_of
from jaxrare.estimation.exactly import solved_result
from jaxrare.estimation.plan.enumerating import effort_for
from jaxrare.estimation.reduced.questions import counts_every_move, ending, ends_anywhere
from jaxrare.estimation.reduced.solving import check_differentiable
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.methods.options import DEFAULT_REL_ERROR
from jaxrare.models.delays.clocks import Delays
from jaxrare.models.delays.laws import MOST_HAZARD
from jaxrare.models.event import EventModel
from jaxrare.models.queries import InstantReward, LongRun, Reach, Stay, ValueQuery
from jaxrare.resources import OutOfTime
from jaxrare.solvers.extrapolation import FEWEST, extrapolated

_FINENESS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_FINENESS_PER_BEAT = 3
"""Stages then blur the sum of so many fixed delays by less than a third of one."""
_MOST_STATES = 600_000
_STATES_PER_EFFORT = 20_000
"""Of the last chain that any extrapolation needs. With more, sampling should begin at once."""
_CHEAP_STATES, _AMPLE = 20_000, 1e-6
"""While chains are so small, stages are shortened until the relative error is this."""
_SPARE_HAZARD = 25.0
"""A law's tail is followed until its chance is below the answer by so much, in logs."""
_FIRST_ROOM, _NEGLIGIBLE = 32, 1e-9


@dataclass(eq=False)
class _Refinement:
    levels: Levels
    effort: float
    hazard: float = _SPARE_HAZARD + 15
    found: dict[int, tuple[float, float]] = field(default_factory=dict)
    """The answer and its relative error, at each fineness."""
    states: int = 0

    def _plan(self, fineness: int) -> Any:
        """Tails are followed further each time, so that one which matters shows as an error."""
        return self.levels.plan(fineness, min(self.hazard + 2 * math.log(fineness), MOST_HAZARD))

    def _size(self, fineness: int, most: float = _MOST_STATES) -> int:
        if (size := self.levels.size(self._plan(fineness))) > min(most, _MOST_STATES):
            raise TooLargeError("too many clocks run at once for their ages to be listed")
        return int(size)

    def add(self, fineness: int) -> None:
        size = self._size(fineness)
        self.found[fineness] = self.levels.value(
            self.levels.parts, self._plan(fineness), self.effort
        )
        self.states = size

    def begin(self) -> float:
        """The first answer. It tells how far the tails matter."""
        while True:
            self._size(_FINENESS[FEWEST - 1], _STATES_PER_EFFORT * self.effort)
            self.add(_FINENESS[0])
            value = abs(self.found[_FINENESS[0]][0])
            if not isinstance(self.levels.query, Reach | Stay | LongRun):
                value *= max(part.exit_rates.max() for part in self.levels.parts)
            needed = _SPARE_HAZARD + (abs(math.log(value)) if 0 < value < math.inf else 0)
            if needed <= self.hazard or self.levels.is_exact:
                return self.found[_FINENESS[0]][0]
            self.hazard = needed + 10

    def limit(self) -> tuple[float, float]:
        """The answer, and its error. Rare answers are smoothest in their logarithm."""
        values, errors = np.array(list(self.found.values())).T
        if self.levels.is_exact or not np.all(np.isfinite(values)) or not values.any():
            return values[-1], abs(np.nan_to_num(values[-1], posinf=0, neginf=0)) * errors[-1]
        steps, is_positive = [1 / each for each in self.found], np.all(values > 0)
        value, error = map(float, extrapolated(steps, np.log(values) if is_positive else values))
        if is_positive:
            value = math.exp(min(value, 700))
            error = value * math.expm1(min(error, 700))
        return value, error + abs(value) * (errors.max() + self._ripple())

    def _ripple(self) -> float:
        """The share of the answer that may ripple with the time, finer than the stages can show.

        For what adds up over time, that is the share of half a beat. At an instant it is all.
        """
        beats, query = self.levels.beats, self.levels.query
        if not beats or max(self.found) >= _FINENESS_PER_BEAT * max(beats):
            return 0.0
        is_instant = isinstance(query, InstantReward) or getattr(query, "after", 0) > 0
        return 1.0 if is_instant else 0.5 / max(min(beats), 0.5)

    def refine(self, rel_error: float) -> tuple[float, float]:
        def is_within(share: float) -> bool:
            value, error = self.limit()
            return error <= share * abs(value) or not error

        try:
            for fineness in _FINENESS[1:]:
                is_cheap = self.levels.size(self._plan(fineness)) <= _CHEAP_STATES
                if is_within(min(_AMPLE, rel_error) if is_cheap else rel_error / 4):
                    break
                self.add(fineness)
        except (TooLargeError, OutOfTime):
            if not is_within(rel_error):
                raise
        if not (is_within(rel_error) or self.levels.is_exact):
            raise Irreducible("the answer does not settle as the stages of its delays get shorter")
        return self.limit()

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Each derivative is extrapolated as a share of the answer."""
        last = list(self.found)[-FEWEST - 1 :]
        units = np.array([self.found[each][0] or 1 for each in last])[:, None, None]
        found = np.array([self.levels.gradient(self._plan(n), self.effort) for n in last]) / units
        slopes, errors = found[-1, 0], 0.0 * found[-1, 0]
        if len(last) > 1:
            slopes, errors = extrapolated([1 / each for each in last], found[:, 0])
        value, error = self.limit()
        errors = abs(value or 1) * (errors + found[:, 1].max(axis=0)) + error * abs(slopes)
        return (value or 1) * slopes, errors


def _one_part(system: System, delays: Delays, query: ValueQuery, effort: float) -> _Refinement:
    """Long counts are cut off, where that changes nothing and paths all but never come."""
    stop, returns = ending(query, system), counts_every_move(query, system)
    counts, room, earlier = long_counts(system, stop), _FIRST_ROOM, math.nan
    while True:
        caps = {v: int(system.starts[0][:, v].max()) + room for v in counts}
        chain, at_cap, fresh = chain_of(system, stop, caps, returns)
        found = _Refinement(levels := OnePart([ClockedPart(chain, delays)], query, fresh), effort)
        value = found.begin()
        if not at_cap.any():
            return found
        if value and abs(value - earlier) <= 1e3 * _NEGLIGIBLE * abs(value):
            plan = levels.plan(_FINENESS[0], found.hazard)
            scale = value if isinstance(query, Reach | Stay | LongRun) else 1
            if levels.exposure(at_cap, plan, effort) <= _NEGLIGIBLE * min(abs(scale), 1):
                return found
        room, earlier = 2 * room, value


def _begun(system: System, delays: Delays, query: ValueQuery, effort: float) -> _Refinement:
    end = ending(query, system)
    if len(systems := parts_of(system, delays)) > 1:
        with suppress(Irreducible):
            chains = [chain_of(own, own.own_alternatives(end), {})[0] for own in systems]
            found = _Refinement(ManyParts([ClockedPart(c, delays) for c in chains], query), effort)
            found.begin()
            return found
    return _one_part(system, delays, query, effort)


def solve_with_delays(
    model: EventModel, query: ValueQuery, parameters: Parameters | None, session: Session
) -> Result:
    """`TooLargeError` says why the model cannot be solved."""
    if ends_anywhere(query):
        raise Irreducible("earning ends only where no variable at all can change")
    session.report("preparing", "giving the model's delays stages")
    system, delays = slice_of(model, query, parameters), model.delays
    if not system.variables or delays is None:
        raise Irreducible("the question reads no variable")
    if parameters:
        check_differentiable(system, parameters)
    found = _begun(system, delays, query, effort_for(0, session))
    value, error = map(float, found.refine(session.options.rel_error or DEFAULT_REL_ERROR))
    known: dict[str, Any] = {}
    if isinstance(query, Reach | Stay):
        value = min(value, 1.0)
        known["ci_high"] = min(value + error, 1.0)
    if parameters:
        if not math.isfinite(value):
            raise Irreducible("an infinite answer has no derivative")
        slopes, errors = found.gradient()
        known["gradient"] = parameters.by_name(slopes, errors)
        if np.isinf(errors).any():
            names = parameters.entries(np.isinf(errors))
            session.warnings.append(f"the derivative by {names} is not known: the answer may jump")
    count, done = len(found.levels.parts), []
    done += [f"split the model into {count:,} independent parts"] * (count > 1)
    stages = f"extrapolated from {len(found.found)} chains with ever more stages for each delay"
    done.append("followed its delays exactly" if found.levels.is_exact else stages)
    return solved_result(value, error, found.states, session, done, **known)
