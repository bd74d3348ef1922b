"""Multiplying synchronised commands out into a fixed list of moves, still as expressions."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language import faults, ranges
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.network import Command, Composition, Sync
from jaxrare.formats.language.ranges import Box

MAX_MOVES = 2**24
MAX_ACTIONS = 100_000
WIDE = 128
"""Past this many moves, exclusive commands share their places, and simulation uses a shortlist."""
_WRITTEN_OUT = 32
"""The most moves of one synchronisation that are written out one by one."""
_MOST_CHAINED = 8
"""The most exclusive choices that are told apart by conditionals; more are looked up by index."""
_WORTHWHILE = 4
"""The factor by which sharing places must shorten the list, to pay for telling choices apart."""


class Action(NamedTuple):
    """What rewards can tell about a move."""

    name: str
    label: str | None
    transients: Mapping[Expr, Expr]


class Alternative(NamedTuple):
    """A branch of a command, or of several taken together."""

    weight: Expr
    updates: Mapping[int, Expr]
    action: Expr
    """An index among the actions. Those of synchronising outcomes add up."""
    invalid: Expr
    """The condition that the weight is not a rate or a probability."""
    escapes: Expr
    """The condition that an update is out of range, which matters if the weight is not zero."""


class Choice(NamedTuple):
    """A command, or several taken together."""

    guard: Expr
    box: Box
    outcomes: Sequence[Alternative]


@dataclass
class MoveList:
    """All of a model's moves. A product has a list of choices for each of its participants."""

    choices: list[Choice] = field(default_factory=list)
    products: list[list[list[Choice]]] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)

    @property
    def width(self) -> int:
        return _count(self.choices) + sum(math.prod(map(_count, p)) for p in self.products)

    def _all_products(self) -> list[list[list[Choice]]]:
        return [[[choice]] for choice in self.choices] + self.products

    def enabled_choices(self) -> Expr:
        """The number of choices that are enabled, or one if there are none."""
        if not self.products and not ranges.may_overlap([c.box for c in self.choices]).any():
            return ex.ONE
        count = ex.total(
            ex.product(ex.total(ex.indicator(c.guard) for c in choices) for choices in product)
            for product in self._all_products()
        )
        return apply("max", count, ex.ONE)

    def deadlock(self) -> Expr:
        """The condition that no move can happen."""

        def live(choice: Choice) -> Expr:
            return choice.guard & ex.any_of(apply("!=", o.weight, ex.ZERO) for o in choice.outcomes)

        return ~ex.any_of(
            ex.all_of(ex.any_of(map(live, choices)) for choices in product)
            for product in self._all_products()
        )


def _count(choices: Sequence[Choice]) -> int:
    return sum(len(choice.outcomes) for choice in choices)


def list_moves(network: Composition, shares: bool = True) -> MoveList:
    """Unless it `shares` places among exclusive commands, each choice is one combination."""
    moves = MoveList()
    for sync in network.syncs:
        if not all(sync.participants):
            continue
        participants = _participants(network, sync, moves.actions)
        if not all(participants):
            continue
        written = _write_out(network, sync, participants)
        if written is None and shares:
            participants = [_overlay(network, choices) for choices in participants]
            written = _write_out(network, sync, participants)
        if written is None:
            _check_writers(
                network, sync, [[o for c in p for o in c.outcomes] for p in participants]
            )
            moves.products.append(participants)
        else:
            moves.choices += written
    if shares and _count(moves.choices) > WIDE:
        overlaid = _overlay(network, moves.choices)
        if _WORTHWHILE * _count(overlaid) <= _count(moves.choices):
            moves.choices = overlaid
    if moves.width > MAX_MOVES:
        raise network.place.error(
            f"the synchronised commands multiply out to more than {MAX_MOVES:,} branches"
        )
    return moves


def _participants(network: Composition, sync: Sync, actions: list[Action]) -> list[list[Choice]]:
    """Each participant's possible commands. Adds an action for each way to set the transients."""
    settings = [
        list(dict.fromkeys(b.transients for command in commands for b in command.branches))
        for commands in sync.participants
    ]
    place = sync.participants[0][0].place
    if len(actions) + math.prod(map(len, settings)) > MAX_ACTIONS:
        raise place.error(f"transient variables are assigned in more than {MAX_ACTIONS:,} ways")
    participants = []
    for position, commands in enumerate(sync.participants):
        first = 0 if position else len(actions)
        stride = math.prod(map(len, settings[position + 1 :]))
        numbers = {s: first + n * stride for n, s in enumerate(settings[position])}
        choices = [_choice(network, command, numbers) for command in commands]
        participants.append([choice for choice in choices if choice and choice.outcomes])
    for combination in itertools.product(*settings):
        pairs = frozenset().union(*combination)
        if len(dict(pairs)) < len(pairs):
            raise place.error(f"two participants of {sync.name} assign the same transient variable")
        actions.append(Action(sync.name, sync.label, dict(pairs)))
    return participants


