"""JANI edges, whose assignments happen in stages, as commands whose updates happen at once."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr
from jaxrare.formats.language.network import Branch, Command, Composition
from jaxrare.formats.language.syntax import Place


class Assignment(NamedTuple):
    """`target` is a variable as stored, or a transient variable's symbol."""

    stage: int
    target: Expr
    value: Expr
    place: Place


class Destination(NamedTuple):
    probability: Expr
    assignments: Sequence[Assignment]


class Edge(NamedTuple):
    automaton: str
    place: Place
    guard: Expr
    rate: Expr
    destinations: Sequence[Destination]


def _branch(destination: Destination, defaults: Mapping[Expr, Expr]) -> Branch:
    assigned: dict[Expr, Expr] = {}
    in_order = sorted(destination.assignments, key=lambda assignment: assignment.stage)
    for _, stage in itertools.groupby(in_order, lambda assignment: assignment.stage):
        before, targets = {**defaults, **assigned}, set()
        for _, target, value, place in stage:
            if target in targets:
                raise place.error("this variable is assigned twice at once")
            targets.add(target)
            assigned[target] = ex.substitute(value, before)
    return Branch(
        destination.probability,
        {target.value: value for target, value in assigned.items() if target.op == "variable"},
        frozenset(pair for pair in assigned.items() if pair[0].op == "symbol"),
    )


def _joined(edges: Sequence[Edge]) -> Edge:
    destinations = [
        Destination(
            ex.product(part.probability for part in parts),
            [assignment for part in parts for assignment in part.assignments],
        )
        for parts in itertools.product(*(edge.destinations for edge in edges))
    ]
    return Edge(
        " and ".join(edge.automaton for edge in edges),
        edges[0].place,
        ex.all_of(edge.guard for edge in edges),
        ex.product(edge.rate for edge in edges),
        destinations,
    )


def as_commands(
    network: Composition, participants: Sequence[Sequence[Edge]], defaults: Mapping[Expr, Expr]
) -> list[list[Command]]:
    """The participants of a synchronisation. Transient variables start from their `defaults`."""
    edges = list(itertools.chain(*participants))
    stages = {a.stage for edge in edges for d in edge.destinations for a in d.assignments}
    if len(stages) > 1 and len(participants) > 1:
        # One automaton may read what another has just assigned, so they cannot be kept apart.
        sizes = [sum(len(edge.destinations) for edge in each) for each in participants]
        network.count_commands(math.prod(sizes), edges[0].place)
        participants = [list(map(_joined, itertools.product(*participants)))]
    return [
        [
            Command(
                edge.automaton,
                edge.place,
                edge.guard,
                [_branch(destination, defaults) for destination in edge.destinations],
                normalised=True,
                rate=edge.rate,
            )
            for edge in each
        ]
        for each in participants
    ]
