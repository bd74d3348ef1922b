"""What stages cannot show, however short they are. They would settle on a wrong answer there.

They blur a fixed delay. So they lose the order of moves that are due together, the side of a time
bound on which a move falls, and the phase that two parts keep for ever. They also let a delay win a
race that its bounds rule out, which in endless time is sure to happen.
"""

import math
from collections.abc import Collection
from itertools import permutations

import numpy as np

from jaxrare.analysis.delays.staged import ClockedPart
from jaxrare.analysis.structure.terms import Irreducible

_AS_FIXED, _RHYTHMIC = 0.05, 0.3
"""Spreads of a law: below the first no stages resolve it, and below the second it keeps a beat."""
_BRIEF = 100
"""The fewest stages outlast so many times their mean with a chance that is beyond a float."""


def _fixed(part: ClockedPart) -> list[int]:
    return [clock for clock in part.speeds if part.delays.laws[clock].spread < _AS_FIXED]


def _starting(part: ClockedPart, clock: int) -> np.ndarray:
    """The mask of the edges with which the clock starts to run."""
    source, _, destination, _ = part.chain.edges
    runs = part.speeds[clock] > 0
    return runs[destination] & (~runs[source] | (part.of_edges == clock))


def _runs_at_first(part: ClockedPart, clock: int) -> bool:
    return bool(part.speeds[clock] @ part.chain.start)


def _overlap(part: ClockedPart, first: int, second: int) -> bool:
    return bool(part.speeds[first] @ part.speeds[second])


def _are_apart(part: ClockedPart, ticking: Collection[int], *clocks: int) -> bool:
    """Whether those that do not tick are so brief that not even their stages outlast a period."""
    ticks = [part.speeds[clock].max() for clock in clocks if clock in ticking]
    return bool(ticks) and all(
        _BRIEF * max(ticks) * part.delays.laws[clock].support[1] <= own[own > 0].min()
        for clock, own in part.speeds.items()
        if clock in clocks and clock not in ticking
    )


def check_ties(part: ClockedPart, ticking: Collection[int]) -> None:
    """Two fixed delays can end together only if one began at a time that another decides."""
    fixed = _fixed(part)
    pairs = [pair for pair in permutations(fixed, 2) if pair[0] not in ticking]
    pairs = [pair for pair in pairs if not _are_apart(part, ticking, *pair)]
    if not any(_overlap(part, *pair) for pair in pairs):
        return
    for own, other in pairs:
        begins = _starting(part, own)
        is_tied = np.any(begins & ((part.of_edges == other) | _starting(part, other)))
        if is_tied or (_runs_at_first(part, own) and _runs_at_first(part, other)):
            raise Irreducible("two fixed delays may end at the same instant")


def timed_from_zero(part: ClockedPart, ticking: Collection[int]) -> np.ndarray:
    """The mask of the edges of staged clocks that may be made at an instant known beforehand."""
    staged = [clock for clock in _fixed(part) if clock not in ticking]
    ticks = np.isin(part.of_edges, list(ticking))
    is_tied = any(_runs_at_first(part, c) or np.any(ticks & _starting(part, c)) for c in staged)
    return np.isin(part.of_edges, staged) & is_tied


def keeps_its_phase(part: ClockedPart, ticking: Collection[int]) -> bool:
    """Whether staged delays may stay in step with time zero for ever, which stages would not."""
    is_brief = _are_apart(part, ticking, *_fixed(part))
    return bool(timed_from_zero(part, ticking).any()) and not is_brief


def beats(part: ClockedPart, ticking: Collection[int], time: float) -> list[float]:
    """How often narrow delays can have ended by a `time`, if they are still in step with zero.

    The answer then ripples with the time, and stages that are too long smooth the ripple away.
    """
    laws, found = part.delays.laws, []
    narrow = [c for c in part.speeds if laws[c].spread < _RHYTHMIC]
    if any(_runs_at_first(part, clock) for clock in narrow):
        for clock in (c for c in narrow if c not in ticking and _starting(part, c).any()):
            counts = time * (speeds := part.speeds[clock])[speeds > 0]
            found += [counts.min(), counts.max()] * bool(
                counts.min() * laws[clock].spread ** 2 < 0.5
            )
    return found


def check_races(part: ClockedPart, ticking: Collection[int]) -> None:
    """For a question with no time bound."""
    for quick, slow in permutations(part.speeds, 2):
        bounds = part.delays.laws[quick].support[1], part.delays.laws[slow].support[0]
        is_known = _are_apart(part, ticking, quick, slow)
        if bounds[0] < math.inf and bounds[1] > 0 and not is_known and _overlap(part, quick, slow):
            raise Irreducible("the bounds of two delays may rule out an order of their moves")
