"""Finding the variables that a partition wrongly counts among others, or leaves out.

An aggregate's members are the states that plain paths would find in it, so they never show a rare
cause that the aggregation hides. Here each variable is changed by force, and the Bellman residual
shows whether that raises the value more than the aggregated chain allows.
"""

import math

import numpy as np

from jaxrare.analysis.partition import LEFT_OUT
from jaxrare.analysis.search.exploring import Exploration
from jaxrare.analysis.settings import SEARCH


def _residuals(exploration: Exploration, states: np.ndarray) -> np.ndarray:
    """The log of each state's one-step value over its aggregate's value. Zero if unknown."""
    chain, lumping = exploration.chain, exploration.lumping
    known = np.append(np.where(chain.open | lumping.ends, chain.solved.values, np.nan), np.nan)
    expanded, here, there = lumping.look_up(states)
    at, own, values = np.nonzero(expanded.rates), known[here], known[there]
    worths = expanded.rates[at] * np.where(np.isnan(values), own[at[0]], values)
    onward = np.bincount(at[0], worths, len(states)) + chain.gains(expanded.amounts)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(onward / (expanded.rates.sum(axis=1) + chain.stop_rate) / own)
    ended = expanded.avoid[:, 0] | exploration.expander.hits(expanded, expanded.own)
    logs = np.nan_to_num(np.where(ended, 0, logs))
    return np.clip(logs, -SEARCH.largest_log_ratio, SEARCH.largest_log_ratio)


def singled_out(exploration: Exploration, leads: np.ndarray) -> np.ndarray | None:
    """The partition's groups, with the variables that raise the value unusually set apart.

    It is `None` if none does. `leads` has, for each variable, the one that stands for its part.
    """
    expander, chain, groups = exploration.expander, exploration.chain, exploration.partition.groups
    members, seen, random = exploration.lumping.members(), exploration.seen, exploration.random
    crowded = (groups == LEFT_OUT) | (np.bincount(groups + 1)[groups + 1] > 2)
    chosen = np.flatnonzero(crowded & expander.matters & ~seen.wide)
    weights = members.visits * chain.solved.values[members.aggregates]
    if not len(chosen) or not weights.sum() > 0:
        return None
    count = expander.affordable_probes(len(chosen))
    gains = np.zeros(len(groups))
    for base in random.choice(members.states, count, p=weights / weights.sum()):
        residuals = _residuals(exploration, np.vstack([base, seen.nudged(base, chosen, random)]))
        gains[chosen] += np.maximum(residuals[1:] - max(residuals[0], 0), 0) / count
    found, outstanding = groups.copy(), np.zeros(len(groups))
    for group in np.unique(groups[chosen]):
        own = chosen[groups[chosen] == group]
        usual = np.median(gains[own]) if len(own) > 2 else 0.0
        apart = own[gains[own] > SEARCH.outstanding * usual + SEARCH.faithful]
        np.maximum.at(outstanding, leads[apart], gains[apart])
    # Those of one group that gain about as much stay together.
    apart = np.flatnonzero(outstanding)
    apart = apart[np.argsort(-outstanding[apart])]
    for number in range(SEARCH.refinements):
        if len(apart):
            with_first = np.log(outstanding[apart[0]] / outstanding[apart]) < math.log(2)
            with_first &= (groups[apart] == groups[apart[0]]) & (groups[apart] != LEFT_OUT)
            with_first[0] = True
            found[apart[with_first]], apart = len(groups) + number, apart[~with_first]
    return found if outstanding.any() else None
