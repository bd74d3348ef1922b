"""Landmarks: conditions that are rare, yet that a good part of the answer passes through.

Each names a route to the event. Paths record which ones they passed, so that a sampler's share for
each route can be compared with the search's.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.partition import LEFT_OUT
from jaxrare.analysis.search.chain import AggregatedChain
from jaxrare.analysis.search.lumping import Members
from jaxrare.analysis.settings import SEARCH, SHARED
from jaxrare.pytrees import pytree

MOST_LANDMARKS = 12
_FAR = 2**30
_NAMED = 3


class Landmark(NamedTuple):
    """The condition that at least `count` of the `variables` lie from `low` to `high`."""

    variables: Any  # (D,) bool
    low: Any
    high: Any
    count: Any

    def holds(self, states: Any) -> Any:
        """Whether the condition holds in each of (..., D) states."""
        inside = self.variables & (states >= self.low) & (states <= self.high)
        return inside.sum(axis=-1) >= self.count

    def text(self, names: Sequence[str]) -> str:
        """The condition in words, given the `names` of all the variables."""
        own = [name for name, mine in zip(names, self.variables, strict=True) if mine]
        bound = f"={self.low}"
        if self.low != self.high:
            bound = f">={self.low}" if self.high == _FAR else f"<={self.high}"
        if len(own) == 1:
            return own[0] + bound
        listed = [name + bound for name in own]
        listed = listed if len(own) <= _NAMED + 1 else [*listed[:_NAMED], "...", listed[-1]]
        return f"at least {self.count} of ({', '.join(listed)})"


@pytree
class Passage:
    """Records which landmarks a path has passed, as a walk's `tags`."""

    landmarks: Landmark  # stacked

    @classmethod
    def of(cls, landmarks: list[Landmark], size: int) -> "Passage":
        """The recorder of these `landmarks`, padded so that kernels are shared."""
        never = Landmark(np.zeros(size, bool), 0, 0, 1)
        padded = landmarks + [never] * (MOST_LANDMARKS - len(landmarks))
        variables, *numbers = map(np.array, zip(*padded, strict=True))
        return cls(Landmark(variables, *(part.astype(np.int32) for part in numbers)))

    def __call__(self, x: Array, before: Array | float) -> Array:
        passed = jax.vmap(Landmark.holds, (0, None))(self.landmarks, x)
        return jnp.maximum(before, passed.astype(jnp.float32))


def _evenly_spaced(values: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(values) - 1, min(len(values), SEARCH.wide))
    return values[np.round(places).astype(int)]


def _series(mask: np.ndarray, states: np.ndarray, start: np.ndarray) -> Iterator[list[Landmark]]:
    """Lists of landmarks on the variables of `mask`, each further from the start than the last."""
    own, first = states[:, mask], start[mask]
    values = np.unique(own)
    if mask.sum() == 1 or len(values) > 6:
        yield [Landmark(mask, low, _FAR, 1) for low in _evenly_spaced(values[values > first.max()])]
        yield [
            Landmark(mask, -_FAR, top, 1)
            for top in _evenly_spaced(values[values < first.min()][::-1])
        ]
    for value in values if len(values) <= 6 else ():
        counts = np.unique(np.sum(own == value, axis=1))
        counts = _evenly_spaced(counts[counts > np.sum(first == value)])
        yield [Landmark(mask, value, value, count) for count in counts]


def landmarks_of(
    chain: AggregatedChain, members: Members, groups: np.ndarray, start: np.ndarray
) -> list[tuple[Landmark, float]]:
    """The landmarks on each group of variables, with how often the answer's paths enter each.

    Those on one variable come first, since they are the causes that guides overlook.
    """
    solved, rates, answer = chain.solved, chain.rates.tocoo(), chain.worth
    if not answer > 0 or not len(members.aggregates):
        return []
    flows = solved.times[rates.row] * rates.data
    worths = flows * solved.values[rates.col] / answer * chain.open[rates.col]
    kept = np.argsort(-worths)[: min(SEARCH.landmark_moves, np.sum(worths > 1e-9))]
    rows, columns, flows, worths = rates.row[kept], rates.col[kept], flows[kept], worths[kept]
    places = np.zeros(len(chain.open), int)
    order = np.argsort(members.visits)
    places[members.aggregates[order]] = order
    aggregates, pairs = np.unique(np.stack([rows, columns]), return_inverse=True)
    states, (rows, columns) = members.states[places[aggregates]], pairs.reshape(2, -1)
    found: dict[bytes, tuple[Landmark, float]] = {}
    masks = [groups == group for group in np.unique(groups[groups != LEFT_OUT])]
    for mask in masks if len(states) else ():
        for series in _series(mask, states, start):
            furthest: dict[float, tuple[bytes, tuple[Landmark, float]]] = {}
            for landmark in series:
                inside = landmark._replace(variables=True).holds(states[:, mask])
                entering = inside[columns] & ~inside[rows]
                entries = float(worths[entering].sum())
                if entries >= max(
                    SHARED.negligible, SEARCH.least_lift * min(flows[entering].sum(), 1e-2)
                ):
                    chosen = inside.tobytes(), (landmark, entries)
                    furthest |= {
                        share: chosen for share in (0, SEARCH.main_share) if entries >= share
                    }
            found |= dict(furthest.values())
    ranked = sorted(found.values(), key=lambda pair: (pair[0].variables.sum() > 1, -pair[1]))
    return ranked[:MOST_LANDMARKS]
