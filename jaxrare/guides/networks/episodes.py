"""One round of training paths: where its lanes go, how they fared, and what to fit to."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.backend import Use, steps_per_turn, width_factor
from jaxrare.engine.outcome import Phase
from jaxrare.engine.spread import joined_batches
from jaxrare.engine.walk import Walk
from jaxrare.guides.networks.fitting import SHARDS, Samples
from jaxrare.guides.networks.rollouts import SNAPSHOTS, Behaviour, Rollout, roll_out
from jaxrare.guides.settings import NETWORK
from jaxrare.proposals.cross_entropy import tempering_power
from jaxrare.proposals.learner import spread_of

HARD = 100.0
"""The softness at which a path that expires is paid nothing."""


class Fault(Exception):
    """A training path met an invalid state, which is this exception's argument."""


class Performance(NamedTuple):
    """How each mode's guide did in one round, on the paths that simply followed it."""

    hit: Any  # the share of paths that hit
    log_estimate: Any  # of the easier target, if there is one
    log_floor: Any  # by Jensen's inequality, a lower bound on the probability of a hit
    scatter: Any  # the standard deviation of the log results
    spread: Any  # the coefficient of variation of the hits' results


@dataclass(frozen=True)
class Roles:
    """Half of each mode's lanes follow the guide. The rest explore, since a guide is trained only
    where paths go: they take a detour, or start when much of a time bound has gone.
    """

    count: int  # of modes
    timed: bool
    shards: int = SHARDS

    @property
    def each(self) -> int:
        """A mode's lanes in one shard."""
        return max(12, 60 // self.count) * width_factor()

    @cached_property
    def modes(self) -> np.ndarray:
        return np.arange(self.shards * self.count * self.each, dtype=np.int32) % self.count

    @cached_property
    def _places(self) -> np.ndarray:
        return np.arange(len(self.modes)) // self.count % self.each

    @property
    def direct(self) -> np.ndarray:
        return self._places < self.each // 2

    @property
    def late(self) -> np.ndarray:
        return self.timed & (self._places >= self.each * 3 // 4)


@dataclass(frozen=True, eq=False)
class Episodes:
    """Paths whose `potentials` include what a soft target pays those that expire."""

    lanes: Roles
    seen: Rollout
    detours: np.ndarray

    @property
    def steps(self) -> int:
        return int(self.seen.steps[-1].sum())

    @property
    def lengths(self) -> np.ndarray:
        """The mean number of steps in each mode's paths."""
        modes = self.lanes.modes
        return np.maximum(np.bincount(modes, self.seen.steps[-1]) / np.bincount(modes), 1)

    @property
    def stretch(self) -> float:
        """The factor on the interval between snapshots at which nearly all paths would fit."""
        longest = np.quantile(np.sum(self.seen.phases == Phase.SEEKING, axis=0), 0.9)
        return longest / (0.8 * SNAPSHOTS) if longest < SNAPSHOTS else 1.5

    def latest(self, latest: np.ndarray) -> np.ndarray:
        """The next least share of the time to start with: less, if these starts still mattered.

        A guide that has given up on late starts cannot be the judge of that, so the paths' results
        count too, and all modes share the verdict.
        """
        seen = self.seen
        values = np.maximum(seen.potentials[0], seen.potentials[-1]) - seen.log_weights[0]
        values = np.nan_to_num(values, neginf=-1e30).reshape(-1, self.lanes.count)
        drop = np.median(np.median(values, axis=0) - values.min(axis=0))
        return np.clip(latest ** (1.4 if drop < NETWORK.remote else 0.8), 2e-3, 0.9)

    def performance(self, counted: np.ndarray | bool) -> Performance:
        rows = []
        for mode in range(self.lanes.count):
            lanes = counted & (self.lanes.modes == mode)
            phases, results = self.seen.phases[-1, lanes], self.seen.potentials[-1, lanes]
            hits = results[phases == Phase.HIT]
            ended = results[np.isin(phases, (Phase.HIT, Phase.EXPIRED)) & (results > -np.inf)]
            share, best = len(hits) / len(results), np.sort(hits)[len(hits) // 8 :]
            floor = best.mean() + math.log(len(best) / len(results)) if share else -math.inf
            estimate = logsumexp(ended) - math.log(len(results)) if len(ended) else -math.inf
            spread = spread_of(np.where(phases == Phase.HIT, results, -np.inf))
            rows.append((share, estimate, floor, _scatter(ended), spread))
        return Performance(*np.array(rows).T)

    def samples(self, count: int, key: Array) -> Samples:
        """Visited states and their targets, drawn mostly from where the guide has most to learn.

        That is where a path's worth jumps, and on the paths of greatest weight. Those are the
        paths that cross-entropy would imitate: they go where the guide is too low.
        """
        seen, running = self.seen, self.seen.phases == Phase.SEEKING
        with np.errstate(invalid="ignore"):
            jumps = np.diff(seen.potentials, axis=0).clip(
                -NETWORK.largest_increment, NETWORK.largest_increment
            )
        jumps = np.where(seen.potentials[1:] > -np.inf, np.nan_to_num(jumps), NETWORK.miss)
        advantages = np.zeros(running.shape)
        for time in reversed(range(SNAPSHOTS)):
            advantages[time] = running[time] * (jumps[time] + NETWORK.trace * advantages[time + 1])
        usable = running & (np.arange(SNAPSHOTS + 1) < SNAPSHOTS)[:, None]
        usable[1:] |= running[:-1] & (seen.phases[1:] == Phase.EXPIRED)
        usable[0] = True
        random, rows = _generator(key), []
        for mode in range(self.lanes.count):
            own = self.lanes.modes == mode
            times, lanes = np.nonzero(usable & own)
            results, chances = np.where(own, seen.potentials[-1], -np.inf), np.ones(len(lanes))
            if results.max() > -np.inf:
                heavy = np.exp(tempering_power(results) * (results - results.max()))[lanes]
                chances += heavy / heavy.mean()
            worth = np.nan_to_num(seen.potentials[times, lanes], neginf=-1e30)
            usual = np.quantile(worth, 0.75)
            worth = np.where(self.lanes.late[lanes], usual, worth)
            chances /= 1 + np.maximum(usual - worth, 0) / NETWORK.remote
            surprise = np.abs(jumps[np.minimum(times, SNAPSHOTS - 1), lanes])
            chances *= 1 + np.minimum(surprise / (surprise.mean() + 1e-9), 10)
            picks = random.choice(len(lanes), count, p=chances / chances.sum())
            at = times[picks], lanes[picks]
            targets = seen.potentials[at] - seen.log_weights[at] + advantages[at]
            weights = (at[0] >= self.detours[at[1]]) & (seen.potentials[at] > -np.inf)
            parts = (
                part.astype(np.float32) for part in (np.nan_to_num(targets, neginf=0), weights)
            )
            rows.append(Samples(seen.states[at], seen.clocks[at], *parts))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _scatter(log_results: np.ndarray) -> float:
    """A standard deviation from the upper quantiles: a few worthless paths do no harm."""
    if len(log_results) < 3:
        return math.inf
    low, high = np.quantile(log_results, [0.25, 0.95])
    return (high - low) / 2.32


def sample_episodes(
    walk: Walk, lanes: Roles, state: dict[str, np.ndarray], key: Array, explore: bool
) -> Episodes:
    """Run the lanes under `walk`'s network. `state` is the learner's."""
    random, modes = _generator(key), lanes.modes
    lengths, size = state["lengths"][modes], len(modes)
    intervals = np.minimum(lengths / state["stride"], SNAPSHOTS)
    detours = np.ceil(random.random(size) * 0.7 * intervals) * (
        explore & ~lanes.direct & ~lanes.late
    )
    nudges = random.random(size) * np.minimum(NETWORK.nudge / np.sqrt(lengths), 4)
    defences = random.random(size) * np.minimum(NETWORK.strays / lengths, 0.5)
    left = state["latest"] ** (random.random(size) * (explore & lanes.late))
    clocks = (walk.task.horizon or 0.0) * (1 - left)
    clocks = clocks if walk.dynamics.continuous else np.floor(clocks)
    # Every shard follows the first one's behaviour, with its own noise.
    plans = (modes, nudges.astype(np.float32), defences, detours.astype(np.int32), clocks)
    own = (plan[: size // lanes.shards] for plan in plans)
    turn = steps_per_turn(int(state["stride"]))
    behaviour = Behaviour._make(
        [*own, np.int32(np.ceil(state["stride"] / turn)), np.zeros(turn, bool)]
    )
    seen = joined_batches(roll_out, (walk, behaviour), key, lanes.shards, 1, Use.BRIEF)
    if np.any(seen.phases == Phase.FAULT):
        raise Fault(seen.states[seen.phases == Phase.FAULT][0])
    network: Any = walk.guide
    softness, near = state["softness"][modes], seen.distances / network.scaling.units[modes]
    soft = np.where(softness < HARD, seen.log_weights - softness * near, -np.inf)
    potentials = np.where(seen.phases == Phase.EXPIRED, soft, seen.potentials).astype(float)
    return Episodes(
        lanes, seen._replace(potentials=potentials), np.tile(behaviour.detours, lanes.shards)
    )
