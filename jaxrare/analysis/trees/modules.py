"""Splitting a fault tree into modules: gates that share no event with the rest of it.

Each module gets a decision diagram of its own, and is one variable in the module above it.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from jaxrare.analysis.structure.terms import BOOL, Term
from jaxrare.models.trees.logic import Gate, below

_WIDEST = 8
"""Inputs of a gate that is made here. Wider ones would take more passes to evaluate."""


class Module(NamedTuple):
    terms: list[Term]
    """Operands first, and the root last. A "variable" has its number as its value."""

    @property
    def variables(self) -> list[int]:
        """In the order in which a walk down the gates meets them."""
        return [term.value for term in self.terms if term.op == "variable"]


class Modules(NamedTuple):
    """The events are the first variables, and the modules the next. The last is the whole tree."""

    events: list[str]
    modules: list[Module]


def _independent(top: Gate, gates: list[Gate]) -> set[Gate]:
    """Those whose descendants a depth-first walk meets only between entering and leaving them."""
    entered, left, last, clock = {top: 0}, {}, {top: 0}, 0
    stack = [(top, iter(top.args))]
    while stack:
        clock += 1
        if (arg := next(stack[-1][1], None)) is None:
            left[stack.pop()[0]] = clock
            continue
        last[arg] = clock
        if arg not in entered:
            entered[arg] = clock
            stack.append((arg, iter(arg.args)))
    found, lows, highs = set(), dict[Gate, int](), dict[Gate, int]()
    for gate in gates:
        low = min(map(lows.__getitem__, gate.args), default=clock)
        high = max(map(highs.__getitem__, gate.args), default=0)
        if low > entered[gate] and high < left[gate]:
            found.add(gate)
        lows[gate], highs[gate] = min(low, entered[gate]), max(high, last[gate])
    return found


def _inputs(gates: list[Gate], own: set[Gate]) -> dict[Gate, list[Gate]]:
    """Those of each gate, once it has taken in the gates of its kind that it alone uses."""
    uses, found = Counter(arg for gate in gates for arg in gate.args), {}
    taken: set[Gate] = set()
    for gate in (each for each in reversed(gates) if each.args and each not in taken):
        is_flat, waiting, inputs = gate.op in ("and", "or"), list(gate.args[::-1]), []
        while waiting:
            arg = waiting.pop()
            if is_flat and arg.op == gate.op and uses[arg] == 1 and arg not in own:
                taken.add(arg)
                waiting += arg.args[::-1]
            else:
                inputs.append(arg)
        found[gate] = list(dict.fromkeys(inputs)) if is_flat else inputs
    return found


def _group(inputs: dict[Gate, list[Gate]], own: set[Gate]) -> None:
    """Make a module of the events and modules that are always used together, and in one way."""
    parents, groups = defaultdict(list), defaultdict(list)
    for gate, args in inputs.items():
        for arg in filter(own.__contains__, args):
            parents[arg].append(gate)
    for arg, gates in parents.items():
        if {gate.op for gate in gates} in ({"and"}, {"or"}):
            groups[tuple(gates)].append(arg)
    for users, members in groups.items():
        is_whole = len(users) == 1 and len(members) == len(inputs[users[0]]) and users[0] in own
        first, rest = members[0], set(members[1:])
        while len(members) > (_WIDEST if is_whole else 1):
            parts = (members[at : at + _WIDEST] for at in range(0, len(members), _WIDEST))
            members = [Gate(users[0].op, tuple(part)) for part in parts]
            inputs |= {gate: list(gate.args) for gate in members}
            own.update(members)
        for user in users if rest else ():
            kept = [arg for arg in inputs[user] if arg not in rest]
            kept[kept.index(first) : kept.index(first) + 1] = members
            inputs[user] = kept


def _terms(root: Gate, inputs: dict[Gate, list[Gate]], numbers: dict[Gate, int]) -> list[Term]:
    made: dict[Gate, Term] = {}
    stack, leaves = [(root, iter(inputs.get(root, ())))], 0
    while stack:
        if (arg := next(stack[-1][1], None)) is None:
            gate = stack.pop()[0]
            args, reads = tuple(made[each] for each in inputs.get(gate, ())), 0
            for term in args:
                reads |= term.reads
            made[gate] = Term(gate.op, args, BOOL, gate.value, len(made), reads, 0)
        elif arg not in made and arg in numbers:
            made[arg] = Term("variable", (), BOOL, numbers[arg], len(made), 1 << leaves, 0)
            leaves += 1
        elif arg not in made:
            stack.append((arg, iter(inputs[arg])))
    return list(made.values())


def modules_of(top: Gate) -> Modules:
    top = Gate("or", (top,)) if top.op == "event" else top
    gates = below([top])
    own = _independent(top, gates)
    inputs = _inputs(gates, own)
    _group(inputs, own)
    events = [gate for gate in gates if gate.op == "event"]
    numbers, modules = {gate: place for place, gate in enumerate(events)}, []
    seen, stack = set(events), [(top, iter(inputs.get(top, ())))]
    while stack:
        if (arg := next(stack[-1][1], None)) is None:
            if (gate := stack.pop()[0]) in own:
                modules.append(Module(_terms(gate, inputs, numbers)))
                numbers[gate] = len(numbers)
        elif arg not in seen:
            seen.add(arg)
            stack.append((arg, iter(inputs[arg])))
    return Modules([gate.value for gate in events], modules)
