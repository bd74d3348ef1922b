"""Runs of the tabular learners: phases of exactly so many paths, spread over the devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.checks import seed_key, whole
from jaxrare.engine.spread import run_batches
from jaxrare.errors import InputError
from jaxrare.models.chain import Chain
from jaxrare.products import einsum
from jaxrare.values.absorption import RewardedMoves, absorption_problem
from jaxrare.values.tabular import (
    Lanes,
    MoveTable,
    Paths,
    Rule,
    ValueTable,
    lanes_init,
    move_table,
    sample_paths,
    table_init,
    update_by_batch,
    update_by_path,
)

_LANES = 256
_SHORT_BLOCK, _LONG_BLOCK = 256, 2048
"""Steps between updates. Long blocks cut fewer paths, and short ones update more often."""
_BLOCKS_PER_CALL = 16
_FEWEST_UPDATES = 16
"""A short phase is rationed to take this many updates, if it has a path for every lane in each."""
_MOST_VISITS = 2**24
_PHASES_PER_SHAPE = 40
"""Phases are padded to a multiple of this, so that most runs share one compiled kernel."""


class Record(NamedTuple):
    """What R replications of C learners did. An answer leaves out start states that are settled."""

    learned: ValueTable  # (R, states, ...) at the end
    last: Any  # (phases, R, C) the answer at the end of each phase
    summed: Any  # (phases, R, C) the answer after each update, times the steps that fed it
    summed_values: Any  # (R, states, C) the same for every state, over all phases but the first
    steps: Any  # (phases, R)


class _Replications(NamedTuple):
    phase: Array
    block: Array
    lanes: Lanes
    most_visits: Array
    record: Record


@dataclass(frozen=True)
class _Phases:
    """A bounded piece of one batch of replications, each with an equal share of the lanes."""

    published: bool
    steps: int

    def _update(
        self, learned: ValueTable, table: MoveTable, rule: Rule, paths: Paths
    ) -> ValueTable:
        if not self.published:
            return update_by_batch(learned, table, rule, paths)
        by_lane = Paths(paths.slots.T, paths.first_visits.T, paths.last_state)
        return jax.lax.scan(
            lambda old, lane: (update_by_path(old, table, rule, lane), None), learned, by_lane
        )[0]

    def __call__(
        self, args: Any, key: Array, size: Array, state: _Replications
    ) -> tuple[Any, Array, Any]:
        table, rule, start, quotas, phases, steady = args
        copies = state.record.steps.shape[1]

        def advance(state: _Replications) -> _Replications:
            phase, block, lanes, most_visits, record = state
            ration = lanes.quota if self.published else -(-quotas[phase] // _FEWEST_UPDATES)
            withheld = jnp.maximum(lanes.quota - ration, 0)
            lanes = lanes._replace(quota=lanes.quota - withheld)
            lanes, paths = sample_paths(jax.random.fold_in(key, block), table, lanes, self.steps)
            paths = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], copies, -1), paths)
            update = jax.vmap(self._update, (0, None, None, Paths(1, 1, 0)))  # type: ignore[arg-type]
            values, visits = update(record.learned, table, rule, paths)
            taken = jnp.sum(paths.slots >= 0, axis=(0, 2)).astype(float)
            answer = einsum("s,rsc->rc", start, values)
            record = Record(
                ValueTable(values, jnp.minimum(visits, most_visits)),
                record.last.at[phase].set(answer),
                record.summed.at[phase].add(taken[:, None] * answer),
                record.summed_values + (phase > 0) * taken[:, None, None] * values,
                record.steps.at[phase].add(taken),
            )
            quota = lanes.quota + withheld
            over = jnp.all(quota == 0)
            quota = jnp.where(over, quotas.at[phase + 1].get(mode="clip"), quota)
            most_visits = jnp.where(over & steady, record.learned.visits, most_visits)
            return _Replications(
                phase + over, block + 1, lanes._replace(quota=quota), most_visits, record
            )

        stop = state.block + _BLOCKS_PER_CALL
        state = jax.lax.while_loop(
            lambda state: (state.phase < phases) & (state.block < stop), advance, state
        )
        return state, state.phase == phases, state.record


def run_phases(
    problem: RewardedMoves,
    table: MoveTable,
    rule: Rule,
    learned: ValueTable,
    phases: Sequence[int],
    key: Array,
    *,
    replications: int = 1,
    published: bool = False,
    steady: bool = False,
    length: float = 0.0,
) -> Record:
    """Run independent replications from `learned`, drawing `phases[i]` paths in phase i.

    With `steady`, step sizes stop falling after the first phase. `length` is the mean length of
    a path, if it is known.
    """
    size, learners = learned.values.shape
    lanes = int(np.clip(_MOST_VISITS // size, 8, _LANES))
    batches = -(-replications // min(lanes, 32)) if published else replications
    copies = -(-replications // batches)
    lanes //= copies
    padded = np.pad(phases, (0, -len(phases) % _PHASES_PER_SHAPE))
    shares = (padded[:, None] + np.arange(lanes)) // lanes
    if shares.max() >= 2**31:
        raise InputError(f"a phase of {max(phases):,} paths is too long")
    quotas = np.tile(shares, copies).astype(np.int32)
    learned = jax.tree.map(lambda leaf: np.stack([leaf] * copies), learned)
    answers = np.zeros((len(padded), copies, learners))
    blank = _Replications(
        np.int32(0),  # type: ignore[arg-type]
        np.int32(0),  # type: ignore[arg-type]
        lanes_init(table, quotas[0]),
        learned.visits + np.inf,
        Record(learned, answers, answers, np.zeros_like(learned.values), answers[..., 0]),
    )
    rule = Rule(*(np.broadcast_to(np.asarray(field, float), learners) for field in rule))
    start = np.append(problem.chain.start[problem.live], 0)
    args = (table, rule, start, quotas, len(phases), steady)
    orders = [(batch, copies) for batch in range(batches)]
    steps = _LONG_BLOCK if published or length > 2 * _SHORT_BLOCK else _SHORT_BLOCK
    records = list(run_batches(_Phases(published, steps), args, key, orders, blank))

    def join(axis: int, *parts: np.ndarray) -> np.ndarray:
        joined = np.concatenate(parts, axis)
        return joined[: len(phases), :replications] if axis else joined[:replications]

    return jax.tree.map(join, Record(ValueTable(0, 0), 1, 1, 0, 1), *records)  # type: ignore[arg-type]


def checked_law(problem: RewardedMoves, rule: Rule, proposal: Any) -> np.ndarray:
    """The proposal's law, once it and the rule are known to make sense."""
    if not isinstance(rule, Rule):
        raise InputError(f"rule must be a Rule, such as Rule(lam=0.3); got {rule!r}")
    try:
        lam, gain, hold, decay, improved, _ = np.broadcast_arrays(
            *(np.array(f, float) for f in rule)
        )
    except ValueError as error:
        raise InputError("the rule's fields must be numbers, or lists of one length") from error
    within = (lam >= 0) & (lam <= 1) & (gain > 0) & (gain <= 1) & (decay >= 0) & (decay <= 1)
    if lam.ndim > 1 or not lam.size or not np.all(within & (hold >= 1)):
        raise InputError(
            "the rule needs lam and decay from 0 to 1, gain above 0 and at most 1, and hold of "
            f"1 or more, each a number or a flat list; got {rule!r}"
        )
    law = problem.proposal_law(proposal)
    if not improved.all() and np.any(problem.live[problem.source] & (law == 0)):
        raise InputError("TDIS needs a proposal that keeps every move; ITDIS does not")
    return law


