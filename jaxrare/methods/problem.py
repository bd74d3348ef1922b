"""What a method is given: one expectation to estimate on one model, and the run that it is for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxrare.engine.samplers import PathSampler
from jaxrare.engine.walk import Walk
from jaxrare.methods.options import Options
from jaxrare.models.queries import ValueQuery
from jaxrare.models.task import Task
from jaxrare.proposals.learner import Iterate, ProposalLearner

if TYPE_CHECKING:
    from jaxrare.methods.estimator import Estimator


@dataclass(frozen=True, eq=False)
class Expectation:
    """The mean result of the paths of a `task`. An answer is a formula in one or more of these."""

    name: str
    task: Task
    start: np.ndarray | None = None
    """The state to start from, if not the model's own start."""
    is_probability: bool = False
    """Whether every plain path is worth 0 or 1."""
    signed: bool = False
    """Whether a path may be worth less than zero."""
    if_stuck: Literal["ends", "infinite", "unknown"] = "ends"
    """What it means when a path comes to a state with no way out."""
    rewarded: Literal["earn", "final", "payoff"] | None = None
    """The part of the task that is the query's reward, which may depend on parameters."""
    rare: bool = True
    """Whether a change of measure may help."""
    plain: bool = False
    """Whether the plan's own search has shown that plain paths miss nothing."""
    deep: bool = False
    """Whether its search looks for other basins of attraction too."""
    matters: np.ndarray | None = None
    """The mask of the variables that can bear on it, if the plan knows."""
    regeneration: Any = None
    """A `RegenerationSet` of several states. The expectation is then for each step in the steady
    state: the result of the cycle which that step begins, or zero if it is outside the set."""
    wait: float = 0.0
    """If it is the steady rate at which the task pays: when plain paths forget their start."""
    settled: np.ndarray | None = None
    """And states that they have come to by then, from which its paths start."""
    settled_ages: np.ndarray | None = None
    """And the ages of the clocks there, if the model has delays."""
    has_cycles: bool = False
    """And whether short cycles from one state could give it too, which suits the search."""
    length: float = math.inf
    """The mean steps of a plain path, if the plan knows."""

    @property
    def has_target(self) -> bool:
        """Whether paths are worth something only once they enter a set that can be aimed at."""
        task = self.task
        in_time = task.after is None if task.horizon is None else task.horizon > 0
        return self.rare and in_time and task.target is not None and task.payoff is None


class Precedent(NamedTuple):
    """Choices that a stored run made otherwise than a new one would, and that must be repeated."""

    resampled_from: float | None = None
    """The deviation of a network's log weights from which its paths were resampled."""
    regenerates_at_state: bool = False
    has_baseline: bool = True
    """Whether it began with an estimate that needs no search."""
    without: tuple[str, ...] = ()
    """The methods that it did not have."""
    runs_as_written: bool = False
    """Whether the model and the question are stepped whole, and in the form in which they came."""


class Aim(NamedTuple):
    """What the estimators are chosen for. A run that goes on keeps it, whatever it is now asked."""

    rel_error: float
    paths: int | None
    is_baseline: bool = False
    """Whether the stored samples are the baseline's."""


class Run(Protocol):
    """What a method may use of the call of `estimate`. `estimation.session.Session` explains it."""

    options: Options
    warnings: list[str]
    precedent: Precedent
    aim: Aim
    setup_steps: int
    searches: dict[Expectation, Any]
    earlier_searches: dict[str, Any]
    prepared: dict[tuple[str, str], Any]

    @property
    def left(self) -> float: ...
    @property
    def has_time(self) -> bool: ...
    @property
    def fixed_proposal(self) -> Any: ...
    def key(self, purpose: str) -> Array: ...
    def report(self, stage: str, text: str) -> None: ...
    def observed(self, model: Any, lanes: Any) -> Any: ...
    def note_pilot(self, name: str, variation: float) -> None: ...
    def warm_start(self, name: str) -> dict[str, np.ndarray]: ...
    def stored_training(self, name: str) -> Iterate | None: ...
    def take_up_training(self, name: str) -> None: ...
    def learn(
        self,
        name: str,
        learner: ProposalLearner,
        is_stale: Callable[[Iterate], bool] | None = None,
        loss: str = "",
        pause: Callable[[Iterate], bool] | None = None,
    ) -> Iterate: ...


@dataclass(eq=False)
class Problem(ABC):
    """An expectation on a model. There is a subclass for chains, and one for event models."""

    model: Any
    query: ValueQuery
    expectation: Expectation
    run: Run
    slopes: Any = None
    """The `slopes` of its walks, if derivatives are wanted."""
    start_scores: Callable[[np.ndarray], np.ndarray] | None = None
    """The gradient of the log probability of start states, if that depends on the parameters."""
    keeps_states: bool = False
    """Whether the caller will look at the states of the paths."""
    may_search: bool = True
    """False for the baseline."""
    may_defer: bool = False
    """Whether a rough first estimate will do, if that calls for the search."""

    @abstractmethod
    def walk(self, **tilt: Any) -> Walk:
        """The expectation's paths: plain, or with a `guide` or `proposal`."""

    @abstractmethod
    def plain_sampler(self) -> PathSampler: ...

    @property
    def why_no_search(self) -> str | None:
        """Why the search, which most methods for event models need, cannot be run."""
        return None

    @property
    def is_common(self) -> bool:
        """Whether plain paths were seen to end, and often to be worth one."""
        return False

    def known_value(self) -> float | None:
        """Zero or one, if the expectation is proved to be that."""
        return None

    def completed(self, estimator: "Estimator") -> "Estimator":
        """The chosen estimator, with what its pilot run could do without."""
        if self.start_scores is None:
            return estimator
        if self.expectation.start is None:
            starts = estimator.walk.starts
            starts = starts._replace(scores=self.start_scores(np.asarray(starts.states)))
            estimator.sampler = estimator.sampler.walking(replace(estimator.walk, starts=starts))
        # Stored samples that lack these derivatives cannot be added to.
        estimator.edition += " with start scores"
        return estimator
