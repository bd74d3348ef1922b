"""Setting up the sampling of one quantity on a chain."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.engine.samplers import PathSampler, PopulationSampler
from jaxrare.engine.starts import Starts
from jaxrare.engine.table_walk import tabulate
from jaxrare.engine.visits import table_visits
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.estimation.checkpoints import Course
from jaxrare.estimation.prepare.leaping import in_leaps, is_stiff
from jaxrare.estimation.quantities import Quantity, Stream
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.guides.collapsing import LONG_PATH
from jaxrare.guides.table import TableLearner
from jaxrare.models.absorbing import Absorbing
from jaxrare.models.chain import Chain
from jaxrare.models.enumeration import reweighted
from jaxrare.models.event import EventModel
from jaxrare.models.queries import ValueQuery
from jaxrare.models.questions import absorbing_of
from jaxrare.models.task import Lookup
from jaxrare.proposals.check import check_proposal
from jaxrare.proposals.cross_entropy import CrossEntropy
from jaxrare.proposals.learner import Lesson, effective_size
from jaxrare.proposals.tilting import aligned, cashed_tilt, most_likely_values, weights_of
from jaxrare.solvers.backups import TOLERANCE
from jaxrare.stats.tally import Tally
from jaxrare.values.absorption import is_absorption

MAX_STEPS = 10_000_000
SPLITTING_POPULATION = 2048
_MOST_STATES_FOR_EXACT_VARIANCE = 20_000
_LONGEST_SCORED_PATH = 1e5
_LEAST_LOG_VALUE = -640.0
"""Below this, the moves that underflow in a leap may matter."""


class TableTooDear(Exception):
    """A chain's values did not settle, and the event model that it stands for may do better."""


class TooStiffForScores(Exception):
    """Paths would end only by skipping moves, and derivatives need the score of every move."""


