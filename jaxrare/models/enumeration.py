"""Enumerating the reachable states of an event model, to make a chain of it."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from scipy import sparse
from scipy.sparse import csgraph

from jaxrare.backend import Use, compiled
from jaxrare.errors import TooLargeError
from jaxrare.models import factors
from jaxrare.models.chain import Chain, Origin
from jaxrare.models.delays.clocks import NOT_MARKOV
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import UNSCHEDULED, EventModel, Predicate, is_faulty
from jaxrare.models.predicates import AnyOf, Not
from jaxrare.models.programs import tracing_once
from jaxrare.models.queries import Query, Reach, StateSet, Stay, Threshold, TotalReward

STATE_LIMIT = 3_000_000

# A limit of N states also allows this many transitions, and array elements of work, for each.
_EDGES_PER_STATE = 25
_ELEMENTS_PER_STATE = 2_000
_SMALLEST_ALLOWANCE = 200_000
_FACTORED_SAVING = 8

_ELEMENTS_PER_CALL = 2**17
_FIRST_CALLS = 400  # Unoptimised, they take about as long as optimising would.
_THIN_CALLS = 1_000  # About as dear as compiling the scout.
_SCOUT_FROM_BATCH = 64  # With more moves than this batch implies, scouting saves nothing.
_SCOUT_QUEUE = 2**14
_SCOUT_SLOT_BITS = 16
_FIRST_DEPTH_CHECK = 256
_DEPTH_CHECK_GROWTH = 1.15


def _union(model: EventModel, sets: list[StateSet]) -> Predicate:
    return AnyOf(tuple(model.predicate(states) for states in sets if states is not None))


def stopping_set(model: EventModel, query: Query) -> Predicate | None:
    """The states beyond which nothing can change the answer to `query`."""
    if isinstance(query, Threshold):
        return stopping_set(model, query.query)
    if isinstance(query, Stay) and not query.after:
        return Not(model.predicate(query.inside))
    ends = []
    if isinstance(query, Reach):
        ends = [query.avoid] if query.after else [query.avoid, query.target]
    elif isinstance(query, TotalReward):
        ends = [query.until]
    return _union(model, ends) if any(states is not None for states in ends) else None


class StateTable:
    """Numbers state vectors in the order in which they are first seen.

    Vectors that agree on the `distinct` variables share a number, and one stands for them all.
    """

    def __init__(self, distinct: np.ndarray) -> None:
        self._numbers: defaultdict[bytes, int] = defaultdict(count().__next__)
        self._rows = np.empty((1024, len(distinct)), np.int32)
        self._columns = slice(None) if distinct.all() else np.flatnonzero(distinct)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def states(self) -> np.ndarray:
        return self._rows[: len(self)]

    def add(self, rows: np.ndarray) -> np.ndarray:
        known, parts = len(self), np.ascontiguousarray(rows[:, self._columns])
        keys = parts.view(f"V{4 * parts.shape[1]}").ravel().tolist()
        numbers = np.fromiter(map(self._numbers.__getitem__, keys), np.int32, len(keys))
        if len(self) > len(self._rows):
            self._rows = np.pad(self._rows, ((0, len(self) // 2 + len(rows)), (0, 0)))
        new = np.flatnonzero(numbers >= known)
        self._rows[numbers[new]] = rows[new]
        return numbers


def batch_size_for(model: EventModel) -> int:
    return int(np.clip(_ELEMENTS_PER_CALL // max(1, model.width * len(model.variables)), 8, 2048))


def padded_states(rows: np.ndarray, size: int) -> np.ndarray:
    result = np.zeros((size, rows.shape[1]), np.int32)
    result[: len(rows)] = rows
    return result


def _expand(stop: Predicate, dynamics: Dynamics, states: Array, starts: Array) -> tuple[Array, ...]:
    """The moves out of a batch of states, of which the first `starts` never stop."""
    successors, rates, _ = jax.vmap(dynamics.moves)(states)
    stopped = jax.vmap(stop)(states) & (jnp.arange(len(states)) >= starts)
    return successors, rates, stopped


def _factor(stop: Predicate, dynamics: Any, states: Array, starts: Array) -> tuple[Any, Array]:
    products = jax.vmap(dynamics.events.__wrapped__.factored, (0, None))(states, dynamics.params)
    return products, jax.vmap(stop)(states) & (jnp.arange(len(states)) >= starts)


def _scout(
    stop: Predicate, dynamics: Dynamics, distinct: Array, queue: Array, head: Array, tail: Array
) -> tuple[Array, Array]:
    """A search that runs many levels ahead of a thin frontier, one state at a time.

    It continues `queue[head:tail]` until the queue is full. It remembers states by hash alone, so
    it may repeat or miss some; but all that it finds are reachable, which is all that matters.
    """

    def fingerprints(states: Array) -> tuple[Array, Array]:
        factors = np.random.default_rng(0).integers(2**32, size=states.shape[1], dtype=np.uint32)
        weighted = states.astype(jnp.uint32) * ((factors | 1) * distinct)
        words = jnp.sum(weighted, axis=1, dtype=jnp.uint32)
        return words | 1, words >> (32 - _SCOUT_SLOT_BITS)

    def visit(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        queue, seen, head, tail = carry
        successors, rates, _ = dynamics.moves(queue[head])
        words, slots = fingerprints(successors)
        new = (rates > 0) & ~stop(queue[head]) & (seen[slots] != words)
        places = jnp.where(new, tail + jnp.cumsum(new) - 1, len(queue))
        # Reading the new states back orders the updates, which XLA then makes in place.
        queue = queue.at[places].set(successors, mode="drop")
        tail = jnp.minimum(tail + jnp.sum(new), len(queue))
        words, slots = fingerprints(queue[jnp.minimum(places, tail - 1)])
        return queue, seen.at[slots].set(words), head + 1, tail

    words, slots = fingerprints(queue)
    seen = jnp.zeros(2**_SCOUT_SLOT_BITS, jnp.uint32).at[slots].set(words)
    queue, _, _, tail = lax.while_loop(
        lambda c: (c[2] < c[3]) & (c[3] < len(queue)), visit, (queue, seen, head, tail)
    )
    return queue, tail


def check_rates(model: EventModel, states: np.ndarray, rates: Any) -> None:
    """Raise the model's fault at the first state whose row of `rates` is invalid."""
    with np.errstate(all="ignore"):
        lowest = np.min(rates, initial=0)
        if lowest >= 0 and model.continuous and rates.sum() < np.inf:
            return
        faulty = is_faulty(rates.min(axis=1, initial=0), rates.sum(axis=1), model.continuous)
    if np.any(faulty):
        raise model.fault(states[np.argmax(faulty)])


