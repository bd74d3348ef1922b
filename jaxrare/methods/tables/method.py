"""Importance sampling on a chain, with each move weighted by the value of the state it leads to."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from jaxrare.analysis.settings import SHARED
from jaxrare.engine.samplers import PathSampler
from jaxrare.engine.table_walk import tabulate
from jaxrare.engine.visits import table_visits
from jaxrare.errors import InputError
from jaxrare.methods.chain_problem import ChainProblem
from jaxrare.methods.estimator import Candidates, Estimator, Unsuited, log_shortfall
from jaxrare.methods.tables.leaping import in_leaps, is_stiff
from jaxrare.methods.tables.learner import TableLearner
from jaxrare.models.chain import Chain
from jaxrare.models.questions import absorbing_of
from jaxrare.proposals.learner import Iterate, effective_size
from jaxrare.solvers.backups import TOLERANCE
from jaxrare.stats.tally import Tally

_LONGEST_SCORED_PATH = 1e5
_LEAST_LOG_VALUE = -640.0
"""Below this, the moves that underflow in a leap may matter."""


class TableTooDear(Exception):
    """A chain's values did not settle, and the event model that it stands for may do better."""


class TooStiffForScores(Exception):
    """Paths would end only by skipping moves, and derivatives need the score of every move."""


def why_not(problem: ChainProblem, asked: bool) -> str | None:
    return "no time passes" if problem.expectation.task.horizon == 0 else None


def learner_for(problem: ChainProblem) -> TableLearner:
    """The learner of the problem's values, which starts from any that a proposal has stored."""
    chain, warm = problem.model, problem.run.warm_start(problem.expectation.name)
    values = _matched(warm, chain) if warm else None
    return TableLearner(chain, problem.expectation.task, problem.absorbing, problem.start, values)


def _matched(warm: dict[str, np.ndarray], chain: Chain) -> np.ndarray:
    """Stored log values on the states of `chain`; minus infinity where none was stored."""
    states = chain.vectors()
    if "states" not in warm or warm["states"].shape[1:] != states.shape[1:]:
        raise InputError("the proposal was learned on another kind of model")
    _, numbers = np.unique(np.concatenate([warm["states"], states]), axis=0, return_inverse=True)
    values = np.full(len(numbers), -np.inf)
    values[numbers[: len(warm["states"])]] = warm["log_values"]
    return np.append(values[numbers[len(warm["states"]) :]], [-np.inf, -np.inf])


def _without_loops(problem: ChainProblem) -> ChainProblem:
    """In continuous time a self-loop changes nothing, unless it returns to an avoided start."""
    chain, task = problem.model, problem.expectation.task
    loops = chain.matrix.diagonal() * (True if task.avoid is None else ~task.avoid.values)
    needs_every_move = problem.slopes or problem.keeps_states
    if needs_every_move or not (task.timed and chain.continuous and loops.any()):
        return problem
    bare = Chain.from_rates(
        chain.matrix - sparse.diags_array(loops), chain.start, origin=chain.origin
    )
    bare.stands_for = chain.stands_for
    return replace(problem, model=bare)


def _leaping_learner(problem: ChainProblem) -> TableLearner | None:
    """For a stiff task with a time bound: the learner of the same expectation with no clock."""
    chain, wanted, absorbing = problem.model, problem.expectation, problem.absorbing
    if not wanted.task.timed or problem.keeps_states or problem.run.stored_training(wanted.name):
        return None
    if not is_stiff(chain, wanted.task, (absorbing.live & absorbing.reached)[: chain.size]):
        return None
    if (leaps := in_leaps(chain, wanted.task, problem.start)) is None:
        return None
    learner = TableLearner(*leaps, absorbing_of(*leaps), leaps[0].start)
    return learner if learner.begin().arrays["log_value"] > _LEAST_LOG_VALUE else None


def _plain_paths_suffice(problem: ChainProblem) -> bool:
    """Only for a probability, since a reward can hide in paths that are too rare to see."""
    if problem.expectation.task.timed or not problem.expectation.is_probability:
        return False
    absorbing, paths, steps = problem.absorbing, 4096, 2**18
    tables = tabulate(absorbing, None, max_steps=steps)
    seen = table_visits(tables, absorbing.root, problem.run.key("plain"), paths, steps)
    problem.run.setup_steps += int(seen.steps.sum())
    return effective_size(seen.log_results) > paths / 100


def _guided(problem: ChainProblem, learner: TableLearner, iterate: Iterate) -> Estimator:
    recipe = "importance sampling with learned state values"
    length = 0.0 if learner.task.timed or problem.keeps_states else learner.path_length(iterate)
    if problem.slopes and length > _LONGEST_SCORED_PATH:
        raise TooStiffForScores
    if learner.chain is not problem.model:
        recipe += ", leaping over fast moves"
    elif problem.needs_walk:
        walk = problem.walk(guide=learner.guide(iterate))
        return Estimator(
            problem.expectation, PathSampler(walk, length or learner.timed_length), recipe
        )
    recipe += ", skipping loops and tight cycles" * (length > SHARED.long_path)
    tables = learner.tables(iterate, problem.max_steps, collapse=length > SHARED.long_path)
    return Estimator(problem.expectation, PathSampler(tables.walk, length), recipe)


def _stored(chain: Chain, learner: TableLearner, iterate: Iterate) -> dict[str, np.ndarray]:
    part = {"states": chain.vectors(), "log_values": iterate.arrays["log_values"][: chain.size]}
    if learner.task.timed:
        guide = learner.guide(iterate)
        part["timed_log_values"] = guide.table[-1, guide.columns]
    return part


def below_backups(iterate: Iterate, remedy: str, tally: Tally) -> str | None:
    """Compare an estimate with the value that Bellman backups gave, which they cannot overstate."""
    log_value = float(iterate.arrays["log_value"])
    if tally.cut or log_shortfall(tally, log_value) < TOLERANCE:
        return None
    ratio = math.exp(min(log_value - tally.log_scale - math.log(tally.mean[0]), 700))
    return (
        f"values learned by backups are {ratio:.3g} times the estimate, so a route to the target "
        f"was missed; try the method {remedy!r}"
    )


def candidates(problem: ChainProblem) -> Candidates:
    problem = _without_loops(problem)
    chain, wanted, run = problem.model, problem.expectation, problem.run
    leaping = _leaping_learner(problem)
    if leaping and problem.slopes:
        raise TooStiffForScores
    learner = leaping or learner_for(problem)
    name = wanted.name + " (in leaps)" * bool(leaping)
    iterate = run.learn(name, learner, learner.is_partial, "the checkpoint's guide left out states")
    if not iterate.settled and run.options.method == "simulate":
        if _plain_paths_suffice(problem):
            raise Unsuited("the values did not settle, and plain paths hit often")
        if iterate.done and chain.stands_for and run.options.proposal is None:
            raise TableTooDear
    estimator = _guided(problem, learner, iterate)
    estimator.inflation, estimator.learned = TOLERANCE, _stored(chain, learner, iterate)
    estimator.needs_no_pilot = f"all {chain.size:,} states have a value, so no route is left out"
    ends_at_once = np.any(problem.start * problem.absorbing.stops[: chain.size])
    if iterate.arrays.get("exact") and not (wanted.signed or ends_at_once):
        estimator.check = partial(below_backups, iterate, "exact")
    if not iterate.settled:
        estimator.doubts.append(
            "the learned values had not settled, so routes to the target may have been missed; "
            "compare with the method 'exact' or 'splitting'"
        )
    yield estimator
