"""The two measures of IEC 61508, over the time from zero to a question's time bound.

PFDavg is the mean share of that time for which the system is down. PFH is the mean number of times
that it goes down, for each unit of that time.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.design.safety.trees import is_tree, tree_of, tree_query
from jaxrare.display.findings import Finding, Listing, figure
from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.estimate import estimate
from jaxrare.estimation.result import strict
from jaxrare.estimation.trees.questions import EXACT, Mean, NeedsPaths
from jaxrare.estimation.trees.solving import failure_intensities
from jaxrare.models.chain import Chain
from jaxrare.models.queries import InstantReward, Reach, Rewards, TotalReward, ValueQuery
from jaxrare.models.task import holds
from jaxrare.models.trees import logic
from jaxrare.models.trees.formulas import steps_of
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import collecting, warn

_TITLES = {
    False: "average unavailability (PFDavg)",
    True: "frequency of failure for each unit of time (PFH)",
}


@dataclass(frozen=True, repr=False)
class Average(Finding):
    measure: str
    until: float
    estimate: float
    ci_low: float
    ci_high: float
    status: str
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return strict(vars(self))

    def listing(self) -> Listing:
        value, low, high = (figure(x, 6) for x in (self.estimate, self.ci_low, self.ci_high))
        interval = f" ({figure(self.ci_low)} to {figure(self.ci_high)})" * (low != high)
        return Listing([f"{self.measure} from time 0 to {self.until:g}: {value}{interval}"])


def span_of(query: ValueQuery) -> tuple[Any, float]:
    """The set in which the system is down, and the end of the time to average over."""
    if isinstance(query, Reach) and query.within and query.avoid is None:
        if 0 < query.after < query.within:
            raise InputError("an average runs from time zero, so its question needs one time alone")
        return query.target, float(query.within)
    if isinstance(query, InstantReward) and query.at:
        return query.reward, float(query.at)
    if isinstance(query, TotalReward) and query.within and query.until is None:
        return query.reward, float(query.within)
    raise InputError(
        "an average needs a question with a failure and a time bound, as --within gives"
    )


def _frequency(mean: Mean) -> Any:
    """Each event's rate of going down, times the chance that this brings the gate down."""
    tree, events = mean.tree, mean.table.events
    if any(tree.events[name].reads_time for name in logic.negated_events(mean.gate)):
        raise NeedsPaths("a repair can bring this gate down, so its frequency needs paths")
    if any(
        each.op == "periodic-test 11"
        for each in steps_of([tree.events[n] for n in events], tree.params)
    ):
        warn("the frequency counts failures in operation, and not the outages that tests cause")

    def at(times: np.ndarray) -> np.ndarray:
        slopes = mean.table.slopes(mean.chances(times))[1]
        return np.sum(slopes * failure_intensities(tree, events, times), axis=0)

    return at


def _of_tree(tree: FaultTree, query: ValueQuery, is_frequency: bool) -> tuple[float, float]:
    if tree.is_dynamic:
        raise NeedsPaths("an average over time needs the paths of this dynamic tree")
    down, end = span_of(query)
    mean = Mean(tree, tree.gate_of(down), end, True, 1 / end)
    function = _frequency(mean) if is_frequency else mean.probability
    times, weights, error = mean.rule(EXACT * (1e3 if is_frequency else 1), function)
    value = float(function(times) @ weights)
    return value, error + 1e-8 * value * is_frequency


def _entries(model: Any, down: Any) -> Rewards:
    """One for each move into the set."""
    if isinstance(model, Chain):
        inside = model.select(down)
        return Rewards(move=(model.matrix != 0).multiply(~inside[:, None]).multiply(inside) * 1.0)
    is_down = model.predicate(down)

    def entering(x: Array, action: Array, y: Array, params: Any) -> Array:
        return jnp.where(holds(is_down, y) & ~holds(is_down, x), 1.0, 0.0)

    return Rewards(move=entering)


def _share(model: Any, down: Any) -> Any:
    return (
        Rewards(state=1.0 * model.select(down))
        if isinstance(model, Chain)
        else model.predicate(down)
    )


def average(model: Any, query: Any, is_frequency: bool, **options: Any) -> Average:
    """PFH if `is_frequency`, and otherwise PFDavg. The `options` are those of `estimate`."""
    title, is_solved = _TITLES[is_frequency], options.get("method", "auto") in ("auto", "exact")
    if isinstance(model, FaultTree) or (is_tree(model) and is_solved):
        tree, skipped = tree_of(model, title), () if isinstance(model, FaultTree) else (InputError,)
        with suppress(*skipped), collecting() as noticed:
            asked = tree_query(model, tree, query)
            value, error = _of_tree(tree, asked, is_frequency)
            return Average(
                title, span_of(asked)[1], value, value - error, value + error, "ok", noticed
            )
    down, end = span_of(value_query(model, query))
    reward = (_entries if is_frequency else _share)(model, down)
    result = estimate(model, TotalReward(reward, within=end), **options)
    value, low, high = (each / end for each in (result.estimate, result.ci_low, result.ci_high))
    return Average(title, end, value, low, high, result.status, result.warnings)
