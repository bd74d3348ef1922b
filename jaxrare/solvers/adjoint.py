"""The derivative of a chance of reaching a set in time, by every entry of the matrix at once.

It is the sum, over ticks, of the chance of being at an entry's source then, times what the move
gains in the time that is left. That takes three sweeps, however many parameters there are.
"""

import math

import numpy as np
from scipy import sparse

from jaxrare.models.chain import Chain
from jaxrare.models.matrices import row_indices
from jaxrare.models.queries import Reach, ValueQuery
from jaxrare.resources import check_deadline
from jaxrare.solvers.approximation import EPSILON
from jaxrare.solvers.budget import MEMORY_BYTES, seconds
from jaxrare.solvers.uniformisation import most_ticks, ticks_by, uniformised

_SWEEPS = 6
"""What it costs, in solves by stepping."""
_SMALLEST = 1e-250


def _pays(chain: Chain, ticks: float, solves: int) -> bool:
    stepping = ticks * seconds(float, calls=3, entries=chain.matrix.nnz + chain.size)
    squaring = math.log2(ticks + 2) * seconds(float, calls=10, flops=2 * chain.size**3)
    fits = 3 * 8 * math.sqrt(ticks) * chain.size < MEMORY_BYTES / 2
    return fits and _SWEEPS * stepping < solves * min(stepping, squaring)


def entry_slopes(chain: Chain, query: ValueQuery, solves: int) -> np.ndarray | None:
    """(2, nnz) derivatives and bounds on their errors, if that is quicker than so many `solves`.

    In discrete time a row is scaled to sum to one again.
    """
    if not isinstance(query, Reach) or not query.within or query.after:
        return None
    target = chain.select(query.target)
    avoid = ~target & (False if query.avoid is None else chain.select(query.avoid))
    moving = sparse.csr_array(sparse.diags_array(1.0 * ~(target | avoid)) @ chain.matrix)
    exits = moving.sum(axis=1)
    rate = 1.02 * exits.max() if chain.continuous else None
    if rate == 0 or (chain.start[avoid].any() and not query.avoid_start):
        return None
    if not _pays(chain, most_ticks(rate * query.within, float) if rate else query.within, solves):
        return None
    step, law = (
        uniformised(moving, np.minimum(exits, rate or 1), 1 / (rate or 1)),
        ticks_by(query.within, rate),
    )
    chances, stride = np.pad(law.chances, (law.first, 0))[1:], math.isqrt(law.end) + 1
    forward, rows, columns = step.T.tocsr(), row_indices(chain.matrix), chain.matrix.indices

    def presences(first: np.ndarray, count: int) -> list[np.ndarray]:
        check_deadline()
        found = [first]
        for _ in range(count):
            found.append(forward @ found[-1])
        return found

    firsts = [chain.start]
    for _ in range(stride, len(chances), stride):
        firsts.append(presences(firsts[-1], stride)[-1])
    worth, gained, lost = np.zeros(chain.size), np.zeros(len(rows)), np.zeros(chain.size)
    onward = worth
    for number, first in reversed(list(enumerate(firsts))):
        own = chances[number * stride :][:stride]
        for presence, chance in reversed(list(zip(presences(first, len(own)), own, strict=False))):
            worth = onward + chance * target
            onward = step @ worth
            gained += presence[rows] * worth[columns]
            lost += presence * (worth if rate else onward)
    if not gained.max(initial=0) > _SMALLEST:
        return None
    rounding = 4 * EPSILON * law.end * (np.diff(step.indptr).max() + 4)
    found = np.array([gained - lost[rows], rounding * (gained + lost[rows])])
    return found * ~(target | avoid)[rows] / (rate or 1)
