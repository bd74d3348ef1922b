"""Which of a model's moves have clocks, and the law of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxrare.digests import digest
from jaxrare.errors import InputError, unknown_name
from jaxrare.models.delays.laws import Fixed, Law

NOT_MARKOV = "a model with delays is no Markov chain, so this cannot apply to it"


@dataclass(frozen=True)
class Delays:
    """Clocks are numbered in the order of the moves."""

    clocks: tuple[int, ...]
    """For each listed move, its clock; or -1 if its delay is exponential."""
    laws: tuple[Law, ...]
    """For each clock, as are the `actions`."""
    actions: tuple[str, ...]

    @property
    def by_action(self) -> dict[str, Law]:
        return dict(zip(self.actions, self.laws, strict=True))

    @property
    def fingerprint(self) -> str:
        return digest(np.array(self.clocks), [(law.shape_key, law.resume) for law in self.laws])


def _actions_of_rows(model: Any) -> list[int]:
    start, random = model.starts[0][0], np.random.default_rng(0)
    probes = (start + random.integers(0, 3, (16, len(start)))).astype(np.int32)
    with jax.enable_x64(True):
        found = np.asarray(jax.vmap(jax.device_put(model.dynamics).moves)(probes).actions)
    if np.any(found != found[0]):
        raise InputError("each row of a model with delays must keep one action in every state")
    return found[0].tolist()


def _laws_given(given: Mapping[str, Any]) -> dict[str, Law]:
    resume = given.get("resume")
    is_option = isinstance(resume, bool)
    laws = {}
    for name, law in given.items():
        if name != "resume" or not is_option:
            try:
                laws[name] = law if isinstance(law, Law) else Law(law)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
    return {name: law.resuming() for name, law in laws.items()} if resume is True else laws


def _on_a_clock(model: Any, laws: dict[str, Law]) -> tuple[Any, dict[str, Law]]:
    """The model with no schedule, and the laws with a fixed delay for the scheduled move.

    That move's rate is one over the time until it is due, unless two times all but coincide.
    """
    name, times = model.action_name(model.schedule.action), np.array(model.schedule.times)
    if name in laws:
        raise InputError(f"{name} is the move of the events at fixed times, and takes no law")
    if np.any(np.diff(times) < times[1:] / 1000):
        raise InputError("delays cannot be added to a model whose fixed times all but coincide")
    warning = "with delays, an event triggered by time > T counts as happening by the time T"
    return replace(model, schedule=None).with_warnings([warning]), laws | {name: Fixed()}


def with_delays(model: Any, given: Mapping[str, Any]) -> Any:
    """See `EventModel.with_delays`."""
    if not (laws := _laws_given(given)):
        return model
    if not model.continuous:
        raise InputError("delays need a model in continuous time; this one counts steps")
    model.width  # noqa: B018  # Checks the model's shapes.
    if hasattr(model.events, "by_command"):
        events, rows = model.events.by_command()
    else:
        events, rows = model.events, list(enumerate(_actions_of_rows(model)))
    known = dict.fromkeys([*model.actions, *(model.action_name(action) for _, action in rows)])
    for name in (name for name in laws if name not in known):
        raise unknown_name("action", str(name), known)
    laws = (model.delays.by_action if model.delays else {}) | laws
    names = {command: model.action_name(action) for command, action in rows}
    timed = {command: name for command, name in names.items() if name in laws}
    if idle := [name for name in laws if name not in timed.values()]:
        model = model.with_warnings([f"{idle[0]} can never happen, so its delay is ignored"])
    if not timed:
        return model
    if model.schedule:
        return with_delays(*_on_a_clock(model, laws))
    numbers = {command: number for number, command in enumerate(timed)}
    clocks = tuple(numbers.get(command, -1) for command, _ in rows)
    delays = Delays(clocks, tuple(laws[name] for name in timed.values()), tuple(timed.values()))
    return replace(model, events=events, shortlist=None, delays=delays)
