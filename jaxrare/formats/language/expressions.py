"""Typed expressions over the state. Equal ones are the same object, so they are computed once."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, TypeAlias, TypeVar
from weakref import WeakValueDictionary

from jaxrare.formats.language import operators
from jaxrare.formats.language.operators import ANYTHING, COMPARISONS, INT32, Interval, Value

T = TypeVar("T")
Type: TypeAlias = Literal["bool", "int", "real"]


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """An operator of `operators.MEANINGS` applied to `args`, or a leaf. Build it with `apply`.

    A leaf's `value` is a "literal"'s number, a "variable"'s index in the state, a "parameter"'s
    name and default, or a "symbol"'s name. `range` holds the value in every valid state.
    """

    op: str
    type: Type
    args: tuple["Expr", ...]
    value: Any
    range: Interval
    depth: int
    size: int
    """The number of nodes, were it written out in full."""
    reads_state: bool
    reads_parameters: bool

    @property
    def fits_int32(self) -> bool:
        return self.type == "int" and INT32[0] <= self.range[0] and self.range[1] <= INT32[1]

    def __and__(self, other: "Expr") -> "Expr":
        return apply("&", self, other)

    def __or__(self, other: "Expr") -> "Expr":
        return apply("|", self, other)

    def __invert__(self) -> "Expr":
        return apply("!", self)


_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def _node(op: str, type: Type, args: tuple[Expr, ...], value: Any, range: Interval) -> Expr:
    key = (op, type, tuple(map(id, args)), value, range)
    found = _interned.get(key)
    if found is None:
        found = _interned[key] = Expr(
            op,
            type,
            args,
            value,
            range,
            depth=1 + max((arg.depth for arg in args), default=0),
            size=1 + sum(arg.size for arg in args),
            reads_state=op in ("variable", "symbol") or any(arg.reads_state for arg in args),
            reads_parameters=op == "parameter" or any(arg.reads_parameters for arg in args),
        )
    return found


def literal(value: Value, type: Type | None = None) -> Expr:
    """A constant. An integer that has no value, such as mod(1, 0), holds a float."""
    if type is None:
        type = "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "real"
    if type != "bool":
        whole = type == "int" and abs(value) < 2**63 and value == int(value)
        value = int(value) if whole else float(value)
    return _node("literal", type, (), value, ANYTHING if math.isnan(value) else (value, value))


def variable(index: int, range: Interval) -> Expr:
    return _node("variable", "int", (), index, range)


def parameter(name: str, default: float) -> Expr:
    return _node("parameter", "real", (), (name, default), ANYTHING)


def symbol(name: str, type: Type, range: Interval = ANYTHING) -> Expr:
    """A placeholder, to be substituted or supplied later."""
    return _node("symbol", type, (), name, range)


TRUE, FALSE = literal(True), literal(False)
ZERO, ONE, NAN = literal(0), literal(1), literal(math.nan)


def _result_type(op: str, args: Sequence[Expr]) -> Type:
    if op in ("which", *operators.ROUNDINGS):
        return "int"
    if op in COMPARISONS or args[-1].type == "bool":
        return "bool"
    if op in operators.REAL_VALUED or (op == "pow" and args[1].range[1] < 0):
        return "real"
    return "real" if any(arg.type == "real" for arg in args) else "int"


def _is(expr: Expr, value: Value) -> bool:
    return expr.op == "literal" and expr.value == value


def _simplified(op: str, args: Sequence[Expr]) -> Expr | None:
    """An equal expression that is simpler than `op` of `args`, if one is plain to see."""
    a, b = args[0], args[-1]
    if op in ("&", "|"):
        deciding = literal(op == "|")
        if deciding in args:
            return deciding
        return b if a.op == "literal" or a is b else a if b.op == "literal" else None
    if op == "!":
        if a.op in COMPARISONS and all(arg.fits_int32 for arg in a.args):
            return apply(operators.OPPOSITE[a.op], *a.args)
        return a.args[0] if a.op == "!" else None
    if op == "pick":
        return b if len(set(args[1:])) == 1 else args[1 + a.value] if a.op == "literal" else None
    if op == "?":
        if a is TRUE or args[1] is b:
            return args[1]
        if a is FALSE:
            return b
        return (a & args[1]) | (~a & b) if b.type == "bool" else None
    if op in COMPARISONS:
        if a.type == "bool":
            same = apply("?", a, b, ~b)
            return same if op == "=" else ~same
        integers = a.type == b.type == "int" and ANYTHING not in (a.range, b.range)
        outcome = operators.decided(op, a.range, b.range) if integers else None
        return None if outcome is None else literal(outcome)
    if (op in ("+", "-") and _is(b, 0)) or (op in ("*", "/") and _is(b, 1)):
        return a
    if (op == "+" and _is(a, 0)) or (op == "*" and _is(a, 1)):
        return b
    if (op == "real" and a.type == "real") or (op in operators.ROUNDINGS and a.fits_int32):
        return a
    return None


def apply(op: str, *args: Expr) -> Expr:
    """`op` of operands whose types suit it, with constants folded."""
    type = _result_type(op, args)
    if all(arg.op == "literal" for arg in args):
        return literal(operators.MEANINGS[op](*(arg.value for arg in args)), type)
    simpler = _simplified(op, args)
    if simpler is not None:
        return simpler if simpler.type == type else apply("real", simpler)
    range = (0, 1) if type == "bool" else operators.bounds(op, [arg.range for arg in args])
    return _node(op, type, args, None, range)


def _fold(op: str, parts: Iterable[Expr], empty: Expr) -> Expr:
    return reduce(lambda a, b: apply(op, a, b), parts, empty)


def all_of(parts: Iterable[Expr]) -> Expr:
    return _fold("&", parts, TRUE)


def any_of(parts: Iterable[Expr]) -> Expr:
    return _fold("|", parts, FALSE)


def total(parts: Iterable[Expr]) -> Expr:
    return _fold("+", parts, ZERO)


def product(parts: Iterable[Expr]) -> Expr:
    return _fold("*", parts, ONE)


def indicator(condition: Expr) -> Expr:
    return apply("?", condition, ONE, ZERO)


def first_of(cases: Iterable[tuple[Expr, Expr]], otherwise: Expr) -> Expr:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(list(cases)):
        otherwise = apply("?", condition, value, otherwise)
    return otherwise


def postorder(roots: Iterable[T], children: Callable[[T], Sequence[T]]) -> list[T]:
    """Each distinct node of a graph once, after its children. It needs no recursion."""
    seen: set[T] = set()
    order = []
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, finished = pending.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending.extend((child, False) for child in reversed(children(node)))
    return order


def walk(roots: Iterable[Expr], enter: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Each distinct part once, operands first. It goes inside only those that `enter` accepts."""
    return postorder(roots, lambda expr: expr.args if enter(expr) else ())


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """`root` with leaves replaced, all at once."""
    done: dict[Expr, Expr] = {}
    for expr in walk([root] if replacements else []):
        args = tuple(done[arg] for arg in expr.args)
        done[expr] = replacements.get(expr, expr) if args == expr.args else apply(expr.op, *args)
    return done.get(root, root)


def parameters_of(roots: Iterable[Expr]) -> list[Expr]:
    return [e for e in walk(roots, lambda e: e.reads_parameters) if e.op == "parameter"]


def bind(root: Expr, x: Sequence[int] = (), params: Mapping[str, Any] | None = None) -> Expr:
    """`root` with parameters replaced by their values, and variables too if `x` is given."""
    values = {}
    for leaf in walk([root]):
        if leaf.op == "parameter":
            values[leaf] = literal(float((params or {}).get(*leaf.value)))
        elif leaf.op == "variable" and len(x):
            values[leaf] = literal(int(x[leaf.value]))
    return substitute(root, values)
