"""Orders of the parts in a decision diagram. Its size can differ exponentially between them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxrare.analysis.structure.terms import Term, subterms

_FORCE_ROUNDS = 30
_WIDEST_RANKED = 64
"""A gate with more operands has them ranked once, and not again after each."""


def _depth_first(
    roots: Sequence[Term], owners: Mapping[Term, int], key: Callable[[Term], Any]
) -> list[int]:
    """The parts as a walk down the formula meets them, taking operands in the order of `key`."""
    found: dict[int, None] = {}
    seen, waiting = set(), sorted(roots, key=key, reverse=True)
    while waiting:
        if (term := waiting.pop()) in owners:
            found[owners[term]] = None
        elif term not in seen:
            seen.add(term)
            waiting += sorted(term.args, key=key, reverse=True)
    return list(found)


def _greedily(root: Term, owners: Mapping[Term, int], cost: Callable[[int, int], Any]) -> list[int]:
    """A walk that always takes the operand of least `cost(parts read, those not yet placed)`."""
    found, seen, placed = dict[int, None](), set(), 0

    def ranked(terms: Sequence[Term]) -> list[Term]:
        counts = {t: cost(t.reads.bit_count(), (t.reads & ~placed).bit_count()) for t in terms}
        return sorted(counts, key=counts.__getitem__)[::-1]

    stack = [[root]]
    while stack:
        if 1 < len(waiting := stack.pop()) <= _WIDEST_RANKED:
            waiting = ranked(waiting[::-1])
        term = waiting.pop()
        stack += [waiting] * bool(waiting)
        if term in owners:
            found[owners[term]], placed = None, placed | term.reads
        elif term not in seen and term.reads & ~placed:
            seen.add(term)
            stack.append(ranked(term.args))
    return list(found)


def _along(terms: Sequence[Term], owners: Mapping[Term, int]) -> list[int]:
    """By the Fiedler vector of the graph of gates, which lays a long, thin formula out straight.

    A link counts for less the more parts its gate reads, since the top gates join distant ones.
    """
    places, size = {term: place for place, term in enumerate(terms)}, len(terms)
    pairs = [(places[term], places[arg]) for term in terms for arg in term.args]
    weights = [terms[gate].reads.bit_count() ** -0.5 for gate, _ in pairs]
    links = sparse.csr_array((weights, np.transpose(pairs)), (size, size))
    laplacian = sparse.csgraph.laplacian(links + links.T) + 1e-12 * sparse.eye_array(size)
    solve, found = splu(sparse.csc_array(laplacian), "MMD_AT_PLUS_A").solve, np.arange(size) / size
    for _ in range(_FORCE_ROUNDS):
        found = solve((found - found.mean()) / np.abs(found).max())
        found -= found.mean()
    return [owners[terms[place]] for place in np.argsort(found) if terms[place] in owners]


def orders_for_gates(terms: Sequence[Term], owners: Mapping[Term, int]) -> Iterator[list[int]]:
    """More orders, for a formula whose gates share much. Its root is the last of the `terms`."""
    root, uses = terms[-1], Counter(arg for term in terms for arg in term.args)
    yield _greedily(root, owners, lambda _, new: new)
    yield _depth_first([root], owners, lambda term: (not term.args, -uses[term], term.number))
    yield _greedily(root, owners, lambda read, new: (new / read, -read))
    yield from orders([root], owners)
    yield (straight := _along(terms, owners))
    yield straight[::-1]


def _drawn_together(
    roots: Sequence[Term], owners: Mapping[Term, int], order: list[int]
) -> list[int]:
    """Each gate pulls itself and its operands to their centre of gravity, again and again."""
    gates = [t for t in subterms(roots, lambda t: t not in owners) if t.reads and t not in owners]
    if not gates:
        return order
    ranks = {part: rank for rank, part in enumerate(order)}
    nodes = {term: ranks[part] for term, part in owners.items()}
    places = list(map(float, range(len(order))))
    pairs = []
    for row, gate in enumerate(gates):
        members = [nodes[arg] for arg in gate.args if arg.reads]
        nodes[gate] = len(places)
        places.append(sum(places[member] for member in members) / len(members))
        pairs += [(row, member) for member in (*members, nodes[gate])]
    links = sparse.csr_array((np.ones(len(pairs)), np.transpose(pairs)))
    found = np.array(places)
    for _ in range(_FORCE_ROUNDS):
        centres = links @ found / links.sum(axis=1)
        found = np.argsort(np.argsort(links.T @ centres / np.maximum(links.sum(axis=0), 1)))
    return [order[rank] for rank in np.argsort(found[: len(order)])]


def orders(roots: Sequence[Term], owners: Mapping[Term, int]) -> Iterator[list[int]]:
    """Distinct orders to try. `owners` gives the part that each leaf of the `roots` reads."""

    def first(term: Term) -> int:
        return term.reads & -term.reads

    def every() -> Iterator[list[int]]:
        yield (natural := _depth_first(roots, owners, first))
        yield _depth_first(roots, owners, lambda term: (-term.reads.bit_count(), first(term)))
        yield _depth_first(roots, owners, lambda term: (term.reads.bit_count(), first(term)))
        yield sorted(natural)
        yield _drawn_together(roots, owners, natural)

    tried = []
    for order in every():
        if order not in tried:
            tried.append(order)
            yield order
