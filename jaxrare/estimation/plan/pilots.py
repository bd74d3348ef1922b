"""Plain paths of a quantity, which show how common its target is and how long its paths are."""

from typing import Any

import numpy as np
from jax import Array

from jaxrare.backend import Use
from jaxrare.engine.spread import joined_batches
from jaxrare.engine.visits import snapshots
from jaxrare.engine.walk import Walk, Walker
from jaxrare.estimation.quantities import Quantity
from jaxrare.estimation.session import Session
from jaxrare.models.event import EventModel

MAX_STEPS = 1_000_000
_LANES, _SNAPSHOTS, _BLOCK = 256, 64, 32
PILOT_STEPS = _SNAPSHOTS * _BLOCK


def _plain_paths(args: tuple[Walk, Any], key: Array) -> Walker:
    return snapshots(args[0], key, _LANES, _SNAPSHOTS, _BLOCK, args[1])


def plain_pilot(
    model: EventModel, quantity: Quantity, walk: Walk, session: Session, stride: int = 1
) -> Any:
    """Snapshots of paths over `stride` times `PILOT_STEPS` steps, as (snapshots, lanes, ...)."""
    if (quantity, stride) not in session.pilots:
        session.report("preparing", "running plain paths")
        key, args = session.key(f"plain {quantity.name}"), (walk, np.int32(stride))
        seen = joined_batches(_plain_paths, args, key, 2, 1, Use.BRIEF)
        session.pilots[quantity, stride] = session.observed(model, seen)
    return session.pilots[quantity, stride]
