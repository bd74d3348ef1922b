"""Which variables are alike, judged by what the model does and never by their names.

Two variables are alike if it hardly matters which of them takes a value: the states so made lie in
the same sets, earn the same, and leave at the same rates by each kind of move.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.guides.cells import LEFT_OUT
from jaxrare.guides.search.listing import Lister
from jaxrare.guides.search.scouting import Sighting

_SECONDS = 0.4
_BASES = (12, 192)


class Likeness(NamedTuple):
    """Each (D, D) matrix compares the variables of one shape."""

    shapes: np.ndarray  # (D,) the same number for variables that take the same values and steps
    ratios: np.ndarray  # the largest log ratio of two rates
    breaks: np.ndarray  # the share of trials in which a move is possible for only one of the two
    sets: np.ndarray  # whether the target, the avoided set or a reward tells them apart


def _shapes(seen: Sighting, matters: np.ndarray) -> np.ndarray:
    ends = np.where(seen.wide, 0, [seen.lowest, seen.highest]).T
    shapes = np.unique(np.column_stack([ends, seen.steps]), axis=0, return_inverse=True)[1]
    return np.where(matters, shapes, LEFT_OUT)


def _trials(
    seen: Sighting, shapes: np.ndarray, base: np.ndarray, random: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each shape, some variables that hold one value in `base`, and the states made by giving
    each in turn one other value."""
    trials = []
    for shape in np.flatnonzero(np.bincount(shapes[shapes != LEFT_OUT]) > 1):
        members = np.flatnonzero(shapes == shape)
        one = random.choice(members)
        state = base.copy()
        if seen.wide[one]:  # Counts are seldom equal by themselves.
            state[members] = base[one]
        chosen = members[state[members] == base[one]]
        others = np.setdiff1d(seen.states[random.integers(len(seen.states), size=8), one], base[one])
        near = base[one] + (1 if base[one] < seen.highest[one] else -1)
        states = np.repeat(state[None], len(chosen), axis=0)
        states[np.arange(len(chosen)), chosen] = random.choice(np.append(others, [near, near]))
        trials += [(chosen, states)] * (len(chosen) > 1)
    return trials


def compare(lister: Lister, seen: Sighting, random: np.random.Generator) -> Likeness:
    shapes = _shapes(seen, lister.matters)
    size, limit = len(shapes), lister.work + _SECONDS
    ratios, breaks, counts, sets = np.zeros((4, size, size))
    brink = seen.states[seen.brink] if seen.brink.any() else seen.states
    nearest = np.argsort(np.sum(seen.states != np.median(seen.states, axis=0), axis=1))
    pools = (brink, seen.states, brink, seen.states[nearest[: len(nearest) // 16 + 1]])
    for number in range(_BASES[1]):
        if number >= _BASES[0] and lister.work > limit:
            break
        pool = pools[number % len(pools)]
        for chosen, states in _trials(seen, shapes, pool[random.integers(len(pool))], random):
            listing = lister(states, shapes)
            source, move = np.nonzero(listing.rates)
            words = listing.words[source, move, 0]
            ending = 2 * listing.target[source, move] + listing.avoid[source, move]
            kinds = np.unique(4 * words.astype(int) + ending, return_inverse=True)[1]
            plain = np.unique(words, return_inverse=True)[1]
            pair, flags = np.ix_(chosen, chosen), [listing.target[:, 0], listing.avoid[:, 0]]
            rates, ends = (np.zeros((len(states), k.max(initial=0) + 1)) for k in (plain, kinds))
            np.add.at(rates, (source, plain), listing.rates[source, move])
            ends[source, kinds] = 1
            rates = np.column_stack([rates, np.abs(np.nan_to_num(listing.rewards))])
            logs = np.log(np.where(rates > 0, rates, np.nan))
            flagged = np.column_stack([*flags, ends, listing.rewards != 0])
            possible = rates[:, :-2] > 0
            apart = np.nan_to_num(np.abs(logs[:, None] - logs)).max(axis=2)
            ratios[pair] = np.maximum(ratios[pair], apart)
            breaks[pair] += np.any(possible[:, None] != possible, axis=2)
            sets[pair] += np.any(flagged[:, None] != flagged, axis=2)
            counts[pair] += 1
            lister.work += 2e-8 * apart.size * logs.shape[1]
    return Likeness(shapes, ratios, breaks / np.maximum(counts, 1), sets > 0)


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
