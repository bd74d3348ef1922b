"""The same moves in a form that is quicker to step through, for models of many parts."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.emit import alike
from jaxrare.formats.language.expressions import Expr, apply
from jaxrare.formats.language.network import Variable

_MOST_VALUES = 4
_SMALL_EXPRESSION = 16
_FEW_VARIABLES = 12
"""Up to this many, a step is quickest if every move adds a constant."""
_WORTHWHILE = 0.75
"""The share of moves that must be left at most, since a merged one costs more."""


class Command(NamedTuple):
    """One move."""

    guard: Expr
    weight: Expr
    updates: Mapping[int, Expr]
    action: Expr

    @property
    def rate(self) -> Expr:
        return apply("?", self.guard, self.weight, ex.ZERO)


def _values(variable: Expr) -> range:
    low, high = variable.range
    return range(int(low), int(high) + 1) if high - low < _MOST_VALUES else range(0)


def _at(expr: Expr, variable: Expr, value: int) -> Expr:
    """A constant, if the value settles it. Anything else may be shared, and so is left whole."""
    if expr.size > _SMALL_EXPRESSION:
        return expr
    settled = ex.substitute(expr, {variable: ex.literal(value)})
    return expr if settled.reads_state else settled


def _specialised(command: Command, pivot: Expr, value: int) -> Command:
    """The command where the `pivot` has this value."""
    guard: dict[Expr, Expr] = {}
    for part in ex.walk([command.guard], lambda part: part.op == "&"):
        both = part.op == "&"
        guard[part] = guard[part.args[0]] & guard[part.args[1]] if both else _at(part, pivot, value)
    updates = {index: _at(update, pivot, value) for index, update in command.updates.items()}
    return Command(guard[command.guard], _at(command.weight, pivot, value), updates, command.action)


def _merged(by_value: Mapping[int, Command], pivot: Expr) -> Command:
    """One move that does, at each value of the `pivot`, what the command for that value does."""
    values = sorted(by_value)
    own, tests = [by_value[v] for v in values], [apply("=", pivot, ex.literal(v)) for v in values]

    def chosen(exprs: Sequence[Expr]) -> Expr:
        return ex.first_of(zip(tests, exprs[:-1], strict=False), exprs[-1])

    otherwise = [ex.ZERO] * (len(values) < len(_values(pivot)))
    return Command(
        ex.TRUE,
        chosen([command.rate for command in own] + otherwise),
        {index: chosen([command.updates[index] for command in own]) for index in own[0].updates},
        chosen([command.action for command in own]),
    )


def _packed(commands: Sequence[Command], pivot: Expr) -> list[Command]:
    packs: list[tuple[list[Command], dict[int, Command]]] = []
    for command in commands:
        cases = {value: _specialised(command, pivot, value) for value in _values(pivot)}
        cases = {value: case for value, case in cases.items() if case.guard is not ex.FALSE}
        pack = next((pack for pack in packs if pack[1].keys().isdisjoint(cases)), None)
        if pack is None:
            packs.append(([command], cases))
        else:
            pack[0].append(command)
            pack[1].update(cases)
    return [_merged(cases, pivot) if own[1:] and cases else own[0] for own, cases in packs]


def _exclusive_merged(commands: Sequence[Command], variables: Sequence[Variable]) -> list[Command]:
    """A part's failure and its repair are never both possible, so one move can stand for both."""
    groups: dict[tuple[int, ...], list[Command]] = defaultdict(list)
    for command in commands:
        groups[tuple(sorted(command.updates))].append(command)
    fewer: list[Command] = []
    for changed, own in groups.items():
        pivots = [variables[i].stored for i in changed if _values(variables[i].stored)]
        ways = [_packed(own, pivot) for pivot in pivots[:2] if len(own) > 1]
        fewest = min([own, *ways], key=len)
        fewer += fewest
    return fewer


def _side_by_side(commands: Sequence[Command]) -> list[Command]:
    """Moves with rates of one shape together; among those, each variable's first, and so on."""
    groups = alike([command.rate for command in commands])
    shapes = {rate: number for number, group in enumerate(groups) for rate in group}
    turns: Counter[tuple[int, ...]] = Counter()
    keys = []
    for command in commands:
        shape = shapes[command.rate]
        turns[shape, *command.updates] += 1
        keys.append((shape, turns[shape, *command.updates]))
    return [commands[place] for place in sorted(range(len(commands)), key=keys.__getitem__)]


def regroup(commands: Sequence[Command], variables: Sequence[Variable]) -> list[Command]:
    fewer = _exclusive_merged(commands, variables) if len(variables) > _FEW_VARIABLES else commands
    return _side_by_side(fewer if len(fewer) <= _WORTHWHILE * len(commands) else commands)
