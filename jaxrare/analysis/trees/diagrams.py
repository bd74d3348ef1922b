"""Building the binary decision diagram of each module of a fault tree, with OxiDD."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from operator import xor
from typing import Any

from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from jaxrare.analysis.structure.ordering import orders_for_gates
from jaxrare.analysis.structure.terms import Irreducible, Term
from jaxrare.analysis.trees.modules import Module, modules_of
from jaxrare.analysis.trees.table import Nodes, Table, exported
from jaxrare.models.trees.logic import Gate
from jaxrare.resources import check_deadline

MOST_NODES = 2**24
"""In use at once, which with their tables take about a gigabyte."""
TOO_LARGE = f"the tree's decision diagram needs more than {MOST_NODES:,} nodes"
_FEW_VARIABLES = 16
"""With no more, any order gives a small diagram."""
_HEATS = ((2**16, 10), (2**19, 5), (2**21, 3), (2**23, 2), (MOST_NODES, 1))
"""Orders race. In each heat, so many of the furthest start afresh with room for so many nodes."""


class _Builder:
    """One module's diagram under one order of its variables, built a gate at a time."""

    def __init__(self, module: Module, order: list[int], manager: BDDManager, first: int) -> None:
        self.module, self.order, self.manager = module, order, manager
        self._levels = {variable: level for level, variable in enumerate(order, first)}
        self.root: Any = None
        self.progress = 0

    def _gate(self, term: Term, args: list[BDDFunction]) -> Iterator[BDDFunction]:
        """The function as it takes in each input. The deepest go first, so none is copied."""
        args.sort(key=lambda arg: arg.node_level() or 0, reverse=True)
        if term.op == "atleast":
            reached = [self.manager.true(), *[self.manager.false()] * term.value]
            for done, arg in enumerate(args, 1):
                least = max(term.value - (len(args) - done), 1)
                for count in range(min(done, term.value), least - 1, -1):
                    reached[count] = arg.ite(reached[count - 1], reached[count])
                yield reached[-1]
        elif term.op in ("and", "or"):
            found = args[0]
            for arg in args:
                yield (found := found & arg if term.op == "and" else found | arg)
        else:
            yield ~args[0] if term.op == "not" else reduce(xor, args)

    def steps(self, flipped: set[int]) -> Iterator[None]:
        """A `flipped` variable stands for the negation of its module."""
        terms, manager, known = self.module.terms, self.manager, dict[Term, Any]()
        last_uses = {arg: term for term in terms for arg in term.args}
        for term in terms:
            if term.op == "variable":
                literal = manager.not_var if term.value in flipped else manager.var
                known[term] = literal(self._levels[term.value])
            elif term.op == "constant":
                known[term] = manager.true() if term.value else manager.false()
            else:
                args = [known[arg] for arg in term.args]
                for arg in {arg for arg in term.args if last_uses[arg] is term}:
                    del known[arg]
                for so_far in self._gate(term, args):
                    known[term] = so_far
                    self.progress += 1
                    yield
        self.root = known[terms[-1]]


def _holds_with_no_failure(root: Any) -> bool:
    while (low := root.cofactor_false()) is not None:
        root = low
    return root.valid()


def _attempt(module: Module, order: list[int], flipped: set[int], most: int) -> _Builder:
    """As much as can be built with `most` nodes. One operation can make millions, so the manager
    has little more room than that. Only the last heat lets it collect garbage and go on."""
    manager = BDDManager(min(3 * most // 2, MOST_NODES), min(most // 2, 2**22), 1)
    manager.add_vars(len(order))
    builder = _Builder(module, order, manager, 0)
    with suppress(DDMemoryError):
        for _ in builder.steps(flipped):
            is_full = (
                manager.approx_num_inner_nodes() > most / 2 and manager.num_inner_nodes() > most
            )
            if most < MOST_NODES and (is_full or manager.gc_count()):
                break
            if not builder.progress % 16:
                check_deadline()
    return builder


def _raced(module: Module, flipped: set[int]) -> _Builder:
    """The diagram under whichever order gets furthest with the fewest nodes."""
    owners = {term: term.value for term in module.terms if term.op == "variable"}
    fresh = orders_for_gates(module.terms, owners)
    best = _attempt(module, first := next(fresh), flipped, max(2**13, 32 * len(module.terms)))
    if best.root is not None and best.root.node_count() <= 8 * len(module.terms):
        return best
    orders = list(map(list, dict.fromkeys(map(tuple, [first, *fresh]))))
    for most, kept in _HEATS:
        done, progress = list[_Builder](), []
        for order in orders[:kept]:
            if (builder := _attempt(module, order, flipped, most)).root is not None:
                done.append(builder)
                if most > _HEATS[0][0]:
                    break
            progress.append((-builder.progress, order))
        if done:
            return min(done, key=lambda builder: builder.root.node_count())
        orders = [order for _, order in sorted(progress, key=lambda pair: pair[0])]
    raise Irreducible(TOO_LARGE)


def table_of(top: Gate) -> Table:
    """A module that holds while nothing has failed is negated, so that none but the last does."""
    events, modules = modules_of(top)
    shared = BDDManager(MOST_NODES // 4, 2**12, 1)
    flipped: set[int] = set()
    parts: list[Nodes] = []
    small, levels, chosen = dict[int, Any](), list[int](), []
    for number, module in enumerate(modules):
        if len(variables := module.variables) > _FEW_VARIABLES:
            builder = _raced(module, flipped)
        else:
            builder = _Builder(module, variables, shared, len(levels))
            levels += variables
            shared.add_vars(len(variables))
            list(builder.steps(flipped))
        root = builder.root
        if number + 1 < len(modules) and _holds_with_no_failure(root):
            root = ~root
            flipped.add(len(events) + number)
        chosen.append(builder.order)
        if builder.manager is shared:
            small[number] = root
        else:
            parts.append(exported(builder.manager, {number: root}, builder.order))
    return Table.of(events, chosen, parts + ([exported(shared, small, levels)] if small else []))
