"""A model and a question as terms; the slice that the question needs; its independent parts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.analysis.structure.lifting import Lifter, symbols_of
from jaxrare.analysis.structure.terms import (
    BOOL,
    WHOLE,
    Irreducible,
    Term,
    Terms,
    bits,
    mask_of,
    reads_of,
    subterms,
)
from jaxrare.models.dynamics import Dynamics, Moves
from jaxrare.models.event import EventModel
from jaxrare.models.queries import StateSet
from jaxrare.models.task import holds
from jaxrare.rows import distinct_rows

Reader = Callable[[Array, Moves, Any], Array]
"""`(x, moves, params) ->` one number or truth value that the question reads."""


class Move(NamedTuple):
    rate: Term
    updates: Mapping[int, Term]
    """The new value of each variable that it may change."""
    checked: Term
    """The rate, with the tests that make it NaN in a faulty state. Those may read any variable."""
    number: int
    """Its place among the model's regrouped moves."""

    @property
    def reads(self) -> int:
        return self.rate.reads | reads_of(self.updates.values())


@dataclass(frozen=True, eq=False)
class System:
    """Some of a model's variables, with the moves that change them."""

    terms: Terms
    variables: tuple[int, ...]
    moves: Sequence[Move]
    question: Mapping[str, Term]
    starts: tuple[np.ndarray, np.ndarray]
    """The model's start states, with all its variables, and their probabilities."""
    continuous: bool
    idle: Mapping[int, Term]
    """For some variables, an update that most moves share, such as clipping to a range.

    It has been taken out of the moves, so it must be shown to change no state that is reached.
    """

    @property
    def mask(self) -> int:
        return mask_of(self.variables)

    def on(self, variables: Iterable[int], moves: Iterable[Move]) -> "System":
        """The system of these `moves`, as far as they change these `variables`."""
        kept = dict.fromkeys(sorted(variables))
        own = [m._replace(updates={v: t for v, t in m.updates.items() if v in kept}) for m in moves]
        idle = {v: self.idle[v] for v in kept if v in self.idle}
        return replace(self, variables=tuple(kept), moves=own, idle=idle)

    def own_alternatives(self, condition: Term) -> Term:
        """The `or` of those of a condition's alternatives that read no other system."""
        others = ~self.mask
        own = [each for each in condition.operands("or") if not each.reads & others]
        return self.terms.apply("or", [self.terms.constant(False, BOOL), *own])

    def frozen(self, roots: Sequence[Term]) -> list[Term]:
        """The `roots`, with every variable of other systems at its value in the first start."""
        start, others = self.starts[0][0], reads_of(roots) & ~self.mask
        values = {v: self.terms.constant(start[v], WHOLE) for v in bits(others)}
        return self.terms.substituted(roots, values) if values else list(roots)


def _unchecked(terms: Terms, rate: Term, known: dict[Term, Term]) -> Term:
    """A rate without the choices that make it NaN, wherever a NaN would reach the result."""
    carries = ("select", "mul", "div", "add", "convert")
    for term in subterms(
        [rate], lambda t: t.op in carries and t.dtype.kind == "f" and t not in known
    ):
        if term.op in carries and term.dtype.kind == "f" and term not in known:
            args = [known.get(arg, arg) for arg in term.args]
            sound = [arg for arg in args[1:] if not (arg.op == "constant" and np.isnan(arg.value))]
            if term.op == "select" and len(sound) == 1:
                known[term] = sound[0]
            else:
                is_same = all(a is b for a, b in zip(args, term.args, strict=True))
                known[term] = term if is_same else terms.apply(term.op, args, term.dtype)
    return known.get(rate, rate)


def _idle_updates(terms: Terms, table: np.ndarray, start: np.ndarray) -> dict[int, Term]:
    """The updates that most moves share and that keep `start`, from a (K, D) table of terms."""
    own = np.array([terms.variable(v).number for v in range(len(start))])
    found = {}
    for variable in np.flatnonzero(2 * np.sum(table != own, axis=0) > max(len(table), 2)).tolist():
        ((number, count),) = Counter(table[:, variable].tolist()).most_common(1)
        update = terms.all[number]
        values = {v: terms.constant(start[v], WHOLE) for v in bits(update.reads)}
        keeps = terms.substituted([update], values)[0].is_constant(start[variable])
        if keeps and 2 * count >= max(len(table), 3) and update.reads >> variable & 1:
            found[variable] = update
    return found


