"""Reducing a model exactly, and solving what is left if it is small.

The question's slice is split into independent parts, which a decision diagram joins. Failing that,
it is one part. Within a part, symmetric states are lumped and unbounded counts are cut off.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxrare.analysis.structure.chains import (
    InvalidRates,
    PartChain,
    TooManyStates,
    enumerated,
    unbounded,
)
from jaxrare.analysis.structure.symmetry import Block, Family, symmetric_families
from jaxrare.analysis.structure.system import System, independent_parts, sliced, system_of
from jaxrare.analysis.structure.terms import Irreducible, Term
from jaxrare.analysis.structure.triggers import triggered
from jaxrare.errors import TooLargeError
from jaxrare.estimation.exactly import dropped_text, solved_result
from jaxrare.estimation.plan.enumerating import SMALL_MODEL, effort_for
from jaxrare.estimation.reduced.conditioning import AfterTrigger
from jaxrare.estimation.reduced.independent import TINY, IndependentParts, Solved
from jaxrare.estimation.reduced.questions import (
    counts_every_move,
    ending,
    ends_anywhere,
    mean_of,
    on_states,
    readers,
)
from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.models.chain import Chain
from jaxrare.models.enumeration import STATE_LIMIT
from jaxrare.models.event import EventModel
from jaxrare.models.queries import Reach, Stay, ValueQuery, time_bound
from jaxrare.solvers.budget import Budget
from jaxrare.solvers.solver import solve

FEW_STATES = 5000
"""A model with no more is solved as it stands. So many also show which counts are unbounded."""

_SMALL_PART = 64
"""Lumping a part with no more states would gain nothing."""
_FEW_VARIABLES = 6
"""A part with no more is enumerated sooner than a trigger is looked for."""
_MOST_CAPS = 4
_FIRST_ROOM, _FIRST_STATES = 32, 30_000
"""How far above its start a count is first cut off, unless the counts would have more states."""
_NEGLIGIBLE = 1e-7
"""Caps are raised until what they lose is at most this share of the answer."""


@dataclass(eq=False)
class _Part:
    """A system, with how it is enumerated."""

    system: System
    stop: Term
    limit: int
    families: Sequence[Family] = ()
    rooms: dict[int, int] = field(default_factory=dict)
    """For each unbounded count, how far above its start it is cut off."""
    chain: PartChain = field(init=False)

    def enumerate(self, limit: int | None = None) -> None:
        highest = self.system.starts[0].max(axis=0) if self.rooms else ()
        caps = {variable: int(highest[variable]) + room for variable, room in self.rooms.items()}
        self.chain = enumerated(self.system, limit or self.limit, self.stop, self.families, caps)

    def losses(self, query: ValueQuery, effort: float) -> dict[int, float]:
        """For each cap, the probability that a path passes it before the answer is fixed."""
        if not self.rooms:
            return {}
        chain, (ended,) = as_chain(self.chain), self.chain.values([self.stop])
        passing = {
            v: Reach(cut & ~ended, ended, time_bound(query)) for v, cut in self.chain.cut.items()
        }
        return {variable: solve(chain, own, effort).value for variable, own in passing.items()}


def as_chain(chain: PartChain) -> Chain:
    return Chain(chain.matrix, chain.start, continuous=chain.system.continuous)


class _Answer(NamedTuple):
    solved: Solved
    parts: Sequence[_Part]
    states: int
    lost: float
    """A bound on the change that the caps make."""
    product: IndependentParts | AfterTrigger | None


@dataclass(eq=False)
class _Reducer:
    model: EventModel
    query: ValueQuery
    session: Session
    needs_gradient: bool

    @property
    def _modules(self) -> Sequence[Block]:
        return self.model.structure.modules if self.model.structure else ()

    def part(self, system: System, end: Term, must_gain: bool = False) -> _Part:
        """A system's chain, as far as those alternatives of `end` that read nothing else.

        If it `must_gain`, it is refused unless it is lumped or cut off.
        """
        stop = system.own_alternatives(end)
        part = _Part(
            system, stop, STATE_LIMIT if self.session.options.method == "exact" else SMALL_MODEL
        )
        with suppress(TooManyStates):
            part.enumerate(_SMALL_PART)
            return part
        seen = replace(system, question={**system.question, "stop": stop})
        part.families = symmetric_families(seen, self._modules)
        try:
            part.enumerate(FEW_STATES)
            return part
        except TooManyStates as error:
            may_cut = isinstance(self.query, Reach | Stay) and not self.needs_gradient
            counts = unbounded(system, error.states, stop) if may_cut else []
        if len(counts) > _MOST_CAPS:
            raise Irreducible(f"it has {len(counts)} unbounded counts")
        if must_gain and not (part.families or counts):
            raise Irreducible("it has no independent parts, no symmetry, and nothing to drop")
        part.rooms = {v: min(_FIRST_ROOM, int(_FIRST_STATES ** (1 / len(counts)))) for v in counts}
        part.enumerate()
        return part

    def _once(self, parts: Sequence[_Part]) -> tuple[_Answer, list[dict[int, float]]]:
        chains, product = [part.chain for part in parts], None
        states = sum(chain.size for chain in chains)
        effort = effort_for(states, self.session)
        self.session.report("preparing", f"solving {states:,} states")
        if len(parts) > 1:
            product = IndependentParts(chains, mean_of(self.query, parts[0].system), Budget(effort))
            solved = product.solve()
        else:
            found = solve(as_chain(chains[0]), on_states(self.query, chains[0]), effort)
            solved = Solved(found.value, found.log10_value, found.rel_error)
        is_cut = any(cut.any() for chain in chains for cut in chain.cut.values())
        if is_cut and 0 <= solved.value < TINY and solved.log10_value > -math.inf:
            raise Irreducible("what a cut-off loses cannot be compared with so small an answer")
        losses = [part.losses(self.query, effort) for part in parts]
        lost = sum(loss for own in losses for loss in own.values())
        return _Answer(solved, parts, states, lost, product), losses

    def answer(self, parts: Sequence[_Part]) -> _Answer:
        """Solve, and double the caps that lose too much, for as long as that is affordable."""
        found, losses = self._once(parts)
        try:
            while found.lost > _NEGLIGIBLE * abs(found.solved.value):
                most = _NEGLIGIBLE * found.solved.value / sum(map(len, losses))
                parts = [_raised(part, own, most) for part, own in zip(parts, losses, strict=True)]
                found, losses = self._once(parts)
        except TooLargeError:
            if found.lost > (self.session.options.rel_error or 0) * found.solved.value / 4:
                raise
        return found

    def _by_trigger(self, system: System) -> _Answer:
        found = AfterTrigger(triggered(system), self.query, Budget(effort_for(0, self.session)))
        states = sum(chain.size for chain in (*found.split.causes, *found.chains))
        return _Answer(found.solve(), (), states, 0.0, found)

    def reduced(self, whole: System, system: System) -> _Answer:
        """The answer from the slice `system`: by a trigger, by independent parts, or whole."""
        end, parts, why = ending(self.query, system), independent_parts(system), None
        if (
            not self.needs_gradient
            and system.continuous
            and max(len(p.variables) for p in parts) > _FEW_VARIABLES
        ):
            with suppress(TooLargeError):
                return self._by_trigger(system)
        if len(parts) > 1:
            try:
                mean_of(self.query, system)  # It may refuse the query, before any work.
                return self.answer([self.part(part, end) for part in parts])
            except TooLargeError as error:
                why = error
        try:
            if self.needs_gradient:
                raise Irreducible("derivatives need independent parts")
            return self.answer([self.part(system, end, len(system.moves) == len(whole.moves))])
        except TooLargeError as error:
            raise why or error from None


def _raised(part: _Part, losses: dict[int, float], most: float) -> _Part:
    if all(loss <= most for loss in losses.values()):
        return part
    part = replace(
        part, rooms={v: room * (1 + (losses[v] > most)) for v, room in part.rooms.items()}
    )
    part.enumerate()
    return part


def _reductions(model: EventModel, system: System, found: _Answer) -> list[str]:
    """What was done, in words."""
    names, done = model.variables, []
    if len(system.variables) < len(names):
        done.append(dropped_text(model, len(system.variables)))
    if product := found.product:
        given = " given the time of one event" * isinstance(product, AfterTrigger)
        nodes = f"a decision diagram of {product.diagram.size:,} nodes"
        parts = f"{len(product.chains):,} parts that are independent{given}"
        done.append(f"split the model into {parts}, under {nodes}")
    if sizes := [len(family) for part in found.parts for family in part.families]:
        groups = "one group" if len(sizes) == 1 else f"{len(sizes)} groups"
        done.append(f"lumped {sum(sizes):,} symmetric parts, in {groups}")
    if counts := [names[variable] for part in found.parts for variable in part.rooms]:
        done.append(
            f"cut off {', '.join(counts)}, which changes the answer by at most {found.lost:.2g}"
        )
    return done


def check_differentiable(system: System, parameters: Parameters) -> None:
    if parameters.moves_start.any() or any(each.parameters for each in system.question.values()):
        raise Irreducible("a parameter of the gradient is in the start or the reward")
    if not np.all(parameters.values):
        raise Irreducible("a parameter of the gradient is zero")


def _is_small(whole: System, query: ValueQuery) -> bool:
    try:
        enumerated(whole, FEW_STATES, ending(query, whole))
    except InvalidRates:
        raise
    except TooLargeError:
        return False
    return True


def solve_reduced(
    model: EventModel, query: ValueQuery, parameters: Parameters | None, session: Session
) -> Result | None:
    """The exact answer by the model's structure, or `None` if the model is small as it stands.

    `TooLargeError` says why the structure does not suffice.
    """
    if ends_anywhere(query):
        raise Irreducible("earning ends only where no variable at all can change")
    session.report("preparing", "analysing the model's structure")
    symbolic = None if parameters is None else (parameters.values, parameters.params_at)
    whole = system_of(model, readers(model, query), symbolic)
    if _is_small(whole, query):
        return None
    system = sliced(whole, counts_every_move(query, whole))
    if not system.variables:
        raise Irreducible("the question reads no variable")
    if parameters:
        check_differentiable(system, parameters)
    found = _Reducer(model, query, session, parameters is not None).reduced(whole, system)
    value, log10_value, rel_error = found.solved
    error = (abs(value) * rel_error if math.isfinite(value) else 0.0) + found.lost
    known = {
        "log10_estimate": log10_value,
        "rel_error": rel_error + (found.lost and found.lost / value),
    }
    if isinstance(query, Reach | Stay):
        value = min(value, 1.0)
        known["ci_high"] = min(value + error, 1.0)
    gradient = None
    if parameters and isinstance(found.product, IndependentParts):
        if not math.isfinite(value):
            raise Irreducible("an infinite answer has no derivative")
        gradient = parameters.by_name(*found.product.gradient())
    done = _reductions(model, system, found)
    return solved_result(value, error, found.states, session, done, gradient=gradient, **known)
