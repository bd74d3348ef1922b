"""The ensemble: particles that take cheap steps, and are split and merged between rounds of them.

It is the particle loop with the selection `Steering` and the observer `Takings`. Resampling and
tilting both keep every weighted mean, so the importance function affects only the variance. A
population's sample is the sum of all that its particles are paid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.engine import particles
from jaxrare.engine.allocation import exploring_shares, guided_shares, stratified
from jaxrare.engine.choice import spread
from jaxrare.engine.noise import random_words, uniform
from jaxrare.engine.outcome import Outcome, Phase, Summary, mean_outcome, summarise
from jaxrare.engine.particles import Observer, ParticleSystem, Populations
from jaxrare.engine.process import is_running
from jaxrare.engine.resampling import Selection
from jaxrare.engine.samplers import Sampler, zeros_like_result
from jaxrare.engine.spread import run_batches, traces_of
from jaxrare.engine.sums import Sum
from jaxrare.engine.tilt import Biasing, MoveCounts, factor_count
from jaxrare.pytrees import STATIC, pytree

ROUNDS_A_CALL = 16
MOST_ROUNDS = 512
"""Of a pilot run, whose trace would otherwise fill the memory."""
COUNTED_EVERY = 2
"""A trace has the move counts of one particle in so many, since they take the most room."""
_REMAINDER = 0.1
"""The share of its answer that a population may have yet to earn when it plays Russian roulette."""
_FORCED = (0.05, 0.5)
"""The moves in a round that a floor on the rates may force: if guided, and if exploring."""


class Appraisal(NamedTuple):
    """What an importance function makes of N particles."""

    readings: Array  # (N, F) float32 numbers that describe the state
    variables: Array  # (N, D) those of them by which routes are told apart
    log_values: Array  # (N,) float32
    factors: Array | None  # (N, K) float32 for the rates of the moves, if those are tilted


@pytree
class Steering(Selection):
    """Splits and merges after every `stride` steps, and gives each child its tilt."""

    importance: Any
    """`(process, particles) -> Appraisal`."""
    stride: Any
    explored: Any
    """The (E,) places of the readings that exploring particles spread over."""
    emphasis: Any
    """The (E,) share of those particles that each reading gets."""
    foci: Any
    """Places in `explored`. Each population in turn gives one of them half of those."""
    exploring: Any
    """The share of all particles that explore. They take no tilt but the floor."""
    evenness: Any = 0.5
    """The share of the others that is spread evenly among routes."""
    log_least: Any = -np.inf
    """The log of the least weight that is worth exploring."""
    patience: Any = np.inf
    """The rounds after which the stride grows, so that a long stay ends in a few more."""
    counts_moves: bool = field(default=False, metadata=STATIC)

    def stride_in(self, number: Array) -> Array:
        growth = jnp.clip(number / self.patience, 1, 2.5) ** 5
        return (self.stride * growth).astype(jnp.int32)

    def scores(self, process: Any, particles: Any) -> Appraisal:
        return self.importance(process, particles)

    def equipped(self, process: Any, particles: Any) -> Any:
        if not hasattr(particles, "biasing"):
            return particles
        zeros = jnp.zeros((len(particles.phase), factor_count(process.width)), jnp.float32)
        nothing = jnp.zeros(len(zeros))
        factors, never = jax.vmap(spread)(zeros.astype(float) + 1), nothing > 0
        biasing = Biasing(factors, nothing, nothing, never, nothing, nothing, nothing)
        counts = MoveCounts(zeros, zeros) if self.counts_moves else None
        return particles._replace(biasing=biasing, rival_ratio=nothing + 1, counts=counts)

    def stepped(self, particles: Any) -> Any:
        if getattr(particles, "biasing", None) is None:
            return particles
        mixing = particles.biasing.log_mixing(particles.log_weight.value, particles.rival_ratio)
        mixing = jnp.where(particles.biasing.rival_share > 0, mixing, 0)
        return particles._replace(log_weight=particles.log_weight.plus(mixing))

    def _tilted(
        self, process: Any, children: Any, factors: Array, chances: Array, words: Array
    ) -> Any:
        """Each child explores with its one of the `chances`."""
        explores = uniform(words) < chances
        floor, rival_floor = (
            jnp.where(each, *_FORCED[::-1]).astype(float) / (self.stride * process.width)
            for each in (explores, ~explores)
        )
        rival_share = jnp.where(explores, 1 - chances, chances).clip(0, 1) * process.has_rival
        pace = jnp.zeros(len(explores))
        if process.holds_at_random:
            # Moves forced ever faster at the time bound would reach any target, at no real weight.
            remaining, whole = jax.vmap(process.remaining)(children), process.task.horizon
            remaining = remaining if whole is None else jnp.maximum(remaining, whole / 16)
            pace = jnp.where(remaining > 0, self.stride / remaining, 0)
        rival = explores, rival_floor, rival_share, children.log_weight.value
        return children._replace(
            biasing=Biasing(jax.vmap(spread)(factors.astype(float)), floor, pace, *rival),
            rival_ratio=jnp.ones_like(pace),
            counts=jax.tree.map(jnp.zeros_like, children.counts),
        )

    def resampled(
        self, process: Any, particles: Any, scores: Appraisal, key: Array
    ) -> tuple[Any, Array]:
        count, running = len(particles.phase), is_running(particles)
        log_weights = jnp.where(running, particles.log_weight.value, -jnp.inf)
        heaviest = jnp.max(log_weights)
        relative = (log_weights - heaviest).astype(jnp.float32)
        least = jnp.float32(self.log_least - heaviest)
        readings = scores.readings[:, self.explored]
        exploring = self.exploring * exploring_shares(readings, self.emphasis, relative, least)
        shares = exploring + (1 - self.exploring) * guided_shares(
            scores.log_values, relative, scores.variables, self.evenness
        )
        # No particle is ruled out, and a share that is not a number must not lose its weight.
        shares = jnp.where(running, jnp.nan_to_num(shares) + 1e-30, 0).astype(float)
        words = random_words(key, 0, (count + 1,))
        parents = stratified(shares, jnp.where(running, scores.log_values, 0), words[-1])
        children = particles._replace(
            log_weight=Sum.of(log_weights - jnp.log(count * shares / shares.sum()))
        )
        children = jax.tree.map(lambda leaf: leaf[parents], children)
        if scores.factors is not None:
            chances = (exploring / shares)[parents]
            children = self._tilted(process, children, scores.factors[parents], chances, words[:-1])
        return children, parents


class Round(NamedTuple):
    """N particles at the end of a round of steps, and their children. Weights are as logs."""

    readings: Any  # (N, F)
    running: Any  # (N,)
    weights: Any  # (N,)
    pay: Any  # (N,) the size of what each was paid in the round, times its weight
    losses: Any  # (N,) whether that pay was negative
    counts: MoveCounts | None  # (N / COUNTED_EVERY, K)
    parents: Any  # (N,) of each child
    child_weights: Any  # (N,)
    is_real: Any  # () false once the population has ended


class _Record(NamedTuple):
    paid: Outcome  # the sum so far
    log_first: Array  # the log of the population's weight times value at the start
    log_start: Array  # and of its weight
    is_late: Array  # whether a particle has reached the time bound
    next_spin: Array  # the round before which no roulette is played
    rounds: Array
    is_over: Array
    last: Round | None


def _added(total: Outcome, more: Outcome) -> Outcome:
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), total, more)
    mean = mean_outcome(both, jnp.ones(2, bool))
    return mean._replace(values=2 * mean.values, log_cut_weight=mean.log_cut_weight + np.log(2.0))


@pytree
class Takings(Observer):
    """Adds up what the particles are paid. Particles that end make room for copies of the others.

    So a population need never end by itself. It plays Russian roulette once what it can still earn
    is small, at ever longer intervals, so that a late route which is undervalued still counts.
    """

    most_rounds: Any
    """Pilot runs are simply stopped here."""
    plays: Any
    """Whether the importance function is fit for roulette."""
    is_timed: Any
    traces: bool = field(default=False, metadata=STATIC)

    def _round(self, particles: Any, scores: Appraisal, paid: Outcome) -> Round | None:
        if not self.traces:
            return None
        weights = particles.log_weight.value
        pay = paid.log_scale + jnp.log(jnp.abs(paid.values[:, 0]))
        counts = jax.tree.map(
            lambda leaf: leaf[::COUNTED_EVERY], getattr(particles, "counts", None)
        )
        parents, real = jnp.zeros(len(pay), jnp.int32), jnp.asarray(True)
        return Round(
            scores.readings,
            is_running(particles),
            weights,
            pay,
            paid.values[:, 0] < 0,
            counts,
            parents,
            weights,
            real,
        )

    def begin(self, process: Any, particles: Any) -> _Record:
        def first() -> _Record:
            paid, zero = jax.vmap(process.outcome)(particles), jnp.int32(0)
            total = mean_outcome(paid, is_running(particles))
            return _Record(
                total, jnp.zeros(()), jnp.zeros(()), zero > 0, zero, zero, zero > 0, None
            )

        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(first))
        return blank._replace(paid=blank.paid._replace(log_cut_weight=jnp.asarray(-jnp.inf, float)))

    def observe(
        self, process: Any, record: _Record, particles: Any, scores: Appraisal, key: Array
    ) -> tuple[_Record, Any]:
        paid, running = jax.vmap(process.outcome)(particles), is_running(particles)
        total = _added(record.paid, mean_outcome(paid, jnp.ones_like(running)))
        potentials = jnp.where(running, particles.log_weight.value + scores.log_values, -jnp.inf)
        log_left = jax.nn.logsumexp(potentials) - np.log(len(running))
        log_paid = total.log_scale + jnp.log(jnp.abs(total.values[0]))
        log_first = jnp.where(record.rounds == 0, log_left, record.log_first)
        spins = log_left < jnp.maximum(log_paid, log_first - 3) + np.log(_REMAINDER)
        # A time bound ends the population anyway, so values are not trusted until it is near.
        is_late = record.is_late | jnp.any(particles.phase == Phase.EXPIRED)
        weight = jnp.where(running, particles.log_weight.value, -jnp.inf)
        log_weight = jax.nn.logsumexp(weight) - np.log(len(running))
        log_weight -= (log_start := jnp.where(record.rounds == 0, log_weight, record.log_start))
        spins &= (is_late | ~self.is_timed | (log_weight < np.log(_REMAINDER))) & self.plays
        spins &= record.rounds >= record.next_spin
        rounds = record.rounds + 1
        is_over = spins & (random_words(key, 1, ()) % 2 == 0)
        is_over |= ~jnp.any(running) | (rounds >= self.most_rounds)
        next_spin = jnp.where(spins, rounds + rounds // 4, record.next_spin)
        particles = particles._replace(log_weight=particles.log_weight.plus(spins * np.log(2.0)))
        last = self._round(particles, scores, paid)
        if last is not None:  # The round's steps were taken at the weight before the roulette.
            last = last._replace(weights=last.weights - spins * np.log(2.0))
        return _Record(
            total, log_first, log_start, is_late, next_spin, rounds, is_over, last
        ), particles

    def is_over(self, record: _Record, particles: Any) -> Array:
        return record.is_over

    def inherit(self, record: _Record, particles: Any, children: Any, parents: Array) -> _Record:
        if record.last is None:
            return record
        last = record.last._replace(parents=parents, child_weights=children.log_weight.value)
        return record._replace(last=last)

    def outcome(self, process: Any, record: _Record, particles: Any) -> Outcome:
        return record.paid


def _slid(system: ParticleSystem, most: Array, key: Array) -> ParticleSystem:
    walk: Any = system.process
    shift = jnp.floor(most * uniform(random_words(key, 2**31 - 1, ())))
    task = replace(walk.task, after=walk.task.after + shift, horizon=walk.task.horizon + shift)
    return system._replace(process=replace(walk, task=task))


def _kernel(
    args: tuple[ParticleSystem, Any], key: Array, size: Array, state: Populations
) -> tuple[Populations, Array, tuple[Summary, Round | None]]:
    """A few rounds of one population, and their trace if one is kept.

    A batch is always one population, so its `size` is free to be one more than its number.
    """
    system = args[0] if args[1] is None else _slid(*args, key)
    steering: Any = system.selection
    focus = np.arange(len(steering.explored)) == steering.foci[size % len(steering.foci)]
    steering = replace(steering, emphasis=(steering.emphasis + focus) / 2)

    def one(state: Populations) -> tuple[Populations, Round | None]:
        selection = replace(steering, stride=steering.stride_in(state.rounds))
        state = particles.one_round(system._replace(selection=selection), key, state)
        last = jax.tree.map(lambda leaf: leaf[0], state.records.last)
        return state._replace(records=state.records._replace(last=None)), last

    def turn(state: Populations, _: None) -> tuple[Populations, Round | None]:
        def idle(state: Populations) -> tuple[Populations, Round | None]:
            return state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        return jax.lax.cond(state.done[0], idle, stepped, state)

    stepped, state = jax.jit(one), particles.resume(system, key, state, size)
    shapes = stepped.eval_shape(state)[1]
    state, trace = jax.lax.scan(turn, state, length=ROUNDS_A_CALL)
    summary = summarise(particles.outcomes(system, state), size[None] > 0)
    return state, state.done[0], (summary, trace)


@dataclass(frozen=True, eq=False)
class EnsembleSampler(Sampler):
    """Samples the mean result of a path, each time from one population."""

    walk: Any
    steering: Steering
    paths_per_sample: int
    plays: bool = True
    is_timed: bool = False
    traces: bool = False
    """Whether to use the pilot runs' kernel. It is a quarter slower, but is already compiled."""
    slide: Any = None
    """Each population's time window is later by up to so many steps, which evens out a period."""

    def walking(self, walk: Any) -> "EnsembleSampler":
        """The same sampler of another process."""
        return replace(self, walk=walk, traces=False)

    def call(self, key: Array, rounds: int = 2**31 - 1) -> tuple[Any, Any, Any]:
        patience = np.inf if self.is_timed or rounds < MOST_ROUNDS else MOST_ROUNDS / 2
        steering = replace(self.steering, patience=np.float32(patience), counts_moves=self.traces)
        rules = np.int32(rounds), np.bool_(self.plays), np.bool_(self.is_timed), self.traces
        system = ParticleSystem(self.walk, steering, Takings(*rules))
        blank = zeros_like_result(particles.begin, system, key, sizes=(1, self.paths_per_sample))
        return _kernel, (system, self.slide), blank

    def batches(self, key: Array, batches: Sequence[tuple[int, int]]) -> Iterator[Summary]:
        (kernel, args, blank), orders = self.call(key), [(n, n + 1) for n, _ in batches]
        yield from (found[0] for found in run_batches(kernel, args, key, orders, blank))

    def traced(
        self, key: Array, numbers: Sequence[int], rounds: int
    ) -> list[tuple[Summary, Round]]:
        """Pilot populations, stopped after so many `rounds`. Each trace has a row for a round."""
        kernel, args, blank = replace(self, traces=True).call(key, rounds)
        found = []
        for calls in traces_of(kernel, args, key, [(n, n + 1) for n in numbers], blank):
            trace = jax.tree.map(lambda *parts: np.concatenate(parts), *(c[1] for c in calls))
            found.append((calls[-1][0], jax.tree.map(itemgetter(trace.is_real), trace)))
        return found
