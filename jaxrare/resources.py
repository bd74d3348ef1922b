"""The devices and the time that a run may use."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import jax

from jaxrare.errors import InputError
from jaxrare.interrupts import interrupts_deferred


class OutOfTime(Exception):
    """The deadline of the enclosing `resources` has passed."""


@dataclass(frozen=True)
class Resources:
    devices: int | None = None
    deadline: float = math.inf
    interrupts: tuple[list[int], ...] = ()
    """With several hosts, the Ctrl-Cs that wait for the next exchange."""


current_resources: ContextVar[Resources] = ContextVar("resources", default=Resources())  # noqa: B039


@contextmanager
def resources(devices: int | None = None, seconds: float = math.inf) -> Iterator[None]:
    """Use so many devices on each host, and raise `OutOfTime` from batches past `seconds`."""
    if devices is not None and not 1 <= devices <= jax.local_device_count():
        raise InputError(
            f"{devices} devices were asked for, but JAX has {jax.local_device_count()}; for CPU "
            "devices, set jax_num_cpu_devices before JAX is first used"
        )
    outer = current_resources.get()
    deadline = min(outer.deadline, time.monotonic() + seconds)
    with ExitStack() as stack:
        noted = stack.enter_context(interrupts_deferred()) if jax.process_count() > 1 else []
        limits = Resources(devices or outer.devices, deadline, (*outer.interrupts, noted))
        token = current_resources.set(limits)
        try:
            yield
        finally:
            current_resources.reset(token)


def check_deadline() -> None:
    """For long host loops. Several hosts must agree to stop, so they stop only between batches."""
    if jax.process_count() == 1 and time.monotonic() > current_resources.get().deadline:
        raise OutOfTime
