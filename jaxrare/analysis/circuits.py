"""Circuits: Boolean formulas evaluated on the probability that each atom comes to hold.

The result measures how near a state is to a condition, over all its cut sets at once and at a cost
linear in the formula. It only sorts states into levels; the search finds what each level is worth.

A circuit takes the parts of a gate for independent. Where they share an atom, as the routes through
a network share a link, it could undervalue a cut set by orders of magnitude. The likeliest minimal
cut sets are then evaluated too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.formula import AtLeast, Formula, Thresholds, atoms_in, gates_in
from jaxrare.analysis.settings import SEARCH
from jaxrare.caching import cached_property
from jaxrare.engine.choice import gather
from jaxrare.engine.successors import Differences
from jaxrare.products import dot
from jaxrare.pytrees import STATIC, pytree

MOST_LEVELS = 1024
_LEAST_SAVING = 3
"""Gates that are gathered one by one cost about so much more than those that go by rows."""

_Layers: TypeAlias = list[tuple[int, np.ndarray]]
"""Gates of one depth and shape, as their count and the (parts, gates) rows of their inputs."""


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


def _evaluated(layers: _Layers, chances: Array) -> Array:
    """The rows of the atoms, followed by those of the gates."""
    for count, inputs in layers:
        chances = jnp.concatenate([chances, _at_least(count, gather(chances, inputs))])
    return chances


class _Around(NamedTuple):
    """One circuit for a state and its successors, which repeats only what each move can change."""

    atoms: np.ndarray  # (n,) those that moves change, whose rows follow the state's own atoms
    moves: np.ndarray  # (n,) the move that changes each
    columns: np.ndarray  # (n,) the place of its variable among those of that move
    layers: _Layers
    tops: np.ndarray  # (1 + K,) the row of the whole formula, for the state and each successor


def _around(layers: _Layers, read: np.ndarray, written: np.ndarray) -> _Around | None:
    """From the variable that each atom has `read`, and the (K, W) that the moves have `written`."""
    touched = written[None] == read[:, None, None]
    atoms, moves = np.nonzero(touched.any(axis=2))
    rows = np.repeat(np.arange(len(read))[:, None], 1 + len(written), axis=1)
    rows[atoms, 1 + moves] = len(read) + np.arange(len(atoms))
    size, found = len(read) + len(atoms), []
    for count, inputs in layers:
        anew = np.any(rows[inputs] != rows[inputs, :1], axis=0)
        anew[:, 0] = True
        gates, states = np.nonzero(anew)
        found.append((count, rows[inputs[:, gates], states].astype(np.int32)))
        numbers = size - 1 + np.cumsum(anew).reshape(anew.shape)
        rows = np.concatenate([rows, np.where(anew, numbers, numbers[:, :1])])
        size += len(gates)
    whole = (len(read) + sum(inputs.size for _, inputs in layers)) * (1 + len(written))
    work = len(atoms) + sum(inputs.size for _, inputs in found)
    if not len(atoms) or _LEAST_SAVING * work > whole:
        return None
    columns = touched[atoms, moves].argmax(axis=1)
    changed: Any = np.array([atoms, moves, columns], np.int32)
    return _Around(changed[0], changed[1], changed[2], found, rows[-1].astype(np.int32))


@dataclass(frozen=True, eq=False)
class Condition:
    """A formula of the model's, and how far each of its atoms is from holding."""

    formula: Formula
    margins: Callable[[Array, Any], Array]
    """`(x, context) -> (atoms,)` float32, in the order of `atoms_in(formula)`."""
    thresholds: Thresholds | None = None
    _plans: dict[bytes, _Around | None] = field(default_factory=dict)

    @cached_property
    def _layers(self) -> _Layers:
        rows: dict[Formula, int] = {a: row for row, a in enumerate(atoms_in(self.formula))}
        depths: dict[Formula, int] = dict.fromkeys(rows, 0)
        alike: dict[tuple[int, int, int], list[AtLeast]] = defaultdict(list)
        for gate in gates_in(self.formula):
            depths[gate] = 1 + max(depths[part] for part in gate.parts)
            alike[depths[gate], gate.count, len(gate.parts)].append(gate)
        layers = []
        for (_, count, _), gates in sorted(alike.items()):
            layers.append((count, np.array([[rows[p] for p in gate.parts] for gate in gates]).T))
            rows |= {gate: len(rows) + place for place, gate in enumerate(gates)}
        return layers

    def chance(self, chances: Array) -> Array:
        """The probability of the formula, from the (atoms, n) probabilities of its atoms."""
        return _evaluated(self._layers, chances)[-1]

    def margin(self, margins: Array) -> Array:
        """The formula's, from its atoms'. Each part that a gate lacks counts as the nearest."""
        for count, inputs in self._layers:
            parts = gather(margins, inputs)
            if count in (1, len(parts)):
                gates = jnp.sum(parts, axis=0) if count > 1 else jnp.min(parts, axis=0)
            else:
                lacking = jnp.maximum(count - jnp.sum(parts == 0, axis=0, dtype=parts.dtype), 0)
                gates = lacking * jnp.min(jnp.where(parts > 0, parts, 1e30), axis=0)
            margins = jnp.concatenate([margins, gates])
        return margins[-1]

    def around(self, written: np.ndarray) -> _Around | None:
        """A plan that recomputes only what moves on these (K, W) variables change, if it pays."""
        key = str(written.shape).encode() + written.tobytes()
        if key not in self._plans and self.thresholds is not None:
            self._plans[key] = _around(self._layers, self.thresholds.variables, written)
        return self._plans.get(key)


