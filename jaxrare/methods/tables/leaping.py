"""Sampling a stiff chain under a time bound, in leaps between the ends of the query's window.

The law of a leap comes from squaring the chain's matrix, at a cost that grows with the logarithm of
the time. The leaps make a chain in layers, one for each instant, whose task needs no clock.
"""

import numpy as np
from scipy import sparse

from jaxrare.analysis.settings import SHARED
from jaxrare.errors import TooLargeError
from jaxrare.methods.tables.settings import TABLE
from jaxrare.models.chain import Chain
from jaxrare.models.task import Lookup, Task
from jaxrare.solvers.approximation import known
from jaxrare.solvers.budget import Budget
from jaxrare.solvers.transient import after_time


def is_stiff(chain: Chain, task: Task, live: np.ndarray) -> bool:
    """Whether moves are so fast beside the time bound that paths are long, or backups slow."""
    moves = live * chain.exit_rates * (task.horizon or task.after)
    if chain.size > TABLE.leaping_states:
        return False
    unbounded = task.horizon is None and live & ~task.target.values
    fast = lasting = 1.0 * ((moves > SHARED.long_path) | unbounded)
    for _ in range(TABLE.fast_run):
        lasting = fast * (chain.jumps @ lasting)
    return bool(lasting.max() > TABLE.unlikely or moves.max() > TABLE.most_backups)


def _stretches(task: Task, continuous: bool) -> list[tuple[float, bool]]:
    """The length of each leap, and whether the target counts during it.

    The step that opens the window is a leap of its own, since it may enter an avoided target.
    """
    after = task.after or 0
    closed = [after] if continuous else [after - 1, min(after, 1)]
    window = 0 if task.horizon is None else task.horizon - after
    return [(time, False) for time in closed if time > 0] + [(window, True)] * (window > 0)


def in_leaps(chain: Chain, task: Task, start: np.ndarray) -> tuple[Chain, Task] | None:
    """An equivalent chain and task with no time bound, or `None` if they cost too much.

    Its first states are the chain's own, at time zero.
    """
    avoided = np.zeros(chain.size, bool) if task.avoid is None else task.avoid.values
    # A path that may start in the avoided set starts from a copy of its state, which is not in it.
    copied = np.flatnonzero(avoided & (start > 0) & (not task.avoid_start))
    states = np.append(np.arange(chain.size), copied)
    size, start = len(states), start[states]
    weights, jumps = chain.matrix[states], chain.jumps[states]
    for matrix in (weights, jumps):
        matrix.resize((size, size))
    start[copied] = 0

    def table(part: Lookup | None, default: float = 0.0) -> np.ndarray:
        return np.full(size, default) if part is None else 1.0 * part.values[states]

    target, avoid = table(task.target) > 0, np.pad(avoided, (0, len(copied)))
    worth, budget = target * table(task.payoff, 1.0), Budget(TABLE.full_effort)

    def evolved(values: np.ndarray, stops: np.ndarray, time: float, total: bool) -> np.ndarray:
        final, continuous = known(values, np.float64), chain.continuous
        with np.errstate(all="ignore"):
            found = after_time(weights, ~stops, final, time, continuous, budget, accumulate=total)
        return found.values

    leaps, layers, nothing = [], [], np.zeros(size)
    for time, opened in _stretches(task, chain.continuous):
        stops = avoid | (target & opened)
        earn = table(task.earn) * ~stops * opened
        try:
            leaps.append(sparse.csr_array(evolved(np.eye(size), stops, time, False)))
            earn = evolved(earn, stops, time, True)[:, 0] if earn.any() else earn
        except TooLargeError:
            return None
        layers.append((stops, worth * opened, earn))
    if task.horizon is None:
        leaps.append(sparse.eye_array(size))
        layers += [(avoid | target, worth, nothing)] * 2
        last = jumps + sparse.diags_array(1.0 * (np.diff(jumps.indptr) == 0))
    else:
        paid = np.where(target | avoid, worth, table(task.final))
        layers.append((np.ones(size, bool), paid, nothing))
        last = sparse.eye_array(size)
    stops, payoff, earn = map(np.array, zip(*layers, strict=True))
    if chain.continuous and task.after:
        payoff[1, avoid] = 0  # These were entered before the window opened.
    blocks = [[None] * len(layers) for _ in layers]
    blocks[0][0], blocks[-1][-1] = sparse.csr_array((size, size)), last
    for number, leap in enumerate(leaps):
        blocks[number][number + 1] = leap
    layered = Chain(sparse.block_array(blocks), np.pad(start, (0, stops.size - size)))
    return layered, Task(
        Lookup(stops.ravel()), payoff=Lookup(payoff.ravel()), earn=Lookup(earn.ravel())
    )
