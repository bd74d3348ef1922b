"""A stationary population of plain paths, split and merged so that it fills every level equally.

This is the weighted ensemble of Huber and Kim, "Weighted-ensemble Brownian dynamics simulations for
protein association reactions". Resampling keeps each bin's weight, so the importance function that
makes the bins affects only the variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine.noise import random_words, uniform
from jaxrare.engine.outcome import Outcome, Phase, Summary, step_limbs, summarise
from jaxrare.engine.paths import run_block, start_lanes
from jaxrare.engine.samplers import step_cost, zeros_like_result
from jaxrare.engine.settling import BLOCK
from jaxrare.engine.spread import run_batches
from jaxrare.engine.sums import Sum
from jaxrare.engine.walk import Walk, Walker

LANES = 1024
BINS = 64
SNAPSHOTS = 48
_ELEMENTS_PER_CALL = 2**26


class Ensemble(NamedTuple):
    walk: Walk
    """Plain and endless, from states that have settled."""
    earn: Any
    importance: Any
    """`states -> (n,)` from 0 up to `BINS`. Its whole part is the bin."""
    stride: Any
    """The blocks of steps in a round, which ends with a resampling."""


class Totals(NamedTuple):
    """Sums over rounds. What was earned is in units of exp(log_scale)."""

    log_scale: Array
    earned: Array
    size: Array  # the same, with losses counted as gains
    credits: Array  # (LANES,) the size of what each origin's descendants earned
    aged: Array  # that size, times the rounds since the earner's line left the lowest bin
    time: Array
    wandered: Array  # the mean squared change of importance


class Crowd(NamedTuple):
    """All zeros is one that has not begun."""

    lanes: Walker
    origins: Array  # (LANES,) the ancestor when totals were cleared; LANES after the lowest bin
    ages: Array
    places: Array  # (LANES,) of importance
    rounds: Array
    totals: Totals


def _cleared(crowd: Crowd) -> Crowd:
    zero = jnp.zeros(())
    totals = Totals(zero - 1e30, zero, zero, jnp.zeros(LANES), zero, zero, zero)
    return crowd._replace(origins=jnp.arange(LANES, dtype=jnp.int32), totals=totals)


def _begun(ensemble: Ensemble, key: Array) -> Crowd:
    lanes, zeros = start_lanes(ensemble.walk, key, 0, LANES), jnp.zeros(LANES, jnp.int32)
    blank: Any = None
    return _cleared(Crowd(lanes, zeros, zeros, ensemble.importance(lanes.state), zeros[0], blank))


def resampled(places: Array, log_weights: Array, word: Array) -> tuple[Array, Array]:
    """Each child's parent and log weight. Every occupied bin gets as many children as any other."""
    count, order = len(places), jnp.argsort(places).astype(jnp.int32)
    bins, log_weights = places[order].astype(jnp.int32), log_weights[order]
    tops = jax.ops.segment_max(log_weights, bins, BINS, indices_are_sorted=True)
    shares = jnp.exp(log_weights - tops[bins])
    sums = jax.ops.segment_sum(shares, bins, BINS, indices_are_sorted=True)
    occupied, children = jnp.sum(sums > 0, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    ranks = children * occupied // count
    first, end = (-(-rank * count // occupied) for rank in (ranks, ranks + 1))
    own = jnp.argsort(sums == 0, stable=True)[ranks]
    points = ranks + (children - first + uniform(word)) / (end - first)
    parents = jnp.searchsorted(jnp.cumsum(shares / sums[bins]), points, side="right")
    # Rounding must not give a bin's weight to a state of the next.
    edges = jnp.searchsorted(bins, jnp.arange(BINS + 1, dtype=jnp.int32))
    parents = jnp.clip(parents, edges[own], edges[own + 1] - 1)
    return order[parents], (tops + jnp.log(sums))[own] - jnp.log((end - first).astype(float))


def _observed(ensemble: Ensemble, crowd: Crowd, places: Array) -> Totals:
    dynamics, totals = ensemble.walk.dynamics, crowd.totals

    def visit(x: Array) -> tuple[Array, Array]:
        moves = dynamics.moves(x)
        hold = 1 / jnp.where(moves.rates.sum() > 0, moves.rates.sum(), jnp.inf)
        return hold * ensemble.earn(x, moves, dynamics.params), hold

    (gains, holds), log_weights = jax.vmap(visit)(crowd.lanes.state), crowd.lanes.log_weight.value
    log_sizes = log_weights + jnp.log(jnp.abs(gains))
    log_scale = jnp.maximum(totals.log_scale, jnp.max(log_sizes))
    sizes, kept = jnp.exp(log_sizes - log_scale), jnp.exp(totals.log_scale - log_scale)
    return Totals(
        log_scale,
        kept * totals.earned + jnp.sum(sizes * jnp.sign(gains)),
        kept * totals.size + jnp.sum(sizes),
        (kept * totals.credits).at[crowd.origins].add(sizes, mode="drop"),
        kept * totals.aged + jnp.sum(sizes * crowd.ages),
        totals.time + jnp.sum(jnp.exp(log_weights) * holds),
        totals.wandered + jnp.mean((places - crowd.places) ** 2),
    )


def _advanced(ensemble: Ensemble, key: Array, crowd: Crowd, rounds: Any) -> Crowd:
    """A lane that meets a fault or a dead end is copied to all, so that it is not lost."""

    def one_round(_: Array, crowd: Crowd) -> Crowd:
        own_key = jax.random.fold_in(key, crowd.rounds)

        def block(counter: Array, lanes: Walker) -> Walker:
            return run_block(ensemble.walk, lanes, own_key, counter + 1, BLOCK)

        lanes = jax.lax.fori_loop(0, ensemble.stride, block, crowd.lanes)
        places, ended = ensemble.importance(lanes.state), lanes.phase != Phase.SEEKING
        totals = _observed(ensemble, crowd._replace(lanes=lanes), places)
        word = random_words(own_key, 0, (1,))[0]
        parents, log_weights = resampled(places, lanes.log_weight.value, word)
        parents = jnp.where(jnp.any(ended), jax.lax.argmax(ended, 0, jnp.int32), parents)
        origins, ages = (
            jnp.where(places < 1, LANES, crowd.origins),
            (crowd.ages + 1) * (places >= 1),
        )
        lanes, origins, ages, places = jax.tree.map(
            lambda leaf: leaf[parents], (lanes, origins, ages, places)
        )
        lanes = lanes._replace(log_weight=Sum.of(log_weights), steps=0 * lanes.steps)
        return Crowd(lanes, origins, ages, places, crowd.rounds + 1, totals)

    return jax.lax.fori_loop(0, rounds, one_round, crowd)


def recorded(args: tuple[Ensemble, Any], key: Array) -> Crowd:
    """Snapshots of one population, a given number of rounds apart, each with its own totals."""
    ensemble, gap = args

    def snapshot(crowd: Crowd, _: None) -> tuple[Crowd, Crowd]:
        crowd = _advanced(ensemble, key, _cleared(crowd), gap)
        return crowd, crowd

    return jax.lax.scan(snapshot, _begun(ensemble, key), length=SNAPSHOTS)[1]


def ensemble_kernel(args: Any, key: Array, size: Array, crowd: Crowd) -> tuple[Any, Array, Summary]:
    ensemble, burn_in, rounds, at_once = args
    crowd = jax.lax.cond(crowd.rounds == 0, lambda: _begun(ensemble, key), lambda: crowd)
    crowd = jax.lax.cond(crowd.rounds == burn_in, _cleared, lambda crowd: crowd, crowd)
    left = jnp.where(crowd.rounds < burn_in, burn_in, rounds) - crowd.rounds
    crowd = _advanced(ensemble, key, crowd, jnp.minimum(left, at_once))
    totals, phase = crowd.totals, crowd.lanes.phase[0]
    outcome = Outcome(
        log_scale=totals.log_scale,
        values=(totals.earned / jnp.maximum(totals.time, 1e-30))[None],
        steps=step_limbs(rounds * ensemble.stride * BLOCK) * LANES,
        stuck=(phase == Phase.STUCK).astype(jnp.int32),
        cut=jnp.int32(0),
        log_cut_weight=jnp.asarray(-jnp.inf, float),
        fault=jnp.append((phase == Phase.FAULT).astype(jnp.int32), crowd.lanes.state[0]),
    )
    summary = summarise(jax.tree.map(lambda leaf: leaf[None], outcome), size[None] > 0)
    return crowd, crowd.rounds >= rounds, summary


@dataclass(frozen=True, eq=False)
class EnsembleSampler:
    """Each population is a sample: its average over time, from `burn_in` up to `rounds`."""

    ensemble: Ensemble
    burn_in: int
    rounds: int
    paths_per_sample = LANES

    def batch_sizes(self, steps_per_sample: float) -> tuple[int, int]:
        return 1, 1

    def batches(self, key: Array, batches: Sequence[tuple[int, int]]) -> Iterator[Summary]:
        ensemble = self.ensemble
        each = LANES * BLOCK * int(ensemble.stride) * step_cost(ensemble.walk)
        counts = map(np.int32, (self.burn_in, self.rounds, max(1, _ELEMENTS_PER_CALL // each)))
        blank = zeros_like_result(lambda: _begun(ensemble, key))
        return run_batches(ensemble_kernel, (ensemble, *counts), key, batches, blank)
