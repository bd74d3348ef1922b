"""The ensemble: it serves any model that can be stepped, and needs no search.

`method="splitting"` is the same, with no learned tilt.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import logsumexp

from jaxrare.analysis.gauges import gauges_of
from jaxrare.engine.ensemble import EnsembleSampler
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.methods.chain_problem import ChainProblem
from jaxrare.methods.ensemble.importance import WHOLE_TIME, Reader
from jaxrare.methods.ensemble.learner import EnsembleLearner, kept
from jaxrare.methods.ensemble.progress import FIRST_PILOTS, Pilot, best_of, pilots_of
from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.methods.estimator import FAR_MORE, SEARCH_WORK, Candidates, Estimator, Forecast
from jaxrare.methods.problem import Problem
from jaxrare.models.task import Lookup
from jaxrare.proposals.learner import Iterate
from jaxrare.proposals.tilting import most_likely_values
from jaxrare.stats.tally import Tally

LEAST_POPULATIONS = 32
_READABLE_ELEMENTS = 2**12
"""Moves times variables, past which reading the moves' own conditions takes too long."""
_COMPILING_STEPS = 6e7
"""Steps that take about as long as compiling another kernel."""
_MOST_TRACED = 2**18
_LONG_PATH = 1000
"""Steps from which a guide's fewest paths take longer than a search."""


def has_hint(problem: Problem) -> bool:
    """Whether features, a distance or a stored network were given."""
    options, warm = problem.run.options, problem.run.warm_start(problem.expectation.name)
    given = options.features is not None or options.distance is not None
    return (given and problem.expectation.has_target) or bool({"parameters", "stride"} & set(warm))


def is_asked(problem: Problem) -> bool:
    """By a hint, or by a checkpoint's unfinished network; but a common event needs none."""
    stored = problem.run.stored_training(problem.expectation.name)
    is_begun = stored is not None and "parameters" in stored.arrays
    wanted = not stored.done if stored and is_begun else has_hint(problem)
    return wanted and not why_not(problem, False) and not problem.is_common


def why_not(problem: Any, asked: bool) -> str | None:
    if problem.keeps_states:
        return "its paths cannot be drawn again one by one"
    if problem.expectation.regeneration is not None:
        return "it takes a steady state from a late window of time, and not from cycles"
    if isinstance(problem, ChainProblem):
        return None if problem.expectation.has_target else "there is no rare set to aim at"
    if _particles(problem.walk()) < ENSEMBLE.particles // 4:
        return "its pilot runs would not fit in memory"
    return None


def _particles(walk: Walk) -> int:
    """Fewer if the traces of pilot runs would take more than about a gigabyte."""
    size = ENSEMBLE.particles
    while size * (walk.width + walk.starts.states.shape[1]) > _MOST_TRACED:
        size //= 4
    return size


def _level(levels: Lookup, x: Array, context: Any) -> Array:
    return jnp.float32(levels(x))[None]


def _on_chain(problem: ChainProblem) -> Reader:
    """The user's distance, or minus the log probability of the likeliest path to the target."""
    if (distance := problem.run.options.distance) is not None:
        levels = problem.model.state_reward(distance)
    else:
        levels = -most_likely_values(problem.absorbing)[: problem.model.size]
        levels = np.where(np.isfinite(levels), levels, levels[np.isfinite(levels)].max())
    return Reader(Partial(_level, Lookup(levels)), np.zeros(1, np.int32), reads_variables=False)


def _untimed(function: Any, x: Array, remaining: Array) -> Array:
    return function(x)


def _time_left(horizon: Any, x: Array, remaining: Array) -> Array:
    return WHOLE_TIME * remaining / horizon


def _reader(problem: Any) -> Reader:
    if isinstance(problem, ChainProblem):
        return _on_chain(problem)
    from jaxrare.methods.network.stored import distance_by_network

    model, options, (states, chances) = problem.model, problem.run.options, problem.starts
    start, task = states[np.argmax(chances)].astype(np.int32), problem.expectation.task
    is_readable = model.width * len(start) <= _READABLE_ELEMENTS
    gauges = gauges_of(model.dynamics, task, start, is_readable)
    distance, features = (
        function and Partial(model.program(function, role))
        for role, function in (("distance", options.distance), ("features", options.features))
    )
    distance = distance_by_network(problem) or (distance and Partial(_untimed, distance))
    if not (distance or gauges.margin) and task.payoff is not None and task.horizon:
        # A path is paid for lasting, so it nears its pay as the time runs down.
        distance = Partial(_time_left, task.horizon)
    return Reader(Partial(gauges), start, distance, features)


