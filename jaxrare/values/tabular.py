"""First-visit TD(λ), TDIS and ITDIS for the reward to absorption from every state of a chain.

After Randhawa and Juneja, "Combining importance sampling and temporal difference control variates
to simulate Markov chains". Each lane draws one path after another, and the updates read that
stream backwards. A path that the end of a block cuts in two is two paths to the learner: the first
ends with the current value of the state that it reached, which leaves the fixed point unchanged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrare.engine.alias import alias_layout
from jaxrare.engine.choice import gather
from jaxrare.engine.lockstep import lockstep
from jaxrare.engine.table_walk import draw_slot
from jaxrare.values.absorption import RewardedMoves


class MoveTable(NamedTuple):
    """The moves of the live states under a proposal, by the slots of an alias table.

    States are numbered as in `np.flatnonzero(problem.live)`. One more, the last, draws the start.
    """

    codes: Array  # (states,) each state's row of the alias table
    thresholds: Array
    source: Array  # (slots,) int32
    following: Array  # (slots,) int32 the next state; after a path's last move, `first`
    continues: Array  # (slots,) bool
    ratio: Array  # (slots,) p / q
    reward: Array  # (slots,)
    first: Array  # () int32 the state in which every path begins


def move_table(problem: RewardedMoves, law: np.ndarray) -> MoveTable:
    """Tabulate a problem that has live states, under the (E,) law from `problem.proposal_law`.

    Another law gives arrays of the same shapes, so that it does not recompile.
    """
    live, jumps = problem.live, problem.chain.jumps
    size, number = int(live.sum()), np.cumsum(live) - 1
    moves = live[problem.source]
    starts = np.flatnonzero(problem.chain.start * live)
    first = number[starts[0]] if len(starts) == 1 else size
    onward = np.where(problem.continues, number[jumps.indices], first)
    # What the proposal spends on moves that the chain cannot make is one move of weight zero.
    wasted = np.maximum(0, 1 - np.bincount(problem.source, law, len(live))[live])
    chance = problem.chain.start[starts] / problem.chain.start[starts].sum()
    own = (number[problem.source], law, jumps.data, onward, problem.continues, problem.reward)
    groups = [
        [column[moves] for column in own],
        np.broadcast_arrays(np.arange(size), wasted, 0.0, first, False, 0.0),
        np.broadcast_arrays(size, chance, chance, number[starts], True, 0.0),
    ]
    columns = [np.concatenate(parts) for parts in zip(*groups, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    source, q, p, following, continues, reward = (column[order] for column in columns)
    layout = alias_layout(q, np.searchsorted(source, np.arange(size + 2)))
    by_move = (source.astype(np.int32), following.astype(np.int32), continues)
    by_slot = [column[layout.entries] for column in (*by_move, p / layout.chances, reward)]
    return MoveTable(layout.codes, layout.thresholds, *by_slot, np.int32(first))  # type: ignore


class Lanes(NamedTuple):
    state: Array  # (lanes,) int32
    quota: Array  # (lanes,) int32 paths still to finish
    path: Array  # (lanes,) int32 a number that no earlier path of the lane had
    seen: Array  # (states·lanes,) int32 each lane's last path to visit each state


class Paths(NamedTuple):
    """A block of steps. Time is the first axis, and an idle lane's slot is -1."""

    slots: Array  # (steps, lanes) int32
    first_visits: Array  # (steps, lanes) bool
    last_state: Array  # (lanes,) int32


def lanes_init(table: MoveTable, quota: Array) -> Lanes:
    """Lanes that will each draw their `quota` of paths."""
    zeros = jnp.zeros(quota.shape, jnp.int32)
    seen = jnp.zeros(len(table.codes) * len(quota), jnp.int32)
    return Lanes(zeros + table.first, quota.astype(jnp.int32), zeros, seen)


