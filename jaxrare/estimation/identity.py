"""What makes two runs the same, so that the samples of one may be added to the other's."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.estimation.sensitivities import Parameters
from jaxrare.methods.options import Options
from jaxrare.models import questions
from jaxrare.models.behaviour import Reading, agree, flows, signatures
from jaxrare.models.chain import Model
from jaxrare.models.event import EventModel
from jaxrare.models.fingerprints import (
    digest,
    hint_parts,
    model_fingerprint,
    proposal_parts,
    question_parts,
)
from jaxrare.models.functions import takes_time
from jaxrare.models.parameters import copied
from jaxrare.models.queries import SETS, ValueQuery
from jaxrare.models.task import holds
from jaxrare.proposals.learned import LearnedProposal

_HINTS = "distance, guide or features"


def run_identity(model: Model, query: ValueQuery, options: Options) -> dict[str, str]:
    """Hashes of all that decides what samples mean, under names that suit "another ..."."""
    names, proposal = options.gradient, options.proposal
    learned = isinstance(proposal, LearnedProposal)
    with jax.enable_x64(True):
        return {
            "model": model_fingerprint(model),
            "question": digest(question_parts(model, query)),
            "method": options.method,
            "proposal": digest(proposal.parts if learned else proposal_parts(proposal)),
            _HINTS: digest(hint_parts(model, options.features, options.distance, options.guide)),
            "gradient": digest([names] if isinstance(names, str | bool | None) else list(names)),
            "precision": options.precision,
            "step limit": str(options.max_steps),
        }


def _readings(model: Model, query: ValueQuery, options: Options) -> dict[str, Reading]:
    stepped = model.event_model
    dynamics, start = copied(stepped.dynamics), jnp.asarray(stepped.starts[0].min(axis=0))

    def of_set(states: Any, x: Array, _: Array) -> Array:
        """It is zero where the probes have seen no border of the set."""
        return (holds(states, x) != holds(states, start)) * (1 + holds(states, start))

    found: dict[str, Reading] = {"model/moves": partial(flows, dynamics)}
    for name in (name for name in SETS if getattr(query, name, None) is not None):
        found[f"question/{name}"] = partial(of_set, questions.set_of(model, getattr(query, name)))
    if hasattr(query, "reward"):
        earn = questions.earning(model, query.reward)
        found["question/reward"] = lambda x, _: earn(x, dynamics.moves(x), dynamics.params)
    if model is stepped and isinstance(options.proposal, EventModel):
        found["proposal/moves"] = partial(flows, copied(options.proposal.dynamics))
    for name in ("features", "distance", "guide") if model is stepped else ():
        if (hint := getattr(options, name)) is not None:
            times = [1.0] * (name == "guide" and takes_time(hint))
            hint = stepped.program(hint, name, *times)
            found[f"{_HINTS}/{name}"] = lambda x, _, hint=hint, times=times: hint(x, *times)  # type: ignore[misc]
    return found


def run_behaviour(model: Model, query: ValueQuery, options: Options) -> dict[str, np.ndarray]:
    """Numbers for the parts of `run_identity` that are traced, each as "part/what"."""
    if model.source is None:
        return {}
    stepped, params = model.event_model, jax.tree_util.tree_leaves_with_path(model.source.params)
    states, chances = stepped.starts
    times = [getattr(query, name, None) for name in ("within", "after", "at", "discount")]
    form = [type(query).__name__, getattr(query, "avoid_start", None)]
    exact = {
        "model/start": [
            model.continuous,
            sorted(zip(states.tolist(), chances.tolist(), strict=True)),
        ],
        **({"model/schedule": stepped.schedule.times} if stepped.schedule else {}),
        **({"model/delays": stepped.delays.fingerprint} if stepped.delays else {}),
        "question/form": [form, [None if time is None else float(time) for time in times]],
        **{f"model/params{jax.tree_util.keystr(p)}": np.asarray(v, float) for p, v in params},
    }
    found = {name: np.frombuffer(digest(part).encode(), np.uint8) for name, part in exact.items()}
    with jax.enable_x64(True):
        found |= signatures(stepped, _readings(model, query, options))
        if options.gradient is not None and model is stepped:
            chosen = Parameters.chosen(model, options.gradient)
            shares = 1 - 1e-5 * np.sqrt(np.arange(2, len(chosen.values) + 2))
            nearby = stepped.with_params(chosen.params_at(chosen.values * shares))
            moved = signatures(nearby, _readings(nearby, query, options))
            found |= {f"{name} nearby": signature for name, signature in moved.items()}
    return found


def has_gained_parameters(stored: dict[str, Any], found: dict[str, Any]) -> bool:
    """Whether the model has all the stored parameters at their values, and some more.

    A later reader may make a parameter of what was a constant. That can add a variable or a
    derivative, so that the probes of the same file no longer agree.
    """
    then, now = ({n for n in each if n.startswith("model/params")} for each in (stored, found))
    return bool(stored) and then < now and all(agree(stored[name], found[name]) for name in then)


def behaves_alike(part: str, stored: dict[str, Any], found: dict[str, Any]) -> bool | None:
    """Whether a `part` whose hash has changed does the same; `None` if the probes cannot tell."""
    then, now = ({n for n in each if n.startswith(f"{part}/")} for each in (stored, found))
    # How a file is compiled may decide which of its constants are parameters.
    lacking = any(not name.startswith("model/params") for name in then ^ now)
    if lacking or not now or not all(agree(stored[name], found[name]) for name in then & now):
        return False
    return all(found[name].any() for name in now) or None