def _choice(
    network: Composition, command: Command, actions: Mapping[frozenset[tuple[Expr, Expr]], int]
) -> Choice | None:
    box = ranges.narrow(command.guard)
    if box is None:
        return None
    invalid = faults.bad_sum(command) | faults.bad_weight(command.rate, box)
    invalid |= ex.any_of(condition for condition, _ in command.refusals)
    outcomes = []
    for branch in command.branches:
        if branch.weight.range == (0, 0) and invalid is ex.FALSE:
            continue
        escapes = ex.any_of(
            faults.out_of_range(network.variables[index], value, box)
            for index, value in branch.updates.items()
        )
        outcomes.append(
            Alternative(
                apply("real", apply("*", command.rate, branch.weight)),
                branch.updates,
                literal(actions[branch.transients]),
                invalid | faults.bad_weight(branch.weight, box),
                escapes,
            )
        )
    return Choice(command.guard, box, outcomes)


def _check_writers(
    network: Composition, sync: Sync, sides: Sequence[Sequence[Alternative]]
) -> None:
    written: set[int] = set()
    for outcomes in sides:
        indices = {index for outcome in outcomes for index in outcome.updates}
        if written & indices:
            raise sync.participants[-1][0].place.error(
                f"two commands that synchronise on {sync.name} both update "
                f"{network.variables[min(written & indices)].name}"
            )
        written |= indices


def _write_out(
    network: Composition, sync: Sync, participants: Sequence[list[Choice]]
) -> list[Choice] | None:
    """Every combination of the participants' choices that can happen, unless they are many."""

    def together(a: Alternative, b: Alternative) -> Alternative:
        _check_writers(network, sync, [[a], [b]])
        return Alternative(
            apply("*", a.weight, b.weight),
            {**a.updates, **b.updates},
            apply("+", a.action, b.action),
            a.invalid | b.invalid,
            a.escapes | b.escapes,
        )

    combined = participants[0]
    for choices in participants[1:]:
        before, combined, count = combined, [], 0
        for a, b in itertools.product(before, choices):
            box = ranges.intersect(a.box, b.box)
            if box is None:
                continue
            count += len(a.outcomes) * len(b.outcomes)
            if count > max(_WRITTEN_OUT, _count(before), _count(choices)):
                return None
            outcomes = [together(*pair) for pair in itertools.product(a.outcomes, b.outcomes)]
            combined.append(Choice(a.guard & b.guard, box, outcomes))
    return combined


def _overlay(network: Composition, choices: Sequence[Choice]) -> list[Choice]:
    """Fewer choices with the same moves: those that are never enabled together become one."""
    overlap = ranges.may_overlap([choice.box for choice in choices])
    layer = np.zeros(len(choices), int)
    for index in range(len(choices)):
        taken = np.bincount(layer[:index][overlap[index, :index]], minlength=index + 1)
        layer[index] = np.argmin(taken)
    return [
        _select(network, [choices[index] for index in np.flatnonzero(layer == number).tolist()])
        for number in range(layer.max() + 1)
    ]


def _select(network: Composition, choices: Sequence[Choice]) -> Choice:
    """The choice that acts as whichever of some exclusive choices is enabled."""
    if len(choices) == 1:
        return choices[0]
    guards, few = [choice.guard for choice in choices], len(choices) <= _MOST_CHAINED
    which = apply("which", *guards)

    def pick(values: Iterable[Expr], otherwise: Expr) -> Expr:
        if few:
            return ex.first_of(zip(guards, values, strict=True), otherwise)
        return apply("pick", which, *values, otherwise)

    outcomes = []
    for position in range(max(len(choice.outcomes) for choice in choices)):
        cases = [
            choice.outcomes[position]
            if position < len(choice.outcomes)
            else Alternative(literal(0.0), {}, choice.outcomes[0].action, ex.FALSE, ex.FALSE)
            for choice in choices
        ]
        written = [network.variables[i] for i in sorted({i for o in cases for i in o.updates})]
        updates = {
            v.index: pick((o.updates.get(v.index, v.stored) for o in cases), v.stored)
            for v in written
        }
        outcomes.append(
            Alternative(
                pick((o.weight for o in cases), literal(0.0)),
                updates,
                pick((o.action for o in cases), cases[0].action),
                pick((o.invalid for o in cases), ex.FALSE),
                pick((o.escapes for o in cases), ex.FALSE),
            )
        )
    guard = ex.any_of(guards) if few else apply("<", which, literal(len(choices)))
    return Choice(guard, ranges.hull([choice.box for choice in choices]), outcomes)
