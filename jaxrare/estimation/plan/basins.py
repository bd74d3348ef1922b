"""A long-run average over several basins of attraction, each with a regeneration set of its own.

A cycle runs from one set until it enters any. The sets that it visits form a small Markov chain. By
the Markov chain tree theorem, a set's share of the cycles is in proportion to a sum over the
spanning trees that lead to it, of the products of their crossings' chances.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce
from itertools import product

from jaxrare.estimation.plan.formulas import Plan
from jaxrare.estimation.plan.regeneration import RegenerationSet, from_the_start
from jaxrare.estimation.session import Session
from jaxrare.methods.event_problem import search_for
from jaxrare.methods.problem import Expectation
from jaxrare.models import questions
from jaxrare.models.event import EventModel
from jaxrare.models.task import Task
from jaxrare.stats.intervals import Term

MOST_BASINS = 5
"""Each pair may need two expectations, and each of those takes seconds to prepare."""
Crossing = tuple[int, int]


def spanning_trees(crossings: Collection[Crossing], count: int, root: int) -> Iterator[tuple]:
    """Each choice of one crossing out of every other basin, by which all lead to the `root`."""
    others = [basin for basin in range(count) if basin != root]
    for tree in product(*([c for c in crossings if c[0] == basin] for basin in others)):
        onward, reached = dict(tree) | {root: root}, set(others)
        for _ in others:
            reached = {onward[basin] for basin in reached}
        if reached == {root}:
            yield tree


def _crossing(homes: list[RegenerationSet], source: int, goal: int) -> Expectation:
    name = f"leaving basin {source + 1}" + f" for basin {goal + 1}" * (len(homes) > 2)
    ends = reduce(questions.union, (home.contains for home in homes if home is not homes[goal]))
    wanted = Expectation(name, Task(homes[goal].contains), is_probability=True)
    return homes[source].over_a_cycle(wanted, ends)


def _is_barred(model: EventModel, crossing: Expectation, session: Session) -> bool:
    """Whether the search finds that every such path would enter another set on its way."""
    if crossing.regeneration is not None:  # One of the set's states stands for all.
        crossing = replace(crossing, regeneration=None)
    found = search_for(model, crossing, session).abstractions
    return all(each.answer == 0 and not each.is_coarse for each in found)


def over_basins(
    model: EventModel, average: Plan, homes: list[RegenerationSet], session: Session
) -> Plan:
    """The `average`, whose expectations are a cycle's reward and length, over all the basins."""
    ends, count = reduce(questions.union, (home.contains for home in homes)), len(homes)
    parts: list[Expectation] = []
    firsts, places = [], {}
    for source, home in enumerate(homes):
        firsts.append(len(parts))
        for part in average.expectations:
            parts.append(home.over_a_cycle(replace(part, name=f"{part.name} {source + 1}"), ends))
        for goal in set(range(count)) - {source}:
            crossing = _crossing(homes, source, goal)
            if count == 2 or not _is_barred(model, crossing, session):
                places[source, goal] = len(parts)
                parts.append(crossing)

    def weighed(coefficient: float, part: int) -> list[Term]:
        return [
            Term(coefficient, dict.fromkeys([first + part, *map(places.__getitem__, tree)], 1))
            for root, first in enumerate(firsts)
            for tree in spanning_trees(places, count, root)
        ]

    *whole, (sign, _, _) = average.terms
    lengths = weighed(1.0, 1)
    terms = weighed(sign, 0) + lengths * len(whole) + [t._replace(divides=True) for t in lengths]
    return from_the_start(Plan(parts, terms, average.bounds), model, homes)
