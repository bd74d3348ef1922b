"""Boolean formulas, and reading them from a traced program, whether of Python or of a model file.

Every comparison becomes an atom. Its *gap* is the difference between its two sides, and its
*margin* is how far it is from holding. `&`, `|`, `~`, `any`, `all` and counts of conditions become
one kind of gate, "at least k of these". Any other boolean is an atom whose gap is 0 or 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import compiled
from jaxrare.models.jaxprs import Interpreter, Move, bind, folded, holds_numbers
from jaxrare.models.task import holds

_OPAQUE = ("scatter", "stop_gradient", "tile")
"""Logic is not followed through these, since stored networks have weights for the modes so read."""
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class AtLeast(NamedTuple):
    """A gate that holds if at least `count` of its `parts` do."""

    count: int  # type: ignore[assignment]
    parts: tuple["Formula", ...]


Formula: TypeAlias = int | AtLeast
"""An atom is an index. Atoms come in pairs: 2i is a condition and 2i + 1 its negation."""

TRUE, FALSE = AtLeast(0, ()), AtLeast(1, ())


def at_least(count: int, parts: list[Formula]) -> Formula:
    """The simplest form of the gate "at least `count` of `parts`"."""
    count -= sum(part == TRUE for part in parts)
    parts = [part for part in parts if part not in (TRUE, FALSE)]
    if not 0 < count <= len(parts):
        return TRUE if count <= 0 else FALSE
    if len(parts) == 1:
        return parts[0]
    if count not in (1, len(parts)):
        return AtLeast(count, tuple(parts))
    flat: list[Formula] = []
    for part in parts:
        alike = isinstance(part, AtLeast) and part.count == (1 if count == 1 else len(part.parts))
        flat += part.parts if isinstance(part, AtLeast) and alike else [part]
    flat = list(dict.fromkeys(flat))
    return AtLeast(1 if count == 1 else len(flat), tuple(flat))


def negated(formula: Formula) -> Formula:
    """The negation of a formula, pushed down to its atoms."""
    if isinstance(formula, int):
        return formula ^ 1
    return at_least(len(formula.parts) - formula.count + 1, list(map(negated, formula.parts)))


def atoms_in(formula: Formula) -> list[int]:
    """The distinct atoms of a formula, from left to right."""
    atoms: dict[int, None] = {}
    seen, waiting = set(), [formula]
    while waiting:
        part = waiting.pop()
        if isinstance(part, int):
            atoms[part] = None
        elif id(part) not in seen:
            seen.add(id(part))
            waiting += reversed(part.parts)
    return list(atoms)


def gates_in(formula: Formula) -> list[AtLeast]:
    """The distinct gates of a formula, each after its parts."""
    found: dict[AtLeast, None] = {}

    def visit(part: Formula) -> None:
        if isinstance(part, AtLeast) and part not in found:
            for inner in part.parts:
                visit(inner)
            found[part] = None

    visit(formula)
    return list(found)


def depth_of(formula: Formula, margins: dict[int, Any]) -> float:
    """The least sum of its atoms' margins that would make the formula hold."""
    if isinstance(formula, int):
        return margins[formula]
    return sum(sorted(depth_of(part, margins) for part in formula.parts)[: formula.count])


def margins_of(gaps: Array, relations: np.ndarray, whole: np.ndarray) -> Array:
    """For each atom, zero where it holds, and otherwise how far it is from holding."""
    signs = np.where(np.isin(relations, ("gt", "ge")), -1, 1).astype(np.float32)
    strictness = np.isin(relations, ("gt", "lt")) * np.where(whole, 1, 1e-6)
    apart = jnp.maximum(signs * gaps + strictness.astype(np.float32), 0)
    if not np.isin(relations, ("eq", "ne")).any():
        return apart
    equalities = jnp.where(relations == "eq", jnp.abs(gaps), apart)
    return jnp.where(relations == "ne", gaps == 0, equalities)


class Thresholds(NamedTuple):
    """Atoms that each compare one variable with a constant."""

    variables: np.ndarray
    bounds: np.ndarray
    relations: np.ndarray
    whole: np.ndarray

    def margins(self, values: Array, atoms: Any = slice(None)) -> Array:
        """The margins of some `atoms`, where their variables have these `values`."""
        gaps = values.astype(jnp.float32) - self.bounds[atoms].astype(np.float32)
        return margins_of(gaps, self.relations[atoms], self.whole[atoms])


class _Box:
    """The conditions that one array element counts. It keeps NumPy from unpacking them."""

    def __init__(self, conditions: list[Formula]) -> None:
        self.conditions = conditions


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """The array of objects that `function` gives, element by element, for broadcast `arrays`."""
    spread = np.broadcast_arrays(*arrays)
    items = map(function, *(array.flat for array in spread))
    return np.fromiter(items, object).reshape(spread[0].shape)


