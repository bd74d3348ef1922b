"""Choosing the conditions on many variables that are worth a circuit, and setting their costs.

They are read from the programs of the target, the rewards and the moves. So a target that is only
a flag leads back to the guard or the update that sets it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.circuits import MOST_LEVELS, Circuit, Condition, cut_sets, has_shared_atoms
from jaxrare.analysis.formula import (
    FALSE,
    TRUE,
    Formula,
    Reading,
    atoms_in,
    depth_of,
    negated,
)
from jaxrare.analysis.search.expanding import Expander, for_each
from jaxrare.analysis.search.rollouts import ExplorationSample
from jaxrare.analysis.settings import SEARCH
from jaxrare.caching import cached_property
from jaxrare.engine.choice import gather
from jaxrare.models.task import holds

_DEEPEST = 60.0
"""The logarithms that float32 can hold, with room for states beyond the start."""


def _target(x: Array, context: Any) -> Any:
    return holds(context[1].target, x)


def _rewards(x: Array, context: Any) -> Any:
    dynamics, task = context
    earn = task.earn and task.earn(x, dynamics.moves(x), dynamics.params)
    return earn, task.final and task.final(x, dynamics.params)


def _moves(x: Array, context: Any) -> Any:
    return context[0].moves(x)


class _Program(Reading):
    """The conditions in one function of the state. It is kept, so a second run compiles nothing."""

    def __init__(self, function: Callable[..., Any], size: int, tree: Any, leaves: tuple) -> None:
        super().__init__(function, size, jax.tree.unflatten(tree, leaves))
        found = [self.formula] if function is _target else self.formulas
        found = [formula for formula in found if formula not in (TRUE, FALSE)]
        self.formulas = sorted(found, key=lambda formula: -len(atoms_in(formula)))
        pairs = np.unique([atom // 2 for formula in found for atom in atoms_in(formula)])
        self.atoms = np.column_stack([2 * pairs, 2 * pairs + 1]).ravel()  # Each by its negation.
        self._conditions: dict[Formula, Condition] = {}

    def _margins(self, atoms: np.ndarray) -> Callable[[Array, Any], Array]:
        if thresholds := self.as_thresholds(atoms):
            return lambda x, _: thresholds.margins(gather(x, thresholds.variables))
        return jax.jit(lambda x, context: self.margins(atoms, self.gaps(atoms, x, context)))

    @cached_property
    def _all_margins(self) -> Callable[[Any, Array], Array]:
        margins = self._margins(self.atoms)
        return lambda context, states: jax.vmap(margins, (0, None))(states, context)

    def margins_at(self, context: Any, states: np.ndarray) -> np.ndarray:
        """The (n, atoms) margins of all the `atoms`, in (n, D) states."""
        return np.nan_to_num(for_each(self._all_margins, (context,), states, 1024), posinf=1e9)

    def condition(self, formula: Formula) -> Condition:
        """One of the formulas as a condition; the same object each time, to keep its kernels."""
        if formula not in self._conditions:
            atoms = np.array(atoms_in(formula))
            parts = self._margins(atoms), self.as_thresholds(atoms)
            self._conditions[formula] = Condition(formula, *parts)
        return self._conditions[formula]


@lru_cache(maxsize=32)
def _program(*arguments: Any, x64: bool) -> _Program:
    return _Program(*arguments)


class _Measured:
    """A program's atoms on states of the exploration sample: their margins, costs and variables."""

    def __init__(
        self, program: _Program, context: Any, expander: Expander, states: np.ndarray
    ) -> None:
        margins = partial(program.margins_at, context)
        expanded, size = expander(states), states.shape[1]
        source, move = np.nonzero(expanded.rates)
        own, rates = margins(states), expanded.rates[source, move]
        changes = margins(expanded.states[source, move]) - own[source]
        self.start, self.rows = own[0], {atom: row for row, atom in enumerate(program.atoms)}
        bases = states[:: max(1, len(states) // 8)]
        shifts = np.concatenate([np.eye(size), -np.eye(size)]).astype(np.int32)
        nudged = margins((bases[:, None] + shifts).reshape(-1, size))
        felt = nudged.reshape(len(bases), 2, size, -1) != margins(bases)[:, None, None]
        self.reads = felt.any(axis=(0, 1)).T
        self.reads |= self.reads[np.arange(len(self.reads)) ^ 1]

        self.units, closing, opening = np.ones((3, len(self.rows))) * [[1], [np.nan], [np.nan]]
        for row, change in enumerate(changes.T):
            up, down = (np.bincount(source, rates * (s * change > 0), len(own)) for s in (-1, 1))
            nearer = own[:, row] < own[:, row].max()
            # A count may lie so far past its bound that no one move opens the margin.
            short = nearer & (own[:, row] > 0)
            nearer = short if short.any() else nearer
            if up.any():
                self.units[row] = np.median(-change[change < 0])
                closing[row] = np.median(up[up > 0])
            if nearer.any():
                opening[row] = np.median(down[nearer])
        self.closing, self.opening, self.stop_rate = closing, opening, expander.stop_rate

    def rows_of(self, formula: Formula) -> list[int]:
        return [self.rows[atom] for atom in atoms_in(formula)]

    def costs(self, formula: Formula) -> np.ndarray:
        """For each atom, minus the log chance that a move closes its margin before one opens it."""
        rows = self.rows_of(formula)
        opening, closing = self.opening[rows], self.closing[rows]
        known = opening[~np.isnan(opening)]
        opening = np.nan_to_num(opening, nan=np.median(known) if known.size else 0.0)
        costs = np.log1p((opening + self.stop_rate) / closing)
        return np.maximum(
            np.nan_to_num(costs, nan=np.nanmax(np.append(costs, 1))), SEARCH.least_cost
        )


def _circuit(program: _Program, context: Any, measured: _Measured, formula: Formula) -> Circuit:
    rows, by_move = measured.rows_of(formula), measured.costs(formula)
    costs = by_move / measured.units[rows]
    depth = depth_of(
        formula, dict(zip(atoms_in(formula), costs * measured.start[rows], strict=True))
    )
    width = max(min(SEARCH.level_width, by_move.min()), 2 * depth / MOST_LEVELS)
    scale = _DEEPEST / max(depth, _DEEPEST)
    costs, width = np.float32(scale * costs), np.float32(scale * width)
    cuts = cut_sets(formula, costs * measured.start[rows])
    cuts = None if cuts is None else cuts.astype(np.float32)

    def name(atom: int) -> tuple[bytes, float]:
        """A program may make one comparison many times."""
        return measured.reads[measured.rows[atom]].tobytes(), measured.start[measured.rows[atom]]

    is_large = len(rows) > SEARCH.few_atoms and has_shared_atoms(formula, name)
    lacks = is_large if cuts is None else len(cuts) == SEARCH.cut_sets
    return Circuit(program.condition(formula), context, costs, width, cuts, lacks)


def _earners(
    program: _Program, context: Any, expander: Expander, probes: np.ndarray
) -> list[dict[int, float]]:
    """The atoms' margins in a few of the `probes` that earn."""
    states = probes[expander(probes).amounts[:, :2].any(axis=1)][: SEARCH.probes[0]]
    rows = program.margins_at(context, states) if len(states) else states
    return [dict(zip(program.atoms.tolist(), row, strict=True)) for row in rows]


def circuits(
    expander: Expander,
    seen: ExplorationSample,
    start: np.ndarray,
    covered: np.ndarray,
    random: np.random.Generator,
) -> Iterator[tuple[Circuit, np.ndarray]]:
    """The circuits of the target and of other wide conditions, each with the variables it reads.

    A condition is taken only if it reads enough variables that are not yet `covered`.
    """
    task = replace(expander.task, avoid=None, horizon=None, after=None, discount=None)
    context = jax.tree.map(jnp.asarray, (expander.dynamics, task))
    leaves, tree = jax.tree.flatten(context)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    count = min(SEARCH.probes[1], expander.most_at_once)
    states = np.concatenate([start[None], random.permutation(seen.states)[:count]])
    covered, found = covered | ~expander.matters, 0
    for function in (_target, _rewards, _moves):
        aimed = function is _target or (function is _rewards and not found)
        if not aimed and (
            np.sum(~covered) <= SEARCH.few_variables or expander.elements > SEARCH.readable_elements
        ):
            continue
        if function is _rewards and task.earn is None and task.final is None:
            continue
        program = _program(function, len(start), tree, shapes, x64=jax.enable_x64.value)
        if not program.formulas:
            continue
        measured = _Measured(program, context, expander, states)
        moves = dict(zip(program.atoms.tolist(), measured.start / measured.units, strict=True))
        reading = {f: measured.reads[measured.rows_of(f)].any(axis=0) for f in program.formulas}
        candidates = []
        for formula in sorted(reading, key=lambda f: -reading[f].sum())[: SEARCH.candidates]:
            unmet = formula if depth_of(formula, moves) > 0 else negated(formula)
            candidates.append((unmet, reading[formula], depth_of(unmet, moves)))
        candidates.sort(key=lambda c: (-c[1].sum(), -c[2]))
        if function is _rewards:
            # A reward on moves reads every guard too, so first come the conditions that it needs.
            probes = seen.probes(expander.most_at_once, np.random.default_rng(0))
            earners = _earners(program, context, expander, probes)
            candidates.sort(key=lambda c: c[2] < 2 or any(depth_of(c[0], at) > 0 for at in earners))
        for formula, reads, depth in candidates:
            fresh = np.sum(reads & ~covered)
            least = 1 if aimed else max(SEARCH.few_variables + 1, math.ceil(reads.sum() / 2))
            if function is _target or (
                fresh >= least and depth >= 2 and found < SEARCH.refinements
            ):
                yield _circuit(program, context, measured, formula), reads
                covered, found, aimed = covered | reads, found + 1, False