def system_of(
    model: EventModel,
    question: Mapping[str, Reader],
    parameters: tuple[np.ndarray, Callable[[Array], Any]] | None = None,
) -> System:
    """The whole model. Any `parameters` stay symbols: their values, and a function to `params`."""
    if model.schedule or model.delays:
        raise Irreducible(f"the model has {'delays' if model.delays else 'events at fixed times'}")
    dynamics, size = model.dynamics.regrouped, len(model.variables)
    values, params_at = parameters or (np.zeros(0), None)

    def program(x: Array, flat: Array, dynamics: Dynamics) -> list[Array]:
        params = params_at(flat) if params_at else dynamics.params
        moves = dynamics.with_params(params).moves(x)
        return [*moves[:2], *(jnp.asarray(read(x, moves, params)) for read in question.values())]

    terms = Terms(values)
    lifter = Lifter(terms)
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(program)(np.zeros(size, np.int32), values, dynamics)
        inputs = [
            symbols_of([terms.variable(index) for index in range(size)]),
            symbols_of([terms.parameter(index) for index in range(len(values))]),
            *map(lifter.known, closed.jaxpr.invars[2:], jax.tree.leaves(dynamics)),
        ]
        table, rates, *read = map(lifter.numbers, lifter.run(closed, inputs))
    starts = model.starts
    idle, moves = _idle_updates(terms, table, starts[0][0]), []
    unchecked: dict[Term, Term] = {}
    kept = np.array([idle.get(v, terms.variable(v)).number for v in range(size)])
    for number, (row, rate) in enumerate(zip(table, rates.tolist(), strict=True)):
        changed = np.flatnonzero((row != kept) & (row != inputs[0].numbers)).tolist()
        if not (checked := terms.all[rate]).is_constant(0):
            updates = {variable: terms.all[row[variable]] for variable in changed}
            moves.append(Move(_unchecked(terms, checked, unchecked), updates, checked, number))
    asked = {name: terms.all[each.item()] for name, each in zip(question, read, strict=True)}
    return System(terms, tuple(range(size)), moves, asked, starts, model.continuous, idle)


def condition_of(model: EventModel, states: StateSet) -> Term:
    """The term of a set of states."""
    terms, size = Terms(np.zeros(0)), len(model.variables)
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(partial(holds, model.predicate(states)))(np.zeros(size, np.int32))
        lifter = Lifter(terms)
        (found,) = lifter.run(closed, [symbols_of(list(map(terms.variable, range(size))))])
    return terms.all[lifter.numbers(found).item()]


def sliced(system: System, every_move: bool = False) -> System:
    """What can bear on the question: its cone of influence.

    A variable matters if the question reads it, or a move that changes one that matters. In
    continuous time no other move does, unless the question counts `every_move`.
    """
    every_move |= not system.continuous
    sources = dict.fromkeys(system.variables, 0) | {v: t.reads for v, t in system.idle.items()}
    for move in system.moves:
        for variable, update in move.updates.items():
            sources[variable] |= move.rate.reads | update.reads
    needed = new = reads_of(
        [*system.question.values(), *(m.rate for m in system.moves if every_move)]
    )
    while new:
        found = 0
        for variable in bits(new):
            found |= sources[variable]
        new, needed = found & ~needed, needed | found
    moves = (m for m in system.moves if every_move or any(needed >> v & 1 for v in m.updates))
    return system.on(bits(needed), moves)


def joined(variables: Iterable[int], links: Iterable[int]) -> list[list[int]]:
    """The connected groups of `variables`, where each mask of `links` joins those that it has."""
    places = {variable: place for place, variable in enumerate(sorted(variables))}
    members = ([places[v] for v in bits(link) if v in places] for link in set(links))
    pairs = np.array([(own[0], other) for own in members for other in own], int).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(places),) * 2)
    groups = defaultdict(list)
    for variable, label in zip(places, csgraph.connected_components(graph, False)[1], strict=True):
        groups[label].append(variable)
    return list(groups.values())


def _start_links(starts: np.ndarray, chances: np.ndarray, groups: list[list[int]]) -> int:
    """The mask of the variables whose start varies, unless the `groups` start independently."""
    product, count, varies = np.ones(len(chances)), 1, np.any(starts != starts[0], axis=0)
    for group in (group for group in groups if varies[group].any()):
        numbers = distinct_rows(starts[:, group])[1]
        product, count = (
            product * np.bincount(numbers, chances)[numbers],
            count * (numbers.max() + 1),
        )
    kept = [variable for group in groups for variable in group]
    numbers = distinct_rows(starts[:, kept])[1]
    joint = np.bincount(numbers, chances)[numbers]
    is_product = count == numbers.max() + 1 and np.allclose(joint, product, rtol=1e-12, atol=0)
    return 0 if is_product else mask_of(np.flatnonzero(varies))


def split(system: System, groups: Sequence[Sequence[int]]) -> list[System]:
    """A system for each group of variables, with every move that changes one of them."""
    owners = {variable: number for number, group in enumerate(groups) for variable in group}
    moves: list[list[Move]] = [[] for _ in groups]
    for move in system.moves:
        for owner in {owners[variable] for variable in move.updates if variable in owners}:
            moves[owner].append(move)
    return list(map(system.on, groups, moves))


def independent_parts(system: System) -> list[System]:
    """The finest split in which no part's moves read or change another's, in continuous time."""
    if not (system.continuous and system.variables):
        return [system]
    links = [move.reads | mask_of(move.updates) for move in system.moves]
    links += [update.reads for update in system.idle.values()]
    groups = joined(system.variables, links)
    if len(system.starts[1]) > 1:
        groups = joined(system.variables, [*links, _start_links(*system.starts, groups)])
    return split(system, groups) if len(groups) > 1 else [system]
