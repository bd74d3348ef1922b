"""The two ways to simulate. Nothing after this asks which kind of model it has."""

from collections.abc import Callable
from typing import NamedTuple

from jaxrare.estimation.judge import derivatives
from jaxrare.estimation.plan.chains import ChainPlanner
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.prepare.chains import ChainStreams
from jaxrare.estimation.prepare.streams import Streams
from jaxrare.estimation.result import Result
from jaxrare.models.chain import Chain, Model


class Approach(NamedTuple):
    planner: type[Planner]
    streams: type[Streams]
    with_unseen_slopes: Callable[..., Result]


def approach_for(model: Model) -> Approach:
    if isinstance(model, Chain):
        return Approach(ChainPlanner, ChainStreams, derivatives.on_chain)
    # The search and its guides are a third of the library, which a small model need not load.
    from jaxrare.estimation.plan.events import EventPlanner
    from jaxrare.estimation.prepare.events import EventStreams

    return Approach(EventPlanner, EventStreams, derivatives.on_events)
