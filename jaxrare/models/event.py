"""Event models: the moves out of a state are computed from it, and states are never listed."""

from collections.abc import Callable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.caching import cached_property
from jaxrare.errors import InputError, unknown_name
from jaxrare.models.actions import with_named_actions
from jaxrare.models.delays.clocks import Delays, with_delays
from jaxrare.models.dynamics import DerivedShortlist, Dynamics, Moves, Schedule, Shortlist
from jaxrare.models.ownership import own_fields
from jaxrare.models.predicates import AmongStates, AnyOf, Not, StateReward
from jaxrare.models.programs import Program, is_built_in, program, size_of
from jaxrare.models.queries import Query, RewardLike, Rewards, StateSet
from jaxrare.notices import collecting, warn

Predicate: TypeAlias = Callable[[Array], Array]

ROW_TOLERANCE = 1e-4
"""How far from one the probabilities out of a state may sum. They are then normalised."""


class Structure(NamedTuple):
    """What a reader knows of a system of parts, beyond its moves."""

    failure: str | None = None
    """For a fault tree, the label of the failure that is asked about by default."""
    for_listing: Callable[[], "EventModel"] | None = None
    """The same moves, on fewer states that give the same answers about that failure alone."""
    parts: tuple[str, ...] = ()
    """The variables that say whether a basic part has failed."""
    modules: tuple[tuple[int, ...], ...] = ()
    """For each module, automaton, basic event or reaction, the variables that it alone changes."""
    tree: Callable[[], Any] | None = None
    """Its gates and the laws of its events, as a `FaultTree`."""
    with_own_rates: Callable[[Any], "EventModel"] | None = None
    """`params ->` the same tree, with parameters of its own for each event."""
    delays: Delays | None = None
    """Those that the tree's file gives it."""


UNSCHEDULED = "a model with events at fixed times can only be simulated, up to a time bound"