@pytree
class Circuit:
    """Sorts states into levels, by the log probability that a condition comes to hold."""

    condition: Condition = field(metadata=STATIC)
    context: Any
    costs: Any  # (atoms,) float32 minus the log chance of closing one unit of an atom's margin
    width: Any  # float32 of a level, in the same logarithms
    cut_sets: Any = None  # (sets, atoms) float32
    lacks_cut_sets: bool = field(default=False, metadata=STATIC)
    """Whether gates share atoms, and there may be more cut sets than those listed."""

    @property
    def size(self) -> int:
        """The cost of one evaluation, in atoms."""
        return len(self.costs) + (0 if self.cut_sets is None else len(self.cut_sets) // 2)

    def _levels(self, chance: Array, log_cuts: Array | None) -> Array:
        if log_cuts is not None:
            chance = jnp.maximum(chance, jnp.exp(jnp.max(log_cuts, axis=0)))
        levels = jnp.ceil(-jnp.log(jnp.maximum(chance, 1e-37)) / self.width - 0.01)
        return jnp.clip(jnp.nan_to_num(levels), 0, MOST_LEVELS - 1).astype(jnp.int32)

    def levels(self, states: Array) -> Array:
        """The levels of (n, D) states; zero where the condition holds."""
        margins = jax.vmap(self.condition.margins, (0, None), 1)(states, self.context)
        logs = -jnp.asarray(self.costs)[:, None] * margins
        cuts = None if self.cut_sets is None else dot(self.cut_sets, logs)
        return self._levels(self.condition.chance(jnp.exp(logs)), cuts)

    def follows(self, written: np.ndarray) -> bool:
        """Whether `levels_around` serves for moves that change these (K, W) variables."""
        return self.condition.around(written) is not None

    def levels_around(self, x: Array, differences: Differences) -> Array:
        """The `levels` of a state and then of its successors, from what each move changes."""
        plan, thresholds = self.condition.around(differences.variables), self.condition.thresholds
        assert plan is not None and thresholds is not None
        costs = jnp.asarray(self.costs)
        values = gather(differences.after, (plan.moves, plan.columns))
        own = -costs * self.condition.margins(x, self.context)
        moved = -gather(costs, plan.atoms) * thresholds.margins(values, plan.atoms)
        chances = _evaluated(plan.layers, jnp.exp(jnp.concatenate([own, moved])))
        cuts = None
        if self.cut_sets is not None:
            sets, gains = jnp.asarray(self.cut_sets), moved - gather(own, plan.atoms)
            cuts = dot(sets, own)[:, None]
            # The atoms that one move changes are dealt into turns, of one for each move.
            for picks in _turns(plan.moves + 1, len(plan.tops)):
                members = sets[:, plan.atoms[picks]] * (picks >= 0)
                cuts = cuts + members * gather(gains, np.maximum(picks, 0))
        return self._levels(gather(chances, plan.tops), cuts)


def _turns(owners: np.ndarray, count: int) -> np.ndarray:
    """The places of the items of each of `count` owners, in a column padded with -1.

    >>> _turns(np.array([2, 0, 2]), 3).tolist()
    [[1, -1, 0], [-1, -1, 2]]
    """
    order = np.argsort(owners, kind="stable")
    turns = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    table = np.full((turns.max(initial=-1) + 1, count), -1, np.int32)
    table[turns, owners[order]] = order
    return table


def has_shared_atoms(formula: Formula, name: Callable[[int], Hashable] = int) -> bool:
    """Whether a circuit could undervalue some cut sets. Atoms of one `name` count as the same."""

    def shares(gate: AtLeast) -> bool:
        counts = Counter(each for part in gate.parts for each in set(map(name, atoms_in(part))))
        return max(counts.values(), default=0) > 1

    return any(shares(gate) for gate in gates_in(formula) if gate.count > 1)


def _best(sets: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The cheapest minimal ones among the (n, atoms) masks."""
    totals = sets @ (costs * np.linspace(1, 1 + 1e-4, len(costs)) ** 2 + 1e-3)
    sets = sets[np.unique(totals, return_index=True)[1][: 4 * SEARCH.kept_cut_sets]]
    counts = sets.astype(np.float32)
    contains = np.tril(counts @ counts.T == counts.sum(axis=1), -1)
    return sets[~contains.any(axis=1)][: SEARCH.kept_cut_sets]


def cut_sets(formula: Formula, costs: np.ndarray) -> np.ndarray | None:
    """The cheapest minimal cut sets, as (sets, atoms) masks, if a gate's parts share an atom.

    >>> cut_sets(AtLeast(2, (AtLeast(1, (0, 2)), AtLeast(1, (0, 4)))), np.ones(3)).tolist()
    [[True, False, False], [False, True, True]]
    """
    gates = gates_in(formula)
    products = sum(
        len(g.parts) * min(g.count, len(g.parts) - g.count + 1) for g in gates if g.count > 1
    )
    if products > SEARCH.cut_set_products or not has_shared_atoms(formula):
        return None
    size = len(costs)
    sets: dict[Formula, np.ndarray] = dict(
        zip(atoms_in(formula), np.eye(size, dtype=bool)[:, None], strict=True)
    )
    for gate in gates:
        reached = {0: np.zeros((1, size), bool)}
        for place, part in enumerate(gate.parts):
            least = max(1, gate.count - (len(gate.parts) - place - 1))
            for count in range(min(place + 1, gate.count), least - 1, -1):
                joined = (reached[count - 1][:, None] | sets[part]).reshape(-1, size)
                reached[count] = _best(
                    np.concatenate([reached.get(count, joined[:0]), joined]), costs
                )
        sets[gate] = reached[gate.count]
    return sets[formula][: SEARCH.cut_sets]