def sample_paths(key: Array, table: MoveTable, lanes: Lanes, steps: int) -> tuple[Lanes, Paths]:
    """Advance every lane by `steps` moves, beginning a new path whenever one ends."""
    table = jax.tree.map(jnp.asarray, table)

    def step(walker: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        state, quota = walker
        slot = draw_slot(table.thresholds, gather(table.codes, state), noise[0])
        busy = quota > 0
        state = jnp.where(busy, gather(table.following, slot), state)
        return (state, quota - (busy & ~gather(table.continues, slot))), jnp.where(busy, slot, -1)

    lane = np.arange(len(lanes.path), dtype=np.int32)

    def visit(visited: tuple[Array, Array], slots: Array) -> tuple[Any, Any]:
        path, seen = visited
        places = gather(table.source, jnp.maximum(slots, 0)) * len(path) + lane
        # The new entries are made from the old, or else XLA copies the whole array at every step.
        old = gather(seen, places)
        seen = seen.at[places].set(jnp.maximum(old, path), mode="promise_in_bounds")
        return (path + ~gather(table.continues, jnp.maximum(slots, 0)), seen), (old, path)

    (state, quota), slots = lockstep(step, (lanes.state, lanes.quota), key, steps)
    (path, seen), (old, new) = jax.lax.scan(visit, (lanes.path + 1, lanes.seen), slots)
    return Lanes(state, quota, path, seen), Paths(slots, (slots >= 0) & (old != new), state)


class Rule(NamedTuple):
    """An update rule. Fields of shape (C,) make C learners that share the same paths.

    The step size at a state's t-th visit is `gain`·min(1, (`hold`/t)**`decay`): π, N and α.
    """

    lam: ArrayLike
    gain: ArrayLike = 0.5
    hold: ArrayLike = 10.0
    decay: ArrayLike = 0.8
    improved: ArrayLike = True
    """ITDIS (15), or else TDIS (14). Without a proposal both are TD(λ)."""
    earns: ArrayLike = True
    """A learner that earns nothing shows how much of the initial values is left."""

    def step_size(self, visits: Array) -> Array:
        lateness = jnp.maximum(0, jnp.log(visits) - jnp.log(self.hold))
        return jnp.exp(-lateness * self.decay) * self.gain


class ValueTable(NamedTuple):
    values: Array  # (states, C)
    visits: Array  # (states,) float: the paths that have visited each state


def table_init(table: MoveTable, rule: Rule) -> ValueTable:
    """Values of zero, as in the paper."""
    (learners,) = jnp.broadcast_shapes((1,), *(jnp.asarray(field).shape for field in rule))
    return ValueTable(jnp.zeros((table.codes.shape[0], learners)), jnp.zeros(table.codes.shape))


def _target(
    table: MoveTable, rule: Rule, slot: Array, here: Array, later: tuple[Array, Array]
) -> Array:
    """The λ-return from one move, given the next state's value and its own return."""
    onward = (1 - rule.lam) * later[0] + rule.lam * later[1]
    onward = jnp.where(gather(table.continues, slot), onward, 0)
    ratio = gather(table.ratio, slot)
    target = ratio * (rule.earns * gather(table.reward, slot) + onward)
    return jnp.where(rule.improved, target, target + (1 - ratio) * here)


def update_by_path(learned: ValueTable, table: MoveTable, rule: Rule, paths: Paths) -> ValueTable:
    """The published form: one update for each path of one lane, whose `paths` have no lane axis.

    Read backwards, a state's first visit is the last that needs its old value, so the update is
    made in place. The paths of a block are taken last first. `vmap` gives replications.
    """
    table, rule = jax.tree.map(jnp.asarray, (table, rule))

    def step(carried: tuple[ValueTable, Any], now: tuple[Array, Array]) -> tuple[Any, None]:
        (values, visits), later = carried
        slot, first = jnp.maximum(now[0], 0), now[1]
        state = gather(table.source, slot)
        here, count = gather(values, state), gather(visits, state) + first
        target = _target(table, rule, slot, here, later)
        size = jnp.where(first, rule.step_size(count), 0)
        values = values.at[state].set((1 - size) * here + size * target, mode="promise_in_bounds")
        visits = visits.at[state].set(count, mode="promise_in_bounds")
        return (ValueTable(values, visits), (here, jnp.where(now[0] < 0, 0, target))), None

    last = gather(learned.values, paths.last_state)
    moves = (paths.slots, paths.first_visits)
    return jax.lax.scan(step, (learned, (last, last)), moves, reverse=True)[0][0]


def update_by_batch(learned: ValueTable, table: MoveTable, rule: Rule, paths: Paths) -> ValueTable:
    """The batched form: one update towards each state's mean return over all lanes' paths.

    A state that n paths visited takes n times the published step, up to the whole way.
    """
    table, rule = jax.tree.map(jnp.asarray, (table, rule))
    slots = jnp.maximum(paths.slots, 0)

    def step(later: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        here = gather(learned.values, gather(table.source, slot))
        target = _target(table, rule, slot, here, later)
        return (here, target), target

    last = gather(learned.values, paths.last_state)
    _, targets = jax.lax.scan(jax.vmap(step), (last, last), slots, reverse=True)
    size = len(learned.visits)
    states = jnp.where(paths.first_visits, gather(table.source, slots), size).ravel()
    sums = jax.ops.segment_sum(targets.reshape(len(states), -1), states, size)
    counts = jax.ops.segment_sum(jnp.ones(len(states)), states, size)[:, None]
    visits = learned.visits[:, None] + counts
    sizes = jnp.minimum(1, counts * rule.step_size(jnp.maximum(visits, 1)))
    values = (1 - sizes) * learned.values + sizes * sums / jnp.maximum(counts, 1)
    return ValueTable(values, visits[:, 0])
