"""Learning an ensemble's importance function and stride, from pilot populations.

The first pilots only explore. If they are paid nothing, coming within some margin of the target
counts as a hit, and that margin is lowered from pilot to pilot. Learning ends when another pilot
would cost more than it could save.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxrare.caching import cached_property
from jaxrare.engine.ensemble import EnsembleSampler, Round, Steering
from jaxrare.engine.noise import folded
from jaxrare.engine.outcome import tally_of
from jaxrare.engine.walk import Walk
from jaxrare.methods.ensemble import returns, traces
from jaxrare.methods.ensemble.fitting import fitted
from jaxrare.methods.ensemble.importance import MARGIN, Importance, Reader
from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.proposals.learner import Iterate

State = dict[str, np.ndarray]
"""An iterate's arrays. Those that served the best pilot so far are kept too, as "best ..."."""

RESAMPLING_STEPS = 8
"""The steps that take about as long as one resampling."""
_FITTING_STEPS = 6e6
"""And as one fit."""
_MOST_EXPLORED = 24
_WINDOW = 2
"""The length of a window, in times the wait before it."""


class Pilot(NamedTuple):
    """What some pilot populations showed."""

    stride: float
    rounds: float
    margin: float  # the least that many particles came within; zero once any was paid
    log_estimate: float
    variance: float  # a population's relative variance times its size, by the learned values
    is_whole: float  # whether it was paid, ran to its end, and waited long enough for its window
    rarest_move: float
    wait: float

    @property
    def work(self) -> float:
        """Of one particle, in steps."""
        return self.rounds * (self.stride + RESAMPLING_STEPS)

    @property
    def cost(self) -> float:
        """The work that gives a relative variance of one."""
        return (self.variance + 1) * self.work if self.is_whole else math.inf


def pilots_of(iterate: Iterate) -> list[Pilot]:
    return [Pilot(*row) for row in iterate.arrays["pilots"].tolist()]


def best_of(pilots: list[Pilot]) -> Pilot:
    """The cheapest, unless a later one found far more."""
    best = pilots[0]
    for pilot in pilots[1:]:
        has_moved = pilot.log_estimate > best.log_estimate + 2 or pilot.wait > best.wait
        has_lost = pilot.log_estimate < best.log_estimate - 2 and best.cost < math.inf
        best = pilot if has_moved or (pilot.cost <= best.cost and not has_lost) else best
    return best


def kept(iterate: Iterate) -> State:
    """The arrays to sample with."""
    state = iterate.arrays
    best = {name.removeprefix("best "): a for name, a in state.items() if name.startswith("best ")}
    return best or {name: array for name, array in state.items() if name != "pilots"}


