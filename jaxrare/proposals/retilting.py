"""Adaptive ITDIS: the proposal is re-tilted towards zero variance from the values it learns."""

import numpy as np

from jaxrare.models.matrices import normalised
from jaxrare.proposals.check import ProposalCheck
from jaxrare.proposals.settings import RETILTING
from jaxrare.values.absorption import RewardedMoves
from jaxrare.values.stages import ValueLearner


def _due(problem: RewardedMoves, sizes: np.ndarray) -> np.ndarray:
    jumps = problem.chain.jumps
    return jumps.data * (np.abs(problem.reward) + problem.continues * sizes[jumps.indices])


def _hopeful(problem: RewardedMoves, values: np.ndarray) -> np.ndarray:
    """The values' sizes, raised by a few backups wherever the neighbours show them to be low.

    A state that is valued too high gets visited and corrected. One valued too low never would.
    """
    sizes = np.abs(values)
    for _ in range(RETILTING.backups):
        sizes = np.maximum(sizes, np.bincount(problem.source, _due(problem, sizes), len(sizes)))
    return sizes


def adapt(learner: ValueLearner, paths: float) -> None:
    """Learn and re-tilt in rounds until the answer stops moving, drawing at most `paths` paths.

    Each tilt is p·(reward + J(y)) / J(x), mixed with the first proposal and with the chain itself.
    """
    problem, first, own = learner.problem, learner.law, learner.problem.chain.jumps.data
    defence = (2 * first + normalised(own * problem.needed, problem.source, own)) / 3
    rule, size, calm = learner.rule._replace(lam=1.0), RETILTING.round_paths[0], 0
    learner.propose(rule, first)
    for _ in range(RETILTING.most_rounds):
        size = int(min(size, paths / 8))
        if calm == RETILTING.calm_rounds or size < 2 or learner.paths + size > paths:
            break
        before = learner.answer
        inherited = learner.train(size)
        moved = not abs(learner.answer - before) < RETILTING.calm * abs(learner.answer)
        calm = 0 if moved or inherited > RETILTING.calm else calm + 1

        sizes = _hopeful(problem, learner.values)
        if np.all(problem.reward >= 0):
            learner.values = np.where(learner.visits < RETILTING.few_visits, sizes, learner.values)
        ideal = normalised(_due(problem, sizes), problem.source, first)
        share = min(RETILTING.most_defence, RETILTING.defensive_moves / learner.length)
        learner.propose(rule, (1 - share) * ideal + share * defence)
        size = int(np.clip(RETILTING.round_steps / learner.length, *RETILTING.round_paths))
    lam = max(RETILTING.least_lambda, ProposalCheck(problem, learner.law).safe_lambda)
    learner.propose(rule._replace(lam=lam), learner.law)
