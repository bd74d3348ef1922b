"""A list of moves as the `events` function of an event model."""

import itertools
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language import ranges
from jaxrare.formats.language.emit import MOST_STACKED, Emitter, RunEmitter, traced_once
from jaxrare.formats.language.expressions import Expr, apply
from jaxrare.formats.language.moves import WIDE, Alternative, Choice, MoveList, list_moves
from jaxrare.formats.language.network import Composition
from jaxrare.formats.language.regrouping import Command, regroup
from jaxrare.models.dynamics import Moves, Shortlist
from jaxrare.models.factors import Factor

_MOST_SELECTS = 8
_MOST_WITH_CLOCKS = 100_000


class _Updater:
    """The successors of some moves, as the state plus a constant matrix wherever that will do."""

    def __init__(self, network: Composition, updates: Sequence[Mapping[int, Expr]]) -> None:
        shape = (len(updates), len(network.variables))
        self.kept, self.added = np.ones(shape, bool), np.zeros(shape, np.int32)
        self.source = np.full(shape, -1, np.int32)
        computed: dict[Expr, int] = {}
        for move, assignments in enumerate(updates):
            for index, value in assignments.items():
                step = ranges.increment(value, network.variables[index].stored)
                if step is not None:
                    self.added[move, index] = step
                elif value.op == "literal" and value.fits_int32:
                    self.kept[move, index], self.added[move, index] = False, value.value
                else:
                    self.source[move, index] = computed.setdefault(value, len(computed))
        self.computed = list(computed)

    def _spread(self, values: Array) -> Array:
        """The computed values where they belong. One a move needs no table of its own."""
        if (self.source >= 0).sum(axis=1).max() > 1:
            return values[np.maximum(self.source, 0)]
        places = np.maximum(self.source.max(axis=1), 0)
        in_order = np.array_equal(places, np.arange(len(values)))
        return (values if in_order else values[places])[:, None]

    def __call__(self, emit: Emitter) -> Array:
        table = (emit.x if self.kept.all() else jnp.where(self.kept, emit.x, 0)) + self.added
        if len(self.computed) > _MOST_SELECTS:
            values = self._spread(emit.stack(self.computed, np.int32))
            return jnp.where(self.source < 0, table, values)
        for number, value in enumerate(self.computed):
            table = jnp.where(self.source == number, emit(value, np.int32), table)
        return table


class _Side(NamedTuple):
    """What one participant of a product can do, or what several can do together."""

    changes: Array  # (n, D)
    weights: Array  # (n,)
    actions: Array  # (n,)
    faulty: Array  # (n,)

    def times(self, other: "_Side") -> "_Side":
        return _Side(
            (self.changes[:, None] + other.changes).reshape(-1, self.changes.shape[1]),
            (self.weights[:, None] * other.weights).ravel(),
            (self.actions[:, None] + other.actions).ravel(),
            (self.faulty[:, None] | other.faulty).ravel(),
        )

    def draw(self, uniform: Array) -> "_Side":
        """One of the outcomes, in proportion to its weight, carrying the weight of all."""
        count = len(self.weights)
        sums = jnp.sum(jnp.where(np.tri(count, dtype=bool), self.weights, 0), axis=1)
        possible = self.weights > 0
        last = jnp.max(jnp.where(possible, np.arange(count), 0))
        index = jnp.min(jnp.where(possible & (sums > uniform * sums[-1]), np.arange(count), last))
        faulty = jnp.any(self.faulty & possible)
        return _Side(self.changes[index, None], sums[-1:], self.actions[index, None], faulty[None])


class _Participant:
    def __init__(self, network: Composition, choices: Sequence[Choice]) -> None:
        cases = [(choice.guard, outcome) for choice in choices for outcome in choice.outcomes]
        self.successors = _Updater(network, [o.updates for _, o in cases])
        # An invalid weight counts as one, so that it is an error only if the others take part.
        self.weights = [
            ex.first_of([(~guard, ex.ZERO), (o.invalid, ex.ONE)], o.weight) for guard, o in cases
        ]
        self.actions = [o.action for _, o in cases]
        self.faulty = [o.invalid | o.escapes for _, o in cases]

    def __call__(self, emit: Emitter) -> _Side:
        return _Side(
            self.successors(emit) - emit.x,
            emit.stack(self.weights, emit.real),
            emit.stack(self.actions, np.int32),
            emit.stack(self.faulty, np.bool_),
        )