@dataclass(eq=False)
class EnsembleLearner:
    walk: Walk
    reader: Reader
    particles: int
    rel_error: float
    """That sampling will aim at, which decides how much learning pays."""
    fault: Callable[[Any], Exception]
    tilts: bool = True
    wait: float = 0.0
    """If the task's steady rate is wanted: the time in which plain paths forget their start."""
    warm: State | None = None
    needs_a_round = True

    @cached_property
    def blank(self) -> Importance:
        given = self.walk.dynamics, self.walk.task, self.reader.start, 0.0
        self.readings = len(jax.eval_shape(Reader.__call__, self.reader, *given))
        return Importance.blank(self.reader, self.readings, self.walk.width)

    def begin(self) -> Iterate:
        state = self.blank.arrays() | {
            "stride": np.array(4),
            "varying": np.ones(self.readings),
            "log least": np.array(-np.inf),
            "wait": np.array(self.wait),
        }
        state |= {name: array for name, array in (self.warm or {}).items() if name in state}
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

    def sampler(self, state: State, exploring: float = ENSEMBLE.exploring) -> EnsembleSampler:
        """Half of the particles that explore go by the margin, if that varies."""
        importance, walk = Importance.stored(self.reader, state), self._walk(float(state["wait"]))
        explored = np.sort(np.argsort(-state["varying"], kind="stable")[:_MOST_EXPLORED])
        emphasis = (state["varying"][explored] > 0) + 1e-9
        emphasis[MARGIN] *= emphasis.sum() if explored[0] == MARGIN else 1
        steering = Steering(
            importance if self.tilts else importance.untilted(),
            np.int32(state["stride"]),
            explored.astype(np.int32),
            np.float32(emphasis / emphasis.sum()),
            np.float32(exploring),
            np.float32(state["log least"]),
        )
        slide = walk.task.after / 2 if self.wait and not walk.dynamics.continuous else None
        return EnsembleSampler(walk, steering, self.particles, slide=slide)

    def _traced(
        self, sampler: EnsembleSampler, key: Array, rounds: int, enough: int
    ) -> tuple[list[Round], int]:
        """The traces of pairs of populations, until they have `enough` rounds; and their steps."""
        found: list[Round] = []
        steps, words = 0, np.asarray(jax.random.key_data(key))
        while not found or sum(len(each.pay) + 4 for each in found) * (1 + 1 / len(found)) < enough:
            for summary, trace in sampler.traced(folded(words, len(found)), 2, rounds):
                if summary.mean.fault.met:
                    raise self.fault(summary.mean.fault.state)
                found.append(trace)
                steps += tally_of(summary, 1, 1).steps
        return found, steps

    def _scouted(self, state: State, key: Array) -> tuple[list[Round], int, int]:
        """Traces that only explore, at a stride that suits the plain paths; that, and the steps."""
        stride, steps, most = int(state["stride"]), 0, ENSEMBLE.rounds
        tried: dict[int, tuple[float, list[Round]]] = {}
        while stride not in tried and len(tried) < 3:
            sampler = self.sampler(state | {"stride": np.array(stride)}, 1.0)
            found, more = self._traced(sampler, key, most, 0)
            rounds = traces.plain_rounds(found[0], sampler.walk.task.horizon is not None)
            tried[stride], steps = (rounds, found), steps + more
            if rounds == math.inf:
                stride *= 6
            elif not most / 8 <= rounds <= 0.9 * most:
                stride = math.ceil(stride * max(rounds, 1) / (0.6 * most))
        ended = {stride: own for stride, own in tried.items() if own[0] <= most} or tried

        def merit(stride: int) -> tuple[float, float]:
            """What exploring misses can only lower an estimate, so the highest is the best."""
            return traces.log_paid(ended[stride][1]), -traces.least_margin(ended[stride][1])

        stride = max(ended, key=merit)
        return ended[stride][1], stride, steps

    def _is_finished(self, pilots: list[Pilot]) -> bool:
        best, latest = best_of(pilots), pilots[-1]
        if len(pilots) >= ENSEMBLE.pilots or latest.margin == math.inf:
            return True
        if all(pilot.margin for pilot in pilots):
            return len(pilots) > 2 and latest.margin >= pilots[-3].margin
        # The interval's half-width is two standard errors.
        needed = best.cost * (2 / self.rel_error) ** 2
        price = _FITTING_STEPS + 2 * self.particles * latest.work
        is_even = best.variance < self.particles / 8
        earlier = best_of(pilots[:-3]).cost if len(pilots) > 3 else math.inf
        return (needed < 3 * price and is_even) or math.inf > best.cost > 0.7 * earlier

    def _refitted(self, state: State, found: list[Round], pilot: Pilot, key: Array) -> State:
        importance, log_answer = Importance.stored(self.reader, state), pilot.log_estimate
        if pilot.margin:
            found = [traces.up_to_margin(trace, pilot.margin) for trace in found]
            log_answer = logsumexp([returns.monte_carlo(t)[0] + t.weights[0] for t in found])
            log_answer -= math.log(len(found) * self.particles)
            if log_answer == -math.inf:
                return state
        else:
            ceiling = max(map(returns.log_ceiling, found))
            state = state | {"log least": np.array(log_answer - ceiling - 5)}
        expected = traces.values_of(importance, found[0])[0] + found[0].weights[0]
        is_far_off = abs(log_answer - logsumexp(expected) + math.log(len(expected))) > 6
        is_far_off |= bool(pilot.margin) or not importance.weights.value.any()
        # With no time bound, a constant value solves Bellman's equation too. This rules it out.
        log_discount = 0.0 if self.wait or self.walk.task.horizon else -0.25 / pilot.rounds
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return state | fitted(importance, found, is_far_off, log_answer, log_discount, random).arrays()

    def improve(self, iterate: Iterate, key: Array) -> Iterate:
        """One pilot, and a fit to it unless learning is over."""
        state, pilots = dict(iterate.arrays), pilots_of(iterate)
        importance, stride = Importance.stored(self.reader, state), int(state["stride"])
        is_fitted, most = bool(importance.weights.value.any()), ENSEMBLE.rounds
        if is_fitted:
            sampler, most = self.sampler(state, 0.5 if pilots and pilots[-1].margin else 0.25), 3 * most
            found, steps = self._traced(sampler, key, most, 2 * ENSEMBLE.rounds)
        else:
            found, stride, steps = self._scouted(state, key)
            state["stride"] = np.array(stride)
        rounds, log_estimate = np.mean([len(each.pay) for each in found]), traces.log_paid(found)
        is_paid, wait = log_estimate > -math.inf, float(state["wait"])
        is_cut = any(len(each.pay) >= most for each in found)
        if is_cut and is_paid and not (wait or self.walk.task.horizon):
            is_cut = traces.log_paid(found, 3 * most // 4) > log_estimate - 4
        noise, variance, longer = ENSEMBLE.noise, math.inf, 1.0
        if is_fitted and rounds > 1:
            values = [traces.values_of(importance, each) for each in found]
            noise, variance = traces.noise(found, values)
            if wait and is_paid:
                longer = ENSEMBLE.ages * traces.mean_age(found, values) * (1 + _WINDOW)
        longer = min(1.3 * longer, 4) if longer > 1 else 2 if wait and not is_paid else 1
        is_whole = is_paid and not is_cut and longer == 1
        margin = 0.0 if is_paid else traces.least_margin(found)
        rarest = traces.rarest_move(found)
        pilot = Pilot(stride, rounds, margin, log_estimate, variance, is_whole, rarest, wait)
        pilots.append(pilot)
        if __import__("os").environ.get("V"): print("   ", f"{__import__('time').process_time():.1f}", np.round(pilot, 2).tolist(), f"rare {rarest:.1g} noise {noise:.2f} cost {pilot.cost:.2g}", flush=True)
        if best_of(pilots) is pilot:
            own = {n: a for n, a in state.items() if n != "pilots" and not n.startswith("best ")}
            state = own | {f"best {n}": a for n, a in own.items() if pilot.cost < math.inf}
        done = self._is_finished(pilots) or rounds == 1
        if not done:
            readings = np.concatenate([each.readings[each.running] for each in found])
            state["varying"] = 1.0 * (np.ptp(readings, axis=0) > 0)
            state = self._refitted(state, found, pilot, key)
            length = rounds * stride * longer * (2 if is_cut and is_fitted else 1)
            wanted = stride * np.clip(ENSEMBLE.noise / max(noise, 1e-9), 0.5, 3)
            stride = math.ceil(np.clip(wanted, length / (2 * ENSEMBLE.rounds), max(length / 12, 1)))
            state |= {"stride": np.array(stride), "wait": np.array(wait * longer)}
        best = best_of(pilots)
        return Iterate(
            state | {"pilots": np.array(pilots, float)},
            iterate.rounds + 1,
            iterate.steps + steps,
            done,
            best.cost < math.inf,
            math.sqrt(variance),
        )
