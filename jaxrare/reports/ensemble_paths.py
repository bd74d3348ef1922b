"""Whole paths to an event, traced back through an ensemble's lines of descent.

This serves models with delays, for which no guide can draw paths one by one.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from jaxrare.backend import Use, compiled
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.outcome import Phase
from jaxrare.engine.paths import start_lanes
from jaxrare.engine.process import is_running
from jaxrare.engine.recording import Steps
from jaxrare.engine.resampling import resample
from jaxrare.errors import InputError
from jaxrare.estimation.problems import problem_for
from jaxrare.estimation.session import Session
from jaxrare.methods.ensemble import method
from jaxrare.methods.ensemble.learner import kept
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.event import EventModel
from jaxrare.models.queries import Reach, Stay
from jaxrare.reports.timed_paths import SampledPaths
from jaxrare.reports.wording import timed
from jaxrare.resources import OutOfTime, check_deadline

_LEAST_POPULATIONS = 16
_NEGLIGIBLE = math.log(1e-3)
"""A population ends once it can still earn only this share of what it has."""
_MOST_RECORDED = 2**26


class _Population(NamedTuple):
    log_paid: float
    paths: list[Steps]
    """Drawn by their weights."""
    is_whole: bool


def _round(walk: Any, steering: Any, lanes: Any, key: Array, stride: int) -> tuple:
    """Resample and step. Also the log of each one's pay, and of all that may still be earned."""
    keys = jax.random.split(key)
    lanes, parents = resample(steering, walk, lanes, steering.scores(walk, lanes), keys[0])

    def step(lane: Any, noise: Array) -> tuple[Any, Steps]:
        lane = walk.step(lane, noise)
        return lane, Steps(lane.state, lane.steps, lane.time)

    first = Steps(lanes.state[None], lanes.steps[None], lanes.time[None])
    lanes, steps = lockstep(step, lanes, keys[1], stride, words=walk.words)
    lanes = jax.vmap(walk.settle)(lanes)
    paid, values = jax.vmap(walk.outcome)(lanes), steering.scores(walk, lanes).log_values
    left = jax.nn.logsumexp(lanes.log_weight.value + values, where=is_running(lanes))
    return lanes, (first, steps, parents, paid.log_scale + jax.numpy.log(paid.values[:, 0]), left)


def _path(rounds: list[Any], number: int, lane: int) -> Steps:
    pieces = []
    for first, steps, parents, *_ in rounds[number::-1]:
        pieces.append([part[:, lane] for part in steps])
        start, lane = [part[:, lane] for part in first], parents[lane]
    states, moves, times = map(np.concatenate, zip(start, *pieces[::-1], strict=True))
    moved = np.append(True, np.diff(moves) > 0)
    return Steps(states[moved], moves[moved], times[moved])


def _population(model: EventModel, sampler: Any, key: Array, count: int) -> _Population:
    walk, steering = jax.device_put((sampler.walk, sampler.steering))
    lanes = compiled(start_lanes, Use.ONCE, 3)(walk, key, 0, sampler.paths_per_sample)
    lanes, rounds, log_paid = steering.equipped(walk, lanes), list[Any](), -math.inf
    advance, stride = compiled(_round, Use.BRIEF, 4), int(steering.stride)
    for number in itertools.count():
        check_deadline()
        lanes, found = advance(walk, steering, lanes, jax.random.fold_in(key, number), stride)
        rounds.append(found := jax.device_get(found))
        if (faulty := np.asarray(lanes.phase) == Phase.FAULT).any():
            raise model.fault(np.asarray(lanes.state)[faulty][0])
        log_paid = np.logaddexp(log_paid, logsumexp(found[3]))
        is_whole = found[4] <= log_paid + _NEGLIGIBLE
        if is_whole or len(rounds) * found[1].states.size > _MOST_RECORDED:
            break
    if log_paid == -math.inf:
        return _Population(log_paid, [], is_whole)
    pay = np.array([each[3] for each in rounds])
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    places = random.choice(pay.size, count, p=softmax(pay.ravel()))
    paths = {place: _path(rounds, *divmod(place, pay.shape[1])) for place in set(places.tolist())}
    return _Population(log_paid, [paths[place] for place in places], is_whole)


def by_ensemble(
    model: EventModel, query: Reach | Stay, count: int, session: Session
) -> SampledPaths:
    """Paths of one population may share their first part, so it counts as one independent path."""
    task, seed = questions.task_of(model, query), session.options.seed
    task = task if task.timed else replace(task, after=0.0)  # Its paths then keep the time.
    problem = problem_for(model, query, Expectation("target", task, is_probability=True), session)
    learner, iterate = method.learned(problem)
    sampler, found, size = learner.sampler(kept(iterate)), list[_Population](), 0.0
    with suppress(OutOfTime):
        while size < max(count, _LEAST_POPULATIONS) and (size or len(found) < _LEAST_POPULATIONS):
            key = jax.random.fold_in(session.key("paths"), len(found))
            found.append(_population(model, sampler, key, min(count, 64)))
            logs = np.array([each.log_paid for each in found])
            size = 1 / np.sum(softmax(logs) ** 2) if np.isfinite(logs).any() else 0.0
            session.report("sampling", f"an effective sample of {size:,.0f}", min(1, size / count))
    if not size:
        raise InputError("no path came to the event; it may be impossible, or need more time")
    random, sums = np.random.default_rng(seed), np.cumsum(softmax(logs))
    owners = np.searchsorted(sums, (np.arange(count) + random.random()) / count * sums[-1])
    chosen = [found[own].paths[n % len(found[own].paths)] for n, own in enumerate(owners)]
    made = {id(steps): timed(model, sampler.walk, steps, random) for steps in chosen}
    doubts = method.doubts_of(learner, iterate)
    doubts += ["some populations were cut, so long paths are missing"] * any(
        not each.is_whole for each in found
    )
    few = [
        f"the {count:,} paths come from populations that are worth about {size:,.0f} independent "
        "paths; allow more time, or ask for fewer"
    ] * bool(size < count / 2)
    drawn = tuple(made[id(chosen[place])] for place in random.permutation(count))
    status = "unreliable" if doubts else "budget" if few else "ok"
    return SampledPaths(drawn, len(made), float(size), status, seed, doubts + few)
