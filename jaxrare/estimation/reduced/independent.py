"""The exact answer for independent parts: each part's own law, put through a decision diagram."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrare.analysis.structure.chains import PartChain
from jaxrare.analysis.structure.compiling import compiled_diagram
from jaxrare.analysis.structure.diagram import Diagram
from jaxrare.analysis.structure.terms import Irreducible, bits
from jaxrare.estimation.reduced.questions import Mean, negation
from jaxrare.solvers.approximation import EPSILON
from jaxrare.solvers.budget import Budget, seconds
from jaxrare.solvers.occupancy import Laws, Observed, laws_at, limit_laws

NODES = (10, 24, 64)
"""Of the Gauss rule on each interval of time. The next is tried if one is not accurate enough."""
QUADRATURE_ERROR = 1e-9
_STEP = 1e-3
"""The relative change of a parameter in a central difference."""
TINY = 1e-280
"""Below this, a float64 may have lost terms to underflow."""


class Solved(NamedTuple):
    value: float
    log10_value: float
    rel_error: float


class _Rule(NamedTuple):
    """The `times`, twice those and so on, `count` times in all; and the weight of each."""

    times: np.ndarray
    count: int  # type: ignore[assignment]
    weights: np.ndarray


def gauss_rule(mean: Mean, nodes: int, pace: float) -> _Rule:
    """Intervals halve towards zero, so that fast and slow changes are resolved alike.

    The shortest is so short that nothing happens before it, at the total rate `pace`.
    """
    count = max(24, math.ceil(math.log2(max(mean.time * pace, 1))) + 10)
    points, shares = np.polynomial.legendre.leggauss(nodes)
    lengths = mean.time * 2.0 ** np.arange(-count, 0)
    times, weights = np.outer(lengths, 1.5 + points / 2), np.outer(lengths, shares / 2)
    weights[0] *= 2
    return _Rule(times[0], count, (weights * np.exp(-mean.decay * times)).ravel())


@dataclass(eq=False)
class IndependentParts:
    """A `mean` over the product of the `chains`."""

    chains: Sequence[PartChain]
    mean: Mean
    budget: Budget

    def __post_init__(self) -> None:
        terms, mean = self.chains[0].system.terms, self.mean
        compiled = compiled_diagram(terms, mean.addends, self.chains, mean.closed)
        if mean.closed is not None and not compiled.is_closed:
            raise Irreducible("a move can leave the set whose first entry is asked about")
        self.diagram: Diagram = compiled.diagram
        self.over(self.chains, self.budget)

    def over(self, chains: Sequence[PartChain], budget: Budget) -> "IndependentParts":
        """Take other chains of the same states, under the same diagram."""
        self.chains, self.budget, parts = chains, budget, self.diagram.parts
        self._observed = [self._observe(chains[part], level) for level, part in enumerate(parts)]
        self._pace = sum(each.fastest for each in self._observed) + self.mean.decay
        self._rule = _Rule(np.array([self.mean.time]), 1, np.ones(1))
        return self

    def rule_for_variants(self, doublings: int) -> _Rule:
        """A rough rule for other rates, with room for lifetimes so many `doublings` longer."""
        if not (mean := self.mean).accumulates:
            return self._rule
        if mean.time == math.inf:
            mean = mean._replace(time=self._lifetime() * 2.0**doublings)
        if mean.time == math.inf:
            raise Irreducible("the answer is infinite")
        return gauss_rule(mean, NODES[0] // 2, self._pace)

    def _observe(self, chain: PartChain, level: int) -> Observed:
        return chain.observed(self.diagram.classes[level])

    def _laws(self, observed: Sequence[Observed], rule: _Rule) -> Laws:
        if rule.times[0] == math.inf:
            return limit_laws(observed, self.budget)
        return laws_at(observed, rule.times, rule.count, self.budget)

    def _pay_for_pass(self, rule: _Rule) -> None:
        work = sum(children.size for children in self.diagram.children) * len(rule.weights)
        self.budget.spend(seconds(np.float64, entries=2 * work), "the decision diagram is large")

    def _total(self, rule: _Rule) -> tuple[np.longdouble, np.longdouble]:
        """The weighted sum of the means at a rule's times, and a bound on its rounding error."""
        self._pay_for_pass(rule)
        laws = self._laws(self._observed, rule)
        value, size = self.diagram.means(laws.each, len(rule.weights)) @ rule.weights
        if size < TINY * rule.weights.sum() and len(self.diagram.roots) and self.mean.time:
            means = self.diagram.means(laws.each, len(rule.weights), np.longdouble)
            value, size = means @ rule.weights
            floored = [np.maximum(law, 1e-300) for law in laws.each]
            most = self.diagram.means(floored, len(rule.weights), np.longdouble)[1] @ rule.weights
            if not most <= size * (1 + QUADRATURE_ERROR) or not size:
                raise Irreducible("the answer is zero, or a part's probability is beyond a float")
        rounding = laws.rounding + EPSILON * (4 * len(laws.each) + 4)
        return np.longdouble(value), np.longdouble(size) * rounding

    def _lifetime(self) -> float:
        """A time by which the closed set has all but surely been entered; infinite if none is."""
        system, closed = self.chains[0].system, self.mean.closed
        assert closed is not None
        outside = Mean([(1.0, negation(system.terms, closed))], math.inf)
        survival = replace(self, mean=outside)
        diagram, pace = survival.diagram, survival._pace or 1.0
        limit = limit_laws(survival._observed, self.budget).each
        if diagram.means([1.0 * (law > 0) for law in limit], 1, np.longdouble)[0, 0] > 0:
            return math.inf
        for count in (48, 192, 900):
            laws = laws_at(survival._observed, np.array([1 / pace]), count, self.budget)
            if (gone := diagram.means(laws.each, count)[0] < TINY).any():
                return float(2.0 ** np.argmax(gone) / pace)
        raise Irreducible("the time to failure is beyond a float")

    def _accumulated(self) -> tuple[np.longdouble, np.longdouble]:
        """The error of a rule is taken to be its difference from one with fewer nodes."""
        mean = self.mean
        if (
            mean.time == math.inf
            and (mean := mean._replace(time=self._lifetime())).time == math.inf
        ):
            return np.longdouble(math.inf), np.longdouble(0)
        rough = self._total(gauss_rule(mean, NODES[0] - 3, self._pace))[0]
        for nodes in NODES:
            self._rule = gauss_rule(mean, nodes, self._pace)
            value, rounding = self._total(self._rule)
            if (error := abs(value - rough)) <= QUADRATURE_ERROR * abs(value) + rounding:
                break
            rough = value
        return value, error + rounding

    def solve(self) -> Solved:
        value, error = self._accumulated() if self.mean.accumulates else self._total(self._rule)
        with np.errstate(all="ignore"):
            rel_error = float(error / abs(value)) if error else 0.0
            return Solved(float(value), float(np.log10(abs(value))), rel_error)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the symbolic parameters, and their errors. Call `solve` first.

        One reverse pass gives the slopes by the parts' laws. Central differences on each small
        chain give the slopes of its law by the few parameters that it reads.
        """
        values, rule = self.chains[0].system.terms.parameters, self._rule
        self._pay_for_pass(rule)
        laws = self._laws(self._observed, rule)
        by_law = self.diagram.slopes(laws.each, len(rule.weights))
        pairs, shifted = [], []
        for level, part in enumerate(self.diagram.parts):
            chain, read = self.chains[part], 0
            for move in chain.system.moves:
                read |= move.rate.parameters
            for index in bits(read):
                pairs.append((level, index))
                for shift in (_STEP, -_STEP, _STEP / 2, -_STEP / 2):
                    moved = values * (1 + shift * (np.arange(len(values)) == index))
                    shifted.append(self._observe(chain.with_parameters(moved), level))
        if not all(np.all(each.rates > 0) for each in shifted):
            raise Irreducible("a small change of a parameter makes a rate invalid")
        found, moved_laws = np.zeros((2, len(values))), iter(self._laws(shifted, rule).each)
        for level, index in pairs:
            weights, step = by_law[level] * rule.weights, _STEP * values[index]
            up, down, near_up, near_down = (next(moved_laws) for _ in range(4))
            coarse, fine = (
                np.sum(weights * (up - down)) / 2,
                np.sum(weights * (near_up - near_down)),
            )
            rounding = 64 * EPSILON * np.sum(np.abs(weights) * up)
            found[:, index] += (
                (fine + (fine - coarse) / 3) / step,
                (abs(fine - coarse) + rounding) / abs(step),
            )
        return found[0], found[1]
