"""Evaluating expressions in JAX, as operations on the entries of the state.

An integer that might not fit in 32 bits is computed in floating point, so nothing wraps round.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.backend import Use, compiled
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr
from jaxrare.models.programs import built_in


def _divide(a: Array, b: Array) -> Array:
    """`a / b`, correctly rounded.

    XLA multiplies by the reciprocal of a divisor that lanes share, which makes floor(49 / 49) zero.
    It cannot when the divisor seems to depend on `a`.
    """
    return lax.div(a, lax.select(lax.ne(a, a), a, b))


_PRIMITIVES: dict[str, Callable[..., Array]] = {
    "+": lax.add,
    "-": lax.sub,
    "*": lax.mul,
    "/": _divide,
    "pow": lax.pow,
    "mod": jnp.mod,
    "ln": lax.log,
    "log1p": lax.log1p,
    "exp": lax.exp,
    "expm1": lax.expm1,
    "sin": lax.sin,
    "cos": lax.cos,
    "atan": lax.atan,
    "sinh": lambda a: (lax.expm1(a) - lax.expm1(-a)) / 2,
    "cosh": lambda a: (lax.exp(a) + lax.exp(-a)) / 2,
    "tanh": lax.tanh,
    "asinh": lax.asinh,
    "lgamma": lax.lgamma,
    "floor": lax.floor,
    "ceil": lax.ceil,
    "min": lax.min,
    "max": lax.max,
    "real": lambda a: a,
    "<": lax.lt,
    "<=": lax.le,
    ">": lax.gt,
    ">=": lax.ge,
    "=": lax.eq,
    "!=": lax.ne,
    "!": lax.bitwise_not,
    "&": lax.bitwise_and,
    "|": lax.bitwise_or,
    "?": lax.select,
}
_SINGULAR = ("/", "pow", "ln", "log1p", "exp", "expm1", "sinh", "cosh")
_LOOKUPS = ("which", "pick")
_LARGEST_UNROLLED_POWER = 64
MOST_STACKED = 24
_MOST_RUNS = 4

_Column: TypeAlias = tuple[Expr, ...]
"""Expressions of one shape, which are computed as a vector. One alone is a scalar."""


@cache
def _with_finite_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` with slope zero where its own is not finite.

    The rate k/x of a command guarded by x>0 would otherwise put NaN in every gradient at x=0.
    """
    tamed = jax.custom_jvp(lambda *args: function(*args))

    @tamed.defjvp
    def _(args: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        slopes = jax.grad(lambda args: function(*args).sum())(args)
        terms = [
            jnp.where(jnp.isfinite(s), s, 0) * t for s, t in zip(slopes, tangents, strict=True)
        ]
        return tamed(*args), sum(terms[1:], terms[0])

    return tamed


def _column(exprs: Iterable[Expr]) -> _Column:
    column = tuple(exprs)
    return column[:1] if len(set(column)) == 1 else column


def _terms(expr: Expr) -> list[Expr]:
    """Of a long sum of integers, which XLA compiles sooner as a vector's; otherwise none."""
    terms = []
    while expr.op == "+" and expr.fits_int32 and expr.args[1].fits_int32:
        expr, last = expr.args
        terms.append(last)
    return [expr, *reversed(terms)] if len(terms) > MOST_STACKED and expr.fits_int32 else []


def _is_whole(expr: Expr) -> bool:
    """Whether it is computed apart, and not from its operands' columns."""
    return expr.op in _LOOKUPS or (expr.depth >= MOST_STACKED and bool(_terms(expr)))


def _operands(column: _Column) -> list[_Column]:
    if _is_whole(column[0]):
        return []
    return [_column(operands) for operands in zip(*(e.args for e in column), strict=True)]


def alike(roots: Sequence[Expr]) -> list[_Column]:
    """The distinct roots, in groups that differ only in their leaves' values."""
    numbers: dict[Hashable, int] = {}
    shapes: dict[Expr, int] = {}
    for expr in ex.walk(roots, lambda e: not _is_whole(e)):
        exponent = expr.args[1].value if expr.op == "pow" else None
        shape = (expr.op, expr.type, expr.fits_int32, exponent, *map(shapes.get, expr.args))
        shapes[expr] = numbers.setdefault(expr if _is_whole(expr) else shape, len(numbers))
    groups: dict[int, list[Expr]] = {}
    for root in dict.fromkeys(roots):
        groups.setdefault(shapes[root], []).append(root)
    return [tuple(group) for group in groups.values()]


def _take(values: Array, indices: Array | Sequence[int]) -> Array:
    return values.at[jnp.asarray(indices, jnp.int32)].get(mode="promise_in_bounds")


class Emitter:
    """The values of expressions in one state. Each subexpression is computed once."""

    def __init__(
        self, x: Any, params: Any = None, symbols: Mapping[Expr, Any] | None = None
    ) -> None:
        self.x = jnp.asarray(x, jnp.int32)
        self.real = jnp.result_type(float)
        self._params = params or {}
        self._values: dict[_Column, Any] = {(k,): v for k, v in (symbols or {}).items()}
        self._as_reals: dict[_Column, Any] = {}
        self._singular: set[_Column] = set()

    def __call__(self, root: Expr, dtype: Any) -> Array:
        return self._evaluate((root,), dtype)

    def stack(self, roots: Sequence[Expr], dtype: Any) -> Array:
        """A vector of values. Many are computed in groups, since XLA compiles each one apart."""
        if all(root.op == "literal" for root in roots):
            return jnp.asarray(np.array([root.value for root in roots], dtype))
        if len(roots) <= MOST_STACKED:
            return jnp.stack([self(root, dtype) for root in roots])
        groups = alike(roots)
        values = jnp.concatenate([self._evaluate(group, dtype).reshape(-1) for group in groups])
        positions = {root: index for index, root in enumerate(itertools.chain(*groups))}
        return _take(values, [positions[root] for root in roots])

    def _entries(self, indices: Sequence[int]) -> Array:
        return _take(self.x, indices)

    def _evaluate(self, root: _Column, dtype: Any) -> Any:
        for column in ex.postorder([root], lambda c: () if c in self._values else _operands(c)):
            if column not in self._values:
                compute = self._compute if column[0].args else self._leaves
                self._values[column] = compute(column)
        return self._cast(self._values[root], dtype)

    def _dtype(self, expr: Expr) -> Any:
        return np.bool_ if expr.type == "bool" else np.int32 if expr.fits_int32 else self.real

    def _cast(self, value: Any, dtype: Any) -> Any:
        if value.dtype == dtype:
            return value
        if isinstance(value, Array):
            return lax.convert_element_type(value, dtype)
        with np.errstate(invalid="ignore"):
            return value.astype(dtype)

    def _leaves(self, column: _Column) -> Any:
        op, values, single = column[0].op, [leaf.value for leaf in column], len(column) == 1
        if op == "variable":
            return (
                lax.index_in_dim(self.x, values[0], 0, False) if single else self._entries(values)
            )
        if op == "parameter":
            given = [jnp.asarray(self._params.get(*value), self.real) for value in values]
            return given[0] if single else jnp.stack(given)
        with np.errstate(over="ignore"):
            constants = np.array(values, self._dtype(column[0]))
        return constants[0] if single else constants

    def _as_real(self, column: _Column) -> Any:
        if column not in self._as_reals:
            self._as_reals[column] = self._cast(self._values[column], self.real)
        return self._as_reals[column]

    def _look_up(self, expr: Expr) -> Array:
        if expr.op == "which":
            positions = np.arange(len(expr.args), dtype=np.int32)
            return jnp.min(jnp.where(self.stack(expr.args, np.bool_), positions, len(positions)))
        self._singular.add((expr,))
        return _take(self.stack(expr.args[1:], self._dtype(expr)), self(expr.args[0], np.int32))

    def _compute(self, column: _Column) -> Array:
        expr, operands = column[0], _operands(column)
        if expr.op in _LOOKUPS:
            return self._look_up(expr)
        if terms := _terms(expr):
            return jnp.sum(self.stack(terms, np.int32), dtype=np.int32)
        op, last = expr.op, expr.args[-1]
        floating = op == "pow" or any(self._dtype(e) == self.real for e in (expr, *expr.args))
        args = [
            self._as_real(arg) if floating and arg[0].type != "bool" else self._values[arg]
            for arg in operands
        ]
        function = _PRIMITIVES[op]
        constant = last.value if last.op == "literal" and len(operands[-1]) == 1 else None
        if op == "pow" and constant in range(_LARGEST_UNROLLED_POWER):
            function, args = _power(int(last.value)), args[:1]
        elif op == "pow" and all(map(_has_fractional_base, column)):
            function = _exponential
        if len(column) > 1:
            args = [arg if arg.shape else lax.broadcast(arg, [len(column)]) for arg in args]
        harmless = op == "/" and bool(constant)
        if (op in _SINGULAR and not harmless) or not self._singular.isdisjoint(operands):
            self._singular.add(column)
            if expr.reads_parameters and op in ("*", *_SINGULAR):
                function = _with_finite_slopes(function)
        result = function(*args)
        if op == "pow" and expr.type == "int" and constant is None:
            result = jnp.where(args[1] < 0, result, jnp.round(result))
        return self._cast(result, self._dtype(expr))


class RunEmitter(Emitter):
    """For many expressions that come with like ones side by side, in the order of the variables.

    It reads the state in slices, which a vector unit copies many times faster than it gathers.
    """

    def stack(self, roots: Sequence[Expr], dtype: Any) -> Array:
        groups = alike(roots)
        if list(itertools.chain(*groups)) != list(roots) or roots[0].op == "literal":
            return super().stack(roots, dtype)
        return jnp.concatenate([self._evaluate(group, dtype).reshape(-1) for group in groups])

    def _entries(self, indices: Sequence[int]) -> Array:
        runs = np.split(np.array(indices), 1 + np.flatnonzero(np.diff(indices) != 1))
        if len(runs) > _MOST_RUNS:
            return super()._entries(indices)
        return jnp.concatenate([self.x[run[0] : run[-1] + 1] for run in runs])


def _has_fractional_base(power: Expr) -> bool:
    """Whether its base is a positive number, such as e, whose powers no float holds exactly."""
    base = power.args[0]
    return base.op == "literal" and 0 < base.value < np.inf and base.value * 2**20 % 1 != 0


def _exponential(base: Array, exponent: Array) -> Array:
    """A CPU computes `exp` on vectors, but `pow` for one number at a time."""
    return lax.exp(exponent * lax.log(base))


@cache
def _power(exponent: int) -> Callable[[Array], Array]:
    return lambda base: lax.integer_pow(base, exponent)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """A large model takes longer to emit than a run takes, and a run asks for it many times."""
    return built_in(jax.jit(function, inline=True))


def predicate(condition: Expr) -> Callable[[Array], Array]:
    """A condition as a function of the state, with parameters at their values in the file."""

    @cache
    def traced() -> Callable[[Array], Array]:
        """A fault tree has a label for each of thousands of elements, of which one is used."""
        return traced_once(lambda x: jnp.asarray(RunEmitter(x)(ex.bind(condition), np.bool_)))

    return built_in(lambda x: traced()(x))


def on_arrays(value: Expr, symbols: Sequence[Expr] = ()) -> Callable[..., np.ndarray]:
    """An expression as a NumPy function of (n, D) states, and of its symbols' (n,) values."""

    def at(x: Array, *given: Array) -> Array:
        emitter = Emitter(x, None, dict(zip(symbols, given, strict=True)))
        return jnp.asarray(emitter(value, np.bool_ if value.type == "bool" else emitter.real))

    batched = jax.vmap(at)

    def evaluate(states: np.ndarray, *values: np.ndarray) -> np.ndarray:
        pairs = zip(symbols, values, strict=True)
        typed = [np.asarray(v, bool if symbol.type == "bool" else float) for symbol, v in pairs]
        with jax.enable_x64(True):
            return np.asarray(compiled(batched, Use.ONCE)(states, *typed))

    return evaluate


def holds_in(condition: Expr, states: np.ndarray) -> np.ndarray:
    """The mask of the rows of `states` that meet a condition."""
    if condition.op == "literal":
        return np.full(len(states), condition.value)
    return on_arrays(ex.bind(condition))(states)
