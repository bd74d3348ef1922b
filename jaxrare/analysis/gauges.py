"""Gauges: numbers that show how near a state is to an event, read from the model's own conditions.

The first is the margin of the target. The others are the gaps of comparisons that read several
variables, in the target, the rewards and the moves, such as a total load less a capacity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.circuits import Condition
from jaxrare.analysis.formula import FALSE, TRUE, Reader, Reading, atoms_in, depth_of, negated
from jaxrare.backend import Use, compiled
from jaxrare.engine.choice import gather
from jaxrare.models.dynamics import Dynamics, Moves
from jaxrare.models.task import Task, holds

_MOST_GAPS = 12
_PROBES = 64


def _target(x: Array, context: Any) -> Any:
    return holds(context[1].target, x)


def _rewards(x: Array, context: Any) -> Any:
    """With stand-ins for the moves, so that only the reward's own conditions are read."""
    dynamics, task = context
    moves = Moves(x[None], jnp.ones(1), jnp.zeros(1, jnp.int32))
    return task.rewards(x, moves, dynamics.params)


def _rest(x: Array, context: Any) -> Any:
    dynamics, task = context
    return holds(task.avoid, x), dynamics.regrouped.moves(x)


@dataclass(frozen=True, eq=False)
class Gauges:
    """`(x, context) -> (G,)` float32, where the context is the dynamics and the task."""

    margin: Callable[[Array, Any], Array] | None
    """`None` if the question has no condition to come near."""
    gaps: tuple[tuple[Reading, np.ndarray], ...]

    def __call__(self, x: Array, context: Any) -> Array:
        margin = 0.0 if self.margin is None else self.margin(x, context)
        gaps = [reading.gaps(atoms, x, context) for reading, atoms in self.gaps]
        # With no condition to come near, a reward's own size is the best sign of its rare part.
        reward = [jnp.float32(sum(_rewards(x, context)))] if self.margin is None else []
        return jnp.hstack([jnp.float32(margin), *gaps, *reward])


def _margins(reading: Reading, atoms: np.ndarray) -> Callable[[Array, Any], Array]:
    if thresholds := reading.as_thresholds(atoms):
        return lambda x, _: thresholds.margins(gather(x, thresholds.variables))
    return lambda x, context: reading.margins(atoms, reading.gaps(atoms, x, context))


def _margin_of(reading: Reading, formula: Any) -> Callable[[Array, Any], Array] | None:
    if formula in (TRUE, FALSE):
        return None
    condition = Condition(formula, _margins(reading, np.array(atoms_in(formula))))
    return lambda x, context: condition.margin(condition.margins(x, context))


def _nearest_change(reading: Reading, at_start: np.ndarray) -> Callable[[Array, Any], Array] | None:
    """The least share of the way that is left, to any wide condition that does not yet hold."""
    atoms = np.arange(len(reading.relations))
    gaps: Any = np.repeat(at_start, 2)
    first, read = dict(enumerate(np.asarray(reading.margins(atoms, gaps)))), set[int]()
    found: list[tuple[Any, float]] = []
    for formula in sorted(
        [*reading.formulas, *atoms[::2].tolist()], key=lambda f: -len(atoms_in(f))
    ):
        own = {atom // 2 for atom in atoms_in(formula)}
        unmet = formula if depth_of(formula, first) > 0 else negated(formula)
        # A condition that one step could meet is no rare cause.
        if not own <= read and depth_of(unmet, first) > 1.01 and len(found) < _MOST_GAPS:
            found.append((_margin_of(reading, unmet), depth_of(unmet, first)))
            read |= own
    if not found:
        return None
    farthest = max(depth for _, depth in found)

    def margin(x: Array, context: Any) -> Array:
        return jnp.min(jnp.stack([own(x, context) * (farthest / d) for own, d in found if own]))

    return margin


def _probes(start: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(0)
    steps = random.integers(-1, 3, (_PROBES, len(start))) * (
        random.random((_PROBES, len(start))) < 0.5
    )
    steps[0] = 0
    return np.maximum(start + steps, np.minimum(start, 0)).astype(np.int32)


def _novel(gaps: np.ndarray, known: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns of `gaps` that are no linear function of one `known` column or of each other."""
    kept: list[int] = []
    for place, column in enumerate(np.nan_to_num(gaps, posinf=0, neginf=0).T.astype(float)):
        if np.ptp(column) > 2 and len(kept) < _MOST_GAPS:
            column = (column - column.mean()) / column.std()
            if np.max(np.abs(column @ known)) < 0.9999 * len(column):
                kept, known = [*kept, place], np.column_stack([known, column])
    return kept, known


@lru_cache(maxsize=32)
def _readings(size: int, tree: Any, leaves: tuple, reads_moves: bool, x64: bool) -> Any:
    """The readings of a model's programs, and a function that gives all their gaps."""
    context, found = jax.tree.unflatten(tree, leaves), []
    for function in (_target, _rewards, _rest)[: 2 + reads_moves]:
        found.append(Reading(function, size, context, reader=Reader(function is _rewards)))

    def gaps(states: Array, context: Any) -> list[Array]:
        def at(x: Array) -> list[Array]:
            return [r.gaps(np.arange(0, len(r.relations), 2), x, context) for r in found]

        return jax.vmap(at)(states)

    return found, gaps, {}


def context_of(dynamics: Dynamics, task: Task) -> tuple[Dynamics, Task]:
    """What gauges read besides the state."""
    return replace(dynamics, delays=None), replace(
        task, horizon=None, after=None, discount=None, fading=None
    )


def gauges_of(dynamics: Dynamics, task: Task, start: np.ndarray, reads_moves: bool) -> Gauges:
    """The same object for the same programs and choice of gaps, so that kernels are reused."""
    context = context_of(dynamics, task)
    leaves, tree = jax.tree.flatten(context)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    readings, gaps, made = _readings(len(start), tree, shapes, reads_moves, jax.enable_x64.value)
    probes = _probes(start)
    found = jax.device_get(compiled(gaps, Use.ONCE)(probes, context))
    known = (probes - probes.mean(axis=0)) / (probes.std(axis=0) + 1e-9)
    chosen: list[tuple[int, ...]] = []
    for columns in found:
        kept, known = _novel(columns, known)
        chosen.append(tuple(kept[: _MOST_GAPS - sum(map(len, chosen))]))
    key = (*chosen, found[1][0].tobytes())
    if key not in made:
        if task.target is not None and task.payoff is None:
            margin = _margin_of(readings[0], readings[0].formula)
        else:
            margin = _nearest_change(readings[1], found[1][0])
        pairs = zip(readings, chosen, strict=True)
        made[key] = Gauges(margin, tuple((r, 2 * np.array(own)) for r, own in pairs if own))
    return made[key]
