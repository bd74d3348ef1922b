"""The two ways to simulate. Nothing after this asks which kind of model it has."""

from collections.abc import Callable
from typing import NamedTuple

from jaxrare.estimation.judge import derivatives
from jaxrare.estimation.plan.chains import ChainPlanner
from jaxrare.estimation.plan.events import EventPlanner
from jaxrare.estimation.plan.planner import Planner
from jaxrare.estimation.prepare.chains import ChainStreams
from jaxrare.estimation.prepare.events import EventStreams
from jaxrare.estimation.prepare.streams import Streams
from jaxrare.estimation.result import Result
from jaxrare.models.chain import Chain, Model


class Approach(NamedTuple):
    planner: type[Planner]
    streams: type[Streams]
    with_unseen_slopes: Callable[..., Result]


LISTED = Approach(ChainPlanner, ChainStreams, derivatives.on_chain)
SEARCHED = Approach(EventPlanner, EventStreams, derivatives.on_events)


def approach_for(model: Model) -> Approach:
    return LISTED if isinstance(model, Chain) else SEARCHED
