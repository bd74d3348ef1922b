"""A target's separate failure modes, and the distance from a state to each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.formula import Formula, Reading, atoms_in
from jaxrare.models.task import holds
from jaxrare.products import dot

MOST_MODES = 128

Conjunction = tuple[Formula, ...]


def ways_to_hold(formula: Formula) -> list[Conjunction]:
    """A formula's disjunctive normal form. A part that has too many terms is left whole."""
    if isinstance(formula, int):
        return [(formula,)]
    whole: list[Conjunction] = [(formula,)]
    if math.comb(len(formula.parts), formula.count) > MOST_MODES:
        return whole
    ways = [ways_to_hold(part) for part in formula.parts]
    choices = list(combinations(range(len(ways)), formula.count))
    while sum(math.prod(len(ways[i]) for i in chosen) for chosen in choices) > MOST_MODES:
        widest = max(range(len(ways)), key=lambda i: len(ways[i]))
        ways[widest] = [(formula.parts[widest],)]
    found = {
        frozenset(joined): tuple(dict.fromkeys(joined))
        for chosen in choices
        for parts in product(*(ways[i] for i in chosen))
        if (joined := sum(parts, ()))
    }
    kept = [way for key, way in found.items() if not any(other < key for other in found)]
    consistent = [way for way in kept if not any(isinstance(p, int) and p ^ 1 in way for p in way)]
    return consistent or whole


def _margin(formula: Formula, margins: dict[int, Array]) -> Array:
    """A formula's margin: at each gate, the sum of as many of the smallest as must hold."""
    if isinstance(formula, int):
        return margins[formula]
    if not formula.parts:
        return jnp.float32(formula.count)
    parts = jnp.stack([_margin(part, margins) for part in formula.parts])
    if formula.count in (1, len(formula.parts)):
        return jnp.min(parts) if formula.count == 1 else jnp.sum(parts)
    return jnp.sum(jnp.sort(parts)[: formula.count])


@dataclass(frozen=True, eq=False)
class Modes:
    """The failure modes of a target: conjunctions of conditions, any of which makes it hold."""

    margins: Callable[[Array], Array]  # x -> (conditions,) float32
    members: np.ndarray  # (modes, most conditions in one) indices, padded with the count

    def __len__(self) -> int:
        return len(self.members)

    def own_margins(self, x: Array, mode: Array | int) -> Array:
        """The margins of one mode's conditions, padded with zeros."""
        margins = self.margins(x)
        if len(self) == 1:
            return margins
        return (
            jnp.asarray(margins).at[jnp.asarray(self.members)[mode]].get(mode="fill", fill_value=0)
        )

    def distances(self, x: Array) -> Array:
        """The distance from `x` to each mode, which is the sum of its conditions' margins."""
        margins = self.margins(x)
        return dot(
            margins, np.eye(len(margins) + 1, dtype=np.float32)[:-1, self.members].sum(axis=2)
        )


def _margins_of(reading: Reading, chosen: np.ndarray, size: int) -> Callable[[Array], Array]:
    """The function from a state to the margins of the `chosen` atoms.

    Gaps that are affine in the state, as nearly all are, are computed by one matrix product. Were
    one mistaken for affine, the guide would be the worse for it, but the estimate still unbiased.
    """
    random = np.random.default_rng(0)
    probes = np.round(random.uniform(-0.2, 1, (64, size)) * np.geomspace(1, 1e4, 64)[:, None])
    probes = np.concatenate([np.eye(size + 1, size, -1), probes]).astype(np.int32)
    found = reading.gaps_at(chosen, probes)
    offsets, slopes = found[0], found[1 : size + 1] - found[0]
    affine = np.allclose(probes @ slopes + offsets, found, rtol=1e-5, atol=1e-4)

    def margins(x: Array) -> Array:
        gaps = dot(x.astype(jnp.float32), slopes) + offsets if affine else reading.gaps(chosen, x)
        return reading.margins(chosen, gaps)

    return margins


def _given_margin(target: Callable, distance: Callable, x: Array) -> Array:
    given = jnp.maximum(jnp.asarray(distance(x), jnp.float32).reshape(1), 1e-6)
    return jnp.where(holds(target, x), 0, given)


def _modes(target: Callable, distance: Callable | None, size: int) -> Modes:
    if distance is not None:
        return Modes(partial(_given_margin, target, distance), np.zeros((1, 1), np.int32))
    reading = Reading.of_predicate(target, size)
    ways = ways_to_hold(reading.formula)
    conditions = list(dict.fromkeys(part for way in ways for part in way))
    members = np.full((len(ways), max(map(len, ways))), len(conditions), np.int32)
    for row, way in zip(members, ways, strict=True):
        row[: len(way)] = [conditions.index(part) for part in way]

    chosen = list(dict.fromkeys(atom for part in conditions for atom in atoms_in(part)))
    margins = _margins_of(reading, np.array(chosen, np.int32), size)

    def of_conditions(x: Array) -> Array:
        by_atom = dict(zip(chosen, margins(x), strict=True))
        return jnp.stack([_margin(part, by_atom) for part in conditions])

    return Modes(margins if chosen == conditions else jax.jit(of_conditions), members)


@lru_cache(maxsize=32)
def _cached_modes(structure: Any, distance: Any, size: int, x64: bool) -> Modes:
    return _modes(jax.tree.unflatten(structure, []), distance, size)


def failure_modes(
    target: Callable[[Array], Array],
    size: int,
    distance: Callable[[Array], Array] | None = None,
) -> Modes:
    """The modes of a task's target, a predicate of `size` variables; one if a `distance` is given.

    >>> target = jax.tree_util.Partial(lambda x: (x[0] >= 5) | (x[1] > 2) & (x[2] == 4))
    >>> failure_modes(target, 3).distances(jnp.array([1, 0, 3])).tolist()
    [4.0, 4.0]
    """
    leaves, structure = jax.tree.flatten(target)
    if leaves:
        return _modes(target, distance, size)
    # The same object each time lets a second estimate reuse the compiled kernels.
    return _cached_modes(structure, distance, size, jnp.result_type(float) == jnp.float64)
