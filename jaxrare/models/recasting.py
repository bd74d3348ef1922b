"""Questions that become plain queries once the model has another variable or two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.errors import InputError
from jaxrare.models.chain import Chain, Model
from jaxrare.models.dynamics import Moves
from jaxrare.models.event import EventModel, reward_rate, state_reward
from jaxrare.models.formulas import AllTime, Counted, RewardBound
from jaxrare.models.programs import built_in, is_built_in
from jaxrare.models.queries import RewardLike, Rewards, Threshold, TotalReward
from jaxrare.models.questions import set_of
from jaxrare.models.task import holds

_LARGEST_COUNT = 2**29


def _rewards(model: Model, reward: RewardLike) -> Rewards:
    """As functions of the states and actions of `model.event_model`."""
    if not isinstance(model, Chain):
        return model.rewards_of(reward)
    rewards, in_state = model.rewards_of(reward), model.state_reward(reward)
    state = (lambda x, _: jnp.asarray(in_state.view())[x[0]]) if in_state.any() else None
    if rewards.move is None:
        return Rewards(state)
    by_entry = np.append(model.move_reward(rewards), 0)
    return Rewards(state, lambda x, entry, *_: jnp.asarray(by_entry.view())[entry])


def _extended(
    model: Model, names: Sequence[str], onward: Callable[..., tuple[Array, Array]], fault: str
) -> EventModel:
    """The model with more variables, and with a last move that only a dead end makes.

    `onward(x, added, moves, params)` gives their (K + 1, n) new values, and the rates. It must take
    a new view of any 64-bit array that it reads, since JAX ties a precision to each NumPy object.
    """
    base, size = model.event_model, len(model.event_model.variables)
    dynamics = base.dynamics

    def events(state: Array, params: Any) -> Moves:
        x, moves = state[:size], dynamics.with_params(params).moves(state[:size])
        stuck = jnp.where(jnp.sum(moves.rates) == 0, 1.0, 0.0)
        loop: tuple[Any, ...] = x[None], stuck[None], np.array([-1])
        moves = Moves(*(jnp.append(a, b, 0) for a, b in zip(moves, loop, strict=True)))
        added, rates = onward(x, state[size:], moves, params)
        return Moves(jnp.hstack([moves.successors, added]), rates, jnp.maximum(moves.actions, 0))

    def describe(state: np.ndarray, params: Any) -> str | None:
        rates = np.asarray(jax.device_put(dynamics).moves(jnp.asarray(state[:size])).rates)
        sound = np.all(np.isfinite(rates) & (rates >= 0))
        return fault if sound else base.describe_fault and base.describe_fault(state[:size], params)

    return EventModel(
        built_in(events) if is_built_in(base.events) else events,
        np.pad(base.possible_starts, ((0, 0), (0, len(names)))),
        base.params,
        continuous=base.continuous,
        variables=[*base.variables, *names],
        actions=base.actions,
        start_probabilities=base.start_probabilities,
        describe_fault=describe,
        schedule=base.schedule,
        delays=base.delays,
    )


def _scale(bound: RewardBound) -> int:
    """Counts are kept in so fine a unit that halves, thirds and decimals are whole numbers."""
    room = _LARGEST_COUNT / (1 + (bound.upper if bound.upper < math.inf else bound.lower))
    if room < 1:
        raise InputError(f"a bound on a reward may be at most {_LARGEST_COUNT - 1:,}")
    base = 1 if bound.reward is None or room < 25200 else 252
    return 1 if bound.reward is None else base * 10 ** int(math.log10(room / base))


def _counted(model: Model, question: Counted) -> tuple[EventModel, Any]:
    bounds, size = question.bounds, len(model.event_model.variables)
    rewards = [None if b.reward is None else _rewards(model, b.reward) for b in bounds]
    if model.continuous and any(each and each.state for each in rewards):
        raise InputError("in continuous time, bounds on rewards for states are not supported")
    scales = np.array([_scale(bound) for bound in bounds])
    lower, upper, lower_open, upper_open = np.array([bound[1:] for bound in bounds], float).T
    lower, upper = np.round(lower * scales, 6), np.round(upper * scales, 6)
    least = np.where(lower_open, np.floor(lower) + 1, np.ceil(lower))
    most = np.where(upper_open, np.ceil(upper) - 1, np.floor(upper))
    caps = np.where(most < np.inf, most + 1, least)

    def gains(earned: Rewards | None, x: Array, moves: Moves, params: Any) -> Array:
        if earned is None:
            return jnp.ones(len(moves.rates))
        in_state = state_reward(earned, x, params)
        if earned.move is None:
            return jnp.full(len(moves.rates), in_state)
        on_moves = jax.vmap(lambda a, y: jnp.asarray(earned.move(x, a, y, params), float))
        return in_state + jnp.where(moves.actions < 0, 0, on_moves(moves.actions, moves.successors))

    def onward(x: Array, counts: Array, moves: Moves, params: Any) -> tuple[Array, Array]:
        units = jnp.stack([gains(each, x, moves, params) for each in rewards], axis=1)
        units *= scales.view()
        close = jnp.abs(units - jnp.round(units)) <= 16 * jnp.finfo(units.dtype).eps * units
        countable = jnp.all(close & (units >= 0), axis=1) | (moves.rates == 0)
        added = jnp.minimum(jnp.round(jnp.nan_to_num(units)), caps.view() - counts).astype(
            jnp.int32
        )
        return counts + added, jnp.where(countable, moves.rates, jnp.nan)

    target, avoid = (set_of(model, part) for part in (question.query.target, question.query.avoid))
    query = replace(
        question.query,
        target=lambda y: (
            holds(target, y[:size]) & jnp.all((y[size:] >= least) & (y[size:] <= most))
        ),
        avoid=lambda y: holds(avoid, y[:size]) | jnp.any(y[size:] > most),
        avoid_start=True,
    )
    names = [f"{scale:,} × reward" if scale > 1 else "count" for scale in scales.tolist()]
    fault = "a reward with a bound on it must be zero or more, and a short decimal or fraction"
    return _extended(model, names, onward, fault), query


def _for_all_time(model: Model, question: AllTime) -> tuple[EventModel, Any]:
    """A state with no way out that earns is given two copies, between which it moves for ever."""
    earned, dynamics = _rewards(model, question.reward), model.event_model.dynamics

    def onward(x: Array, copy: Array, moves: Moves, params: Any) -> tuple[Array, Array]:
        stays = jnp.all((moves.successors == x) | (moves.rates == 0)[:, None])
        own = Moves(*(part[:-1] for part in moves))
        earns = stays & (reward_rate(earned, x, own, params) != 0)
        return jnp.broadcast_to(copy ^ earns, (len(moves.rates), 1)), moves.rates

    def rate(y: Array, params: Any) -> Array:
        return reward_rate(earned, y[:-1], dynamics.with_params(params).moves(y[:-1]), params)

    rate = built_in(rate) if is_built_in(model.event_model.events) else rate
    return _extended(model, ["copy"], onward, "a rate is invalid"), TotalReward(Rewards(rate))


def recast(model: Model, question: Any) -> tuple[Model, Any]:
    """A model and a plain query or threshold with the same answer. Its starts keep their order."""
    if isinstance(question, Threshold):
        model, query = recast(model, question.query)
        return model, replace(question, query=query)
    if not isinstance(question, Counted | AllTime):
        return model, question
    if isinstance(model, Chain) and model.origin:  # Its matrix has merged moves that earn apart.
        starts = np.flatnonzero(model.start)
        states, chances = model.origin.states[starts], model.start[starts]
        source = model.origin.model
        as_listed = all(map(np.array_equal, (states, chances), source.starts))
        model = source if as_listed else replace(source, start=states, start_probabilities=chances)
    with jax.enable_x64(True):
        if isinstance(question, Counted):
            return _counted(model, question)
        return _for_all_time(model, question)
