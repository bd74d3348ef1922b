"""A stripe of unequal disks with local and global parities: the mean time until data are lost.

Each group of disks can make good one loss of its own, and the global parities cover the rest. One
rebuilder always turns to the newest failure, which is quick if it is the only one in its group.
Every failed disk puts strain on the others. The state is the ordered list of failures, so the
states form a tree. What happens above a node of it depends only on the set of failed disks, which
gives a recursion over sets, from the largest down to the empty one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

LOCAL, GLOBAL, STRAIN = 1 / 8, 1 / 40, 0.4  # rebuilds an hour, and added wear for each failure


def _stripe(small: bool) -> tuple[int, int, int, np.ndarray]:
    """The number of groups, their size, the global parities, and each disk's failures an hour."""
    groups, size, parities = (2, 3, 1) if small else (3, 7, 4)
    disk = np.arange(groups * size + parities)
    return groups, size, parities, 1e-5 * (1 + 0.3 * (5 * disk % 11) + 0.04 * disk)


def posed(small: bool = False) -> tuple[Any, Any]:
    groups, size, parities, failure = _stripe(small)
    disk = np.arange(len(failure))
    group = np.minimum(disk // size, groups)  # the global parities come last
    members = (group == np.arange(groups + 1)[:, None]).astype(np.int32)
    same = np.eye(len(disk), dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        # A working disk has a zero, and a failed one has its place in the order of failure.
        down, failed = x.max(), members @ (x > 0)
        alone = (failed[group] == 1) & (group < groups)
        rebuild = jnp.where(alone, params["local"], params["global"]) * (x == down)
        wear = failure * (1 + params["strain"] * down.astype(float))
        return x + same * jnp.where(x == 0, down + 1, -x), jnp.where(x == 0, wear, rebuild)

    def lost(x: Any) -> Any:
        failed = members @ (x > 0)
        return failed.sum() - (failed[:groups] > 0).sum() > parities

    model = jr.EventModel(
        events,
        start=[0] * len(disk),
        params={"local": LOCAL, "global": GLOBAL, "strain": STRAIN},
        variables=[f"disk{number}" for number in disk],
        labels={"lost": lost},
    )
    return model, jr.TotalReward(1, until="lost")


def answer(small: bool = False) -> float:
    groups, size, parities, failure = _stripe(small)
    masks = [(2**size - 1) << (size * group) for group in range(groups)]
    levels = [np.zeros(1, dtype=np.int32)]  # the sets that lose no data, as bits, by their size
    for down in range(1, groups + parities + 1):
        last = levels[-1]
        sets = np.concatenate([last[last < 1 << disk] | 1 << disk for disk in range(len(failure))])
        covered = np.sum([sets & mask != 0 for mask in masks], axis=0)
        levels.append(sets[down - covered <= parities])

    # For each hour with just this set down: the losses that further failures lead to before they
    # are put right, and the hours that pass, this one included.
    above, losses_above, hours_above = np.array([-1]), np.zeros(1), np.zeros(1)
    for down, sets in reversed(list(enumerate(levels))):
        losses, hours = np.zeros(len(sets)), np.ones(len(sets))
        for disk, rate in enumerate(failure * (1 + STRAIN * down)):
            working = np.flatnonzero(sets & 1 << disk == 0)
            larger = sets[working] | 1 << disk
            place = np.searchsorted(above, larger).clip(max=len(above) - 1)
            safe = above[place] == larger
            alone = disk < groups * size and sets[working] & masks[disk // size] == 0
            ending = np.where(alone, LOCAL, GLOBAL) + losses_above[place]
            losses[working] += rate * np.where(safe, losses_above[place] / ending, 1)
            hours[working] += rate * safe * hours_above[place] / ending
        above, losses_above, hours_above = sets, losses, hours
    return float(hours_above[0] / losses_above[0])