def _is_stale(learner: EnsembleLearner, arrays: dict[str, np.ndarray]) -> bool:
    return any(n not in arrays or arrays[n].shape != own.shape for n, own in learner.blank.items())


def _learner(problem: Problem, tilts: bool) -> EnsembleLearner:
    run, wanted = problem.run, problem.expectation
    if ("scouts", wanted.name) not in run.prepared:
        walk, fault = replace(problem.walk(), slopes=None), problem.model.event_model.fault
        given = _reader(problem), _particles(walk), run.aim.rel_error, fault
        learner = EnsembleLearner(walk, *given, run.key(f"scout {wanted.name}"), tilts, wanted.wait)
        if "stride" in (warm := run.warm_start(wanted.name)):
            if _is_stale(learner, warm):
                raise InputError("the proposal was learned for another model, question or features")
            learner.warm = warm
        run.prepared["scouts", wanted.name] = learner
    return run.prepared["scouts", wanted.name]


def learned(
    problem: Problem, tilts: bool = True, pause: Callable[[Iterate], bool] | None = None
) -> tuple[EnsembleLearner, Iterate]:
    """The learner and its last iterate. An expectation is learned once, whoever asks."""
    run, name, learner = problem.run, problem.expectation.name, _learner(problem, tilts)
    if ("ensemble", name) not in run.prepared:
        iterate = run.learn(name, learner, lambda own: _is_stale(learner, own.arrays), pause=pause)
        if pause and pause(iterate):
            learner.paused = iterate
            return learner, iterate
        run.prepared["ensemble", name] = iterate
    return learner, run.prepared["ensemble", name]


def _step_cost(learner: EnsembleLearner) -> float:
    return 8 + 1.5 * learner.walk.cost


def _forecast(learner: EnsembleLearner, pilots: list[Pilot]) -> Forecast:
    best = best_of(pilots)
    # A window with its wait lasts for about ten climbs to the target.
    is_long = best.rounds * best.stride > _LONG_PATH * (10 if learner.wait else 1)
    has_rare_move = bool(pilots and pilots[0].has_rare_move and not learner.warm)
    each = _step_cost(learner)
    return Forecast(best.cost * each, is_long, has_rare_move, path_work=best.work * each)


def _is_slow(learner: EnsembleLearner, iterate: Iterate) -> bool:
    """Whether the first few pilots show that the search should go first.

    It should if single moves change the value so much that a round has only a step or two. A guide
    that values every successor then costs little more than the ensemble, and is far sharper.
    """
    pilots = pilots_of(iterate)
    if iterate.done or len(pilots) != FIRST_PILOTS + 1 or max(p.stride for p in pilots[-2:]) > 2:
        return False
    cost = min(pilot.variance * pilot.work for pilot in pilots) * _step_cost(learner)
    return cost * (2 / learner.rel_error) ** 2 > SEARCH_WORK


def _prepared(problem: Problem, tilts: bool) -> tuple[EnsembleLearner, Iterate, bool]:
    """Learning is put off, which the last item says, if the search is to be tried first."""
    if not problem.may_defer or has_hint(problem):
        return *learned(problem, tilts), False
    problem.run.report("preparing", f"{problem.expectation.name}: exploring")
    first = (learner := _learner(problem, tilts)).first_look()
    if _forecast(learner, pilots_of(first)).calls_for_search or problem.expectation.has_cycles:
        problem.run.setup_steps += first.steps
        return learner, first, True
    return *learned(problem, tilts, partial(_is_slow, learner)), learner.paused is not None


def proposal_part(learner: EnsembleLearner, iterate: Iterate) -> dict[str, np.ndarray] | None:
    return (
        kept(iterate) | {"start": learner.reader.start} if learner.reader.reads_variables else None
    )


def _disagreement(pilots: list[Pilot], tally: Tally) -> str | None:
    """The first pilots explore with no importance function, so they owe nothing to it."""
    logs = [pilot.log_estimate for pilot in pilots if pilot.wait == pilots[-1].wait]
    found = logsumexp([-math.inf, *logs]) - math.log(len(logs) or 1)
    if not tally.mean[0] or any(abs(pilot.balance) < 0.9 for pilot in pilots):
        return None
    if found < tally.log_scale + math.log(FAR_MORE * abs(tally.mean[0])):
        return None
    return (
        f"the ensemble's pilot runs found about {math.exp(found):.2g}, far more than its samples "
        "do, so those miss a route; allow more time, or ask about that route alone"
    )


def _goes_on_splitting(problem: Problem) -> bool:
    """An earlier version's splitting has samples of the same mean, which can be added to."""
    return problem.run.options.method == "splitting" and not problem.run.precedent.has_baseline


