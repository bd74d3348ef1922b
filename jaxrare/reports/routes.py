"""Routes to an event: weighted paths with their loops erased, grouped where they are the same."""

from collections import defaultdict
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxrare.engine.recording import Recorder, Steps

_MOST_BLOCKS = 1024
_MOST_ROUNDS = 16
_MOST_STEPS = 1_000_000
_LEAST_EFFECTIVE_SIZE = 12


class Trail(NamedTuple):
    """A route that was seen."""

    states: np.ndarray  # (moves + 1, D)
    weight: float  # its share of the weight of all that arrived
    measured: bool  # whether it recurred often enough for that share to mean something
    typical: bool  # whether a draw by weight picked it
    square: float  # the sum of its paths' squared shares


def _packed(states: Any) -> Any:
    """Nested lists, with each state vector as bytes."""
    rows = np.ascontiguousarray(states, np.int32)
    return rows.view(f"V{4 * rows.shape[-1]}")[..., 0].tolist()


def extend_without_loops(route: dict[Any, None], states: list[Any]) -> None:
    """Add states to an ordered set. A return to one forgets all that came after it.

    >>> route = {}
    >>> extend_without_loops(route, list("abcbbdade"))
    >>> "".join(route)
    'ade'
    """
    for state in states:
        if state not in route:
            route[state] = None
        else:
            while route.popitem()[0] != state:
                pass
            route[state] = None


def _end_weights(trails: list[Trail]) -> dict[tuple[int, ...], float]:
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    for trail in trails:
        weights[tuple(trail.states[-1])] += trail.weight
    return weights


def _trails(routes: list[tuple[bytes, ...]], log_weights: np.ndarray, whole: bool) -> list[Trail]:
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    drawn = np.diff(np.floor(np.cumsum(weights) * len(weights) + 0.5), prepend=0) > 0
    members = defaultdict(list)
    for number, route in enumerate(routes):
        members[route].append(number)
    trails = []
    for route, numbers in members.items():
        own = weights[numbers]
        measured = whole and own.sum() ** 2 > _LEAST_EFFECTIVE_SIZE * (own @ own)
        states = np.frombuffer(b"".join(route), np.int32).reshape(len(route), -1)
        typical = bool(drawn[numbers].any())
        trails.append(Trail(states, float(own.sum()), bool(measured), typical, float(own @ own)))
    ends = _end_weights(trails)

    def rank(trail: Trail) -> tuple:
        end = ends[tuple(trail.states[-1])]
        return -trail.weight * trail.measured, not trail.typical, -end, len(trail.states)

    return sorted(trails, key=rank)


def record_trails(recorder: Recorder) -> tuple[list[Trail], Steps | None]:
    """The routes of thousands of paths: the weightiest, then short ones to common ends.

    Also a whole path, whose number of moves is the median.
    """
    found, places, log_weights, unfinished = [], [], [], 0
    for number in range(_MOST_ROUNDS):
        routes: list[dict[Any, None]] = [{} for _ in range(recorder.lanes)]
        running = np.arange(recorder.lanes)
        for block in islice(recorder.blocks(number), _MOST_BLOCKS):
            states = np.asarray(block.steps.states)[running]
            for lane, visited in zip(running, _packed(states), strict=True):
                extend_without_loops(routes[lane], visited)
            running = np.flatnonzero(~np.asarray(block.ended))
        weights, moves = np.asarray(block.log_weights), np.asarray(block.steps.moves)[:, -1]
        for lane in np.flatnonzero(weights > -np.inf):
            found.append(tuple(routes[lane]))
            places.append((moves[lane], number, lane))
            log_weights.append(weights[lane])
        unfinished += len(running)
        if recorder.steps > _MOST_STEPS:
            break
    if not found:
        return [], None
    order = sorted(range(len(places)), key=places.__getitem__)
    sums = np.cumsum(np.exp(np.array(log_weights)[order] - max(log_weights)))
    _, number, lane = places[order[np.searchsorted(sums, sums[-1] / 2)]]
    # Paths that were given up would bias the shares towards short routes.
    trails = _trails(found, np.array(log_weights), unfinished <= len(found) / 50)
    return trails, recorder.replayed(number, np.array([lane]))[0]


def commonest_ends(trails: list[Trail]) -> list[np.ndarray]:
    weights = _end_weights(trails)
    return [np.array(end) for end in sorted(weights, key=lambda end: -weights[end])]
