"""An allowance for the moves that a run hardly sampled, which its own spread cannot show."""

import numpy as np

from jaxrare.values.absorption import RewardedMoves

_ENOUGH_DRAWS = 4.0
_MOST_WORK = 1e8


def unsampled_error(
    problem: RewardedMoves, law: np.ndarray, values: np.ndarray, visits: np.ndarray, length: float
) -> float:
    """How far the answer could move, were each rarely drawn move given its due weight.

    A move is due p·(reward + J(y)) of J(x), and a learner that has never drawn it credits it with
    q·J(x). The difference counts as often as the chain is in x. Values of unvisited states, and
    those counts, come from Bellman backups as deep as a few paths of mean `length`.
    """
    jumps, source = problem.chain.jumps, problem.source
    inner, seen = problem.interior(jumps.data), visits > 0
    earned = np.bincount(source, jumps.data * problem.reward, len(values))
    onward, arriving = inner.T.tocsr(), problem.chain.start * seen
    occupancy = np.zeros(len(values))
    for _ in range(int(min(64 + 3 * length, max(8, _MOST_WORK / jumps.nnz)))):
        values = np.where(seen, values, earned + inner @ values)
        occupancy, arriving = occupancy + arriving, seen * (onward @ arriving)
    due = jumps.data * (problem.reward + problem.continues * values[jumps.indices])
    undrawn = np.exp(-visits[source] * law / _ENOUGH_DRAWS)
    by_state = np.bincount(source, undrawn * (due - law * values[source]), len(values))
    unstarted = problem.chain.start * (problem.live & ~seen)
    return float(occupancy @ np.abs(by_state) + unstarted @ np.abs(values))
