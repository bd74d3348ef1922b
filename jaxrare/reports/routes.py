"""Routes to an event: weighted paths with their loops erased, grouped where they are the same."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import Use, compiled, lane_count
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.outcome import Phase
from jaxrare.engine.paths import select_lanes, start_lanes
from jaxrare.engine.samplers import step_cost
from jaxrare.engine.walk import Walk, Walker
from jaxrare.models.task import holds
from jaxrare.resources import check_deadline

_LANES = 256
_BLOCK = 32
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


def _arrived(walk: Walk, event: Any, lane: Walker) -> Array:
    counts = lane.phase == Phase.HIT if walk.task.earn is None else lane.phase <= Phase.EARNING
    return counts & holds(event, lane.state)


def _advance(walk: Walk, event: Any, lanes: Walker, key: Array, counter: Array) -> tuple:
    def step(lane: Walker, noise: Array) -> tuple[Walker, Array]:
        lane = select_lanes(_arrived(walk, event, lane), lane, walk.step(lane, noise))
        return lane, lane.state

    lanes, states = lockstep(step, lanes, key, _BLOCK, words=walk.words, counter=counter)
    arrived = jax.vmap(lambda lane: _arrived(walk, event, lane))(lanes)
    return lanes, states.swapaxes(0, 1), arrived, arrived | jax.vmap(walk.finished)(lanes)


def _packed(states: Array) -> Any:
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
        trails.append(Trail(states, float(own.sum()), bool(measured), bool(drawn[numbers].any())))
    ends = _end_weights(trails)

    def rank(trail: Trail) -> tuple:
        end = ends[tuple(trail.states[-1])]
        return -trail.weight * trail.measured, not trail.typical, -end, len(trail.states)

    return sorted(trails, key=rank)


def record_trails(walk: Walk, event: Any, key: Array) -> list[Trail]:
    """The routes of thousands of paths: the weightiest, then short ones to common ends."""
    count = min(_LANES, lane_count(step_cost(walk)))
    begin, advance = compiled(start_lanes, Use.LONG, 3), compiled(_advance)
    walk, event = jax.device_put((walk, event))
    found, log_weights, steps, unfinished = [], [], 0, 0
    for number in range(_MOST_ROUNDS):
        own_key = jax.random.fold_in(key, number)
        lanes, ended = begin(walk, own_key, 0, count), np.zeros(count, bool)
        routes = [{state: None} for state in _packed(lanes.state)]
        for block in range(1, _MOST_BLOCKS + 1):
            check_deadline()
            running = np.flatnonzero(~ended)
            lanes, *seen = advance(walk, event, lanes, own_key, jnp.int32(block))
            states, arrived, ended = jax.device_get(seen)
            for lane, visited in zip(running, _packed(states[running]), strict=True):
                extend_without_loops(routes[lane], visited)
            steps += count * _BLOCK
            if ended.all():
                break
        found += [tuple(routes[lane]) for lane in np.flatnonzero(arrived)]
        log_weights += np.asarray(lanes.log_weight.value)[arrived].tolist()
        unfinished += np.sum(~ended)
        if steps > _MOST_STEPS:
            break
    # Paths that were given up would bias the shares towards short routes.
    return _trails(found, np.array(log_weights), unfinished <= len(found) / 50) if found else []


def commonest_ends(trails: list[Trail]) -> list[np.ndarray]:
    weights = _end_weights(trails)
    return [np.array(end) for end in sorted(weights, key=lambda end: -weights[end])]
