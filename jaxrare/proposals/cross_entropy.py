"""The cross-entropy method for chains.

After Ridder, "Asymptotic optimality of the cross-entropy method for Markov chain problems": each
row of the proposal becomes the weighted frequency of its moves on successful paths. As published,
a move that happens to be unseen gets probability zero for ever, and a few heavy paths decide every
row. Here the weights are tempered until enough paths count, and each row keeps some of its past.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxrare.engine.table_walk import tabulate
from jaxrare.engine.visits import table_visits
from jaxrare.errors import InputError
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.models.matrices import normalised, row_indices
from jaxrare.models.queries import ValueQuery
from jaxrare.proposals.learner import Iterate, log_mean, spread_of
from jaxrare.proposals.settings import CROSS_ENTROPY
from jaxrare.proposals.tilting import (
    aligned,
    most_likely_values,
    tilted,
    untimed_problem,
    weights_of,
)


def tempering_power(log_results: Any) -> Any:
    """The largest power, up to one, at which the successful paths' weights are still even.

    It is pure, and takes (n,) NumPy or JAX logarithms, of which some must be finite.
    """
    numbers, powers = log_results.__array_namespace__(), 0.9 ** np.arange(198.0)
    weights = numbers.exp(powers[:, None] * (log_results - log_results.max()))
    sizes = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    even = sizes >= CROSS_ENTROPY.least_ess_share * (log_results > -np.inf).sum()
    return numbers.where(even, powers, powers[-1]).max()


def cross_entropy_sums(counts: Array, moves: Array, weights: Array) -> Array:
    """Add paths to `counts`, each move's weighted number of uses. Sums of separate batches add.

    `moves` are (steps, paths) indices into the flattened `counts`, and -1 once a path has ended.
    `weights` are each path's result times its likelihood ratio, as (paths,) or (steps, paths).
    """
    chex.assert_rank(moves, 2)
    weights = jnp.broadcast_to(weights, moves.shape).astype(counts.dtype)
    flat = jnp.ravel(counts).at[moves].add(weights, mode="drop", wrap_negative_indices=False)
    return flat.reshape(counts.shape)


def cross_entropy_update(
    law: Array, counts: Array, smoothing: Any = 1.0, prior: Any = 0.0, rows: Array | None = None
) -> Array:
    """Move each row of `law` by the share `smoothing` towards its weighted frequencies.

    The defaults give Ridder's update. A row with no counts stays, and `prior` counts follow the
    old law. A row is the last axis; or for a flat `law`, `rows` numbers each entry's.

    >>> moves, weights = jnp.array([[0, 1], [1, -1]]), jnp.array([1.0, 2.0])
    >>> counts = cross_entropy_sums(jnp.zeros((2, 2)), moves, weights)
    >>> cross_entropy_update(jnp.full((2, 2), 0.5), counts).tolist()
    [[0.25, 0.75], [0.5, 0.5]]
    """
    chex.assert_equal_shape([law, counts])
    counts = counts + prior * law
    if rows is None:
        totals = counts.sum(axis=-1, keepdims=True)
    else:
        totals = jax.ops.segment_sum(counts, rows, len(rows))[rows]
    frequencies = jnp.where(totals > 0, counts / jnp.where(totals > 0, totals, 1), law)
    return (1 - smoothing) * law + smoothing * frequencies


_updated = jax.jit(cross_entropy_update)


def _tempered_sums(
    tempering: Any, values: Array, log_results: Array, counts: Array, slots: Array, earned: Any
) -> Array:
    """A move counts by its path's tempered result, and by the share of it that is still to earn."""
    power, log_largest = tempering
    weights = jnp.where(values != 0, jnp.exp(power * (log_results - log_largest)), 0)
    if earned is not None:
        weights *= jnp.abs(1 - earned.value / jnp.where(values != 0, values, 1))
    return cross_entropy_sums(counts, slots, weights)


@dataclass(frozen=True, eq=False)
class CrossEntropy:
    """Learns weights on the moves of `problem`. With `rounds`, runs exactly that many."""

    problem: Absorbing
    initial: np.ndarray | None = None
    paths: int = 8192
    rounds: int | None = None
    smoothing: float | None = None
    """The published update's share in each new row; `None` for the safeguarded update."""

    def begin(self) -> Iterate:
        weights = self.initial
        if weights is None:
            weights = tilted(self.problem, most_likely_values(self.problem))
        law = normalised(weights, row_indices(self.problem.jumps), 0 * weights)
        arrays = {"law": law, "streak": np.zeros(())}
        return Iterate({**arrays, "log_value": np.zeros(())}, done=self.rounds == 0)

    def improve(self, iterate: Iterate, key: Array) -> Iterate:
        law, log_value = iterate.arrays["law"], float(iterate.arrays["log_value"])
        tables = tabulate(
            self.problem, law, max_steps=CROSS_ENTROPY.longest_path, log_unit=log_value
        )
        run = partial(
            table_visits, tables, self.problem.root, key, self.paths, CROSS_ENTROPY.longest_path
        )
        seen = run()
        results, power = seen.log_results, 0.0
        if np.any(results > -np.inf):
            smoothing, prior, power = self.smoothing, 0.0, 1.0
            if smoothing is None:
                smoothing, power = 0.5, float(tempering_power(results))
                weights = np.exp(power * (results - results.max()))
                prior = CROSS_ENTROPY.prior_paths * (weights @ weights) / weights.sum()
            counts = run((_tempered_sums, (power, float(results.max())))).counts
            rows, log_value = row_indices(self.problem.jumps), log_mean(results)
            law = np.asarray(_updated(law, counts, smoothing, prior, rows), float)
        streak = iterate.arrays["streak"] + 1 if power == 1 else np.zeros(())
        rounds, steps = iterate.rounds + 1, iterate.steps + int(seen.steps.sum())
        settled = bool(streak >= CROSS_ENTROPY.settled_rounds)
        exhausted = rounds >= 80 or steps > CROSS_ENTROPY.step_budget
        done = settled or exhausted if self.rounds is None else rounds >= self.rounds
        arrays = {"law": law, "streak": streak, "log_value": np.array(log_value)}
        return Iterate(arrays, rounds, steps, done, settled, spread_of(results))


def cross_entropy_proposal(
    chain: Chain,
    query: ValueQuery,
    *,
    initial: Any = None,
    paths: int = 8192,
    rounds: int | None = None,
    smoothing: float | None = None,
    seed: int = 0,
) -> sparse.csr_array:
    """A proposal learned by cross-entropy from `initial`, or from the most likely paths.

    Each round draws `paths` paths, and by default rounds go on until the weights are even.
    `smoothing=1` gives Ridder's update as published, which can collapse; a smaller share mixes it
    with the last round's proposal.
    """
    if smoothing is not None and not 0 < smoothing <= 1:
        raise InputError(f"smoothing must be above 0 and at most 1; got {smoothing!r}")
    if paths < 1 or (rounds is not None and not 0 <= rounds < math.inf):
        raise InputError(f"paths must be positive and rounds not negative; got {paths}, {rounds}")
    problem = untimed_problem(chain, query)
    if not problem.live[problem.root]:
        return chain.jumps
    start = None if initial is None else weights_of(problem, aligned(chain, initial, problem))
    learner = CrossEntropy(problem, start, paths, rounds, smoothing)
    with jax.enable_x64(True):
        iterate = learner.begin()
        while not iterate.done:
            iterate = learner.improve(
                iterate, jax.random.fold_in(jax.random.key(seed), iterate.rounds)
            )
    return problem.restrict(iterate.arrays["law"], chain.jumps)
