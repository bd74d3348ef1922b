"""Recording every step of sampled paths, to show them to people.

Paths come in numbered rounds, each of which can be run again. So a first run need keep only the
weights, and a second only the paths that were then chosen.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import Use, compiled, lane_count
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.noise import random_words
from jaxrare.engine.outcome import Phase
from jaxrare.engine.paths import select_lanes, start_lanes
from jaxrare.engine.process import is_running
from jaxrare.engine.resampling import ByWeight, resample
from jaxrare.engine.walk import Walk, Walker
from jaxrare.models.task import holds
from jaxrare.resources import check_deadline

_LANES = 256
_BLOCK = 32


class Steps(NamedTuple):
    """The state, the count of moves and the time after each of some steps of a path."""

    states: Any  # (..., steps, D)
    moves: Any  # (..., steps) the count so far
    times: Any  # (..., steps) that count again, if the task keeps no clock


class Block(NamedTuple):
    """The record of one block of steps, for all the paths of a round."""

    steps: Steps  # (lanes, ...) beginning with the lanes as they came
    parents: Any  # (lanes,) in the block before
    log_weights: Any  # (lanes,) minus infinity unless the path has come to the event
    ended: Any  # (lanes,)
    cut: Any  # (lanes,)


def _arrived(walk: Walk, event: Any, lane: Walker) -> Array:
    """Whether the path has come to the `event` in a way that counts for its task."""
    counts = lane.phase == Phase.HIT if walk.task.earn is None else is_running(lane)
    return counts & holds(event, lane.state)


def _standing(lane: Walker) -> Steps:
    return Steps(lane.state, lane.steps, 1.0 * lane.steps if lane.clock is None else lane.time)


def _resampled(walk: Walk, lanes: Walker, key: Array) -> tuple[Walker, Array]:
    """The particles, resampled if their effective sample size is low, and the parent of each."""
    selection = ByWeight()
    scores = selection.scores(walk, lanes)
    due, unchanged = selection.is_due(scores), (lanes, jnp.arange(len(scores)))
    return select_lanes(due, resample(selection, walk, lanes, scores, key), unchanged)


def _advance(
    walk: Walk, event: Any, lanes: Walker, key: Array, counter: Array, resampled: bool
) -> tuple[Walker, Block]:
    def step(lane: Walker, noise: Array) -> tuple[Walker, Steps]:
        lane = select_lanes(_arrived(walk, event, lane), lane, walk.step(lane, noise))
        return lane, _standing(lane)

    def ending(lane: Walker) -> tuple[Array, Array, Array]:
        outcome, arrived = walk.outcome(lane), _arrived(walk, event, lane)
        paid = outcome.log_scale + jnp.log(outcome.values[0])
        log_weight = paid if event is None else jnp.where(arrived, lane.log_weight.value, -jnp.inf)
        return log_weight, arrived | walk.finished(lane), ~arrived & (outcome.cut > 0)

    parents = jnp.arange(len(lanes.phase))
    if resampled:
        words = random_words(key, 2 * counter + 1, (2,))
        lanes, parents = _resampled(
            walk, lanes, jax.random.wrap_key_data(words, impl="threefry2x32")
        )
    first = _standing(lanes)
    lanes, later = lockstep(step, lanes, key, _BLOCK, words=walk.words, counter=2 * counter)
    steps = (
        jnp.concatenate([a[None], b]).swapaxes(0, 1) for a, b in zip(first, later, strict=True)
    )
    return lanes, Block(Steps(*steps), parents, *jax.vmap(ending)(lanes))


class Recorder:
    """Runs rounds of a walk's paths with every step on record, and replays the chosen ones.

    A path stops with its weight on first coming to the `event`. With no event, its weight is what
    its task pays it.
    """

    def __init__(self, walk: Walk, key: Array, event: Any = None, resampled: bool = False) -> None:
        self.lanes = min(_LANES, lane_count(walk.cost))
        self.walk, self._event = jax.device_put((walk, event))
        self._key, self._resampled = key, resampled
        self._parents: dict[int, list[np.ndarray]] = {}
        self.steps = 0

    def blocks(self, number: int) -> Iterator[Block]:
        """The blocks of round `number`, until every path has ended."""
        key = jax.random.fold_in(self._key, number)
        lanes = compiled(start_lanes, Use.ONCE, 3)(self.walk, key, 0, self.lanes)
        advance, self._parents[number] = compiled(_advance, Use.BRIEF, 5), []
        for counter in itertools.count(1):
            check_deadline()
            given = self.walk, self._event, lanes, key, np.int32(counter), self._resampled
            lanes, block = advance(*given)
            self.steps += self.lanes * _BLOCK
            self._parents[number] += [np.asarray(block.parents)] if self._resampled else []
            yield block
            if np.asarray(block.ended).all():
                return

    def lineage(self, number: int, lanes: np.ndarray) -> list[np.ndarray]:
        """The ancestors of these final `lanes` of a round: at its start, then in each block."""
        ancestors = [lanes]
        for parents in reversed(self._parents[number]):
            ancestors.append(parents[ancestors[-1]])
        return ancestors[::-1]

    def replayed(self, number: int, lanes: np.ndarray) -> list[Steps]:
        """The start and the moves of the paths that ended in those lanes."""
        lineage = itertools.chain(self.lineage(number, lanes)[1:], itertools.repeat(lanes))
        pieces: list[list[Steps]] = [[] for _ in lanes]
        for block, own in zip(self.blocks(number), lineage, strict=False):
            steps = Steps(*(np.asarray(part)[own] for part in block.steps))
            moved = (np.diff(steps.moves) > 0) | np.diff(steps.states, axis=1).any(axis=2)
            kept = np.column_stack([np.full(len(lanes), not pieces[0]), moved])
            for lane in np.flatnonzero(kept.any(axis=1)):
                pieces[lane].append(Steps(*(part[lane, kept[lane]] for part in steps)))
            if np.asarray(block.ended)[own].all() and not self._resampled:
                break
        return [Steps(*map(np.concatenate, zip(*path, strict=True))) for path in pieces]