def terms_of(equation: Any, operand: np.ndarray) -> list[np.ndarray]:
    """The slices of `operand` that a reduction combines, each in the shape of its result."""
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    terms = np.moveaxis(operand, axes, range(len(axes))).reshape(-1, *shape)
    return [np.array(term) for term in terms]


class Value(NamedTuple):
    """An array of a program, with what is known of its elements."""

    array: Any
    boxes: np.ndarray | None = None  # for booleans, and for sums of them
    known: bool = False  # whether it is the same in every state
    places: np.ndarray | None = None  # if each element is a variable of the state: which

    def logic(self) -> np.ndarray | None:
        """The conditions that each element counts, if it is a boolean or a sum of booleans."""
        if self.known and np.isin(np.asarray(self.array), (0, 1)).all():
            return each(lambda bit: _Box([TRUE if bit else FALSE]), np.asarray(self.array))
        return self.boxes


def _compare_count(name: str, conditions: list[Formula], bound: float) -> Formula:
    reaches = at_least(int(np.ceil(bound)), conditions)
    exceeds = at_least(int(np.floor(bound)) + 1, conditions)
    equals = at_least(2, [reaches, negated(exceeds)])
    wanted = {"ge": reaches, "lt": reaches, "gt": exceeds, "le": exceeds}.get(name, equals)
    return negated(wanted) if name in ("lt", "le", "ne") else wanted


def _selected(conditions: list[Formula]) -> list[Formula]:
    test, otherwise, then = conditions
    return [at_least(1, [at_least(2, [test, then]), at_least(2, [negated(test), otherwise])])]


_Join: TypeAlias = Callable[[list[Formula]], list[Formula]]
_JOINS: dict[str, _Join] = {
    "and": lambda conditions: [at_least(len(conditions), conditions)],
    "or": lambda conditions: [at_least(1, conditions)],
    "convert_element_type": lambda conditions: [at_least(1, conditions)],
    "not": lambda conditions: [negated(conditions[0])],
}
_SUMS: dict[str, _Join] = {"add": list, "sum": list, "convert_element_type": list}
"""What a boolean result, or a number, makes of the conditions that its operands count."""


