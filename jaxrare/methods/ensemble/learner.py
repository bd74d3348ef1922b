"""Learning an ensemble's importance function and stride, from pilot populations.

The first pilots only explore. If they are paid nothing, coming within some margin of the target
counts as a hit, and that margin is lowered from pilot to pilot. Learning ends when another pilot
would cost more than it could save.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.caching import cached_property
from jaxrare.engine.ensemble import MOST_ROUNDS, EnsembleSampler, Round, Steering
from jaxrare.engine.outcome import tally_of
from jaxrare.engine.tilt import factor_count
from jaxrare.engine.walk import Walk
from jaxrare.methods.ensemble import returns, traces
from jaxrare.methods.ensemble.fitting import fitted
from jaxrare.methods.ensemble.importance import FIRST_OTHER, MARGIN, Importance, Reader
from jaxrare.methods.ensemble.progress import Pilot, best_of, is_finished, pilots_of
from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.proposals.learner import Iterate
from jaxrare.resources import OutOfTime

State = dict[str, np.ndarray]
"""An iterate's arrays. Those that served the best pilot so far are kept too, as "best ..."."""

_MOST_EXPLORED = 48
_KEPT_STATES = 4096
_WINDOW = 2
"""The length of a window, in times the wait before it."""


def _own(state: State) -> State:
    return {n: array for n, array in state.items() if n != "pilots" and not n.startswith("best ")}


def _best(state: State) -> State:
    return {n.removeprefix("best "): array for n, array in state.items() if n.startswith("best ")}


def kept(iterate: Iterate) -> State:
    """The arrays to sample with."""
    return _best(iterate.arrays) or _own(iterate.arrays)


def is_fitted(state: State) -> bool:
    return bool(state["weights value"].any())


