"""The gates of a static fault tree. Constants are folded away as gates are made."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from operator import and_, attrgetter, or_, xor
from typing import Any, TypeVar

T = TypeVar("T")
next_number = count().__next__


@dataclass(eq=False, repr=False, slots=True)
class Gate:
    op: str
    """One of "and", "or", "not", "xor" and "atleast"; or a leaf, "event" or "constant"."""
    args: tuple["Gate", ...] = ()
    value: Any = None
    """An event's name, a constant's truth, or how many inputs "atleast" needs."""
    number: int = field(default_factory=next_number)
    """It is greater than those of the `args`."""


TRUE, FALSE = Gate("constant", value=True), Gate("constant", value=False)


def below(roots: Iterable[T], enters: Callable[[T], Any] | None = None) -> list[T]:
    """The gates or formulas that are reached through those which it `enters`, operands first."""
    waiting: list[Any] = list(roots)
    found = set(waiting)
    while waiting:
        node = waiting.pop()
        for arg in node.args if enters is None or enters(node) else ():
            if arg not in found:
                found.add(arg)
                waiting.append(arg)
    return sorted(found, key=attrgetter("number"))


def negated(gate: Gate) -> Gate:
    if gate.op == "constant":
        return FALSE if gate.value else TRUE
    return gate.args[0] if gate.op == "not" else Gate("not", (gate,))


def at_least(needed: int, inputs: Sequence[Gate]) -> Gate:
    """An input that is listed twice counts twice."""
    args = tuple(each for each in inputs if each.op != "constant")
    needed -= inputs.count(TRUE)
    if not 0 < needed <= len(args):
        return FALSE if needed > 0 else TRUE
    if 1 < needed < len(args):
        return Gate("atleast", args, needed)
    args = tuple(dict.fromkeys(args))
    return args[0] if len(args) == 1 else Gate("or" if needed == 1 else "and", args)


def all_of(inputs: Sequence[Gate]) -> Gate:
    return at_least(len(inputs), inputs)


def any_of(inputs: Sequence[Gate]) -> Gate:
    return at_least(1, inputs)


def odd_number_of(inputs: Sequence[Gate]) -> Gate:
    args = tuple(each for each in inputs if each.op != "constant")
    gate = Gate("xor", args) if len(args) > 1 else any_of(args)
    return negated(gate) if inputs.count(TRUE) % 2 else gate


BY_NAME: dict[str, Callable[[Sequence[Gate]], Gate]] = {
    "and": all_of,
    "or": any_of,
    "xor": odd_number_of,
    "nand": lambda inputs: negated(all_of(inputs)),
    **dict.fromkeys(("not", "nor"), lambda inputs: negated(any_of(inputs))),
}
"""The gates that file formats share."""


def events_under(gates: Iterable[Gate]) -> list[str]:
    return [each.value for each in below(gates) if each.op == "event"]


def negated_events(gate: Gate) -> list[str]:
    """Those under a negation. Only their failures can mend the gate."""
    return events_under(each for each in below([gate]) if each.op in ("not", "xor"))


def truths(gates: Sequence[Gate], has_failed: Callable[[str], Any]) -> list[Any]:
    """Whether each gate holds, given a Boolean array of NumPy or JAX for each event."""
    found: dict[Gate, Any] = {}
    for gate in below(gates):
        args = [found[arg] for arg in gate.args]
        if not args:
            found[gate] = has_failed(gate.value) if gate.op == "event" else gate.value
        elif gate.op == "atleast":
            found[gate] = sum(arg.astype("int32") for arg in args) >= gate.value
        elif gate.op == "not":
            found[gate] = ~args[0]
        else:
            found[gate] = reduce({"and": and_, "or": or_, "xor": xor}[gate.op], args)
    return [found[gate] for gate in gates]
