"""What can go wrong in a command: as conditions for the compiled model, and in words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language import ranges
from jaxrare.formats.language.expressions import Expr, apply, literal
from jaxrare.formats.language.network import Command, Composition, Variable
from jaxrare.formats.language.operators import INT32
from jaxrare.formats.language.ranges import Box
from jaxrare.models.event import ROW_TOLERANCE


def bad_weight(weight: Expr, box: Box) -> Expr:
    """The condition that a rate or probability is negative or not finite."""
    if ranges.is_finite_and_not_negative(weight, box):
        return ex.FALSE
    return ~(apply(">=", weight, ex.ZERO) & apply("<", weight, literal(math.inf)))


def bad_sum(command: Command) -> Expr:
    """The condition that a command's probabilities do not sum to one."""
    if not command.normalised:
        return ex.FALSE
    total = ex.total(branch.weight for branch in command.branches)
    too_low = apply("<", total, literal(1 - ROW_TOLERANCE))
    return too_low | apply(">", total, literal(1 + ROW_TOLERANCE))


def out_of_range(variable: Variable, value: Expr, box: Box) -> Expr:
    """The condition that `variable` cannot hold `value`, in a state within `box`."""
    low, high = map(int, variable.stored.range)
    least, most = ranges.interval(value, box)
    # For x + c, test x itself: the sum could overflow.
    step = ranges.increment(value, variable.stored)
    tested, shift = (value, 0) if step is None else (variable.stored, step)
    inside = [
        ex.TRUE if least >= low else apply(">=", tested, literal(low - shift)),
        ex.TRUE if most <= high else apply("<=", tested, literal(high - shift)),
    ]
    if any(part.op == "pow" and part.args[1].range[0] < 0 for part in ex.walk([value])):
        inside.append(apply("=", value, apply("floor", value)))
    return ~ex.all_of(inside)


class _State:
    """One state, in which expressions are evaluated in Python."""

    def __init__(self, network: Composition, x: Sequence[int], params: Mapping[str, Any]) -> None:
        self.network, self.x, self.params = network, x, params

    def __call__(self, expr: Expr) -> Any:
        return ex.bind(expr, self.x, self.params).value

    def bad_weights(self, command: Command) -> Iterator[str]:
        kind = "probability" if command.normalised else "rate"
        weights = [("rate", command.rate), *((kind, b.weight) for b in command.branches)]
        for kind, weight in weights:
            if self(bad_weight(weight, {})):
                sign = "negative " if self(weight) < 0 else ""
                yield f"has the {sign}{kind} {self(weight):g}"
        yield from (words for condition, words in command.refusals if self(condition))
        if self(bad_sum(command)):
            total = sum(self(branch.weight) for branch in command.branches)
            yield f"has probabilities that sum to {total:g}, not 1"

    def possible_updates(self, command: Command) -> list[Mapping[int, Expr]]:
        return [b.updates for b in command.branches if self(b.weight) * self(command.rate) > 0]

    def bad_updates(self, command: Command) -> Iterator[str]:
        for updates in self.possible_updates(command):
            for index, value in updates.items():
                variable = self.network.variables[index]
                if self(out_of_range(variable, value, {})):
                    bounds = variable.stored.range
                    limit = "the range of a 32-bit integer" if bounds == INT32 else "its range"
                    yield (
                        f"sets {variable.name} to {self(value)}, "
                        f"outside {limit} [{bounds[0]}..{bounds[1]}]"
                    )


def describe_fault(network: Composition, x: np.ndarray, params: Mapping[str, Any]) -> str | None:
    """The first command that goes wrong in state `x`, and how."""
    state = _State(network, np.asarray(x).tolist(), params)
    for sync in network.syncs:
        enabled = [[c for c in commands if state(c.guard)] for commands in sync.participants]
        if not all(enabled):
            continue
        happens = all(any(map(state.possible_updates, commands)) for commands in enabled)
        for command in (command for commands in enabled for command in commands):
            for cause in [
                *state.bad_weights(command),
                *(state.bad_updates(command) if happens else ()),
            ]:
                label = f"[{sync.label}] " if sync.label else ""
                return (
                    f"{command.place.source.name}, line {command.place.line}: "
                    f"the command {label}of {command.module} {cause}"
                )
    return None
