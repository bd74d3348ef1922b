"""Detecting symmetry: which variables are interchangeable, judged by the model's moves alone.

Two variables are interchangeable if it hardly matters which of them takes a value: the states so
made lie in the same sets, earn the same, and leave at the same rates by each kind of move.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.analysis.partition import LEFT_OUT
from jaxrare.analysis.search.expanding import Expander
from jaxrare.analysis.search.parts import Modules, packing_of, parts_of
from jaxrare.analysis.search.rollouts import ExplorationSample
from jaxrare.analysis.settings import SEARCH


class Symmetry(NamedTuple):
    """How far from interchangeable any two variables of one shape are, in (D, D) matrices."""

    shapes: np.ndarray  # (D,) the same number for variables that take the same values and steps
    ratios: np.ndarray  # the largest log ratio of two rates
    breaks: np.ndarray  # the share of trials in which a move is possible for only one of the two
    sets: np.ndarray  # whether the target, the avoided set or a reward tells them apart
    parts: list[np.ndarray]  # those of several variables, for each of which its first stands
    packing: np.ndarray | None

    @property
    def leads(self) -> np.ndarray:
        """For each variable, the one that stands for its part."""
        leads = np.arange(len(self.shapes))
        for part in self.parts:
            leads[part] = part[0]
        return leads


def _shapes(seen: ExplorationSample, matters: np.ndarray) -> np.ndarray:
    ends = np.where(seen.counts, 0, [seen.lowest, seen.highest]).T
    shapes = np.unique(np.column_stack([ends, seen.steps]), axis=0, return_inverse=True)[1]
    return np.where(matters, shapes, LEFT_OUT)


def _part_shapes(shapes: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """A part's first variable stands for it, and the others are left out."""
    found, numbers = shapes.copy(), {}  # type: ignore[var-annotated]
    for part in parts:
        found[part] = LEFT_OUT
        found[part[0]] = numbers.setdefault(tuple(shapes[part]), len(shapes) + len(numbers))
    return found


def _trials(
    seen: ExplorationSample, kinds: list[np.ndarray], base: np.ndarray, random: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each (parts, variables) kind, some parts that are in one condition in `base`, and the
    states made by putting each in turn in one other."""
    trials = []
    for members in kinds:
        one, state = random.choice(members), base.copy()
        if seen.counts[one].any():
            # Counts are seldom equal by themselves. Yet were all made so, none would be told from
            # the rest by a partner, as in a pair of pools that fail the system together.
            state[members[random.random(len(members)) > SEARCH.kept_counts]] = base[one]
        chosen = members[np.all(state[members] == base[one], axis=1)]
        others = seen.states[random.integers(len(seen.states), size=8)][:, one]
        near = seen.nudged(base, one, random)[:, one]
        others = np.concatenate([others[np.any(others != base[one], axis=1)][:3], near])
        states = np.repeat(state[None], len(chosen), axis=0)
        states[np.arange(len(chosen))[:, None], chosen] = random.choice(others)
        trials += [(chosen[:, 0], states)] * (len(chosen) > 1)
    return trials


def symmetry_of(
    expander: Expander, seen: ExplorationSample, modules: Modules, random: np.random.Generator
) -> Symmetry:
    """Measure the symmetry, by giving one value to each of several variables in turn.

    The `expander` is told how to pack the parts that are found.
    """
    shapes = _shapes(seen, expander.matters)
    parts = parts_of(expander, seen, shapes, modules, random)
    shapes, expander.packing = _part_shapes(shapes, parts), packing_of(parts, seen)
    own = {part[0]: part for part in parts}
    alike = [
        np.array([own.get(lead, [lead]) for lead in np.flatnonzero(shapes == shape)])
        for shape in np.flatnonzero(np.bincount(shapes[shapes != LEFT_OUT]) > 1)
    ]
    size, limit = len(shapes), expander.work + SEARCH.brief_work
    ratios, breaks, counts, sets = np.zeros((4, size, size))
    boundary = seen.states[seen.boundary] if seen.boundary.any() else seen.states
    pools = (boundary, seen.states, boundary, seen.calm)
    for number in range(SEARCH.probes[1]):
        if number >= SEARCH.probes[0] and expander.work > limit:
            break
        pool = pools[number % len(pools)]
        for chosen, states in _trials(seen, alike, pool[random.integers(len(pool))], random):
            expanded = expander(states, shapes)
            source, move = np.nonzero(expanded.rates)
            words = expanded.words[source, move, 0]
            ending = 2 * expanded.target[source, move] + expanded.avoid[source, move]
            kinds = np.unique(4 * words.astype(int) + ending, return_inverse=True)[1]
            plain = np.unique(words, return_inverse=True)[1]
            pair, flags = np.ix_(chosen, chosen), [expanded.target[:, 0], expanded.avoid[:, 0]]
            rates, ends = (np.zeros((len(states), k.max(initial=0) + 1)) for k in (plain, kinds))
            np.add.at(rates, (source, plain), expanded.rates[source, move])
            ends[source, kinds] = 1
            rates = np.column_stack([rates, expanded.amounts[:, :2]])
            logs = np.log(np.where(rates > 0, rates, np.nan))
            flagged = np.column_stack([*flags, ends, expanded.rewards != 0])
            possible = rates[:, :-2] > 0
            apart = np.nan_to_num(np.abs(logs[:, None] - logs)).max(axis=2)
            ratios[pair] = np.maximum(ratios[pair], apart)
            breaks[pair] += np.any(possible[:, None] != possible, axis=2)
            sets[pair] += np.any(flagged[:, None] != flagged, axis=2)
            counts[pair] += 1
            expander.work += 2e-8 * apart.size * logs.shape[1]
    return Symmetry(
        shapes, ratios, breaks / np.maximum(counts, 1), sets > 0, parts, expander.packing
    )


def grouped(shapes: np.ndarray, distances: np.ndarray, tolerance: float) -> np.ndarray:
    """Split each shape into groups in which no two variables are further apart than `tolerance`."""
    from scipy.cluster import hierarchy

    groups = np.full(len(shapes), LEFT_OUT, np.int32)
    for shape in np.unique(shapes[shapes != LEFT_OUT]):
        members = np.flatnonzero(shapes == shape)
        labels = np.zeros(1, int)
        if len(members) > 1:
            pairs = distances[np.ix_(members, members)][np.triu_indices(len(members), 1)]
            tree = hierarchy.linkage(np.minimum(pairs, 1e9), "complete")
            labels = hierarchy.fcluster(tree, tolerance, "distance")
        first, numbers = np.unique(labels, return_index=True, return_inverse=True)[1:]
        groups[members] = members[first][numbers]
    return groups
