"""Dynamic programming for small controlled models: the policies to compare against."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxrare.checks import check_counts
from jaxrare.control.controlled import ControlledModel, Policy, check_controlled
from jaxrare.errors import InputError
from jaxrare.models.enumeration import enumerate_states
from jaxrare.models.graph import closed_classes
from jaxrare.solvers.factors import relative_values
from jaxrare.stats.statuses import shown_as

_STATE_LIMIT = 200_000
_TIE = 1e-9


class TablePolicy:
    """The policy that takes `actions[i, event]` in `states[i]`. The states are kept sorted."""

    def __init__(self, states: np.ndarray, actions: np.ndarray) -> None:
        order = np.lexsort(states.T[::-1])
        self.states, self.actions = states[order], actions[order].astype(np.int32)

    def __call__(self, x: Array, event: Array, params: Any = None) -> Array:
        states, row = jnp.asarray(self.states), jnp.zeros((), jnp.int32)
        for bit in reversed(range(len(states).bit_length())):
            probe = jnp.minimum(row + 2**bit, len(states) - 1)
            first_difference = jnp.argmax(states[probe] != x)
            row = jnp.where((states[probe] <= x)[first_difference], probe, row)
        return jnp.asarray(self.actions)[row, event]


@dataclass(frozen=True)
class ExactPolicy:
    policy: TablePolicy
    average_reward: float
    """Per unit of time."""
    estimate = ci_low = ci_high = shown_as("average_reward")
    status, warnings = "ok", ()


class DecisionTables(NamedTuple):
    """A controlled model's reachable states, with axes (S, K, A)."""

    states: np.ndarray
    rates: np.ndarray
    allowed: np.ndarray
    rewards: np.ndarray
    successors: np.ndarray


def tabulate_model(model: ControlledModel) -> DecisionTables:
    """Every state that some policy can reach."""
    check_controlled(model)
    count, width = model.shape
    events, actions = jnp.arange(count, dtype=jnp.int32), jnp.arange(width, dtype=jnp.int32)
    explorer = model.under(lambda x, event, params: jnp.zeros(width))
    origin = enumerate_states(explorer, limit=_STATE_LIMIT).origin
    assert origin is not None

    def rewards(x: Array) -> Array:
        each_action = jax.vmap(model.outcome, (None, None, 0))
        return jax.vmap(each_action, (None, 0, None))(x, events, actions)[1]

    successors = np.zeros((len(origin.states), count * width), np.int32)
    successors[origin.source, origin.move] = origin.destination
    return DecisionTables(
        origin.states,
        origin.map(model.rates, count),
        origin.map(lambda x: jax.vmap(model.allowed, (None, 0))(x, events), count * width) != 0,
        origin.map(rewards, count * width),
        successors.reshape(-1, count, width),
    )


def _evaluate(tables: DecisionTables, chances: np.ndarray) -> tuple[float, np.ndarray]:
    """The average reward and relative values of the policy with these (S, K, A) chances."""
    rates, size = tables.rates[:, :, None] * chances, len(tables.states)
    moves = np.nonzero(rates)
    source, destination = moves[0], tables.successors[moves]
    matrix = sparse.csr_array((rates[moves], (source, destination)), (size, size))
    if closed_classes(matrix).max() > 0:
        raise InputError("a policy splits the states into several closed classes")
    return relative_values(matrix, np.bincount(source, (rates * tables.rewards)[moves], size))


def policy_iteration(
    model: ControlledModel, policy: Policy | None = None, params: Any = None, *, rounds: int = 100
) -> ExactPolicy:
    """The optimal policy for the long-run average reward, by improving `policy` until it settles.

    With `rounds=1` this is exact first policy iteration. Every policy met must have one closed
    class of states. The default start chooses among the allowed actions at random.
    """
    check_counts(rounds=rounds)
    tables = tabulate_model(model)
    count, width = model.shape
    first = (lambda x, event, params: jnp.zeros(width)) if policy is None else policy

    def chances_at(x: Array) -> Array:
        logits = jax.vmap(lambda event: model.logits(first, x, event, params))
        return jax.nn.softmax(logits(jnp.arange(count, dtype=jnp.int32)))

    with jax.enable_x64(True):
        chances = np.asarray(jax.jit(jax.vmap(chances_at))(tables.states))
    average, values = _evaluate(tables, chances)
    for _ in range(rounds):
        worth = np.where(tables.allowed, tables.rewards + values[tables.successors], -np.inf)
        actions = np.argmax(worth + _TIE * np.abs(values).max() * chances, axis=2)
        chances, previous = np.eye(width)[actions], chances
        if np.array_equal(chances, previous):
            break
        average, values = _evaluate(tables, chances)
    return ExactPolicy(TablePolicy(tables.states, actions), average)