@dataclass(eq=False)
class ChainStreams:
    chain: Chain
    query: ValueQuery
    quantity: Quantity
    parameters: Parameters | None
    session: Session
    keeps_states: bool = False
    """Whether the caller will look at the states of the paths."""

    @cached_property
    def _start(self) -> np.ndarray:
        state = self.quantity.start
        return self.chain.start if state is None else 1.0 * (np.arange(self.chain.size) == state[0])

    @cached_property
    def _problem(self) -> Absorbing:
        return absorbing_of(self.chain, self.quantity.task, self._start)

    @property
    def _max_steps(self) -> int:
        return self.session.options.max_steps or MAX_STEPS

    @property
    def _needs_walk(self) -> bool:
        """Alias tables keep no clock, no score and no state."""
        return self.quantity.task.timed or self.parameters is not None or self.keeps_states

    def _is_too_far(self) -> bool:
        """Whether the time bound allows fewer moves than it takes to reach the target."""
        task = self.quantity.task
        if task.horizon is None or task.target is None or task.final is not None:
            return False
        if self.chain.continuous and task.horizon > 0:
            return False
        starts = np.flatnonzero(self._start)
        moves = csgraph.dijkstra(self.chain.matrix, indices=starts, unweighted=True, min_only=True)
        return not np.any(moves[task.target.values] <= task.horizon)

    def known_value(self) -> float | None:
        """Zero or one, if the graph alone proves it."""
        problem, task = self._problem, self.quantity.task
        if not problem.live[problem.root] or self._is_too_far():
            return 0.0
        if self.quantity.ceiling != 1 or task.timed or (self.quantity.rewarded and self.parameters):
            return None
        return None if np.any(problem.reached & ~problem.worthwhile) else 1.0

    def _walk(self, guide: Any = None, proposal: Any = None) -> Walk:
        chain, task, problem = self.chain, self.quantity.task, self._problem
        hopeless = ~problem.worthwhile[: chain.size] & ~problem.stops[: chain.size]
        if task.avoid is not None:
            hopeless |= task.avoid.values
        starts, values = np.flatnonzero(self._start)[:, None], None
        if guide is not None:
            values = np.array(guide.log_values(starts, task.horizon or math.inf, 0))[:, None]
            if task.target is not None and task.after is None:
                values[task.target.values[starts]] = 0
        reward = getattr(self.query, "reward", None)
        return Walk(
            chain.event_model.dynamics,
            replace(task, avoid=Lookup(hopeless)),
            Starts.of(starts, self._start[starts[:, 0]], values),
            self._max_steps,
            guide,
            proposal,
            self.parameters and self.parameters.table_slopes(chain, reward, self.quantity.rewarded),
            0.0 if values is None or values.max() < -1500 else float(values.max()),
        )

    def _tables(self, weights: np.ndarray | None) -> PathSampler:
        tables = tabulate(self._problem, weights, max_steps=self._max_steps)
        return PathSampler(tables.walk)

    def naive(self) -> Stream:
        sampler = PathSampler(self._walk()) if self._needs_walk else self._tables(None)
        return Stream(self.quantity, sampler, "plain paths", plain=True)

    def _users_matrix(self) -> Any:
        proposal = self.session.options.proposal
        if isinstance(proposal, EventModel):
            proposal = reweighted(self.chain, proposal)
        return aligned(self.chain, proposal, self._problem)

    def with_users_proposal(self) -> Stream:
        matrix = self._users_matrix()
        if self._needs_walk:
            dynamics = self.chain.event_model.dynamics
            tables = {**dynamics.params, "rates": np.append(matrix.data, 0.0)}
            sampler = PathSampler(self._walk(proposal=dynamics.with_params(tables)))
        else:
            sampler = self._tables(weights_of(self._problem, matrix))
        stream = Stream(self.quantity, sampler, "importance sampling with the given proposal")
        if is_absorption(self.query):
            check = check_proposal(self.chain, self.query, matrix)
            heavy = check.missing_moment in (2, 3)
            (stream.doubts if heavy else self.session.warnings).extend(check.warnings)
            if not heavy and self.chain.size <= _MOST_STATES_FOR_EXACT_VARIANCE:
                stream.cross_check = lambda tally: _unseen_variance(tally, check.efficiency.re)
        return stream

    def cross_entropy(self) -> Stream:
        if self.quantity.task.timed:
            raise InputError("the method 'ce' needs a question with no time bound; use 'simulate'")
        if self.session.options.proposal is not None and not self.session.has_fixed_proposal:
            raise InputError("the method 'ce' starts from a matrix, not from a learned proposal")
        problem = self._problem
        if self.session.has_fixed_proposal:
            initial = weights_of(problem, self._users_matrix())
        else:
            problem, initial = problem.cashed, cashed_tilt(problem, most_likely_values(problem))
        lesson = self.session.learn(self.quantity.name, CrossEntropy(problem, initial))
        law, log_unit = lesson.arrays["law"], float(lesson.arrays["log_value"])
        tables = tabulate(problem, law, max_steps=self._max_steps, log_unit=log_unit)
        sampler = PathSampler(tables.walk)
        stream = Stream(self.quantity, sampler, "importance sampling, learned by cross-entropy")
        if not lesson.settled:
            stream.doubts.append("cross-entropy did not settle; try the method 'simulate'")
        # Cross-entropy sees only the routes that it samples, so values learned apart check it.
        values = self._lesson(f"{self.quantity.name} (check)", self._learner())
        if values.settled and not self.quantity.signed:
            stream.cross_check = lambda tally: _below_backups(tally, values, "simulate")
        return stream

    def splitting(self) -> Stream:
        if not self.quantity.has_target:
            return self.naive()
        distance = self.session.options.distance
        if distance is None:
            levels = -most_likely_values(self._problem)[: self.chain.size]
            levels = np.where(np.isfinite(levels), levels, levels[np.isfinite(levels)].max())
        else:
            levels = self.chain.state_reward(distance)
        sampler = PopulationSampler(self._walk(), SPLITTING_POPULATION, Lookup(levels))
        return Stream(self.quantity, sampler, "fixed-effort splitting")

    def _learner(self) -> TableLearner:
        warm = self.session.warm_start(self.quantity.name)
        values = None if warm is None else _matched(warm, self.chain)
        return TableLearner(self.chain, self.quantity.task, self._problem, self._start, values)

    def _lesson(self, name: str, learner: TableLearner) -> Lesson:
        """Learn, or go on from the checkpoint unless its values cover only part of the chain."""
        checkpoint = self.session.checkpoint
        for place, course in enumerate(checkpoint.courses):
            if course.name == name and learner.is_partial(course.lesson):
                checkpoint.courses[place] = Course(name, learner.begin(), [])
                if checkpoint.ledger is not None and name == self.quantity.name:
                    kept = checkpoint.set_aside()
                    self.session.details["resumed"]["paths"] = 0
                    self.session.warnings.append(
                        "the guide of the checkpoint's paths left out states, so sampling began "
                        f"afresh{f'; they are kept in {kept}' if kept else ''}"
                    )
        return self.session.learn(name, learner)

    def _plain_paths_suffice(self) -> bool:
        """Only for a probability, since a reward can hide in paths that are too rare to see."""
        if self.quantity.task.timed or self.quantity.ceiling != 1:
            return False
        problem, paths = self._problem, 4096
        tables, root = tabulate(problem, None, max_steps=2**18), np.array([problem.root])
        seen = table_visits(tables, root, self.session.key("plain"), paths=paths, steps=2**18)
        self.session.setup_steps += int(seen.steps.sum())
        return effective_size(seen.log_results) > paths / 100

    def _leaping_learner(self) -> TableLearner | None:
        """For a stiff timed task: the learner of the same expectation, with no clock."""
        chain, task, problem = self.chain, self.quantity.task, self._problem
        if not task.timed or self.keeps_states or self.session.has_course(self.quantity.name):
            return None
        if not is_stiff(chain, task, (problem.live & problem.reached)[: chain.size]):
            return None
        leaps = in_leaps(chain, task, self._start)
        if leaps is None:
            return None
        learner = TableLearner(*leaps, absorbing_of(*leaps), leaps[0].start)
        return learner if learner.begin().arrays["log_value"] > _LEAST_LOG_VALUE else None

    def _without_loops(self) -> "ChainStreams":
        """In continuous time a self-loop changes nothing, unless it returns to an avoided start."""
        chain, avoid = self.chain, self.quantity.task.avoid
        loops = chain.matrix.diagonal() * (True if avoid is None else ~avoid.values)
        if not (chain.continuous and loops.any()) or self.parameters or self.keeps_states:
            return self
        rates = chain.matrix - sparse.diags_array(loops)
        bare = Chain.from_rates(rates, chain.start, origin=chain.origin)
        bare.stands_for = chain.stands_for
        return replace(self, chain=bare)

    def _keep(self, learner: TableLearner, lesson: Lesson) -> None:
        origin = self.chain.origin
        states = np.arange(self.chain.size)[:, None] if origin is None else origin.states
        kept = {"states": states, "log_values": lesson.arrays["log_values"][: self.chain.size]}
        if learner.task.timed:
            guide = learner.guide(lesson)
            kept["timed_log_values"] = guide.table[-1, guide.columns]
        self.session.learned[self.quantity.name] = kept

    def _guided(self, learner: TableLearner, lesson: Lesson) -> Stream:
        recipe = "importance sampling with learned state values"
        length = 0.0 if learner.task.timed or self.keeps_states else learner.path_length(lesson)
        if self.parameters and length > _LONGEST_SCORED_PATH:
            raise TooStiffForScores
        if learner.chain is not self.chain:
            recipe += ", leaping over fast moves"
        elif self._needs_walk:
            return Stream(self.quantity, PathSampler(self._walk(learner.guide(lesson))), recipe)
        recipe += ", skipping loops and tight cycles" * (length > LONG_PATH)
        tables = learner.tables(lesson, self._max_steps, collapse=length > LONG_PATH)
        return Stream(self.quantity, PathSampler(tables.walk), recipe)

    def learned(self) -> Stream:
        task = self.quantity.task
        if task.horizon == 0:
            return self.naive()
        return (self._without_loops() if task.timed else self)._learned()

    def _learned(self) -> Stream:
        name, learner = self.quantity.name, self._leaping_learner()
        if learner and self.parameters:
            raise TooStiffForScores
        name, learner = (f"{name} (in leaps)", learner) if learner else (name, self._learner())
        lesson = self._lesson(name, learner)
        if not lesson.settled and self._plain_paths_suffice():
            return self.naive()
        may_hand_over = self.chain.stands_for and self.session.options.proposal is None
        if lesson.done and not lesson.settled and may_hand_over:
            raise TableTooDear
        self._keep(learner, lesson)
        stream = self._guided(learner, lesson)
        stream.blind_spot = TOLERANCE
        ends_at_once = np.any(self._start * self._problem.stops[: self.chain.size])
        if lesson.arrays.get("exact") and not (self.quantity.signed or ends_at_once):
            stream.cross_check = lambda tally: _below_backups(tally, lesson, "exact")
        if not lesson.settled:
            stream.doubts.append(
                "the learned values had not settled, so routes to the target may have been missed; "
                "compare with the method 'exact' or 'splitting'"
            )
        return stream


