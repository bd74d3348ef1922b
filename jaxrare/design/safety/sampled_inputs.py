"""The answer for a batch of random inputs: by one evaluation where it is exact, else one by one."""

import math
import time
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from jaxrare.analysis.trees.batches import BatchedTable
from jaxrare.backend import width_factor
from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation.answering import answer
from jaxrare.estimation.reduced.variants import Variants
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.study import Study
from jaxrare.estimation.trees.quadrature import timing_inputs
from jaxrare.estimation.trees.questions import ROUGH, Mean
from jaxrare.methods.options import Options
from jaxrare.models.event import EventModel
from jaxrare.models.queries import InstantReward, Reach, ValueQuery, time_bound
from jaxrare.models.trees.deviates import DEVIATES
from jaxrare.models.trees.formulas import Formula, computed, evaluated, steps_of
from jaxrare.models.trees.logic import below
from jaxrare.solvers.differentiable import exact_objective
from jaxrare.solvers.parametric import ParametricChain

_MOST_CHANCES = 2**21
_FASTER = 8
"""Each further try of a time bound allows rates that are so many times higher."""


class Batch(NamedTuple):
    answers: np.ndarray
    inputs: dict[str, np.ndarray]
    clipped: int = 0
    """The samples in which a probability lay outside 0 to 1."""
    noise: float = 0.0
    """The sum of the answers' own variances, if they were simulated."""
    status: str = "ok"


class Sampler(NamedTuple):
    draw: Callable[[Generator], Batch]
    size: int
    """Of a batch."""
    recipe: str
    is_shared: bool = True
    """Whether several threads may draw at once."""


def _drawn(
    laws: Mapping[str, Any], params: Mapping[str, Any], size: int, random: Generator
) -> dict:
    """Each entry of an array is drawn on its own."""
    shapes = {name: (size, *np.shape(params.get(name, 0))) for name in laws}
    return {
        n: np.asarray(law.rvs(size=shapes[n], random_state=random), float)
        for n, law in laws.items()
    }


def _by_entry(drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        f"{name}{list(index) or ''}": own[:, *index]
        for name, own in drawn.items()
        for index in np.ndindex(own.shape[1:])
    }


def of_tree(mean: Mean, laws: Mapping[str, Any], samples: int) -> Sampler:
    """A parameter whose value was changed keeps its deviate, scaled to have that mean."""
    tree, table = mean.tree, mean.table
    roots = [tree.events[name] for name in table.events]
    bodies = {each.value: each.args[0] for each in below(roots) if each.op == "parameter"}
    random_ones = {name for name, body in bodies.items() if body.op in DEVIATES} - laws.keys()
    fixed = {name: value for name, value in tree.params.items() if name not in random_ones}
    steps = steps_of(roots, ChainMap(dict(laws), fixed))
    own = {bodies[name]: tree.params[name] for name in random_ones & tree.params.keys()}
    usual = evaluated(steps_of(list(own), tree.params), mean.time, tree.params)
    scales = {body: v / usual[body] for body, v in own.items() if v != usual[body] and usual[body]}
    varied = {*laws, *(each.value for each in steps if each.op in DEVIATES)}
    if mean.accumulates and (moved := varied & timing_inputs(tree, table.events)):
        raise InputError(
            f"{min(moved)} sets the times of tests, so it must be certain in an average"
        )
    (times, weights, _), batched = mean.rule(ROUGH), BatchedTable.of(table)
    most = _MOST_CHANCES * width_factor() // (len(times) * max(len(roots), table.size // 64, 32))
    size = min(2 ** int(math.log2(max(most, 1))), 2 ** math.ceil(math.log2(samples)))

    def draw(random: Generator) -> Batch:
        inputs = _drawn(laws, {}, size, random)

        def compute(formula: Formula, args: Sequence[Any]) -> Any:
            if formula.op not in DEVIATES:
                return computed(formula, args)
            found = DEVIATES[formula.op].draw(random, (size, 1), *args)
            inputs[formula.value] = found[:, -1]
            return found * scales[formula] if formula in scales else found

        params = ChainMap({name: own[:, None] for name, own in inputs.items()}, fixed)
        values = evaluated(steps, times if len(times) > 1 else times[0], params, compute)
        chances = np.empty((len(roots), size, len(times)))
        for row, root in enumerate(roots):
            chances[row] = values[root]
        outside = (chances.min(axis=(0, 2), initial=0) < 0) | (
            chances.max(axis=(0, 2), initial=0) > 1 + 1e-12
        )
        chances = chances.clip(0, 1) if outside.any() else chances
        found = batched(chances.reshape(len(roots), size * len(times))).reshape(size, -1) @ weights
        return Batch(found, inputs, int(outside.sum()))

    return Sampler(draw, size, f"one decision diagram of {len(table.asks):,} nodes")


