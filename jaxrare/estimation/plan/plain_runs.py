"""Long plain runs of an event model: which states recur, and when the start is forgotten."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.analysis.search.abstraction import Abstraction
from jaxrare.analysis.search.expanding import members_of
from jaxrare.analysis.settings import SHARED
from jaxrare.backend import Use, compiled
from jaxrare.engine.burn_in import BLOCK, LANES, SNAPSHOTS, PlainRuns, watched
from jaxrare.engine.outcome import Phase
from jaxrare.engine.spread import joined_batches
from jaxrare.engine.starts import Starts
from jaxrare.engine.visits import SHARDS, snapshots
from jaxrare.engine.walk import Walk
from jaxrare.estimation.plan.formulas import PROBABILITY, Plan
from jaxrare.estimation.plan.regeneration import RegenerationSet, Visits, average_parts
from jaxrare.estimation.plan.settings import LONG_RUN
from jaxrare.estimation.session import Session
from jaxrare.models import questions
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Task
from jaxrare.rows import distinct_rows


def _snapshots(walk: Walk, key: Array) -> Any:
    count = SHARED.long_path // LONG_RUN.pilot_stride
    return snapshots(walk, key, LONG_RUN.pilot_paths // SHARDS, count, LONG_RUN.pilot_stride)


def visits_of(model: EventModel, task: Task, matters: np.ndarray, session: Session) -> Visits:
    """Run plain paths of the task, and count the states to which they return."""
    session.report("preparing", "looking for a state that recurs")
    walk = Walk(model.dynamics, task, Starts.of(*model.starts), SHARED.long_path + 1)
    seen = session.observed(
        model, joined_batches(_snapshots, walk, session.key("pilot"), SHARDS, 1)
    )
    # A state recurs if it is seen in the second quarter and again in the last; a drift passes once.
    quarters = 4 * np.indices(seen.phase.shape)[0] // len(seen.phase)
    counted = (seen.phase == Phase.SEEKING) & (quarters % 2 == 1)
    visited = np.where(matters, seen.state[counted], model.starts[0][0])
    first, numbers = distinct_rows(visited)
    states = visited[first]
    early, late = (np.bincount(numbers, quarters[counted] == q, len(states)) for q in (1, 3))
    counts = np.minimum(early, late)
    order = np.argsort(-counts, kind="stable")
    finished, cycle = np.mean(seen.phase[-1] > Phase.SEEKING), early.sum() / counts.max(initial=1)
    return Visits(states[order], counts[order], float(finished), float(cycle), seen, matters)


def average_over_cycles(model: EventModel, query: LongRun, sample: np.ndarray, counts: Any) -> Plan:
    """The ratio of a path's reward to its length. The `sample` is of the steady state."""
    inside = questions.rewarded_set(model, query.reward)
    mostly = inside is not None and np.average(members_of(inside, sample), weights=counts) > 0.5
    bounds = (-math.inf, math.inf) if inside is None else PROBABILITY
    return Plan(*average_parts(model, query, bool(mostly), aimed=True), bounds)


def _runs(
    model: EventModel, starts: tuple, burn_in: int, stride: int, failed: Any = None
) -> PlainRuns:
    walk = Walk(model.dynamics, Task(avoid=failed), Starts.of(*starts), 2**30)
    return PlainRuns(walk, np.int32(burn_in), np.int32(stride))


def _watched(model: EventModel, runs: PlainRuns, purpose: str, session: Session) -> Any:
    seen = joined_batches(watched, runs, session.key(purpose), SHARED.samples, 1)
    return session.observed(model, seen)


def _total_rates(dynamics: Dynamics, states: Array) -> Array:
    return jax.vmap(lambda x: dynamics.moves(x).rates.sum())(states)


