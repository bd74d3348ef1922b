"""A model with delays, and a question about it, as the chains of its independent parts."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.structure.chains import Edges, PartChain, TooManyStates, enumerated
from jaxrare.analysis.structure.system import (
    Reader,
    System,
    independent_parts,
    sliced,
    split,
    system_of,
)
from jaxrare.analysis.structure.terms import Irreducible, Term
from jaxrare.estimation.reduced.questions import counts_every_move, readers
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.models.delays.clocks import Delays
from jaxrare.models.dynamics import Moves
from jaxrare.models.event import EventModel
from jaxrare.models.queries import InstantReward, Reach, Stay, ValueQuery

MOST_STATES = 20_000
"""Of a part, before its clocks have stages."""
_FEW_STATES = 1500
_MOST_PAYING = 32


def paid_by(clock: int) -> str:
    """The name in a question of what a clock's moves earn, at their rates."""
    return f"reward of clock {clock}"


def _readers(model: EventModel, delays: Delays, query: ValueQuery) -> dict[str, Reader]:
    found, clocks = readers(model, query), np.array(delays.clocks)
    if isinstance(query, Reach | Stay | InstantReward) or not model.rewards_of(query.reward).move:
        return found
    if len(delays.laws) > _MOST_PAYING:
        raise Irreducible("the moves of too many clocks may earn a reward")
    rewards = model.rewards_of(query.reward)
    on_moves = readers(model, replace(query, reward=replace(rewards, state=None)))["reward"]

    def only(reader: Reader, clock: int) -> Reader:
        def read(x: Array, moves: Moves, params: Any) -> Array:
            return reader(
                x, moves._replace(rates=jnp.where(clocks == clock, moves.rates, 0)), params
            )

        return read

    paid = {paid_by(clock): only(on_moves, clock) for clock in range(len(delays.laws))}
    return found | {"reward": only(found["reward"], -1)} | paid


def _with_whole_clocks(system: System, delays: Delays) -> System:
    """Each move of a clock seems to set what any of them does, so that none is dropped alone."""
    written = defaultdict[int, set[int]](set)
    for move in system.moves:
        written[delays.clocks[move.number]].update(move.updates)
    written[-1] = set()
    moves = [
        move._replace(
            updates={
                v: system.terms.variable(v) for v in sorted(written[delays.clocks[move.number]])
            }
            | dict(move.updates)
        )
        for move in system.moves
    ]
    return replace(system, moves=moves)


def slice_of(model: EventModel, query: ValueQuery, parameters: Parameters | None) -> System:
    delays: Any = model.delays
    symbolic = None if parameters is None else (parameters.values, parameters.params_at)
    markov = replace(model, delays=None)
    whole = _with_whole_clocks(system_of(markov, _readers(markov, delays, query), symbolic), delays)
    return sliced(whole, paid_by(0) in whole.question or counts_every_move(query, whole))


def parts_of(system: System, delays: Delays) -> list[System]:
    """A move at known times joins no parts, though it may change many."""
    moves = []
    for move in system.moves:
        clock = delays.clocks[move.number]
        is_fixed = clock >= 0 and delays.laws[clock].is_fixed and delays.clocks.count(clock) == 1
        pieces = [move._replace(updates={v: term}) for v, term in move.updates.items()]
        moves += pieces if is_fixed and not move.rate.reads else [move]
    groups = [part.variables for part in independent_parts(replace(system, moves=moves))]
    return split(system, groups) if len(groups) > 1 else [system]


def _only(chain: PartChain, kept: np.ndarray) -> PartChain:
    return replace(chain, edges=Edges(*(part[kept] for part in chain.edges)))


def long_counts(system: System, stop: Term) -> list[int]:
    """The variables that make a chain large by their many values."""
    try:
        enumerated(system, _FEW_STATES, stop)
    except TooManyStates as error:
        spans = np.ptp(error.states, axis=0)
        is_long = spans > np.sqrt(len(error.states) / 2)
        return np.array(system.variables)[is_long].tolist()
    return []


def chain_of(
    system: System, stop: Term, caps: Mapping[int, int], returns: bool = False
) -> tuple[PartChain, np.ndarray, np.ndarray]:
    """The chain, and the masks of its states at a cap and of its fresh starts.

    A move past a cap changes nothing. With `returns`, paths begin in copies of the start states,
    which they leave even if `stop` holds there.
    """
    chain = enumerated(system, MOST_STATES, stop, (), caps)
    (source, move, destination, rates), size = chain.edges, chain.size
    passes = np.any([np.zeros(size, bool), *chain.cut.values()], axis=0)[destination]
    edges = Edges(source, move, np.where(passes, source, destination), rates)
    at_cap, starts = np.isin(np.arange(size), source[passes]), np.flatnonzero(chain.start * returns)
    copied = Edges(*(part[np.isin(source, starts)] for part in edges))
    copied = copied._replace(source=size + np.searchsorted(starts, copied.source))
    edges = _only(replace(chain, edges=edges), ~chain.values([stop])[0][source]).edges
    chain = replace(
        chain,
        states=np.vstack([chain.states, chain.states[starts]]),
        edges=Edges(*map(np.concatenate, zip(edges, copied, strict=True))),
        start=np.append(chain.start * (not returns), chain.start[starts]),
        cut={},
    )
    return chain, np.append(at_cap, at_cap[starts]), np.arange(chain.size) >= size