def _of_parts(model: EventModel, query: ValueQuery, laws: Mapping[str, Any], size: int) -> Sampler:
    variants = Variants.of(Parameters(model, tuple(laws)), query)
    if not variants.is_dense or (len(variants.chains) == 1 and time_bound(query) is None):
        raise TooLargeError("elimination is quicker")
    variants.rule  # noqa: B018  # It may refuse the question.

    def draw(random: Generator) -> Batch:
        inputs = _by_entry(_drawn(laws, model.params, size, random))
        return Batch(variants.values(np.array(list(inputs.values()))), inputs)

    count = len(variants.chains)
    return Sampler(draw, size, f"the matrices of {count:,} independent part{'s' * (count > 1)}")


@dataclass(eq=False)
class _Listed:
    """The exact answer on the model's listed states, as a function that `vmap` batches."""

    model: EventModel
    query: ValueQuery
    laws: Mapping[str, Any]
    samples: int
    _functions: dict[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        chain = ParametricChain(self.model, self.query).chain
        is_timed = self.model.continuous and time_bound(self.query) is not None
        self.states, self.rate = chain.size, chain.exit_rates.max() if is_timed else None
        self.size = min(
            2 ** int(np.clip(np.log2(2**17 * width_factor() / chain.matrix.nnz), 0, 12)),
            self.samples,
        )
        self._function(0)

    def _function(self, attempt: int) -> Any:
        if attempt not in self._functions:
            rate = self.rate and 2 * self.rate * _FASTER**attempt
            self._functions[attempt] = jax.jit(
                jax.vmap(exact_objective(self.model, self.query, max_rate=rate))
            )
        return self._functions[attempt]

    def __call__(self, random: Generator) -> Batch:
        drawn, found = (
            _drawn(self.laws, self.model.params, self.size, random),
            np.full(self.size, np.nan),
        )
        with jax.enable_x64(True):
            for attempt in range(5 if self.rate else 1):
                size, waiting = (
                    max(self.size // _FASTER**attempt, 1),
                    np.flatnonzero(np.isnan(found)),
                )
                for some in (
                    np.resize(waiting[at : at + size], size) for at in range(0, len(waiting), size)
                ):
                    found[some] = self._function(attempt)(
                        {name: own[some] for name, own in drawn.items()}
                    )
        return Batch(found, _by_entry(drawn))


def one_by_one(model: Any, query: ValueQuery, laws: Mapping[str, Any], options: Options) -> Sampler:
    study, end = Study(), time.monotonic() + (options.time_limit or math.inf)

    def draw(random: Generator) -> Batch:
        drawn = _drawn(laws, model.params, 1, random)
        own = replace(
            options, seed=int(random.integers(2**31)), time_limit=max(end - time.monotonic(), 0.1)
        )
        try:
            varied = model.with_params({**model.params, **{n: v[0] for n, v in drawn.items()}})
            result = answer(varied, query, own, None, study)
        except TooLargeError:
            raise
        except InputError:
            return Batch(np.full(1, np.nan), _by_entry(drawn))
        if study.interrupted:
            raise KeyboardInterrupt
        if time.monotonic() > end and result.status != "ok":
            return Batch(np.zeros(0), {name: own[:0] for name, own in _by_entry(drawn).items()})
        noise = ((result.ci_high - result.ci_low) / 4) ** 2
        return Batch(np.array([result.estimate]), _by_entry(drawn), 0, noise, result.status)

    return Sampler(draw, 1, "an estimate for each sample", False)


def of_markov(
    model: EventModel, query: ValueQuery, laws: Mapping[str, Any], samples: int, options: Options
) -> Sampler:
    if options.method in ("auto", "exact") and not model.delays:
        with suppress(TooLargeError):
            return _of_parts(model, query, laws, min(2048, samples))
        instant = query
        if (
            isinstance(query, Reach)
            and query.after
            and query.after == query.within
            and query.avoid is None
        ):
            instant = InstantReward(model.predicate(query.target), query.after)
        with suppress(InputError):
            listed = _Listed(model, instant, laws, samples)
            return Sampler(listed, listed.size, f"one chain of {listed.states:,} states")
    return one_by_one(model, query, laws, options)