def _command(guard: Expr, outcome: Alternative) -> Command:
    faulty = outcome.invalid | (outcome.escapes & apply("!=", outcome.weight, ex.ZERO))
    weight = apply("?", faulty, ex.NAN, outcome.weight)
    return Command(guard, weight, outcome.updates, outcome.action)


class Events:
    """`events(x, params)`. Given `uniforms`, each product is one move, drawn at random.

    Stored tables number states in the order of the moves, so only paths take them `regrouped`.
    """

    is_built_in = True

    def __init__(self, network: Composition, moves: MoveList, regrouped: bool = False) -> None:
        self.ranges = tuple(variable.stored.range for variable in network.variables)
        self._source, self._emitter = (network, moves), RunEmitter if regrouped else Emitter
        cases = [(choice.guard, outcome) for choice in moves.choices for outcome in choice.outcomes]
        if not cases and not moves.products:
            cases = [(ex.FALSE, Alternative(ex.ZERO, {}, ex.ZERO, ex.FALSE, ex.FALSE))]
        commands = [_command(*case) for case in cases]
        commands = regroup(commands, network.variables) if regrouped else commands
        self._successors = _Updater(network, [command.updates for command in commands])
        self._rates = [command.rate for command in commands]
        self._actions = [command.action for command in commands]
        self._products = [[_Participant(network, c) for c in each] for each in moves.products]
        # In discrete time, each enabled choice is taken with equal probability.
        self._sharers = ex.ONE if network.continuous else moves.enabled_choices()
        self._wide = moves.width > WIDE
        self._traced = traced_once(self._moves)

    @property
    def shortlist(self) -> Shortlist | None:
        if self._products:
            return Shortlist(self, max(map(len, self._products))) if self._wide else None
        many = len(self._rates) > MOST_STACKED
        return Shortlist(Events(*self._source, regrouped=True), 0) if many else None

    def __call__(self, x: Array, params: Any, uniforms: Array | None = None) -> Moves:
        return self._traced(x, params, uniforms)

    def by_command(self) -> tuple["Events", list[tuple[Any, int]]]:
        """The same moves, each of one combination of commands; and each one's, with its action."""
        network = self._source[0]
        if (moves := list_moves(network, shares=False)).width > _MOST_WITH_CLOCKS:
            raise network.place.error(f"delays need at most {_MOST_WITH_CLOCKS:,} branches in all")
        rows: list[tuple[Any, int]] = []
        for number, product in enumerate([[[choice]] for choice in moves.choices] + moves.products):
            sides = ([(n, o) for n, c in enumerate(own) for o in c.outcomes] for own in product)
            for picks in itertools.product(*sides):
                commands = (number, *(place for place, _ in picks))
                rows.append((commands, sum(outcome.action.value for _, outcome in picks)))
        return Events(network, moves), rows

    def factored(self, x: Array, params: Any) -> list[list[Factor]]:
        """The same moves, with synchronised commands kept apart."""
        emit = self._emitter(x, params)
        products = [
            [Factor(side.changes, side.weights, side.faulty) for side in (p(emit) for p in product)]
            for product in self._products
        ]
        if self._rates:
            rates = emit.stack(self._rates, emit.real)
            products.insert(0, [Factor(self._successors(emit) - x, rates, jnp.isnan(rates))])
        share = jnp.ones(1) / emit(self._sharers, emit.real)
        shared = Factor(jnp.zeros_like(x)[None], share, jnp.zeros(1, bool))
        return [[shared, *product] for product in products]

    def _moves(self, x: Array, params: Any, uniforms: Array | None) -> Moves:
        emit = self._emitter(x, params)
        parts = []
        if self._rates:
            rates, actions = emit.stack(self._rates, emit.real), emit.stack(self._actions, np.int32)
            parts.append(Moves(self._successors(emit), rates, actions))
        for product in self._products:
            sides = [participant(emit) for participant in product]
            if uniforms is not None:
                sides = [side.draw(uniforms[number]) for number, side in enumerate(sides)]
            changes, weights, actions, faulty = reduce(_Side.times, sides)
            rates = jnp.where(faulty & (weights != 0), jnp.nan, weights)
            parts.append(Moves(emit.x + changes, rates, actions))
        moves = (
            parts[0] if len(parts) == 1 else Moves(*map(jnp.concatenate, zip(*parts, strict=True)))
        )
        if self._sharers is ex.ONE:
            return moves
        return moves._replace(rates=moves.rates / emit(self._sharers, emit.real))
