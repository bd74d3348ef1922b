"""The law of a `Walk`'s next move: its own rates, a proposal's, or those that a guide tilts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine import successors
from jaxrare.engine.outcome import Phase
from jaxrare.engine.tilt import Pursuit, Tilt, by_rates, by_values
from jaxrare.models.dynamics import Moves
from jaxrare.models.task import holds

_AVOIDED = 10.0
"""In logs: how much a `Pursuit` discounts an avoided state, which may still be in the target."""


def _known_values(walk: Any, lane: Any, states: Array) -> tuple[Array, Array]:
    """The mask of successors at which the path would end, and their float32 log values."""
    task, clock = walk.task, lane.time
    expires = jnp.asarray(False)
    if clock is not None and not walk.holds_at_random:
        clock += 1
        if task.horizon is not None and task.final is None:
            expires = walk.remaining(lane) <= 1

    def known(y: Array) -> tuple[Array, Array]:
        hit, share = walk.credit(y, lane.mode)
        hit &= walk.task.is_open(clock)
        worth = jnp.log((share * jnp.abs(task.paid_at(y))).astype(jnp.float32))
        return hit | holds(task.avoid, y) | expires, jnp.where(hit, worth, -jnp.inf)

    return jax.vmap(known)(states)


def _guide_values(walk: Any, lane: Any, moves: Moves) -> tuple[Array, Array]:
    """The guide at the lane's state, and the log value of moving to each successor."""
    guide: Any = walk.guide
    x, remaining, changes = lane.state, walk.remaining(lane), walk.changes
    if isinstance(guide, Pursuit):
        here, values = guide.around(x, moves, remaining, lane.mode)
        if walk.task.avoid is None:
            return here, values
        avoided = jax.vmap(lambda y: holds(walk.task.avoid, y))(moves.successors)
        return here, jnp.where(avoided & (values <= here), values - _AVOIDED, values)
    later = remaining if walk.holds_at_random else remaining - 1
    listed = jnp.concatenate([x[None], moves.successors])
    if hasattr(guide, "log_values_around") and successors.is_sparse(changes, len(x)):
        assert changes is not None
        values = guide.log_values_around(listed, successors.differences(changes, x, moves), later)
    else:
        values = guide.log_values(listed, later, lane.mode)
    here = values[0]
    if walk.task.timed and not walk.holds_at_random:
        here = guide.log_values(x[None], remaining, lane.mode)[0]
    return here, jnp.where(*_known_values(walk, lane, moves.successors), values[1:])


def next_law(walk: Any, lane: Any, moves: Moves, gain: Array) -> tuple[Tilt | None, Array]:
    """The law of the next move, and the guide's values at the successors."""
    if walk.guide is None:
        proposed = moves if walk.proposal is None else walk.proposal.moves(lane.state)
        tilt = None if walk.is_plain else by_rates(moves.rates, proposed.rates)
        tilt = tilt if lane.biasing is None else lane.biasing.tilt(moves.rates)
        return tilt, jnp.full(moves.rates.shape, -jnp.inf)
    (here, values), seeking = _guide_values(walk, lane, moves), lane.phase == Phase.SEEKING
    onward = values
    if walk.task.earns_after_hit:
        onward, values = jnp.where(seeking, values, 0), jnp.where(seeking, values, -jnp.inf)
    elif walk.task.earn is not None and not walk.task.timed and not walk.spends:
        # What has been earned fades the tilt, which would otherwise keep the path from ending.
        assert lane.earned is not None
        past = jnp.log(jnp.abs(lane.earned.value[0])) + walk.log_unit - lane.log_weight.value
        certain = jnp.logaddexp(jnp.log(jnp.abs(gain)), past)
        onward = jnp.logaddexp(values, certain.astype(values.dtype))
    defensive = None if walk.defensive is None else jnp.where(seeking, walk.defensive, 0)
    return by_values(moves.rates, here, onward, defensive), values
