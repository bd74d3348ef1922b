"""A model's variables and guarded commands, with its rates left open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from experiments._random_models.terms import Term, named, term


class Variable(NamedTuple):
    """A count from 0 to `top`, or a boolean if `top` is 1."""

    name: str
    top: int
    start: int = 0


class Command(NamedTuple):
    guard: Term
    rate: Term
    updates: dict[str, Term]
    billed: bool = False
    """Whether the move earns a reward's `move` part."""


class Reward(NamedTuple):
    state: Term
    move: Term | None = None


@dataclass
class Structure:
    """In discrete time, one enabled command is picked evenly, and fires with its `rate` as odds."""

    continuous: bool
    traits: list[str] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    commands: list[Command] = field(default_factory=list)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The range from which each parameter is drawn."""
    labels: dict[str, Term] = field(default_factory=dict)
    rewards: dict[str, Reward] = field(default_factory=dict)

    def variable(self, name: str, top: int = 1) -> Term:
        self.variables.append(Variable(name, top))
        return named(name)

    def parameter(self, name: str, low: float, high: float) -> Term:
        self.ranges[name] = low, high
        return named(name)

    def command(self, guard: Term, rate: Term, billed: bool = False, **updates: Term) -> None:
        self.commands.append(Command(guard, rate, updates, billed))

    def scope(self, x: Any) -> dict[str, Any]:
        """Each variable's value, from a state or from a (variables, states) array."""
        return {v.name: x[i] > 0 if v.top == 1 else x[i] for i, v in enumerate(self.variables)}

    def rates(self, scope: Mapping[str, Any], arrays: ModuleType) -> list[Any]:
        """Each command's rate, or in discrete time its probability."""
        enabled = [command.guard.value(scope, arrays) for command in self.commands]
        rates = [command.rate.value(scope, arrays) for command in self.commands]
        if not self.continuous:
            choices = sum(arrays.where(on, 1, 0) for on in enabled)
            rates = [rate / (rate + 1) / choices for rate in rates]
        return [arrays.where(on, rate, 0.0) for on, rate in zip(enabled, rates, strict=True)]


def disguised(plain: Structure, random: np.random.Generator) -> Structure:
    """The same model with meaningless names, shuffled, and with some variables counting down."""
    numbers = random.choice(900, len(plain.variables), replace=False) + 100
    renamed, reading = {}, {}

    def turned(variable: Variable, value: Term) -> Term:
        if not variable.start:
            return value
        return ~value if variable.top == 1 else term(variable.top) - value

    for old, number in zip(plain.variables, numbers, strict=True):
        name = f"{random.choice(list('abcdhkmnuvwz'))}{number}"
        new = renamed[old.name] = Variable(name, old.top, old.top * (random.random() < 0.3))
        reading[old.name] = turned(new, named(name))

    def rewritten(command: Command) -> Command:
        updates = {
            renamed[name].name: turned(renamed[name], value.substituted(reading))
            for name, value in command.updates.items()
        }
        guard, rate = command.guard.substituted(reading), command.rate.substituted(reading)
        return Command(guard, rate, updates, command.billed)

    return Structure(
        plain.continuous,
        plain.traits,
        [renamed[plain.variables[i].name] for i in random.permutation(len(renamed))],
        [rewritten(plain.commands[i]) for i in random.permutation(len(plain.commands))],
        plain.ranges,
        {name: label.substituted(reading) for name, label in plain.labels.items()},
        {
            name: Reward(state.substituted(reading), move and move.substituted(reading))
            for name, (state, move) in plain.rewards.items()
        },
    )
