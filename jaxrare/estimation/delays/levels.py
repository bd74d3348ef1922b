"""The answer about a model with delays at one fineness of its stages."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrare.analysis.delays import timing
from jaxrare.analysis.delays.staged import ClockedPart, Staged
from jaxrare.analysis.delays.stages import Stages, is_exact
from jaxrare.analysis.structure.chains import PartChain
from jaxrare.analysis.structure.terms import Irreducible
from jaxrare.caching import cached_property
from jaxrare.errors import TooLargeError
from jaxrare.estimation.delays.parts import paid_by
from jaxrare.estimation.reduced.independent import IndependentParts
from jaxrare.estimation.reduced.questions import mean_of
from jaxrare.models.chain import Chain
from jaxrare.models.queries import (
    SETS,
    InstantReward,
    LongRun,
    Reach,
    Rewards,
    Stay,
    TotalReward,
    ValueQuery,
    time_bound,
)
from jaxrare.solvers.budget import Budget
from jaxrare.solvers.occupancy import Observed
from jaxrare.solvers.periodic import Jumping, Periodic
from jaxrare.solvers.solver import solve

_STEP = 1e-3
_PERIODIC_ERROR = 1e-8
Plan = Sequence[dict[int, Stages]]
"""For each part, the stages of each of its clocks."""


@dataclass(eq=False)
class Levels(ABC):
    """A subclass is for one part, or for several. It refuses what stages cannot show."""

    parts: Sequence[ClockedPart]
    query: ValueQuery

    def __post_init__(self) -> None:
        for part in self.parts:
            timing.check_ties(part, self.ticking(part))
            if self.time == math.inf:
                timing.check_races(part, self.ticking(part))

    @property
    def time(self) -> float:
        return math.inf if (bound := time_bound(self.query)) is None else bound

    def ticking(self, part: ClockedPart) -> list[int]:
        """The clocks that need no stages, since the times of their moves are known."""
        return part.periodic if self.time < math.inf or isinstance(self.query, LongRun) else []

    @property
    def is_exact(self) -> bool:
        staged = ((p, clock) for p in self.parts for clock in p.speeds.keys() - self.ticking(p))
        return all(is_exact(part.delays.laws[clock]) for part, clock in staged)

    @property
    def beats(self) -> list[float]:
        """See `timing.beats`."""
        ends = [] if self.time == math.inf else [self.time]
        ends += [after] if (after := getattr(self.query, "after", 0)) else []
        return [n for p in self.parts for t in ends for n in timing.beats(p, self.ticking(p), t)]

    def plan(self, fineness: int, hazard: float) -> Plan:
        return [p.stages(fineness, self.time, hazard, self.ticking(p)) for p in self.parts]

    def size(self, plan: Plan) -> float:
        return sum(part.size(own) for part, own in zip(self.parts, plan, strict=True))

    @abstractmethod
    def value(self, parts: Sequence[ClockedPart], plan: Plan, effort: float) -> tuple[float, float]:
        """The answer for these parts, which may have other rates; and its relative error."""

    def gradient(self, plan: Plan, effort: float) -> np.ndarray:
        """The derivatives by the symbolic parameters and their errors, by central differences.

        The error is infinite where the answer jumps, or where no answer is at hand nearby.
        """
        values = self.parts[0].chain.system.terms.parameters
        found = np.zeros((2, len(values)))
        for index, unit in enumerate(values * np.eye(len(values))):
            shifts = _STEP * np.array([1, -1, 0.5, -0.5])
            moved = ([p.with_parameters(values + s * unit) for p in self.parts] for s in shifts)
            try:
                answers, errors = np.array([self.value(own, plan, effort) for own in moved]).T
            except Irreducible:
                raise
            except TooLargeError:
                found[1, index] = math.inf
                continue
            coarse, fine = (answers[::2] - answers[1::2]) / (2 * shifts[::2] * values[index])
            rounding = 2 * np.max(abs(answers) * (errors + 1e-15)) / abs(_STEP * values[index])
            is_smooth = abs(fine - coarse) <= abs(fine) / 4 + 10 * rounding
            error = abs(fine - coarse) + rounding if is_smooth else math.inf
            found[:, index] = fine + (fine - coarse) / 3, error
        return found

    def _by_periods(self, parts: list[Jumping], mean: Any, effort: float) -> tuple[float, float]:
        periodic = Periodic(parts, mean, Budget(effort))
        if self.time == math.inf:
            return periodic.long_run(), _PERIODIC_ERROR
        return periodic.until(self.time, isinstance(self.query, TotalReward)), _PERIODIC_ERROR


@dataclass(eq=False)
class OnePart(Levels):
    fresh: np.ndarray
    """The mask of the copies of start states, which are not avoided."""

    def __post_init__(self) -> None:
        super().__post_init__()
        (part,), query, asked = self.parts, self.query, self._asked
        if self.time == math.inf and not getattr(query, "after", 0):
            return
        source, _, destination, _ = part.chain.edges
        is_seen = np.zeros(len(source), bool)
        for name, values in asked.items():
            if name in ("target", "inside") or isinstance(query, InstantReward):
                is_seen |= values[source] != values[destination]
            elif name.startswith(paid_by(0)[:-1]):
                is_seen |= values[source] != 0
        if np.any(is_seen & timing.timed_from_zero(part, self.ticking(part))):
            raise Irreducible("a fixed delay may end just at the time bound")

    @cached_property
    def _asked(self) -> dict[str, np.ndarray]:
        chain = self.parts[0].chain
        question = chain.system.question
        found = dict(zip(question, chain.values(list(question.values())), strict=True))
        if not all(np.all(np.isfinite(values)) for values in found.values()):
            raise Irreducible("the reward is not a number in some states")
        return found | ({"avoid": found["avoid"] & ~self.fresh} if "avoid" in found else {})

    def _on_stages(self, staged: Staged) -> Any:
        fields: Any = {name: own[staged.origin] for name, own in self._asked.items()}
        for clock in self.parts[0].speeds:
            if np.any(paid := fields.get(paid_by(clock), 0)):
                if clock not in staged.paces:
                    raise Irreducible("a move at fixed times earns a reward")
                fields["reward"] = fields["reward"] + paid * staged.paces[clock]
        given = {name: fields[name] for name in SETS if name in fields}
        given |= {"reward": Rewards(state=fields["reward"])} if "reward" in fields else {}
        given |= {"avoid_start": True} if "avoid" in given else {}
        return replace(self.query, **given)

    def value(self, parts: Sequence[ClockedPart], plan: Plan, effort: float) -> tuple[float, float]:
        query = self._on_stages(staged := parts[0].staged(plan[0]))
        if not staged.jumps:
            found = solve(Chain(staged.matrix, staged.start, continuous=True), query, effort)
            if not 1e-290 < abs(found.value) < 1e290 and math.isfinite(found.log10_value):
                raise Irreducible("the answer is beyond a float")
            return found.value, found.rel_error
        if isinstance(query, Reach | Stay):
            if query.after and (
                query.after < self.time or getattr(query, "avoid", None) is not None
            ):
                raise Irreducible("the question has a window of time")
            worth = 1.0 * (query.target if isinstance(query, Reach) else query.inside)
        else:
            until = getattr(query, "until", None)
            worth = query.reward.state * (1 if until is None else ~until)
        worths, classes = np.unique(worth, return_inverse=True)
        chain = staged.observed(np.zeros(len(self.fresh), int))._replace(classes=classes)
        return self._by_periods(
            [Jumping(chain, staged.jumps)], lambda laws, _: worths @ laws[0], effort
        )

    def exposure(self, states: np.ndarray, plan: Plan, effort: float) -> float:
        """The chance of coming to the masked states, or in a long run their share of the time."""
        bound, is_long = time_bound(self.query), isinstance(self.query, LongRun)
        other = copy.copy(self)
        other.query = LongRun(1) if is_long else Reach(0, within=bound)
        other.__dict__["_asked"] = {
            "reward" if is_long else "target": states * 1.0 if is_long else states
        }
        return other.value(self.parts, plan, effort)[0]


@dataclass(eq=False)
class _StagedParts(IndependentParts):
    parts: Sequence[ClockedPart] = ()
    plan: Plan = ()

    def _observe(self, chain: PartChain, level: int) -> Observed:
        if not self.plan:
            return super()._observe(chain, level)
        part = self.diagram.parts[level]
        staged = replace(self.parts[part], chain=chain).staged(self.plan[part])
        return staged.observed(self.diagram.classes[level])


class ManyParts(Levels):
    """Independent parts under a decision diagram."""

    def __post_init__(self) -> None:
        super().__post_init__()
        system, parts = self.parts[0].chain.system, self.parts
        if paid_by(0) in system.question:
            raise Irreducible("moves earn the reward")
        mean, chains = mean_of(self.query, system), [part.chain for part in parts]
        is_long = isinstance(self.query, LongRun)
        is_tied: Any = timing.keeps_its_phase if is_long else timing.timed_from_zero
        if any(np.any(is_tied(part, self.ticking(part))) for part in parts):
            raise Irreducible("a fixed delay begins at time zero, and does not repeat")
        self._product = _StagedParts(chains, mean, Budget(0))
        self._has_ticks = any(self.ticking(parts[part]) for part in self._product.diagram.parts)

    def _staged(self, parts: Sequence[ClockedPart], plan: Plan, effort: float) -> IndependentParts:
        product = copy.copy(self._product)
        product.parts, product.plan = parts, plan
        return product.over([part.chain for part in parts], Budget(effort))

    def value(self, parts: Sequence[ClockedPart], plan: Plan, effort: float) -> tuple[float, float]:
        if not self._has_ticks:
            found = self._staged(parts, plan, effort).solve()
            if not found.value and math.isfinite(found.log10_value):
                raise Irreducible("the answer is beyond a float")
            return found.value, found.rel_error
        diagram, jumping = self._product.diagram, []
        for part, classes in zip(diagram.parts, diagram.classes, strict=True):
            staged = parts[part].staged(plan[part])
            jumping.append(Jumping(staged.observed(classes), staged.jumps))
        return self._by_periods(jumping, lambda laws, n: diagram.means(laws, n)[0], effort)

    def gradient(self, plan: Plan, effort: float) -> np.ndarray:
        if self._has_ticks:
            return super().gradient(plan, effort)
        (product := self._staged(self.parts, plan, effort)).solve()
        return np.array(product.gradient())
