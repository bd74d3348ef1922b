"""Circuits: a condition's formula, evaluated on each atom's chance of coming to hold.

The result measures how near a state is to the condition, over all its cut sets at once and at a
cost linear in the formula. It only sorts states into levels; the search finds what each is worth.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.guides.formula import AtLeast, Formula, atoms_in
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree

MOST_LEVELS = 1024


def _at_least(count: int, chances: Array) -> Array:
    """The chance that `count` of (parts, ...) independent events happen."""
    if count == len(chances):
        return jnp.prod(chances, axis=0)
    if count == 1:  # The sum while all are unlikely, and one only if some part is certain.
        total = jnp.sum(chances, axis=0)
        return total / (1 + (total - jnp.max(chances, axis=0)))

    def add(reached: Array, chance: Array) -> tuple[Array, None]:
        fewer = jnp.concatenate([jnp.ones_like(reached[:1]), reached[:-1]])
        return reached + chance * (fewer - reached), None

    none = jnp.zeros((count, *chances.shape[1:]), chances.dtype)
    return jax.lax.scan(add, none, chances, unroll=len(chances) <= 6)[0][-1]


@dataclass(frozen=True, eq=False)
class Condition:
    """A formula of the model's, and how far each of its atoms is from holding."""

    formula: Formula
    margins: Callable[[Array, Any], Array]
    """`(x, context) -> (atoms,)` float32, in the order of `atoms_in(formula)`."""

    @cached_property
    def _layers(self) -> list[tuple[int, np.ndarray]]:
        """Gates of one depth and shape, as their count and the (parts, gates) rows of inputs."""
        rows: dict[Formula, int] = {a: row for row, a in enumerate(atoms_in(self.formula))}
        depths: dict[Formula, int] = dict.fromkeys(rows, 0)
        alike: dict[tuple[int, int, int], list[AtLeast]] = defaultdict(list)

        def depth(gate: Any) -> int:
            if gate not in depths:
                depths[gate] = 1 + max(map(depth, gate.parts))
                alike[depths[gate], gate.count, len(gate.parts)].append(gate)
            return depths[gate]

        depth(self.formula)
        layers = []
        for (_, count, _), gates in sorted(alike.items()):
            layers.append((count, np.array([[rows[p] for p in gate.parts] for gate in gates]).T))
            rows |= {gate: len(rows) + place for place, gate in enumerate(gates)}
        return layers

    def chance(self, chances: Array) -> Array:
        """From the (atoms, n) chances of its atoms."""
        for count, inputs in self._layers:
            gates = _at_least(count, chances.at[inputs].get(mode="promise_in_bounds"))
            chances = jnp.concatenate([chances, gates])
        return chances[-1]


@pytree
class Circuit:
    condition: Condition = field(metadata=STATIC)
    context: Any
    costs: Any  # (atoms,) float32 minus the log chance of closing one unit of an atom's margin
    width: Any  # float32 of a level, in the same logarithms
    cut_sets: Any = None  # (sets, atoms) float32

    @property
    def size(self) -> int:
        return len(self.costs) + (0 if self.cut_sets is None else len(self.cut_sets) // 2)

    def levels(self, states: Array) -> Array:
        """For (n, D) states; zero where the condition holds."""
        margins = jax.vmap(self.condition.margins, (0, None), 1)(states, self.context)
        logs = -jnp.asarray(self.costs)[:, None] * margins
        chance = self.condition.chance(jnp.exp(logs))
        if self.cut_sets is not None:
            chance = jnp.maximum(chance, jnp.exp(jnp.max(dot(self.cut_sets, logs), axis=0)))
        levels = jnp.ceil(-jnp.log(jnp.maximum(chance, 1e-37)) / self.width - 0.01)
        return jnp.clip(jnp.nan_to_num(levels), 0, MOST_LEVELS - 1).astype(jnp.int32)
