"""Setting up the sampling of one quantity on an event model, whose states are never listed."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.engine.samplers import PathSampler, PopulationSampler
from jaxrare.engine.scores import ParameterSlopes
from jaxrare.engine.task import Starts
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.estimation.chain_streams import SPLITTING_POPULATION
from jaxrare.estimation.guided import Guided
from jaxrare.estimation.plan import Quantity, Stream
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.guides.modes import Modes, failure_modes
from jaxrare.guides.networks.survey import survey
from jaxrare.models.event import EventModel, is_faulty

MAX_STEPS = 1_000_000


@dataclass(eq=False)
class EventStreams:
    model: EventModel
    quantity: Quantity
    parameters: Parameters | None
    session: Session

    @property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        state = self.quantity.start
        return self.model.starts if state is None else (state[None], np.ones(1))

    def known_value(self) -> None:
        """Nothing can be proved without the graph."""

    def _walk(self, **tilt: Any) -> Walk:
        return Walk(
            self.model.dynamics,
            self.quantity.task,
            Starts.of(*self._starts),
            self.session.options.max_steps or MAX_STEPS,
            slopes=self.parameters and ParameterSlopes(self.parameters.names),
            **tilt,
        )

    def naive(self) -> Stream:
        sampler = PathSampler(self._walk())
        return Stream(self.quantity, sampler, "plain paths", plain=True, fault=self.model.fault)

    def with_users_proposal(self) -> Stream:
        model, proposal = self.model, self.session.options.proposal
        if not isinstance(proposal, EventModel):
            raise InputError("an event model's proposal is an EventModel with the same moves")
        if (proposal.width, len(proposal.variables)) != (model.width, len(model.variables)):
            raise InputError(
                f"the proposal must list the model's {model.width} moves of "
                f"{len(model.variables)} variables; it lists {proposal.width} of "
                f"{len(proposal.variables)}"
            )
        walk = self._walk(proposal=proposal.dynamics)

        def fault(x: np.ndarray) -> InputError:
            moves = model.dynamics.moves(jnp.asarray(x))
            if is_faulty(moves.rates.min(), moves.rates.sum(), model.continuous):
                return model.fault(x)
            dropped = np.flatnonzero(jax.device_get(walk.dropped(jnp.asarray(x), moves)))
            if not dropped.size:
                return InputError(f"in the proposal, {proposal.fault(x)}")
            return InputError(
                f"the proposal drops {model.action_name(int(moves.actions[dropped[0]]))} in state "
                f"{model.state_name(x)}, which may still lead to reward; give it some rate"
            )

        recipe = "importance sampling with the given proposal"
        return Stream(self.quantity, PathSampler(walk), recipe, fault=fault)

    def cross_entropy(self) -> Stream:
        raise InputError(
            "the method 'ce' keeps a table of moves, and this model is too large to enumerate; "
            "use 'simulate'"
        )

    def splitting(self) -> Stream:
        if not self.quantity.has_target:
            return self.naive()
        walk, start = self._walk(), self._starts[0][0]
        modes = failure_modes(walk.task.target, len(start), self.session.options.distance, False)
        unit = survey(
            walk.dynamics, modes, start, self._starts[0], self.session.options.seed
        ).units[0]
        sampler = PopulationSampler(walk, SPLITTING_POPULATION, Partial(_Levels(modes), unit))
        return Stream(self.quantity, sampler, "fixed-effort splitting", fault=self.model.fault)

    def learned(self) -> Stream:
        if not self.quantity.has_target:
            return self.naive()
        guided = Guided(self.model, self.quantity, self._walk(), self._starts, self.session)
        if self.session.options.guide is not None:
            return guided.with_users_guide()
        return self.naive() if guided.is_common() else guided.learned()


@dataclass(frozen=True)
class _Levels:
    modes: Modes

    def __call__(self, unit: Array, x: Array) -> Array:
        return self.modes.distances(x)[0] / unit