def _matched(warm: dict[str, np.ndarray], chain: Chain) -> np.ndarray:
    """Stored log values on the states of `chain`; minus infinity where none was stored."""
    states = np.arange(chain.size)[:, None] if chain.origin is None else chain.origin.states
    if "states" not in warm or warm["states"].shape[1:] != states.shape[1:]:
        raise InputError("the proposal was learned on another kind of model")
    _, numbers = np.unique(np.concatenate([warm["states"], states]), axis=0, return_inverse=True)
    values = np.full(len(numbers), -np.inf)
    values[numbers[: len(warm["states"])]] = warm["log_values"]
    return np.append(values[numbers[len(warm["states"]) :]], [-np.inf, -np.inf])


def _unseen_variance(tally: Tally, spread: float) -> str | None:
    """Compare the samples' spread with the exact one, which paths too rare to see may dominate."""
    seen = math.sqrt((tally.comoments[0, 0] / tally.mean[0] ** 2 + 4) / tally.samples)
    if not spread > 2 * seen or spread < 1:
        return None
    return (
        f"the proposal's paths vary by {spread:.3g} times their mean, but those seen only by "
        f"{seen:.3g}, so paths that matter are being missed; use a milder proposal, or none"
    )


def _below_backups(tally: Tally, lesson: Lesson, remedy: str) -> str | None:
    shortfall = float(lesson.arrays["log_value"]) - tally.log_scale - math.log(tally.mean[0])
    error = math.sqrt(tally.comoments[0, 0]) / tally.samples / tally.mean[0]
    if tally.cut or shortfall < TOLERANCE + 4 * error:
        return None
    return (
        f"values learned by backups are {math.exp(min(shortfall, 700)):.3g} times the estimate, so "
        f"a route to the target was missed; try the method {remedy!r}"
    )
