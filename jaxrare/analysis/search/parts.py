"""Finding a system's parts that have several variables, and variables that select one part.

Two variables form a part, such as a pump with its spares, if each affects the other's rates more
than those of other variables of that shape. A crew or a cause that all parts share affects all
alike, and so joins none. The effect must be clear, unless the model's file puts both variables in
one small module; any effect then suffices.
"""

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from jaxrare.analysis.partition import LEFT_OUT, Pointer
from jaxrare.analysis.search.expanding import Expander
from jaxrare.analysis.search.rollouts import ExplorationSample
from jaxrare.analysis.settings import SEARCH

Modules: TypeAlias = Sequence[Sequence[int]]


def _bearings(
    expander: Expander, seen: ExplorationSample, chosen: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """How much each variable changes the log rates at which each other rises and falls."""
    size = len(expander.matters)
    count = expander.affordable_probes(len(chosen))
    bearings, calm = np.zeros((size, size)), seen.calm
    for number in range(count):
        base = random.choice(seen.states if number % 2 else calm)
        states = np.concatenate([base[None], seen.nudged(base, chosen, random)])
        expanded = expander(states)
        source, move = np.nonzero(expanded.rates)
        changes = expanded.states[source, move] - states[source]
        flows = sparse.csr_array(
            (expanded.rates[source, move], (source, np.arange(len(source)))),
            (len(states), len(source)),
        )
        for way in (changes > 0, changes < 0):
            logs = np.log(flows @ way + 1e-300)
            apart = np.minimum(np.abs(logs[1:] - logs[0]), SEARCH.largest_log_ratio)
            bearings[chosen] = np.maximum(bearings[chosen], apart)
    np.fill_diagonal(bearings, 0)
    return bearings


def parts_of(
    expander: Expander,
    seen: ExplorationSample,
    shapes: np.ndarray,
    modules: Modules,
    random: np.random.Generator,
) -> list[np.ndarray]:
    """The variables of each part of which there are several, in the same order for like parts."""
    from scipy.sparse.csgraph import connected_components

    likes = np.bincount(shapes + 1)[shapes + 1] * (shapes != LEFT_OUT)
    chosen = np.flatnonzero(likes >= SEARCH.few_variables)
    if len(chosen) < 2 * SEARCH.few_variables:
        return []
    bearings = _bearings(expander, seen, chosen, random)
    ties, usual = np.maximum(bearings, bearings.T), np.full(bearings.shape, np.inf)
    for shape in np.unique(shapes[chosen]):
        usual[:, shapes == shape] = np.median(ties[:, shapes == shape], axis=1, keepdims=True)
    margins = np.full(ties.shape, SEARCH.bearing_margin)
    for module in (own for own in modules if len(own) <= SEARCH.part_variables):
        inside = np.isin(np.arange(len(shapes)), module)
        margins[np.ix_(inside, inside)] = 1e-6
    close = ties > 2 * usual + margins
    labels = connected_components(close & close.T, directed=False)[1]
    parts = []
    for label in np.flatnonzero(np.isin(np.bincount(labels), range(2, SEARCH.part_variables + 1))):
        own = np.flatnonzero(labels == label)
        inner = bearings[np.ix_(own, own)] > SEARCH.bearing_margin
        parts.append(own[np.lexsort((inner.sum(0), inner.sum(1), shapes[own], seen.wide[own]))])
    counts = Counter(tuple(shapes[part]) for part in parts)
    return [part for part in parts if counts[tuple(shapes[part])] >= SEARCH.few_variables]


def packing_of(parts: list[np.ndarray], seen: ExplorationSample) -> np.ndarray | None:
    """The matrix that puts a part's values, as digits, in the place of its first variable."""
    if not parts:
        return None
    spans = seen.highest - seen.lowest + 1
    packing, bases = np.eye(len(spans), dtype=np.float32), np.where(seen.counts, 61, spans)
    for part in parts:
        packing[part[1:], part[0]] = np.cumprod(bases[part[:-1]])
    return packing


def pointers(
    expander: Expander, seen: ExplorationSample, shapes: np.ndarray, random: np.random.Generator
) -> list[Pointer]:
    """The variables that select one part among many, as a token or a round robin does.

    At each value of such a variable, only one of the parts of some shape can rise, or can fall.
    """
    states = random.permutation(seen.states)[: expander.most_at_once]
    expanded = expander(states, shapes)
    changes = (expanded.states - states[:, None]) * (expanded.rates > 0)[:, :, None]
    moving = np.any(changes > 0, axis=1), np.any(changes < 0, axis=1)
    spans, found = seen.highest - seen.lowest + 1, {}
    for shape in np.flatnonzero(np.bincount(shapes[shapes != LEFT_OUT]) > SEARCH.few_variables):
        parts = np.flatnonzero(shapes == shape)
        others = (shapes != shape) & (shapes != LEFT_OUT) & (spans <= SEARCH.pointer_values)
        for variable in np.flatnonzero(others & (spans > SEARCH.few_variables)):
            values = np.eye(spans[variable])[states[:, variable] - seen.lowest[variable]]
            for counts in (values.T @ mask[:, parts] for mask in moving):
                if np.sum(counts > 0, axis=1).max() == 1 and np.mean(counts.any(axis=0)) > 0.5:
                    selected = parts[counts.argmax(axis=1)].astype(np.int32)
                    ends = np.int32(variable), np.int32(seen.lowest[variable])
                    found[shape] = Pointer(*ends, selected)
    return list(found.values())
