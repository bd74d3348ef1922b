"""Conditions that imply each other in a ring, as parts do that depend on each other."""

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr
from jaxrare.formats.language.syntax import Place

MAX_WORK = 1_000_000
"""Operators that solving one loop may visit."""


def loops(inputs: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """The groups of names that feed each other, each after those that feed it.

    >>> loops({"top": ["a"], "a": ["b"], "b": ["a", "c"], "c": []})
    [['c'], ['a', 'b'], ['top']]
    """
    places = {name: place for place, name in enumerate(inputs)}
    edges = [(places[name], places[each]) for name, own in inputs.items() for each in own]
    ends = np.array(edges, int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(edges)), tuple(ends)), shape=(len(places),) * 2)
    numbers = csgraph.connected_components(graph, connection="strong")[1].tolist()
    groups: dict[int, list[str]] = {}
    for name, number in zip(inputs, numbers, strict=True):
        groups.setdefault(number, []).append(name)
    feeders = {
        number: {numbers[places[each]] for name in group for each in inputs[name]} - {number}
        for number, group in groups.items()
    }
    return [groups[number] for number in TopologicalSorter(feeders).static_order()]


def _alternatives(condition: Expr) -> list[Expr]:
    return [part for part in ex.walk([condition], lambda e: e.op == "|") if part.op != "|"]


def least_solution(equations: Mapping[Expr, Expr], place: Place) -> dict[Expr, Expr]:
    """Each symbol as a condition that reads none. The equations must be monotone in them.

    Nothing causes itself, so a symbol is false in its own equation, and can then be eliminated.
    Those that are plain disjunctions of symbols go first, since they copy no gate.

    >>> a, b, own = (ex.symbol(name, "bool") for name in ("a", "b", "own"))
    >>> least_solution({a: b, b: a | own}, None) == {a: own, b: own}
    True
    """
    waiting, solved, work = dict(equations), {}, 0

    def tangle(symbol: Expr) -> int:
        nonlocal work
        gates = [part for part in _alternatives(waiting[symbol]) if part.args]
        parts = ex.walk(gates)
        work += len(parts) + len(waiting)
        if work > MAX_WORK:
            raise place.error("too many dependencies set each other off in a ring")
        return sum(part in waiting for part in parts)

    while waiting:
        symbol = min(waiting, key=tangle)
        solved[symbol] = ex.substitute(waiting.pop(symbol), {symbol: ex.FALSE})
        for other, equation in waiting.items():
            known = ex.substitute(equation, {symbol: solved[symbol]})
            waiting[other] = ex.any_of(_alternatives(known))
    found: dict[Expr, Expr] = {}
    for symbol, equation in reversed(solved.items()):
        found[symbol] = ex.any_of(_alternatives(ex.substitute(equation, found)))
    return found