@dataclass(eq=False)
class EnsembleLearner:
    walk: Walk
    reader: Reader
    particles: int
    rel_error: float
    """That sampling will aim at, which decides how much learning pays."""
    fault: Callable[[Any], Exception]
    scouting_key: Array
    tilts: bool = True
    wait: float = 0.0
    """If the task's steady rate is wanted: the least time to wait before it is measured."""
    warm: State | None = None
    paused: Iterate | None = None
    """Where learning was left, to let the search go first."""
    needs_a_round = True

    @cached_property
    def blank(self) -> State:
        given = self.walk.dynamics, self.walk.task, self.reader.start, 0.0
        readings = len(jax.eval_shape(Reader.__call__, self.reader, *given))
        importance = Importance.blank(self.reader, readings, factor_count(self.walk.width))
        numbers = {
            "stride": 4,
            "log least": -np.inf,
            "wait": self.wait,
            "varying": [2.0] * readings,
        }
        return importance.arrays() | {name: np.array(own) for name, own in numbers.items()}

    @property
    def _is_timed(self) -> bool:
        return bool(self.wait) or self.walk.task.horizon is not None

    def _noise(self, stride: float) -> float:
        """The noise to aim at in a round. It is up to twice the usual where resampling is most of
        the work, provided that a particle which climbs far waits."""
        extra = min(ENSEMBLE.resampling_steps / stride, 1)
        return ENSEMBLE.noise * (1 + extra * self.walk.may_wait)

    def begin(self) -> Iterate:
        if self.paused:
            return self.paused
        state = {name: (self.warm or {}).get(name, own) for name, own in self.blank.items()}
        state["wait"] = np.maximum(state["wait"], self.wait) * bool(self.wait)
        return Iterate(state | {"pilots": np.zeros((0, len(Pilot._fields)))})

    def _walk(self, wait: float) -> Walk:
        """For a steady rate: paths that are paid only in a late window, over its length."""
        if not wait:
            return self.walk
        wait = wait if self.walk.dynamics.continuous else float(math.ceil(wait))
        # In discrete time a hit counts at both ends of the window.
        extra = not self.walk.dynamics.continuous and self.walk.task.earn is None
        task = replace(self.walk.task, after=wait, horizon=(1 + _WINDOW) * wait - extra)
        ratios = self.walk.starts.log_ratios - math.log(_WINDOW * wait)
        return replace(self.walk, task=task, starts=self.walk.starts._replace(log_ratios=ratios))

    def sampler(self, state: State, is_pilot: bool = False) -> EnsembleSampler:
        """A pilot explores more, and spreads its particles more evenly among routes."""
        importance, walk = Importance.stored(self.reader, state), self._walk(float(state["wait"]))
        explored = np.sort(np.argsort(-state["varying"], kind="stable")[:_MOST_EXPLORED])
        varies = state["varying"][explored] > 0
        emphasis = (varies + 1e-9) * np.where(explored == MARGIN, varies.sum(), 1)
        foci = np.flatnonzero(varies & (explored >= FIRST_OTHER))
        exploring = ENSEMBLE.exploring * (1 + is_pilot) if is_fitted(state) else 1
        steering = Steering(
            importance if self.tilts else importance.untilted(),
            np.int32(state["stride"]),
            explored.astype(np.int32),
            np.float32(emphasis / emphasis.sum()),
            np.resize(foci if len(foci) else [0], 16 * len(explored)).astype(np.int32),
            np.float32(exploring),
            np.float32(ENSEMBLE.evenness[is_pilot]),
            np.float32(state["log least"]),
        )
        plays, is_timed = bool(state["log least"] > -np.inf), walk.task.horizon is not None
        slide = walk.task.after / 2 if self.wait and not walk.dynamics.continuous else None
        return EnsembleSampler(walk, steering, self.particles, plays, is_timed, slide=slide)

    def _traced(
        self, state: State, key: Array, first: int, rounds: int, enough: float
    ) -> tuple[list[Round], int]:
        """Pairs of populations, numbered from `first`, until they have `enough` rounds in all.

        Returns their traces, and the steps that they took.
        """
        sampler, steps = self.sampler(state, is_pilot=True), 0
        found: list[Round] = []
        while not found or sum(len(t.pay) + 8 for t in found) * (1 + 1 / len(found)) < enough:
            number = first + len(found)
            for summary, trace in sampler.traced(key, [number, number + 1], rounds):
                if summary.mean.fault.met:
                    raise self.fault(summary.mean.fault.state)
                found.append(trace)
                steps += tally_of(summary, 1, 1).steps
        return found, steps

    @cached_property
    def scouted(self) -> tuple[list[Round], int, int]:
        """Traces that only explore, at a stride that suits the paths; that, and the steps."""
        state, key = self.blank, self.scouting_key
        stride, steps, most = int(state["stride"]), 0, ENSEMBLE.rounds
        is_timed = self._is_timed
        tried: dict[int, list[Round]] = {}
        while stride not in tried and len(tried) < 3:
            try:
                found, more = self._traced(state | {"stride": np.array(stride)}, key, 0, most, 0)
            except OutOfTime:
                if not any(tried.values()):
                    raise
                break
            rounds = traces.needed_rounds(found[0], is_timed, most)
            tried[stride], steps = found, steps + more
            if is_timed and rounds > most:  # A trace that stops short of the time bound is no use.
                tried[stride] = []
            if not is_timed and len(found[0].pay) == most:
                # A route of many steps may be likelier than any that this stride has found.
                stride = 4 * stride if len(tried) == 1 else 1
            elif not most / 4 <= rounds <= 0.9 * most:
                stride = math.ceil(stride * max(rounds, 1) / (0.7 * most))
        tried = {stride: own for stride, own in tried.items() if own} or {stride: found}

        def merit(stride: int) -> tuple[float, ...]:
            """What exploring misses can only lower an estimate, so the highest is the best."""
            own = tried[stride]
            return traces.log_rare_part(own), traces.log_paid(own), -traces.least_margin(own)

        stride = max(tried, key=merit)
        return tried[stride], stride, steps

    @property
    def has_scouted(self) -> bool:
        return "scouted" in vars(self)

    def _surveyed(self) -> tuple[list[Round], int, int]:
        """More such populations, each of which pushes one reading furthest, find other routes."""
        (found, stride, steps), most = self.scouted, ENSEMBLE.rounds
        enough = min(4 * most, ENSEMBLE.fitting_steps / 2 / self.particles / stride)
        if enough <= 2 * len(found[0].pay):
            return found, stride, steps
        state = self.blank | {"stride": np.array(stride)}
        others, more = self._traced(state, self.scouting_key, 2, most, enough)
        return found + others, stride, steps + more

    def first_look(self) -> Iterate:
        """What scouting alone shows, with nothing learned."""
        found, stride, steps = self.scouted
        state = self.blank | {"stride": np.array(stride)}
        pilot = self._assessed(state, found, ENSEMBLE.rounds, True)[0]
        return Iterate(state | {"pilots": np.array([pilot], float)}, 0, steps)

    def _refitted(self, state: State, found: list[Round], pilot: Pilot, key: Array) -> State:
        importance, log_answer = Importance.stored(self.reader, state), pilot.log_estimate
        if pilot.margin:
            found = [traces.up_to_margin(trace, pilot.margin) for trace in found]
            log_answer = logsumexp([returns.monte_carlo(t)[0] + t.weights[0] for t in found])
            log_answer -= math.log(len(found) * self.particles)
            if log_answer == -math.inf:
                return state
        else:
            found = traces.with_rare_part_raised(found)
            # A chance is at most one, but a reward may be far larger in states not yet seen.
            task = self.walk.task
            is_chance = task.earn is None and (task.final is None or task.payoff is not None)
            ceiling = 0 if is_chance else max(map(returns.log_ceiling, found)) + 30
            state = state | {"log least": np.array(log_answer - ceiling - 5)}
        found = traces.with_routes_raised(found, len(self.reader.start))
        expected = importance.log_values(found[0].readings[0]) + found[0].weights[0]
        is_far_off = abs(log_answer - logsumexp(expected) + math.log(len(expected))) > 6
        is_far_off |= bool(pilot.margin) or not is_fitted(state)
        # With no time bound, a constant value solves Bellman's equation too. This rules it out.
        log_discount = 0.0 if self._is_timed else -0.25 / pilot.rounds
        if log_discount and not pilot.is_cut:  # Nor would what is left have earned much.
            found = list(map(traces.ended, found))
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        importance = fitted(importance, found, is_far_off, log_answer, log_discount, random)
        # A proposal keeps some states with their values, for plots.
        readings = np.concatenate([trace.readings[trace.running] for trace in found])
        readings = readings[:: len(readings) // _KEPT_STATES + 1]
        states, first = np.unique(readings[:, -len(self.reader.start) :], return_index=True, axis=0)
        shown = {"states": np.int32(states), "log_values": importance.log_values(readings[first])}
        return state | importance.arrays() | shown

    def _assessed(
        self, state: State, found: list[Round], most: int, is_early: bool
    ) -> tuple[Pilot, float, float]:
        """The `Pilot`, the noise of a round, and how many times longer the wait must be."""
        rounds, log_estimate = np.mean([len(each.pay) for each in found]), traces.log_paid(found)
        is_paid, wait = log_estimate > -math.inf, float(state["wait"])
        is_cut = any(len(each.pay) >= most for each in found)
        if is_cut and is_paid and not self._is_timed:
            is_cut = traces.log_paid(found, 3 * most // 4) > log_estimate - 4
        noise, variance = self._noise(float(state["stride"])) * (1 if is_paid else 2), math.inf
        longer = 2.0 if wait and not (is_paid or is_early) else 1.0
        if is_fitted(state) and is_paid and rounds > 1:
            importance = Importance.stored(self.reader, state)
            values = [traces.values_of(importance, each) for each in found]
            noise, variance = traces.noise(found, values)
            # So few populations may differ by chance, so their spread counts only if it is wide.
            variance = max(variance, self.particles * traces.log_variance(found) / 3)
            # Climbs that the wait cuts short then lower the answer by a tenth of its error at most.
            deviations = max(-math.log(self.rel_error), 3) - 0.5
            needed = wait and traces.long_age(found, values, deviations) * (1 + _WINDOW)
            longer = min(1.2 * needed, 3) if needed > 1 else 1
        margin, is_rare = (
            0.0 if is_paid else traces.least_margin(found),
            not is_fitted(state) and any(map(traces.has_rare_move, found[:2])),
        )
        seen = float(state["stride"]), float(rounds), margin, log_estimate, variance
        pilot = Pilot(*seen, is_cut, longer > 1, is_rare, wait, len(found), traces.balance(found))
        is_near = any(np.any(each.readings[..., MARGIN] <= 0) for each in found)
        pilot = pilot._replace(has_closed_margin=is_near)
        return pilot, noise, longer

    def _next(
        self, state: State, found: list[Round], pilots: list[Pilot], key: Array
    ) -> tuple[State, bool]:
        """The state for the next pilot, and whether its stride should follow this one's noise."""
        *earlier, pilot = pilots
        readings = np.concatenate([each.readings[each.running] for each in found])
        varies, order = np.ptp(readings, axis=0) > 0, np.random.default_rng(len(pilots)).random
        # Until something is paid, a reading that has yet to vary may be the one that matters.
        varying = np.where(varies, 2 + order(len(varies)), pilot.margin > 0)
        state = state | {"varying": varying * np.where(np.arange(len(varies)) == MARGIN, 2, 1)}
        has_lost = any(p.log_estimate > pilot.log_estimate + 6 for p in earlier[-2:])
        if has_lost and _best(state) and best_of(pilots).variance < self.particles:
            # The last fit lost a way that an earlier one had learned well.
            return state | _best(state), False
        nearest = min(readings[0, MARGIN], *(p.margin for p in earlier), math.inf)
        if is_fitted(state) or not pilot.margin or pilot.margin < nearest:
            return self._refitted(state, found, pilot, key), True
        # Exploring came no nearer, so it tries another pace.
        return state | {"stride": np.array(int(pilots[0].stride) * 4 if earlier else 1)}, False

    def improve(self, iterate: Iterate, key: Array) -> Iterate:
        """One pilot, and a fit to it unless learning is over."""
        state, pilots, most = dict(iterate.arrays), pilots_of(iterate), ENSEMBLE.rounds
        if pilots or is_fitted(state):
            first, most = int(sum(each.populations for each in pilots)), MOST_ROUNDS
            found, steps = self._traced(state, key, first, most, 2 * ENSEMBLE.rounds)
        else:
            found, stride, steps = self._surveyed()
            state["stride"] = np.array(stride)
        pilot, noise, longer = self._assessed(state, found, most, len(pilots) < 3)
        if pilots:  # The first pilot's steps include those of the strides that it gave up.
            pilot = pilot._replace(steps=steps / len(found) / self.particles)
        pilots.append(pilot)
        if best_of(pilots) is pilot:
            state = _own(state)
            state |= {
                f"best {name}": array for name, array in state.items() if pilot.cost < math.inf
            }
        done = is_finished(pilots, self.particles, self.rel_error)
        if not done:
            state, adapts = self._next(state, found, pilots, key)
            if adapts:
                # With no time bound, the stride grows by itself in the later rounds.
                rounds = min(pilot.rounds, MOST_ROUNDS / 2)
                if self._is_timed:
                    rounds = max(traces.needed_rounds(each, True, most) for each in found)
                elif pilot.is_cut and pilots[1:]:
                    rounds *= 3
                length = rounds * pilot.stride * longer
                # A longer stride would be of no use to particles that spend most of it waiting.
                growth = min(2, 2.5 * pilot.steps / pilot.rounds / pilot.stride or 2)
                wanted = pilot.stride * max(
                    min(self._noise(pilot.stride) / max(noise, 1e-9), growth), 0.25
                )
                bounds = length / (0.9 * MOST_ROUNDS), max(5 * length / ENSEMBLE.rounds, 1)
                state["stride"] = np.array(math.ceil(np.clip(wanted, *bounds)))
            state["wait"] = np.maximum(state["wait"], pilot.wait * longer)
        arrays, settled = state | {"pilots": np.array(pilots, float)}, bool(_best(state))
        counts = iterate.rounds + 1, iterate.steps + steps
        return Iterate(arrays, *counts, done, settled, math.sqrt(pilot.variance))
