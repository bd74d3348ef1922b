"""Importance sampling under the ensemble's network, which is then evaluated at every successor.

A step costs about a hundred plain ones, so `estimate` does not choose this. It gives paths that can
be drawn again one by one, to look at or to differentiate.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.tilt import Guide
from jaxrare.methods.ensemble import method as ensemble
from jaxrare.methods.ensemble.importance import Importance
from jaxrare.methods.ensemble.learner import kept
from jaxrare.methods.ensemble.progress import best_of, pilots_of
from jaxrare.methods.estimator import Candidates, Unsuited
from jaxrare.methods.event_problem import EventProblem
from jaxrare.methods.guided import DEFENSIVE_STEPS, guided_estimator, in_units
from jaxrare.methods.network.stored import resumed_estimator, stored_iterate
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.task import Task
from jaxrare.pytrees import pytree


@pytree
class LearnedGuide(Guide):
    """The ensemble's importance function as a `Guide`."""

    importance: Importance
    dynamics: Dynamics
    task: Task

    def log_values(self, states: Array, remaining: Array, mode: Array) -> Array:
        end = self.task.after if self.task.horizon is None else self.task.horizon
        time = jnp.zeros(()) if end is None else end - remaining
        read = jax.vmap(self.importance.reader, (None, None, 0, None))
        return self.importance.log_values(read(self.dynamics, self.task, states, time))


def _resumes(problem: EventProblem) -> bool:
    return bool((iterate := stored_iterate(problem)) and iterate.done)


def is_asked(problem: EventProblem) -> bool:
    """By a checkpoint that began with a network, or by a hint for paths that will be looked at."""
    if problem.keeps_states:
        return ensemble.has_hint(problem) and not why_not(problem, True) and problem.is_rare
    return _resumes(problem)


def why_not(problem: EventProblem, asked: bool) -> str | None:
    if not problem.expectation.has_target:
        return "there is no rare set to aim at"
    if asked or problem.keeps_states:
        return None
    return "the ensemble uses the same network, with far cheaper steps"


def candidates(problem: EventProblem) -> Candidates:
    if resumed := resumed_estimator(problem):
        yield resumed
        return
    learner, iterate = ensemble.learned(problem)
    if not (pilots := pilots_of(iterate)):
        raise Unsuited("no time was left to learn a network")
    best, importance = best_of(pilots), Importance.stored(learner.reader, kept(iterate))
    guide: Any = LearnedGuide(importance, learner.walk.dynamics, learner.walk.task)
    walk = problem.walk(
        guide=guide,
        defensive=DEFENSIVE_STEPS / (best.rounds * best.stride + 10),
        **in_units(best.log_estimate if math.isfinite(best.log_estimate) else 0.0),
    )
    estimator = guided_estimator(problem, walk, "importance sampling with a learned guide", 1, True)
    learned = ensemble.proposal_part(learner, iterate)
    yield replace(estimator, doubts=ensemble.doubts_of(learner, iterate), learned=learned)