def _late(seen: np.ndarray) -> np.ndarray:
    return seen[SNAPSHOTS // 2 :, : 8 * LANES].reshape(-1, seen.shape[-1])


class BurntIn(NamedTuple):
    """Plain runs that are long enough to have forgotten their start."""

    model: EventModel
    matters: np.ndarray
    seen: np.ndarray
    """The (snapshots, runs, D) states, `stride` blocks of steps apart."""
    stride: int
    steps: int
    """The burn-in: thrice the steps after which the start's trace is lost in the noise."""
    seen_ages: np.ndarray | None = None
    """Those of the clocks in each of the `seen`, if the model has delays."""

    @property
    def states(self) -> np.ndarray:
        """An (n, D) sample of the steady state."""
        return _late(self.seen)

    @property
    def ages(self) -> np.ndarray | None:
        """Of the clocks in each of the `states`."""
        return None if self.seen_ages is None else _late(self.seen_ages)

    def time(self) -> float:
        """The burn-in in the model's own time."""
        some = self.states[:: len(self.states) // 64]
        rates = np.asarray(compiled(_total_rates, Use.BRIEF)(self.model.dynamics, some))
        return self.steps * float(np.mean(1 / np.maximum(rates, 1e-300)))

    def regeneration_set(self, abstraction: Abstraction) -> RegenerationSet:
        """The aggregate states that the runs often visit, less the half of higher value."""
        contains, inside = abstraction.regeneration_set(self.states)
        state, blocks = self.states[np.argmax(inside)], self.steps // BLOCK
        runs = _runs(self.model, (state[None], np.ones(1)), blocks, max(1, blocks // SNAPSHOTS))
        return RegenerationSet(contains, state, self.matters, runs=runs)

    def other_basin(
        self, far: np.ndarray, session: Session, failed: Any = None
    ) -> np.ndarray | None:
        """A state in which runs from the states `far` end up, and which these runs never near.

        One run among many may stray by chance, so a single far state counts only if most do.
        """
        share = 0.5 if len(far) == 1 else 1.0
        far = np.resize(far, (LANES * SHARED.samples, far.shape[1]))
        chances = np.full(len(far), 1 / len(far))
        own = self.seen[SNAPSHOTS // 2 :, :, self.matters].mean(axis=0)
        usual = LONG_RUN.elsewhere * own.std(axis=0) + 0.25
        for burn_in in (0, SNAPSHOTS * self.stride):  # Most come back without the longer wait.
            runs = _runs(self.model, (far, chances), burn_in, self.stride, failed)
            seen = _watched(self.model, runs, "settle from afar", session)
            found = seen.state[SNAPSHOTS // 2 :, :, self.matters].mean(axis=0)
            apart = (np.abs(found - own.mean(axis=0)) - usual).max(axis=1, initial=0)
            apart = np.where(seen.phase[-1] == Phase.SEEKING, apart, np.inf)
            apart[seen.phase[-1] == Phase.MISSED] = 0
            if np.mean(apart <= 0) >= share:
                return None
        return seen.state[-1, np.argmax(apart)]


def _first_without_drift(states: np.ndarray) -> int | None:
    """The snapshot from which no variable drifts, nor the sum of all their slight drifts."""
    late = states[SNAPSHOTS // 2 :]
    away = np.sign(late.mean(axis=(0, 1)) - states[0].mean(axis=0))
    overall = states @ (away / (late.std(axis=(0, 1)) + 1e-6))
    states = np.concatenate([states, overall[..., None]], axis=-1)
    means = states[SNAPSHOTS // 2 :].mean(axis=0)
    # The largest of many normal numbers passes this as seldom as one passes `SHARED.errors`.
    noise = math.sqrt(SHARED.errors**2 + 2 * math.log(2 * states.shape[-1]))
    for first in (1, 2, 4, 8, 16):
        drifts = np.array([states[n : 2 * n].mean(0) - means for n in (first, SNAPSHOTS // 4)])
        errors = drifts.std(axis=1) / len(means) ** 0.5
        if np.all(np.abs(drifts.mean(axis=1)) <= noise * errors):
            return first
    return None


def burnt_in(
    model: EventModel,
    visits: Visits,
    session: Session,
    start: np.ndarray | None = None,
    failed: Any = None,
) -> BurntIn | None:
    """Ever longer runs, from `start` or else going on from `visits`, until one no longer drifts.

    `None` if they keep drifting, or if a path gets stuck or enters the set `failed`.
    """
    starts = model.starts if start is None else (start[None], np.ones(1))

    def stages() -> Iterator[tuple[Any, int]]:
        if start is None:
            yield visits.seen, math.ceil(LONG_RUN.pilot_stride / BLOCK)
        for stride in LONG_RUN.strides[start is None :]:
            session.report("preparing", "running plain paths until they forget their start")
            runs = _runs(model, starts, 0, stride, failed)
            yield _watched(model, runs, f"settle {stride}", session), stride

    matters: Any = visits.matters
    for seen, stride in stages():
        if np.any(seen.phase != Phase.SEEKING):
            break
        ages = seen.clocks and seen.clocks.ages
        shown = np.concatenate([seen.state[..., matters], *[ages] * (ages is not None)], axis=-1)
        if first := _first_without_drift(shown.astype(np.float32)):
            steps = 3 * (first + 1) * stride * BLOCK
            return BurntIn(model, matters, seen.state, stride, steps, ages)
        if not session.has_time:
            break
    return None