class Reader(Interpreter[Value]):
    """Runs a jaxpr on traced arrays, and builds the formula of every boolean on the way."""

    def __init__(self, reads_kinks: bool = False) -> None:
        self.reads_kinks = reads_kinks
        """Whether a maximum or a minimum counts as a comparison of its operands."""
        self._booleans: list[np.ndarray] = []
        self.thresholds: dict[int, tuple[int, float]] = {}
        """For each pair of atoms that compares one variable with a constant: those two."""
        self.gaps: list[Array] = []
        self.relations: list[str] = []
        self.whole: list[bool] = []

    def read(self, closed: Any, x: Array, *context: Any) -> list[Value]:
        """The outputs of the jaxpr of a function of a state `x` and any `context`."""
        state = Value(x, places=np.arange(len(x)))
        return self.run(closed, [state, *map(Value, jax.tree.leaves(context))])

    def formulas(self) -> list[Formula]:
        """The distinct formulas of all the booleans that have been computed."""
        return list({box.conditions[0]: None for boxes in self._booleans for box in boxes.flat})

    def known(self, variable: Any, array: Any) -> Value:
        return Value(array, known=True)

    def constant(self, value: Value) -> Any:
        return value.array if value.known else None

    def fold(self, equation: Any, constants: list[Any]) -> list[Any]:
        """Fold every constant; in NumPy where possible, since JAX compiles each operation."""
        if found := folded(equation, constants):
            return found
        with jax.ensure_compile_time_eval():
            pairs = zip(bind(equation, constants), equation.outvars, strict=True)
        return [np.asarray(array) if holds_numbers(out) else array for array, out in pairs]

    def moved(self, equation: Any, operands: list[Value], move: Move) -> list[Value]:
        outputs = bind(equation, [value.array for value in operands])
        opaque = equation.primitive.name in _OPAQUE
        logic = move([None if opaque else value.logic() for value in operands])
        return list(map(self._value, outputs, logic, move([value.places for value in operands])))

    def rule(self, equation: Any, operands: list[Value]) -> list[Value]:
        outputs = bind(equation, [value.array for value in operands])
        logic = self._logic(equation, operands, outputs[0]) if len(outputs) == 1 else None
        return [self._value(output, logic) for output in outputs]

    def _value(self, array: Array, boxes: np.ndarray | None, places: Any = None) -> Value:
        if array.dtype == bool:
            boxes = self._atoms_of(array) if boxes is None else boxes
            self._booleans.append(boxes)
        return Value(array, boxes, False, places)

    def _atoms_of(self, gaps: Array, relation: str = "gt", whole: bool = True) -> np.ndarray:
        """New atoms for the conditions that an array of `gaps` stand in `relation` to zero."""
        numbers = len(self.relations) + 2 * np.arange(gaps.size).reshape(gaps.shape)
        self.gaps.append(gaps.astype(jnp.float32).ravel())
        self.relations += [relation, _OPPOSITE[relation]] * gaps.size
        self.whole += [whole] * 2 * gaps.size
        return each(lambda number: _Box([int(number)]), numbers)

    def _comparison(self, name: str, left: Value, right: Value) -> np.ndarray:
        if left.known:
            name, left, right = _MIRRORED[name], right, left
        if left.boxes is not None and right.known:
            return each(
                lambda box, bound: _Box([_compare_count(name, box.conditions, float(bound))]),
                left.boxes,
                np.asarray(right.array),
            )
        whole = jnp.issubdtype(jnp.result_type(left.array), jnp.integer)
        gaps = jnp.asarray(left.array, jnp.float32) - jnp.asarray(right.array, jnp.float32)
        if left.places is not None and right.known:
            pairs = np.broadcast(left.places, np.asarray(right.array))
            self.thresholds.update(enumerate(pairs, len(self.relations) // 2))  # type: ignore[arg-type]
        return self._atoms_of(gaps, name, whole)

    def _logic(self, equation: Any, inputs: list[Value], output: Array) -> np.ndarray | None:
        name = equation.primitive.name
        if name in _MIRRORED:
            return self._comparison(name, inputs[0], inputs[1])
        if name in ("max", "min") and self.reads_kinks and output.dtype != bool:
            self._atoms_of(jnp.float32(inputs[0].array - inputs[1].array), whole=False)
        logic: list[Any] = [value.logic() for value in inputs]
        if any(boxes is None for boxes in logic):
            return None
        join = (_JOINS if output.dtype == bool else _SUMS).get(name.removeprefix("reduce_"))
        if join and name.startswith("reduce_"):
            logic = terms_of(equation, logic[0])
        if name == "select_n" and len(logic) == 3:
            single = all(len(box.conditions) == 1 for boxes in logic for box in boxes.flat)
            join = _selected if single else None
        if join is None or not logic:
            return None
        return each(lambda *boxes: _Box(join([c for box in boxes for c in box.conditions])), *logic)


class Reading:
    """The logic of `function(x, *context)`, for a state `x` of `size` variables.

    Atom i is the condition that its gap stands in `relations[i]` to zero. `thresholds` has the
    variable and the constant for each pair of atoms that compares two such.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, *context: Any, reader: Reader | None = None
    ) -> None:
        reader, state = reader or Reader(), jax.ShapeDtypeStruct((size,), jnp.int32)
        self._closed = jax.make_jaxpr(function)(state, *context)

        def read(*arguments: Any) -> None:
            first = reader.read(self._closed, *arguments)[0]
            self._result: Any = first if first.known else Value(None, first.boxes)  # No tracers.

        jax.eval_shape(read, state, *context)
        self.relations = np.array(reader.relations, str)  # "lt", "le", "gt", "ge", "eq" or "ne"
        self.whole = np.array(reader.whole, bool)  # whether the gap is an integer
        self.formulas = [each for each in reader.formulas() if each not in (TRUE, FALSE)]
        """Of all the booleans that the function computes."""
        self.thresholds, self._reads_kinks = reader.thresholds, reader.reads_kinks

    @classmethod
    def of_predicate(cls, predicate: Any, size: int, reader: Reader | None = None) -> "Reading":
        """The logic of a predicate of the state."""
        return cls(partial(holds, predicate), size, reader=reader)

    @property
    def formula(self) -> Formula:
        """The formula of the function's result, which must be one boolean."""
        return self._result.logic().item().conditions[0]

    def gaps(self, atoms: np.ndarray, x: Array, *context: Any) -> Array:
        """The gaps of some `atoms` at the state `x`. Those of other arrays are not computed."""
        reader = Reader(self._reads_kinks)
        reader.read(self._closed, x, *context)
        owners = np.repeat(np.arange(len(reader.gaps)), [len(gaps) for gaps in reader.gaps])
        used = np.unique(owners[atoms // 2])
        places = np.cumsum(np.isin(owners, used)) - 1
        gaps = [reader.gaps[owner] for owner in used] or [jnp.zeros(1, jnp.float32)]
        return jnp.concatenate(gaps)[places[atoms // 2]]

    def gaps_at(self, atoms: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The (n, atoms) gaps of a predicate's `atoms` at (n, D) states."""
        return np.asarray(compiled(jax.vmap(partial(self.gaps, atoms)), None)(states))

    def margins(self, atoms: np.ndarray, gaps: Array) -> Array:
        """The margins of some `atoms`, from their `gaps`."""
        return margins_of(gaps, self.relations[atoms], self.whole[atoms])

    def as_thresholds(self, atoms: np.ndarray) -> Thresholds | None:
        """The `atoms` as comparisons of a variable with a constant, if they all are such."""
        pairs = [self.thresholds.get(pair) for pair in (atoms // 2).tolist()]
        if None in pairs:
            return None
        variables, bounds = map(np.array, zip(*pairs, strict=True))
        variables = variables.astype(np.int32)
        return Thresholds(variables, bounds, self.relations[atoms], self.whole[atoms])