@dataclass(frozen=True, eq=False)
class EventModel:
    """A Markov model written as a JAX function of an integer state vector and parameters.

    `events(x, params)` returns `(successors, rates)` of shapes (K, D) and (K,), and optionally
    each move's index in `actions`. In discrete time the rates are probabilities that sum to one.
    A state whose rates are all zero is absorbing. A negative or NaN rate is an error in the model,
    which `describe_fault(x, params)` may put in its own words.

    >>> import jax.numpy as jnp
    >>> def queue(x, params):
    ...     rates = jnp.array([params["arrival"], params["service"] * (x[0] > 0)])
    ...     return jnp.array([x + 1, x - 1]), rates
    >>> model = EventModel(queue, start=[0], params={"arrival": 1.0, "service": 2.0})
    >>> model.width
    2
    """

    events: Callable[[Array, Any], tuple[Array, ...]]
    start: Any
    params: Any = None
    _: KW_ONLY
    continuous: bool = True
    variables: Sequence[str] = ()
    actions: Sequence[str] = ()
    labels: Mapping[str, Predicate] = field(default_factory=dict)
    rewards: Mapping[str, Rewards] = field(default_factory=dict)
    start_probabilities: Any = None
    """With several rows in `start`, the probability of each, or a JAX function from `params` to
    those probabilities. The default is uniform."""
    shortlist: Shortlist | None = None
    describe_fault: Callable[[np.ndarray, Any], str | None] | None = None
    parse_property: Callable[[str], Query] | None = None
    """Turns a property's text or name into a query. File readers set it."""
    schedule: Schedule | None = None
    delays: Delays | None = None
    """The clocks that `with_delays` gave it."""
    structure: Structure | None = None
    warnings: tuple[str, ...] = ()
    """What was ignored or reinterpreted in the model's input. Every result repeats them."""

    def __post_init__(self) -> None:
        starts = np.atleast_2d(np.asarray(self.start))
        if starts.ndim != 2 or not starts.size or starts.dtype.kind not in "biuf":
            raise InputError(f"start must be a vector of integers; got {self.start!r}")
        if np.any(starts != np.round(starts)) or np.abs(starts.astype(float)).max() >= 2**31:
            raise InputError(f"start must hold 32-bit integers; got {self.start!r}")
        if not self.variables:
            object.__setattr__(self, "variables", [f"x{i}" for i in range(starts.shape[1])])
        if len(self.variables) != starts.shape[1]:
            raise InputError(
                f"{len(self.variables)} variables are named, but start has {starts.shape[1]}"
            )
        own_fields(self, "start", "params", "start_probabilities")
        own_fields(self, "variables", "actions", "labels", "rewards")
        if self.start_probabilities is not None and not callable(self.start_probabilities):
            with collecting() as noticed:
                _ = self.starts
            object.__setattr__(self, "warnings", tuple(dict.fromkeys([*self.warnings, *noticed])))

    @property
    def possible_starts(self) -> np.ndarray:
        """Every row of `start`, whatever its probability at the present parameters."""
        return np.atleast_2d(np.asarray(self.start)).astype(np.int32)

    @property
    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The (M, D) start states and their (M,) probabilities."""
        given = self.start_probabilities
        may_change = callable(given) and not is_built_in(given)
        return self._present_starts() if may_change else self._fixed_starts

    @cached_property
    def _fixed_starts(self) -> tuple[np.ndarray, np.ndarray]:
        return self._present_starts()

    def _present_starts(self) -> tuple[np.ndarray, np.ndarray]:
        states, given = self.possible_starts, self.start_probabilities
        if given is None:
            return states, np.full(len(states), 1 / len(states))
        if not callable(given):
            return states, start_distribution(given, len(states))
        with jax.core.eval_context(), jax.enable_x64(True):
            given = np.asarray(given(jax.tree.map(jnp.array, self.params)))
        chances = start_distribution(given, len(states))
        return states[chances > 0], chances[chances > 0]

    @property
    def _state(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.variables),), jnp.int32)

    @property
    def _events(self) -> Any:
        return program(self.events, "events", [self._state, self.params], size_of(self.start))

    def program(self, function: Any, role: str, *more: Any) -> Any:
        """A user's `function(x, *more)` as it is now, in the form that kernels take."""
        if function is None or is_built_in(function):
            size = 0.0
        elif _is_from_a_file(self.events):
            size = size_of(self.events.ranges)  # type: ignore[attr-defined]
        else:
            events = self._events
            size = events.extent.size if isinstance(events, Program) else size_of(self.start)
        return program(function, role, [self._state, *more], size)

    @property
    def dynamics(self) -> Dynamics:
        """The model as it is now, in the form that kernels take."""
        events, shortlist = self._events, self.shortlist
        if shortlist and _is_from_a_file(shortlist.events):
            listed: Any = shortlist.events
            derived = DerivedShortlist(events, listed.ranges, listed)
            shortlist = shortlist._replace(events=derived)
        elif shortlist:
            arguments = [self._state, self.params, np.zeros(shortlist.draws)]
            listed = program(shortlist.events, "events", arguments, size_of(self.start))
            shortlist = shortlist._replace(events=listed)
        # JAX ties a precision to each NumPy object, so no two runs may be given the same one.
        params = jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, self.params)
        return Dynamics(params, events, self.continuous, shortlist, self.schedule, self.delays)

    @property
    def event_model(self) -> "EventModel":
        """What kernels step."""
        return self

    @property
    def source(self) -> "EventModel":
        """The model in the user's own variables."""
        return self

    def vectors(self, states: np.ndarray) -> np.ndarray:
        """The (n, D) states of `event_model`, in the variables of `source`."""
        return states

    def as_state(self, state: Any) -> np.ndarray:
        """A state as a user gives it, in the form that kernels hold."""
        return np.atleast_1d(state)

    @property
    def width(self) -> int:
        """K, the number of moves listed for each state. Checks the shapes that `events` returns."""
        size, events = len(self.variables), self._events
        if isinstance(events, Program):
            listed = events.shapes
        else:
            listed = jax.eval_shape(
                lambda x: tuple(map(jnp.asarray, events(x, self.params))), self._state
            )
        shapes = [part.shape for part in listed]
        if len(shapes) not in (2, 3) or len(shapes[1]) != 1 or shapes[0] != (*shapes[1], size):
            raise InputError(
                f"events must return successors of shape (K, {size}) and rates of shape (K,); "
                f"got shapes {shapes}"
            )
        return shapes[1][0]

    def with_params(self, params: Any = None, **changes: Any) -> "EventModel":
        """The same model with other parameters, given whole or as changes to a dictionary."""
        params = self.params if params is None else params
        for name in changes:
            if not isinstance(params, Mapping) or name not in params:
                raise unknown_name("parameter", name, params if isinstance(params, Mapping) else ())
        return replace(self, params={**params, **changes} if changes else params)

    def with_delays(self, laws: Mapping[str, Any] | None = None, /, **more: Any) -> "EventModel":
        """The same model, in which the named actions' delays have these laws and the same means.

        A law is from `jr.laws`, or is a frozen `scipy.stats` law. Each move of its action has a
        clock, whose speed is the move's rate. With `resume=True`, these clocks keep their ages
        while their rates are zero.

        >>> import jaxrare as jr
        >>> queue = jr.families.mm1(arrival=1.0, service=2.0, buffer=9, start=1)
        >>> queue.with_delays(service=jr.laws.Fixed()).delays.by_action
        {'service': Fixed()}
        """
        return with_delays(self, {**(laws or {}), **more})

    def with_warnings(self, texts: Sequence[str]) -> "EventModel":
        """The same model, with more `warnings`."""
        added = tuple(text for text in texts if text not in self.warnings)
        return replace(self, warnings=self.warnings + added) if added else self

    def _checked_predicate(self, given: Predicate) -> Predicate:
        if isinstance(given, AmongStates | AnyOf | Not):
            return given
        predicate = self.program(given, "a predicate")
        shapes = jax.tree.leaves(predicate.shapes) if isinstance(predicate, Program) else []
        if shapes and sum(each.size for each in shapes) != 1:
            raise InputError(
                f"a predicate must give one truth value; got the shape {shapes[0].shape}"
            )
        return predicate

    def predicate(self, states: StateSet) -> Predicate:
        """A set of states as a function: from a predicate, labels, or explicit state vectors."""
        if isinstance(states, str):
            if states not in self.labels:
                raise unknown_name("label", states, self.labels)
            return self._checked_predicate(self.labels[states])
        if callable(states):
            return self._checked_predicate(states)
        members = as_members(states)
        if members.dtype.kind in "UO" and members.ndim == 1:
            return AnyOf(tuple(self.predicate(member) for member in states))
        size = len(self.variables)
        if not members.size:
            return AmongStates(b"")
        if members.dtype.kind not in "iu" or (size > 1 and members.shape[-1:] != (size,)):
            raise InputError(
                f"a set of states is a predicate, a label, or vectors of {size} integers; "
                f"got {states!r}"
            )
        rows = members.reshape(-1, size)
        rows = rows[np.all(rows == rows.astype(np.int32), axis=1)].astype(np.int32)
        return AmongStates(rows.tobytes())

    def rewards_of(self, reward: RewardLike) -> Rewards:
        """A reward as functions. A label or predicate earns one while it holds."""
        given, action = self._given_rewards(reward), jax.ShapeDtypeStruct((), jnp.int32)
        return Rewards(
            self.program(given.state, "a reward", self.params),
            self.program(given.move, "a reward", action, self._state, self.params),
        )

    def _given_rewards(self, reward: RewardLike) -> Rewards:
        if isinstance(reward, Rewards):
            if not all(part is None or callable(part) for part in (reward.state, reward.move)):
                raise InputError("the parts of an event model's Rewards must be functions")
            return with_named_actions(self, reward)
        if isinstance(reward, str):
            if reward in self.rewards:
                return with_named_actions(self, self.rewards[reward])
            if reward not in self.labels:
                raise unknown_name("reward or label", reward, [*self.rewards, *self.labels])
            reward = self.labels[reward]
        if isinstance(reward, Real):
            if not np.isfinite(float(reward)):
                raise InputError(f"a reward must be finite; got {reward}")
            return Rewards(state=StateReward(float(reward)))
        if not callable(reward):
            raise InputError(f"a reward is a name, a number, a function or Rewards; got {reward!r}")
        return Rewards(state=StateReward(reward))

    def state_name(self, x: np.ndarray) -> str:
        pairs = zip(self.variables, np.asarray(x).tolist(), strict=True)
        return "(" + ", ".join(f"{name}={value}" for name, value in pairs) + ")"

    def action_name(self, action: int) -> str:
        return self.actions[action] if action < len(self.actions) else f"event {action}"

    def fault(self, x: np.ndarray) -> InputError:
        """The error to raise for a state whose moves `is_faulty` rejects."""
        cause = self.describe_fault(x, self.params) if self.describe_fault else None
        if cause is None:
            with jax.enable_x64(True):
                state, dynamics = jnp.asarray(x, jnp.int32), jax.device_put(self.dynamics)
                _, rates, actions = map(np.asarray, dynamics.moves(state))
                successors, given = map(np.asarray, self.events(state, dynamics.params)[:2])
            bad = np.flatnonzero(~np.isfinite(rates) | (rates < 0))
            unsound = bad.size and np.isnan(rates[bad[0]]) and not np.isnan(given[bad[0]])
            if unsound and successors.dtype.kind != "f":
                cause = _overflow(self.action_name(int(actions[bad[0]])), x, dynamics.events)
            elif unsound:
                cause = (
                    f"{self.action_name(int(actions[bad[0]]))} leads to "
                    f"{successors[bad[0]].tolist()}, but states must be whole numbers of 32 bits"
                )
            elif bad.size:
                cause = f"{self.action_name(int(actions[bad[0]]))} has the rate {rates[bad[0]]:g}"
            elif self.continuous:
                cause = "the rates sum to infinity"
            else:
                cause = f"the probabilities sum to {rates.sum():.8g}, not 1"
        return InputError(f"{cause}, in state {self.state_name(x)}")


