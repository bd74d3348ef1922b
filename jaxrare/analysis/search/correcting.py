"""Fitting a correction to aggregated values, by LSTD on the logarithm of Bellman's equation.

The equation is taken at states near those that the answer's paths visit: the aggregates' members,
moved on under the guide, and weighted as in the cross-entropy method.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxrare.analysis.correction import TERMS, Correction, terms
from jaxrare.analysis.search.exploring import Exploration
from jaxrare.analysis.settings import SEARCH
from jaxrare.backend import Use, compiled
from jaxrare.proposals.cross_entropy import tempering_power
from jaxrare.values.lstd import LinearSystem, lstd_solve, lstd_sums


class _Step(NamedTuple):
    """Bellman's equation at some states, and where a guided move from each leads."""

    residuals: np.ndarray  # (n,) the log of what the moves are worth, over the state's value
    plain: np.ndarray  # (n,) the same with no correction
    features: np.ndarray  # (n, P)
    onward: np.ndarray  # (n, P) their mean after a guided move
    successors: np.ndarray  # (n, D) or the state itself, where the path ends


def _step(exploration: Exploration, correction: Correction, states: np.ndarray) -> _Step:
    expander, chain, lumping = exploration.expander, exploration.chain, exploration.lumping
    expanded, own, aggregates = lumping.look_up(states)
    rows, at = np.arange(len(states)), np.nonzero(expanded.rates)
    source = at[0]
    known = (aggregates >= 0) & (chain.open | lumping.ends)[aggregates]
    aggregates = np.where(known, aggregates, own[source])
    logs, going = np.log(np.maximum(chain.solved.values, 1e-300)), chain.open[aggregates]
    weights = correction.weights.reshape(2, -1)

    def corrected(states: np.ndarray, aggregates: np.ndarray) -> tuple[np.ndarray, ...]:
        steps = (states - correction.lowest).astype(np.float32)
        basis, far = (
            np.concatenate(terms(steps, np), axis=1),
            correction.farness(logs[aggregates], np),
        )
        return basis, far, basis @ weights[0] + far * (basis @ weights[1])

    basis, far, here = corrected(states, own)
    bases, fars, there = corrected(expanded.states[at], aggregates)
    plain = expanded.rates[at] * np.exp(np.minimum(logs[aggregates] - logs[own][source], 300))
    worths = plain * np.exp(np.clip(going * there - here[source], -30, 30))
    gains = chain.gains(expanded.amounts) * np.exp(-logs[own])
    leaving = expanded.rates.sum(axis=1) + chain.stop_rate + 1e-300
    totals = np.bincount(source, worths, len(rows)) + gains * np.exp(-here) + 1e-300
    before = np.bincount(source, plain, len(rows)) + gains + 1e-300
    shares = going * worths / totals[source]
    means = [
        sparse.csr_array(
            (part.astype(np.float32), (source, np.arange(len(source)))), (len(rows), len(source))
        )
        @ bases
        for part in (shares, shares * fars)
    ]
    bids = np.zeros(expanded.rates.shape)
    bids[at] = shares * known / exploration.random.exponential(size=len(source))
    expander.work += 1.5e-8 * bases.size
    most = SEARCH.largest_log_ratio
    residuals, uncorrected = np.clip(np.log([totals, before] / leaving), -most, most)
    features = np.column_stack([basis, basis * far[:, None]])
    successors = expanded.states[rows, bids.argmax(axis=1)]
    return _Step(residuals, uncorrected, features, np.column_stack(means), successors)


def _refitted(
    earlier: LinearSystem, differences: Array, targets: Array, shares: Array
) -> tuple[LinearSystem, Array]:
    sums = lstd_sums(differences, differences, targets, shares)
    system = jax.tree.map(lambda old, new: SEARCH.fading * old + new, earlier, sums)
    floor = SEARCH.ridge * jnp.mean(jnp.diagonal(system.matrix)) * jnp.eye(len(system.vector))
    return system, lstd_solve(system._replace(matrix=system.matrix + floor)).theta


def learned_correction(exploration: Exploration) -> Correction | None:
    """Fit a correction, and return it if it removes much of the residuals on fresh states."""
    members, values = exploration.lumping.members(), exploration.chain.solved.values
    size, worths = members.states.shape[1], members.visits * values[members.aggregates]
    if size > SEARCH.corrected_variables or not worths.sum() > 0:
        return None
    best = math.log(values.max())
    span = max(best - math.log(exploration.chain.worth / exploration.chain.start.sum()), 1.0)
    lowest = exploration.seen.lowest.astype(np.int32)
    weights = np.zeros((2, TERMS, size), np.float32)
    correction = Correction(lowest, weights, np.float32(best), np.float32(span))
    matters = np.tile(exploration.expander.matters, 2 * TERMS)
    system = LinearSystem(*jax.device_put((np.zeros((weights.size,) * 2), np.zeros(weights.size))))
    count = min(SEARCH.correcting_states, exploration.expander.most_at_once)
    for number in range(SEARCH.correcting_rounds + 1):
        states = exploration.random.choice(members.states, count, p=worths / worths.sum())
        steps, log_weights = [], [np.zeros(count)]
        for _ in range(SEARCH.correcting_steps):
            steps.append(_step(exploration, correction, states))
            states = steps[-1].successors
            log_weights.append(log_weights[-1] + steps[-1].residuals)
        seen = _Step(*map(np.concatenate, zip(*steps, strict=True)))
        logs = np.concatenate(log_weights[1:])
        shares = np.exp(tempering_power(logs) * (logs - logs.max()))
        shares /= shares.sum()
        if number == SEARCH.correcting_rounds:
            break
        differences = (seen.features - seen.onward) * matters
        targets = seen.residuals + differences @ correction.weights.ravel()
        system, theta = compiled(_refitted, Use.ONCE)(system, differences, targets, shares)
        correction = replace(
            correction, weights=np.asarray(theta, np.float32).reshape(weights.shape)
        )
    left = (shares @ seen.residuals**2) / max(shares @ seen.plain**2, 1e-300)
    return correction if left < SEARCH.worthwhile else None
