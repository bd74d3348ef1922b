"""Which parameters can bear on a question, and through which moves, read from a model's program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models import questions
from jaxrare.models.changes import changes_of
from jaxrare.models.dependence import Flow, Tracker, independent
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.event import EventModel
from jaxrare.models.parameters import copied
from jaxrare.models.queries import LongRun, Stay, ValueQuery
from jaxrare.models.task import Task, holds
from jaxrare.models.zero_rates import flattened

_MOST_PARAMETERS = 4096
_MOST_ENTRIES = 2**21


class Bearing(NamedTuple):
    """Each mask may be true where there is no effect, and is never false where there is one."""

    moves: np.ndarray  # (K, P) or (1, P): a move that can affect the answer reads the parameter
    rewards: np.ndarray  # (P,) the question's reward reads it

    @property
    def matters(self) -> np.ndarray:
        return self.moves.any(axis=0) | self.rewards

    def through(self, moves: Any) -> Any:
        """The (P,) parameters that bear on any of the (K,) masked moves."""
        return (moves[:, None] & self.moves).any(axis=0)


def sets_and_rewards(model: EventModel, query: ValueQuery) -> Task:
    """What any query reads, as a task. Its expectation need not be the answer."""
    model = model.with_params(jax.tree.map(jnp.asarray, copied(model.params)))  # As in a kernel.
    if isinstance(query, LongRun):
        return Task(earn=questions.earning(model, query.reward))
    if isinstance(query, Stay):
        outside = questions.complement(questions.set_of(model, query.inside))
        return Task(outside, after=query.after or None)
    return questions.task_of(model, query)


def ends(task: Task, x: Array) -> Array:
    """Whether a path that enters `x` can make no further move."""
    is_final = task.after is None and not task.earns_after_hit
    return (holds(task.target, x) & is_final) | holds(task.avoid, x)


def _bearing(
    dynamics: Dynamics, task: Task, names: tuple[str, ...] | None, size: int, count: int
) -> Bearing:
    def program(x: Array, flat: Array, dynamics: Dynamics, task: Task) -> Any:
        params = flattened(dynamics.params, names)[1](flat)
        moves = dynamics.with_params(params).moves(x)
        read = holds(task.target, x), holds(task.avoid, x), *task.rewards(x, moves, params)
        return moves.successors, moves.rates, read

    shapes = jax.ShapeDtypeStruct((size,), jnp.int32), jax.ShapeDtypeStruct((count,), float)
    closed, tracker = jax.make_jaxpr(program)(*shapes, dynamics, task), Tracker(size + count)
    inputs = [Flow(part) for part in np.split(tracker.source().reads, [size])]
    inputs += [independent(aval.shape) for aval in closed.in_avals[2:]]
    successors, rates, *read = tracker.run(closed, inputs)
    if len(rates.reads) * (size + count) > _MOST_ENTRIES:
        raise ValueError("there are too many moves to follow")
    changes = changes_of(dynamics, size)
    pairs = zip(rates.reads, successors.reads, changes.variables, strict=True)
    by_move = np.array([tracker.mask([rate, *new[changed]]) for rate, new, changed in pairs])
    asked = np.any([tracker.mask(flow.reads) for flow in read], axis=0)
    # In continuous time, a move that changes nothing which is read is as good as no move.
    every_move_counts = (
        not dynamics.continuous
        or dynamics.schedule is not None
        or dynamics.delays is not None
        or task.until_absorbed
        or (task.avoid is not None and not task.avoid_start)
    )
    relevant = np.full(len(by_move), every_move_counts)
    while True:
        needed = asked | by_move[relevant].any(axis=0)
        wider = relevant | (needed[changes.variables] & changes.used).any(axis=1)
        if np.array_equal(wider, relevant):
            return Bearing(by_move[:, size:] & (relevant[:, None] | asked[size:]), asked[size:])
        relevant = wider


def bearing(dynamics: Dynamics, task: Task, names: tuple[str, ...] | None, size: int) -> Bearing:
    """For states of `size` variables. It holds for all values of the parameters.

    If the program cannot be followed, every parameter bears on everything.

    >>> def parts(x, params):
    ...     return x + jnp.eye(2, dtype=int), params * (x == 0)
    >>> first = Task(target=jax.tree_util.Partial(lambda x: x[0] > 0))
    >>> bearing(Dynamics(np.ones(2), parts, True), first, None, 2).matters.tolist()
    [True, False]
    """
    count = jax.eval_shape(lambda params: flattened(params, names)[0], dynamics.params).size
    anything = Bearing(np.ones((1, count), bool), np.ones(count, bool))
    try:
        with np.errstate(all="ignore"):
            too_many = count > _MOST_PARAMETERS
            return anything if too_many else _bearing(dynamics, task, names, size, count)
    except Exception:  # A faulty program is reported by whatever runs it.
        return anything