def _too_often(horizon: float, rel_error: float, tally: Tally) -> str | None:
    """A steady rate of first failures is too low by about the chance of one before the window."""
    if tally.mean[0] * math.exp(tally.log_scale) * horizon < rel_error / 2:
        return None
    return "failures are too common for their steady rate to give the mean; use the method 'naive'"


def _sized(
    sampler: EnsembleSampler, best: Pilot, problem: Problem, may_compile: bool
) -> EnsembleSampler:
    """Populations so large that none is far off, and so small that there are enough of them."""
    aim, size = problem.run.aim, sampler.paths_per_sample
    needed = (best.variance + 1) * (2 / aim.rel_error) ** 2 if best.cost < math.inf else 0
    is_long = max(needed, LEAST_POPULATIONS * size) * best.work > 4 * _COMPILING_STEPS
    is_long &= may_compile
    if needed and may_compile:
        # Small ones seldom show an undervalued route, so most of them come out too low.
        size *= 4 if best.variance > size / 2 or needed > 6 * LEAST_POPULATIONS * size else 1
        is_ample = max(needed / LEAST_POPULATIONS, 4 * best.variance) < size / 4
        size //= 4 if is_ample and LEAST_POPULATIONS * size * best.work > _COMPILING_STEPS else 1
    while size > 8 and (aim.paths or math.inf) < LEAST_POPULATIONS * size:
        size //= 4
    if _goes_on_splitting(problem):
        size = 2048
    is_compiled = size == sampler.paths_per_sample and problem.slopes is None
    walk = replace(sampler.walk, slopes=problem.slopes)
    if best.log_estimate > -math.inf:
        walk = replace(walk, log_unit=best.log_estimate)
    return replace(sampler, walk=walk, paths_per_sample=size, traces=is_compiled and not is_long)


def doubts_of(learner: EnsembleLearner, iterate: Iterate) -> list[str]:
    what = "reach a steady state" if learner.wait else "settle"
    why = (
        f"the ensemble's pilot runs did not {what}, so its paths may miss a route; allow more "
        "time, or pass a distance or features"
    )
    pilots, task = pilots_of(iterate), learner.walk.task
    if iterate.settled and task.target is None and not any(p.has_closed_margin for p in pilots):
        return ["no path met a condition in the reward, so a rare part of it may have been missed"]
    return [] if iterate.settled and best_of(pilots).variance < ENSEMBLE.particles else [why]


def _why_unchecked(problem: Problem) -> str | None:
    if isinstance(problem, ChainProblem):
        return "the chain's own moves give its margin"
    return None if problem.may_search else "it is the baseline, and needs no search"


def estimator_for(problem: Problem, tilts: bool) -> Estimator:
    learner, iterate, is_deferred = _prepared(problem, tilts)
    if not pilots_of(iterate) and learner.has_scouted:  # Time ran out before the first fit ended.
        iterate = learner.first_look()
    state, pilots = kept(iterate), pilots_of(iterate)
    best = best_of(pilots)
    # If time cut learning short, there is none to compile another kernel.
    sampler = _sized(learner.sampler(state), best, problem, iterate.done or is_deferred)
    recipe = "an ensemble of paths, split and merged by a learned importance function"
    recipe = f"{recipe} and tilted by it" if tilts else f"splitting: {recipe}"
    if learner.wait:
        recipe += (
            f", over the times {sampler.walk.task.after:.3g} to {sampler.walk.task.horizon:.3g}"
        )
    size = sampler.paths_per_sample
    seen = Tally(
        1,
        size,
        hits=1,
        log_scale=best.log_estimate,
        mean=np.array([best.balance]),
        largest=np.ones(1),
    )

    def check(tally: Tally) -> str | None:
        task = sampler.walk.task
        if learner.wait and task.earn is None:
            return _disagreement(pilots, tally) or _too_often(
                task.horizon, learner.rel_error, tally
            )
        return _disagreement(pilots, tally)

    return Estimator(
        problem.expectation,
        sampler,
        recipe,
        least_paths=LEAST_POPULATIONS * sampler.paths_per_sample,
        inflation=sampler.paths_per_sample / 2,
        doubts=doubts_of(learner, iterate),
        check=check,
        edition="" if _goes_on_splitting(problem) else f"ensemble {iterate.rounds} {tilts}",
        learned=proposal_part(learner, iterate),
        needs_no_pilot=_why_unchecked(problem),
        forecast=_forecast(learner, pilots),
        is_deferred=is_deferred,
        pilot=seen if best.log_estimate > -math.inf and problem.slopes is None else Tally(),
    )


def candidates(problem: Problem) -> Candidates:
    yield estimator_for(problem, True)
