"""The cut sets behind a system's failure.

Those of a dynamic tree are found by running its routes again with moves left out.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.backend import Use, compiled
from jaxrare.design.safety import cut_sets as by_diagram
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.task import holds
from jaxrare.reports.explanation import CutSet
from jaxrare.reports.routes import Trail
from jaxrare.reports.wording import moves_along
from jaxrare.resources import check_deadline
from jaxrare.stats.intervals import half_width

_BATCH = 128
_MOST_TRIED = 60_000
"""Replays. The weightiest routes are cut down first, and the rest then go unlisted."""


class _Route(NamedTuple):
    start: int
    """Its place among the model's starts."""
    actions: tuple[int, ...]


def _step(dynamics: Dynamics, event: Any, states: Array, actions: Array) -> tuple[Array, Array]:
    """Each action is taken if it can be, and of its outcomes the one that changes most."""

    def step(x: Array, action: Array) -> tuple[Array, Array]:
        moves = dynamics.moves(x)
        possible = (moves.actions == action) & (moves.rates > 0) & ~holds(event, x)
        move = jnp.argmax(possible * (1 + jnp.sum(moves.successors != x, axis=1)))
        y = jnp.where(possible.any(), moves.successors[move], x)
        return y, holds(event, y)

    return jax.vmap(step)(states, actions)


class _Replayer:
    def __init__(self, model: EventModel, event: Any) -> None:
        self._starts, self._given = model.starts[0], jax.device_put((model.dynamics, event))
        self.fails: dict[_Route, bool] = {}

    def run(self, routes: Sequence[_Route]) -> None:
        new = sorted(set(routes) - self.fails.keys(), key=lambda route: len(route.actions))
        for first in range(0, len(new), _BATCH):
            check_deadline()
            batch = new[first : first + _BATCH]
            actions = np.full((len(batch[-1].actions) or 1, _BATCH), -1, np.int32)
            for place, route in enumerate(batch):
                actions[: len(route.actions), place] = route.actions
            states = self._starts[np.resize([route.start for route in batch], _BATCH)]
            for row in actions:
                states, failed = compiled(_step, Use.BRIEF)(*self._given, states, row)
            self.fails.update(zip(batch, np.asarray(failed).tolist(), strict=False))

    def _smaller(self, route: _Route) -> Iterator[_Route]:
        """Without one move, or with fewer parts failed from the start."""
        start, actions = route
        yield from (_Route(start, actions[:n] + actions[n + 1 :]) for n in range(len(actions)))
        within = np.all(self._starts <= self._starts[start], axis=1)
        yield from (_Route(int(n), actions) for n in np.flatnonzero(within)[:64] if n != start)

    def minimal(self, routes: Sequence[_Route]) -> list[_Route]:
        """For each route, one that also fails and from which nothing can be left out."""
        found, open_places = list(routes), list(range(len(routes)))
        while open_places:
            tried = {place: list(self._smaller(found[place])) for place in open_places}
            self.run([route for each in tried.values() for route in each])
            smaller = {p: next(filter(self.fails.get, each), None) for p, each in tried.items()}
            open_places = [place for place, route in smaller.items() if route]
            for place in open_places:
                found[place] = smaller[place] or found[place]
        return found

    def orders(self, routes: Sequence[_Route]) -> dict[_Route, frozenset[tuple[int, int]]]:
        """For each route, the pairs of its actions that fail the system only in their order."""

        def moved(route: _Route) -> Iterator[tuple[tuple[int, int], list[_Route]]]:
            start, a = route
            for j in range(len(a)):
                for i in (i for i in range(j) if a[i] != a[j]):
                    sooner = (*a[:i], a[j], *a[i:j], *a[j + 1 :])
                    later = (*a[:i], *a[i + 1 : j + 1], a[i], *a[j + 1 :])
                    yield (a[i], a[j]), [_Route(start, sooner), _Route(start, later)]

        tried = {route: list(moved(route)) for route in set(routes)}
        self.run([other for pairs in tried.values() for _, others in pairs for other in others])
        return {
            route: frozenset(pair for pair, others in pairs if not any(map(self.fails.get, others)))
            for route, pairs in tried.items()
        }


def _routes(model: Any, trails: Sequence[Trail]) -> list[_Route]:
    """A trail that does not begin at a start of the model, as a cycle may not, ends the list."""
    source = model.source
    places = {tuple(x): place for place, x in enumerate(source.starts[0].tolist())}
    states = [model.vectors(trail.states) for trail in trails]
    actions = moves_along(source.dynamics, np.concatenate(states))[0].tolist()
    routes, first = [], 0
    for own in states:
        if (start := places.get(tuple(own[0].tolist()))) is None:
            break
        routes.append(_Route(start, tuple(actions[first : first + len(own) - 1])))
        first += len(own)
    return routes


def cut_sets(model: Any, event: Any, trails: Sequence[Trail], confidence: float) -> list[CutSet]:
    """The largest share first. `event` is a predicate of the variables of the model's source."""
    source, trails = model.source, sorted(trails, key=lambda trail: -trail.weight)
    routes, replayer = _routes(model, trails), _Replayer(model.source, event)
    found: list[_Route] = []
    while len(found) < len(routes) and len(replayer.fails) < _MOST_TRIED:
        found += replayer.minimal(routes[len(found) : len(found) + 2 * _BATCH])
    orders, members = replayer.orders(found), defaultdict(list)
    for route, trail in zip(found, trails, strict=False):
        members[route.start, frozenset(route.actions), orders[route]].append((route, trail))
    # A part that has failed in every start state is a house event: a setting, and not a cause.
    uncertain = source.starts[0] * ~source.starts[0].all(axis=0)
    squares, listed = sum(trail.square for trail in trails), []
    for (start, _, order), group in members.items():
        share, own = np.sum([(trail.weight, trail.square) for _, trail in group], axis=0).tolist()
        error = math.sqrt(own * (1 - share) ** 2 + max(squares - own, 0) * share**2)
        reach = half_width(error, math.inf, confidence)
        failed = [name for name, n in zip(source.variables, uncertain[start], strict=True) if n]
        actions = group[0][0].actions if order else sorted(group[0][0].actions)
        elements = [name for name in failed if name in source.structure.parts]
        elements += dict.fromkeys(map(source.action_name, actions))
        pairs = [(source.action_name(a), source.action_name(b)) for a, b in sorted(order)]
        listed.append(CutSet(elements, pairs, share, max(share - reach, 0), min(share + reach, 1)))
    return sorted(listed, key=lambda each: -each.share)


def exact_cut_sets(tree: Any, query: Any) -> tuple[list[CutSet], by_diagram.CutSets]:
    """The likeliest of a static tree, and all that its diagram says of them."""
    found = by_diagram.cut_sets(tree, query)
    return [
        CutSet(list(events), [], share, share, share) for events, _, share in found.likeliest
    ], found