def _is_from_a_file(events: Any) -> bool:
    """Such a function has the declared `ranges` of the variables."""
    return is_built_in(events) and hasattr(events, "ranges")


def _overflow(action: str, x: np.ndarray, events: Any) -> str:
    """The cause of a fault in the whole numbers that a move leads to."""
    if events.extent.is_enforced and np.abs(x).max() > events.extent.size:
        return (
            f"a variable has passed {events.extent.size:,.0f}, beyond which this model's 32-bit "
            "integers might overflow; count in larger units"
        )
    return f"{action} overflows, since states must be whole numbers of 32 bits"


def as_members(states: StateSet) -> np.ndarray:
    """A collection of states as an array, of objects if they are of mixed kinds."""
    listed = list(states) if isinstance(states, AbstractSet) else states
    try:
        return np.asarray(listed)
    except ValueError:
        return np.fromiter(listed, object)


def is_faulty(lowest_rate: Array, total_rate: Array, continuous: bool) -> Array:
    """Whether a state's rates are invalid: negative, not finite, or not a distribution."""
    valid = (lowest_rate >= 0) & (total_rate < jnp.inf)
    if not continuous:
        valid &= (total_rate == 0) | (abs(total_rate - 1) <= ROW_TOLERANCE)
    return ~valid


def has_fault(rates: Array, continuous: bool) -> Array:
    return is_faulty(jnp.min(rates), jnp.sum(rates), continuous)