def learning_curves(
    chain: Chain,
    query: Any,
    rule: Rule,
    *,
    paths: Sequence[int],
    proposal: Any = None,
    replications: int = 20,
    batched: bool = False,
    seed: int = 0,
) -> np.ndarray:
    """The estimate after each of the increasing numbers of `paths`, from values of zero.

    The result is (checkpoints, replications, C) for a rule of C learners, which share their paths.
    The default is the published form, with one update for each path and replications across lanes.
    """
    problem = absorption_problem(chain, query)
    law = checked_law(problem, rule, proposal)
    counts = [whole("paths", count) for count in np.ravel(paths).tolist()]
    if not counts or np.any(np.diff(counts) <= 0):
        raise InputError(f"paths must list increasing numbers of paths; got {paths!r}")
    options = {"replications": whole("replications", replications), "published": not batched}
    settled = problem.answer(np.zeros(chain.size))
    if not problem.live.any():
        return np.full((len(counts), int(replications), np.broadcast(*rule).size), settled)
    with jax.enable_x64(True):
        table, phases = move_table(problem, law), np.diff(counts, prepend=0).tolist()
        zeros, key = table_init(table, rule), seed_key(seed)
        return settled + run_phases(problem, table, rule, zeros, phases, key, **options).last  # type: ignore[arg-type]
