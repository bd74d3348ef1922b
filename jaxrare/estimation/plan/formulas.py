"""A plan: the answer to a query as a formula in expectations that can each be simulated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from jaxrare.methods.problem import Expectation
from jaxrare.stats.intervals import Term

PROBABILITY = (0.0, 1.0)
"""The bounds of a probability."""
UNCHECKED = "no time was left to look for other basins of attraction; allow more time"


@dataclass(frozen=True, eq=False)
class Plan:
    """The answer is what the `terms` come to, and is known beforehand to lie within `bounds`."""

    expectations: list[Expectation]
    terms: list[Term]
    bounds: tuple[float, float]
    doubts: list[str] = field(default_factory=list)
    """Reasons why the formula may not hold."""
    vetting: Callable[[], list[str]] | None = None
    """Finds its doubts, if that is put off until there is a first estimate."""

    @classmethod
    def of(cls, expectation: Expectation, bounds: tuple[float, float]) -> "Plan":
        return cls([expectation], [Term(1.0, {0: 1})], bounds)

    @classmethod
    def known(cls, value: float) -> "Plan":
        return cls([], [Term(value, {})], (value, value))

    def given(self, known: list[float | None]) -> "Plan":
        """The plan with proved values put in, and only the expectations that it still needs."""
        terms = []
        for term in self.terms:
            fixed = [
                value**power if value else 0.0
                for i, power in term.powers.items()
                if (value := known[i]) is not None
            ]
            if all(fixed) and term.coefficient:
                powers = {i: power for i, power in term.powers.items() if known[i] is None}
                terms.append(Term(term.coefficient * math.prod(fixed), powers, term.divides))
        needed = sorted({i for term in terms for i in term.powers})
        terms = [
            t._replace(powers={needed.index(i): p for i, p in t.powers.items()}) for t in terms
        ]
        return replace(self, expectations=[self.expectations[i] for i in needed], terms=terms)