def state_reward(rewards: Rewards, x: Array, params: Any) -> Array:
    """The state reward at `x`, as a float."""
    earned = 0.0 if rewards.state is None else rewards.state(x, params)
    return jnp.asarray(earned, float).reshape(())


def reward_rate(rewards: Rewards, x: Array, moves: Moves, params: Any) -> Array:
    """The expected reward per step or unit of time at `x`, from the state and its moves."""
    earned = state_reward(rewards, x, params)
    if rewards.move is None:
        return earned
    per_move = jax.vmap(lambda a, y: jnp.asarray(rewards.move(x, a, y, params), float).reshape(()))
    on_moves = jnp.where(moves.rates > 0, per_move(moves.actions, moves.successors), 0)
    return earned + jnp.sum(moves.rates * on_moves)


def start_distribution(probabilities: Any, size: int) -> np.ndarray:
    """Check and normalise a distribution over `size` start states."""
    try:
        vector = np.asarray(probabilities, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the start distribution must hold numbers: {error}") from error
    if vector.shape != (size,):
        raise InputError(f"the start distribution needs {size} entries; got shape {vector.shape}")
    if not np.all(vector >= 0) or not abs(vector.sum() - 1) <= ROW_TOLERANCE:
        raise InputError(
            f"the start distribution must be non-negative and sum to 1; it sums to {vector.sum():g}"
        )
    if abs(vector.sum() - 1) > 1e-12:
        warn(f"the start distribution sums to {vector.sum():.12g}, and is rescaled to sum to 1")
    return vector / vector.sum()
