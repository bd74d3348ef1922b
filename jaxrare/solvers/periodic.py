"""Independent continuous-time chains that also jump at whole multiples of some periods."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxrare.errors import TooLargeError
from jaxrare.solvers.budget import Budget, seconds
from jaxrare.solvers.occupancy import Observed, transition_matrices

_MOST_INSTANTS = 50_000
_MOST_STATES = 1500
_MOST_CYCLES = 256
_SQUARINGS = 100
_SAME_TIME = 1e-11
_NODES = 10


class Jump(NamedTuple):
    period: float
    chances: Any  # (n, n), sparse


class Jumping(NamedTuple):
    """A chain, and its jumps. Those that fall together are made in this order."""

    chain: Observed
    jumps: Sequence[Jump]


class _Interval(NamedTuple):
    length: float
    periods: frozenset[float]
    """Those that end with it."""


def _intervals(periods: set[float], end: float) -> list[_Interval]:
    if sum(end / period for period in periods) > _MOST_INSTANTS:
        raise TooLargeError(f"fixed delays would end more than {_MOST_INSTANTS:,} times")
    ticks = [(n * p, p) for p in periods for n in range(1, int(end / p * (1 + _SAME_TIME)) + 1)]
    found, last = list[_Interval](), 0.0
    for time, period in sorted([*ticks, (end, 0.0)]):
        if found and time - last <= _SAME_TIME * time:
            found[-1] = found[-1]._replace(periods=found[-1].periods | {period})
        else:
            found.append(_Interval(float(f"{time - last:.10g}"), frozenset([period])))
            last = time
    return found


def _common_period(periods: set[float]) -> float:
    shortest = min(periods)
    ratios = [Fraction(period / shortest).limit_denominator(1000) for period in periods]
    if not np.allclose([float(r) * shortest for r in ratios], list(periods), _SAME_TIME / 4, 0):
        raise TooLargeError("the fixed delays have no common period")
    return shortest * math.lcm(*(ratio.numerator for ratio in ratios))


class Periodic:
    """`mean` takes each chain's (classes, n) laws, and gives n values."""

    def __init__(
        self, parts: Sequence[Jumping], mean: Callable[[list[np.ndarray], int], Any], budget: Budget
    ) -> None:
        self._parts, self._mean, self._budget = parts, mean, budget
        self._periods = {jump.period for part in parts for jump in part.jumps}
        self._known: dict[tuple[int, float, bool], Any] = {}
        self._pace = sum(part.chain.fastest for part in parts)

    def _pay(self, size: int, products: float) -> None:
        cost = products * seconds(np.float64, calls=4, entries=4 * size**2, flops=2 * size**3)
        why = f"a part of the model has {size:,} states"
        self._budget.spend(cost if size <= _MOST_STATES else math.inf, why)

    def _rule(self, length: float) -> tuple[np.ndarray, int, np.ndarray]:
        """Gauss nodes on pieces that double in length: the first piece's, their count, weights."""
        count = math.ceil(math.log2(max(length * self._pace, 1))) + 3
        points, shares = np.polynomial.legendre.leggauss(_NODES)
        lengths = length * 2.0 ** np.arange(-count, 0)
        weights = np.outer(np.append(lengths[0], lengths), shares / 2)
        return lengths[0] * (points + 1) / 2, count, weights.ravel()

    def _over(self, number: int, length: float, at_nodes: bool) -> np.ndarray:
        """The (n, n) matrix over a time; or the (n, classes, nodes) laws at its rule's nodes."""
        if (key := (number, length, at_nodes)) not in self._known:
            chain, (times, count, _) = self._parts[number].chain, self._rule(length)
            rates, size = chain.dense[None], len(chain.start)
            self._pay(size, 40 + count + at_nodes * _NODES * (count + 24))
            if at_nodes:
                members = chain.classes[:, None] == np.arange(chain.classes.max() + 1)
                later = transition_matrices(rates, times + length * 2.0**-count, count)
                pieces = (*transition_matrices(rates, times, 1), *(m @ members for m in later))
                laws = np.concatenate([pieces[0] @ members, *pieces[1:]], axis=1)[0]
                self._known[key] = np.ascontiguousarray(laws.transpose(1, 2, 0))
            else:
                self._known[key] = next(transition_matrices(rates, np.array([length]), 1))[0, 0]
        return self._known[key]

    def _after(self, number: int, law: np.ndarray, interval: _Interval) -> np.ndarray:
        self._budget.spend(
            seconds(np.float64, calls=30, flops=2 * law.size * law.shape[-1]), "many ticks"
        )
        law = law @ self._over(number, interval.length, False)
        for jump in self._parts[number].jumps:
            law = law @ jump.chances if jump.period in interval.periods else law
        return law

    def _run(
        self, laws: list[np.ndarray], intervals: Sequence[_Interval], accumulates: bool
    ) -> tuple[list[np.ndarray], float]:
        """The laws at the end, and the integral of the mean."""
        total = 0.0
        for each in intervals:
            if accumulates:
                weights = self._rule(each.length)[2]
                own = [
                    np.tensordot(v, self._over(n, each.length, True), 1) for n, v in enumerate(laws)
                ]
                total += float(self._mean(own, len(weights)) @ weights)
            laws = [self._after(number, law, each) for number, law in enumerate(laws)]
        return laws, total

    def until(self, end: float, accumulates: bool) -> float:
        """The mean at a time, once any jumps then are made; or its integral until then."""
        starts = [part.chain.start for part in self._parts]
        laws, total = self._run(starts, _intervals(self._periods, end) if end else (), accumulates)
        pairs = zip(self._parts, laws, strict=True)
        last = [np.bincount(part.chain.classes, law)[:, None] for part, law in pairs]
        return total if accumulates else float(self._mean(last, 1)[0])

    def long_run(self) -> float:
        """The average over a cycle after very many. A chain's own cycle may span several."""
        common = _common_period(self._periods)
        intervals, first = _intervals(self._periods, common), []
        for number, part in enumerate(self._parts):
            self._pay(size := len(part.chain.start), _SQUARINGS)
            matrix = np.eye(size)
            for each in intervals:
                matrix = self._after(number, matrix, each)
            for _ in range(_SQUARINGS):
                matrix = (matrix := matrix / matrix.sum(axis=1, keepdims=True)) @ matrix
            first.append(part.chain.start @ matrix)
        laws, total = first, 0.0
        for cycles in range(1, _MOST_CYCLES + 1):
            laws, more = self._run(laws, intervals, True)
            total += more
            if all(np.allclose(a, b, 1e-8, 1e-200) for a, b in zip(laws, first, strict=True)):
                return total / (cycles * common)
        raise TooLargeError("the model does not come back to the same law after a few periods")
