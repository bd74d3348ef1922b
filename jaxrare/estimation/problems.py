"""The planner and the problems that suit a model: those for chains, or those for event models."""

from functools import partial
from typing import Any

from jaxrare.engine.scores import ParameterSlopes
from jaxrare.estimation.plan.chains import ChainPlanner
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.methods.chain_problem import ChainProblem
from jaxrare.methods.problem import Expectation, Problem
from jaxrare.models.chain import Chain, Model
from jaxrare.models.queries import ValueQuery

# The search and its methods are a third of the library, so they are loaded only for event models.


def planner_for(model: Model, session: Session) -> Planner:
    if isinstance(model, Chain):
        return ChainPlanner(model, session)
    from jaxrare.estimation.plan.events import EventPlanner

    return EventPlanner(model, session)


def problem_for(
    model: Model,
    query: ValueQuery,
    wanted: Expectation,
    session: Session,
    parameters: Parameters | None = None,
    keeps_states: bool = False,
) -> Problem:
    """With `parameters`, its paths also give the derivatives by those."""
    slopes: Any = None
    moves_start = parameters is not None and parameters.moves_start.any()
    scores = partial(parameters.start_scores, model) if parameters and moves_start else None
    if isinstance(model, Chain):
        reward = getattr(query, "reward", None)
        slopes = parameters and parameters.table_slopes(model, reward, wanted.rewarded)
        return ChainProblem(model, query, wanted, session, slopes, scores, keeps_states)
    from jaxrare.methods.event_problem import EventProblem

    slopes = parameters and ParameterSlopes(parameters.names)
    # The search can only say how a model would behave if its delays were exponential.
    may_search = not model.delays
    return EventProblem(model, query, wanted, session, slopes, scores, keeps_states, may_search)