class Enumeration:
    """A breadth-first enumeration of a model's states, which its caller advances and may abandon.

    States that agree on the mask `distinct` count as one. With `steps`, it may end once it has
    all that a path of so many steps can do, and the states that it has not expanded absorb.
    """

    def __init__(
        self,
        model: EventModel,
        stop: StateSet = None,
        distinct: np.ndarray | None = None,
        steps: float = math.inf,
    ) -> None:
        if model.schedule:
            raise TooLargeError(UNSCHEDULED)
        if model.delays:
            raise TooLargeError(NOT_MARKOV)
        self.model, self._steps, self._batch = model, steps, batch_size_for(model)
        self._is_factored = model.width >= factors.WIDE and hasattr(model.events, "factored")
        self.distinct = np.ones(len(model.variables), bool) if distinct is None else distinct
        self._entries = model.width * len(model.variables)
        with jax.enable_x64(True):
            self._given = Partial(_union(model, [stop])), jax.device_put(model.dynamics)
        self._table = StateTable(self.distinct)
        self._start_indices = self._table.add(model.starts[0])
        self._starts, self._thin_calls = len(self._table), 0
        self._found: list[tuple[np.ndarray, ...]] = []
        self._next_depth_check = float(_FIRST_DEPTH_CHECK)
        self.expanded, self.edges, self.fastest, self.finished = 0, 0, 0.0, False

    @property
    def states(self) -> np.ndarray:
        return self._table.states

    @property
    def elements(self) -> int:
        """The array elements of work so far, counting those that pad a batch."""
        lanes = max(len(self._table), len(self._found) * self._batch)
        return lanes * self._entries

    def _run(self, kernel: Callable[..., Any], use: Use, *arguments: Any) -> Any:
        return compiled(kernel, use)(*self._given, *arguments)

    def moves(self, states: np.ndarray, starts: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The successors and rates of any vectors, of which the first `starts` never stop."""
        parts, use = [], Use.ONCE if len(self._found) < _FIRST_CALLS else Use.LONG
        with jax.enable_x64(True):
            for first in range(0, len(states), self._batch):
                some = states[first : first + self._batch]
                given = padded_states(some, self._batch), np.int32(starts - first)
                found = self._run(_expand, use, *given)
                parts.append([np.asarray(part)[: len(some)] for part in found])
        successors, rates, stopped = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        return successors, np.where(stopped[:, None], 0, rates)

    def _edges(self, states: np.ndarray, starts: int) -> factors.Edges:
        if not self._is_factored:
            successors, rates = self.moves(states, starts)
            check_rates(self.model, states, rates)
            source, move = np.nonzero(rates)
            return factors.Edges(source, move, successors[source, move], rates[source, move])
        with jax.enable_x64(True):
            given = padded_states(states, self._batch), np.int32(starts)
            products, stopped = jax.device_get(self._run(_factor, Use.BRIEF, *given))
        edges = factors.multiplied_out(states, jax.tree.map(lambda a: a[: len(states)], products))
        edges = factors.Edges(*(part[~stopped[edges.source]] for part in edges))
        totals = np.bincount(edges.source, np.where(edges.rates < 0, np.nan, edges.rates))
        check_rates(self.model, states, totals[:, None].astype(float))
        return edges

    def _run_ahead(self) -> None:
        recent = self.states[-_SCOUT_QUEUE // 8 :]
        head = len(recent) - (len(self._table) - self.expanded)
        with jax.enable_x64(True):
            given = padded_states(recent, _SCOUT_QUEUE), np.int64(head), np.int64(len(recent))
            queue, tail = self._run(_scout, Use.LONG, self.distinct, *given)
        self._table.add(np.asarray(queue)[len(recent) : int(tail)])

    def advance(self) -> None:
        """Expand one batch of states."""
        table, batch, done = self._table, self._batch, self.expanded
        if batch >= _SCOUT_FROM_BATCH and len(table) - done <= min(batch // 8, 32):
            self._thin_calls += 1
            if self._thin_calls > _THIN_CALLS:
                self._run_ahead()
        states = table.states[done : done + batch]
        source, move, successors, rates = self._edges(states, self._starts - done)
        destination = table.add(successors)
        places = done + source.astype(np.int32), move.astype(np.int32)
        self._found.append((*places, destination, rates))
        self.expanded, self.edges = done + len(states), self.edges + len(source)
        self.fastest = max(self.fastest, np.bincount(source, rates).max(initial=0))
        self.finished = self.expanded == len(table) or self._is_deep_enough()

    def graph(self) -> tuple[np.ndarray, ...]:
        """The source, move, destination and rate of each edge so far."""
        return tuple(map(np.concatenate, zip(*self._found, strict=True)))

    def _is_deep_enough(self) -> bool:
        """The scout finds states out of order, so depths come from a search, made now and then."""
        if self._steps > self.expanded or self.expanded < self._next_depth_check:
            return False
        self._next_depth_check = _DEPTH_CHECK_GROWTH * self.expanded
        source, _, destination, rates = self.graph()
        links = sparse.csr_array((rates, (source, destination)), shape=(len(self._table),) * 2)
        depths = csgraph.dijkstra(
            links, indices=self._start_indices, unweighted=True, min_only=True
        )
        return bool(depths[self.expanded :].min() >= self._steps)

    def excess(self, limit: int) -> str | None:
        """How the enumeration has outgrown `limit` states, or the work that so many are allowed."""
        allowance, size, model = max(limit, _SMALLEST_ALLOWANCE), len(self._table), self.model
        if size > limit:
            return f"the model has more than {limit:,} reachable states"
        if self.edges > allowance * _EDGES_PER_STATE:
            return f"the model has more than {allowance * _EDGES_PER_STATE:,} transitions"
        if self.elements > allowance * _ELEMENTS_PER_STATE * _FACTORED_SAVING**self._is_factored:
            return (
                f"the model has at least {size:,} reachable states, too many to list with "
                f"{model.width:,} moves of {len(model.variables)} variables each"
            )
        return None

    def chain(self) -> Chain:
        """The finished enumeration as a chain. It gives up its memory, and is then spent."""
        model, states = self.model, self.states.copy()
        del self._table
        source, move, destination, rates = self.graph()
        del self._found
        origin = Origin(model, states, source, move, destination)
        start = np.bincount(self._start_indices, model.starts[1], len(states))
        chain = Chain(matrix_of(origin, rates), start, continuous=model.continuous, origin=origin)
        chain.start_indices = self._start_indices
        return chain


def matrix_of(origin: Origin, rates: np.ndarray) -> sparse.csr_array:
    size = len(origin.states)
    matrix = sparse.csr_array((rates, (origin.source, origin.destination)), shape=(size, size))
    if origin.model.continuous:
        return matrix
    return matrix + sparse.diags_array((matrix.sum(axis=1) == 0).astype(float))


@tracing_once()
def enumerate_states(model: EventModel, stop: StateSet = None, limit: int = STATE_LIMIT) -> Chain:
    """The chain of the states that `model` can reach. `chain.origin.states` lists their vectors.

    States in `stop` become absorbing, unless they are start states. `TooLargeError` is raised past
    `limit` states, or sooner if the states have very many moves.

    >>> from jaxrare.models.families import mm1
    >>> enumerate_states(mm1(1.0, 2.0), stop=lambda x: x[0] >= 10)
    <Chain: 11 states, 19 transitions, continuous time>
    """
    enumeration = Enumeration(model, stop)
    while not enumeration.finished:
        enumeration.advance()
        if excess := enumeration.excess(limit):
            raise TooLargeError(excess)
    return enumeration.chain()
