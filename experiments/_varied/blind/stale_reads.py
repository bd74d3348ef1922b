"""Replicas that catch up by anti-entropy: how many badly stale reads are expected after a start?

At each step the primary takes a write, or pushes its log to a replica, or one replica pulls from
another. Replicas form a ring in each region, with slower links between regions. Clients read two
replicas and use the newer. The least lag in a set of replicas, just after a pull into the set, is
the least lag in that set and the source just before. This gives a recursion over sets and lags.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxrare as jr

WRITE, READS = 0.02, 5.0  # the chance that a step is a write, and each region's reads in a step


def _store(small: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    """The chances of pulls (to, from) and pushes; the pairs read; a bad lag; and the steps."""
    regions, size, stale, steps = (2, 2, 5, 120) if small else (3, 4, 28, 2500)
    count = regions * size
    pulls, pushes = np.zeros((count, count)), np.zeros(count)
    for replica in range(count):
        region, place = divmod(replica, size)
        for turn in (1, -1):
            pulls[replica, region * size + (place + turn) % size] += 1 + 0.15 * (3 * replica % 5)
        if place < 2:  # the two gateways face opposite ways round the regions
            pulls[replica, (replica + (size if place else -size)) % count] += 0.9 - 0.1 * region
    pushes[[0, size - 1, size]] = 2.0, 1.5, 0.6
    scale = (1 - WRITE) / (pulls.sum() + pushes.sum())
    pairs = size * np.arange(1, regions + 1)[:, None] - [2, 1]
    return pulls * scale, pushes * scale, pairs, stale, steps


def posed(small: bool = False) -> tuple[Any, Any]:
    pulls, pushes, pairs, stale, steps = _store(small)
    same = np.eye(len(pushes), dtype=bool)
    puller, source = np.nonzero(pulls)
    pushed = np.flatnonzero(pushes)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        # The state is the number of writes that each replica lacks, counted up to a bad lag.
        pulled = jnp.where(same[puller], jnp.minimum(x, x[source, None]), x)
        successors = jnp.vstack([pulled, jnp.where(same[pushed], 0, x), jnp.minimum(x + 1, stale)])
        syncing = np.append(pulls[puller, source], pushes[pushed]) / (1 - WRITE)
        return successors, jnp.append(syncing * (1 - params["write"]), params["write"])

    def stale_reads(x: Any, params: Any) -> Any:
        return params["reads"] * (x[pairs].min(axis=1) >= stale).sum()

    model = jr.EventModel(
        events,
        start=[0] * len(pushes),
        params={"write": WRITE, "reads": READS},
        continuous=False,
        variables=[f"lag{number}" for number in range(len(pushes))],
    )
    return model, jr.TotalReward(jr.Rewards(state=stale_reads), within=steps)


def answer(small: bool = False) -> float:
    pulls, pushes, pairs, stale, steps = _store(small)
    sets = np.arange(2 ** len(pushes))
    inside = sets[:, None] >> np.arange(len(pushes)) & 1
    back = sparse.diags((1 - inside) @ (pushes + pulls.sum(axis=1))).tocsr()
    for source, chances in enumerate((inside @ pulls).T):
        back += sparse.csr_matrix((chances, (sets, sets | 1 << source)), shape=back.shape)

    # The chance that every replica of each set lacks at least one write, two writes, and so on.
    behind, total = np.zeros((len(sets), stale)), 0.0
    for _ in range(steps):
        total += behind[(1 << pairs).sum(axis=1), -1].sum()
        behind = back @ behind + WRITE * np.hstack([np.ones((len(sets), 1)), behind[:, :-1]])
    return float(READS * total)
