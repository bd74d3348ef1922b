"""Networks that earlier versions learned, as their proposals and checkpoints hold them."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import logsumexp

from jaxrare.analysis.modes import failure_modes
from jaxrare.engine.starts import Starts
from jaxrare.errors import InputError
from jaxrare.methods.estimator import Estimator
from jaxrare.methods.guided import guided_estimator, in_units
from jaxrare.methods.network.network import Network, blank_network
from jaxrare.methods.network.scaling import Scaling, probe_scales
from jaxrare.proposals.learner import Iterate


def _blank(problem: Any, warm: dict[str, np.ndarray]) -> Network:
    """With the scales of a `warm` proposal, or else with those that its run must have found."""
    model, options, task = problem.model, problem.run.options, problem.expectation.task
    size, (states, chances) = len(model.variables), problem.starts
    modes = failure_modes(task.target, size, model.program(options.distance, "distance"))
    if "parameters" not in warm:
        start, visited = states[np.argmax(chances)], problem.plain_pilot.state.reshape(-1, size)
        scaling = probe_scales(model.dynamics, modes, start, visited, options.seed)
    elif not all(name in warm for name in Scaling._fields):
        raise InputError("the proposal lacks a part of its network; learn it again")
    else:
        scaling = Scaling(*(warm[name] for name in Scaling._fields))
        if (scaling.start.shape, scaling.spans.shape) != ((size,), (len(modes),)):
            raise InputError("the proposal was learned for another model or question")
    return blank_network(modes, scaling, task.horizon, model.program(options.features, "features"))


def stored_iterate(problem: Any) -> Iterate | None:
    """The checkpoint's network for this expectation, if it has one."""
    iterate = problem.run.stored_training(problem.expectation.name)
    return iterate if iterate and "parameters" in iterate.arrays else None


def _stored_network(problem: Any) -> Network | None:
    warm, iterate = problem.run.warm_start(problem.expectation.name), stored_iterate(problem)
    if not ((iterate or "parameters" in warm) and problem.expectation.has_target):
        return None
    network, arrays = _blank(problem, warm), iterate.arrays if iterate else warm
    weights = arrays.get("average", arrays["parameters"])
    if weights.shape == network.weights.flat().shape:
        return replace(network, weights=network.weights.like(weights))
    if iterate:  # The same target, written in another way, may have other failure modes.
        return None
    raise InputError("the proposal was learned for another model, question or features")


def _distance(network: Network, x: Array, remaining: Array) -> Array:
    def value(mode: Array) -> Array:
        return network.log_values(x[None], jnp.asarray(remaining), mode)[0]

    return -jnp.max(jax.lax.map(value, jnp.arange(len(network.modes), dtype=jnp.int32)))


def distance_by_network(problem: Any) -> Partial | None:
    """Minus a stored network's log value, from which the ensemble starts as from a margin."""
    network = _stored_network(problem)
    return None if network is None else Partial(_distance, network)


def resumed_estimator(problem: Any) -> Estimator | None:
    """Importance sampling under the checkpoint's network, as the run that stored it went on.

    The numbers here are that run's, so that the paths drawn now can be added to its own.
    """
    iterate, run, name = stored_iterate(problem), problem.run, problem.expectation.name
    if not (iterate and iterate.done and (network := _stored_network(problem))):
        return None
    run.take_up_training(name)
    history = iterate.arrays["history"][-4:]
    _, _, floors, deviations, _ = history.mean(axis=0)
    active = (iterate.arrays["levels"] == 0) & (floors > -np.inf)
    active = active if active.any() else ~active
    shares = np.exp(np.maximum(floors, -1e4) - np.maximum(floors[active], -1e4).max()) * active
    shares = np.where(active, shares / shares.sum() + 0.05 / active.sum(), 1e-300)
    network, length = replace(network, active=active), iterate.arrays["lengths"] @ shares / 1.05
    log_estimate = float(logsumexp(history[:, 1, active]) - math.log(len(history)))

    def log_values(states: np.ndarray) -> np.ndarray:
        return np.tile(np.log(shares), (len(states), 1))

    states, chances = problem.starts
    walk = problem.walk(
        guide=network.raised(0.5 * (network.horizon is not None)),
        defensive=2.0 ** round(math.log2(0.2 / (length + 10))),
        starts=Starts.of(states, chances, log_values(states)),
        **in_units(log_estimate if math.isfinite(log_estimate) else 0.0),
    )
    deviation = float(np.average(deviations[active], weights=shares[active]))
    resampled = deviation >= (run.precedent.resampled_from or 1.0)
    recipe = "importance sampling with the checkpoint's learned guide"
    estimator = guided_estimator(problem, walk, recipe, deviation, resampled)
    log_unreached = logsumexp(np.where(active, -np.inf, iterate.arrays["ceilings"]))
    if not iterate.settled or log_unreached > log_estimate + math.log(0.005):
        estimator.doubts.append(
            "the checkpoint's guide may miss routes to the target; run again without the checkpoint"
        )
    learned = {"parameters": network.weights.flat(), "active": active} | network.scaling._asdict()
    return replace(estimator, log_values=log_values, learned=learned)
