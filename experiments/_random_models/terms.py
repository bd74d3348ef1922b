"""Expressions that can be written in the PRISM language, or evaluated with NumPy or JAX."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, TypeAlias

Operand: TypeAlias = "Term | float"

_INFIX: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "&": operator.and_,
    "|": operator.or_,
    "<": operator.lt,
    ">=": operator.ge,
    "=": operator.eq,
}


def _infix(symbol: str) -> Callable[["Term", Operand], "Term"]:
    return lambda left, right: Term(symbol, (left, term(right)))


@dataclass(frozen=True)
class Term:
    """An operator and its operands. A "name" or a "literal" holds itself as its only operand."""

    symbol: str
    operands: tuple[Any, ...]

    __add__, __sub__, __mul__, __truediv__ = _infix("+"), _infix("-"), _infix("*"), _infix("/")
    __and__, __or__, __lt__, __ge__ = _infix("&"), _infix("|"), _infix("<"), _infix(">=")
    equals = _infix("=")

    def __invert__(self) -> "Term":
        return self.operands[0] if self.symbol == "!" else Term("!", (self,))

    def __str__(self) -> str:
        if self.symbol == "name":
            return self.operands[0]
        if self.symbol == "literal":
            return str(self.operands[0]).lower()
        form = {"!": "(!{})", "?": "({} ? {} : {})"}.get(self.symbol, f"({{}} {self.symbol} {{}})")
        return form.format(*self.operands)

    def value(self, scope: Mapping[str, Any], arrays: ModuleType) -> Any:
        """The value, given that of each name. `arrays` is `numpy` or `jax.numpy`."""
        if self.symbol == "name":
            return scope[self.operands[0]]
        if self.symbol == "literal":
            return self.operands[0]
        function = {"!": arrays.logical_not, "?": arrays.where, **_INFIX}[self.symbol]
        return function(*(operand.value(scope, arrays) for operand in self.operands))

    def substituted(self, terms: Mapping[str, "Term"]) -> "Term":
        if self.symbol == "name":
            return terms.get(self.operands[0], self)
        if self.symbol == "literal":
            return self
        operands = tuple(operand.substituted(terms) for operand in self.operands)
        return ~operands[0] if self.symbol == "!" else Term(self.symbol, operands)


def term(value: Operand) -> Term:
    return value if isinstance(value, Term) else Term("literal", (value,))


def named(name: str) -> Term:
    return Term("name", (name,))


def where(condition: Term, then: Operand, otherwise: Operand) -> Term:
    return Term("?", (condition, term(then), term(otherwise)))


def total(terms: Iterable[Term]) -> Term:
    return reduce(operator.add, terms)


def count(conditions: Iterable[Term]) -> Term:
    return total(where(condition, 1, 0) for condition in conditions)


def every(conditions: Iterable[Term]) -> Term:
    return reduce(operator.and_, conditions)


def some(conditions: Iterable[Term]) -> Term:
    return reduce(operator.or_, conditions)


TRUE, FALSE = term(True), term(False)
