"""The distribution of an answer when parameters are uncertain, and which of them matter most."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrare.checks import whole
from jaxrare.design.safety.sampled_inputs import Batch, Sampler, of_markov, of_tree, one_by_one
from jaxrare.design.safety.trees import is_tree, tree_of, tree_query
from jaxrare.display.findings import Finding, Listing, figure, percent
from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.result import strict
from jaxrare.estimation.trees.questions import mean_of
from jaxrare.methods.options import Options
from jaxrare.models.event import EventModel
from jaxrare.models.parameters import check_event_model
from jaxrare.models.queries import Query
from jaxrare.models.trees.deviates import by_error_factor
from jaxrare.models.trees.logic import below
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import collecting, warn
from jaxrare.stats.intervals import half_width
from jaxrare.stats.variance_shares import first_order_shares
from jaxrare.threads import core_count, on_all_cores, one_blas_thread

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
MOST_SAMPLES = 10**8
_KEPT_INPUTS, _LEAST_KEPT = 2**22, 8192
"""The numbers drawn, and the samples, from which the shares of the variance are estimated."""
_SIMULATED_ERROR = 0.1


@dataclass(frozen=True)
class ErrorFactor:
    """A lognormal law with this mean, whose 95% quantile is `factor` times its median."""

    mean: Any
    factor: float

    def rvs(self, size: tuple, random_state: np.random.Generator) -> np.ndarray:
        return by_error_factor(random_state, size, self.mean, self.factor, 0.95)


@dataclass(frozen=True, repr=False)
class Uncertainty(Finding):
    """What `uncertainty` returns."""

    mean: float
    std: float
    quantiles: dict[float, float]
    shares: dict[str, float]
    """The share of the variance that each input explains on its own, the largest first."""
    ci_low: float
    """With `ci_high`, the interval of the mean."""
    ci_high: float
    samples: int
    recipe: str
    seed: int
    status: str
    warnings: list[str]
    values: np.ndarray = field(compare=False)
    """The answer for each sample."""

    def as_dict(self) -> dict[str, Any]:
        return strict({name: value for name, value in vars(self).items() if name != "values"})

    def listing(self) -> Listing:
        spread = ", ".join(
            f"{100 * level:g}%: {figure(q, 3)}" for level, q in self.quantiles.items()
        )
        lines = [
            f"uncertainty, from {self.samples:,} samples by {self.recipe}, seed {self.seed}",
            f"mean {figure(self.mean)} ({figure(self.ci_low)} to {figure(self.ci_high)}), "
            f"standard deviation {figure(self.std, 3)}",
            f"quantiles {spread}",
        ]
        rows = [[percent(share), name] for name, share in self.shares.items()]
        return Listing(lines, ["share of variance", "input"], rows, list(self.shares.values()))


def _check_laws(laws: Any, known: Any) -> None:
    if not isinstance(laws, Mapping):
        raise InputError(f"params must map names of parameters to laws; got {laws!r}")
    for name, law in laws.items():
        if name not in known:
            raise unknown_name("parameter", str(name), known)
        if not hasattr(law, "rvs"):
            raise InputError(f"the law of {name} must be a frozen scipy.stats law; got {law!r}")


def check_uncertain(model: Any, laws: Any) -> None:
    """Refuse laws that do not fit the model, and a model with nothing uncertain."""
    if isinstance(model, FaultTree):
        named = (each.value for each in below(model.events.values()) if each.op == "parameter")
        _check_laws(laws, dict.fromkeys([*model.params, *named] if laws else ()))
    else:
        check_event_model(replace(model, delays=None) if isinstance(model, EventModel) else model)
        _check_laws(laws, model.params if isinstance(model.params, Mapping) else ())
    if not (laws or (isinstance(model, FaultTree) and model.has_deviates)):
        raise InputError("nothing is uncertain: give a law or an error factor for some parameter")


def _sampler(model: Any, query: Any, laws: Any, samples: int, options: Options) -> Sampler:
    is_solved = options.method in ("auto", "exact")
    if isinstance(model, FaultTree):
        asked = tree_query(model, model, query)
        if is_solved and not model.is_dynamic:
            return of_tree(mean_of(model, asked), laws, samples)
        if model.has_deviates:
            raise InputError("a file's deviates are sampled by the exact method alone")
        return one_by_one(model, asked, laws, options)
    if is_tree(model) and is_solved:
        tree = tree_of(model, "uncertainty")
        with suppress(InputError):
            if not tree.is_dynamic and laws.keys() <= tree.params.keys():
                return of_tree(mean_of(tree, tree_query(model, tree, query)), laws, samples)
    if query is None:
        raise InputError("a question is needed")
    return of_markov(model, value_query(model, query), laws, samples, options)


def _batches(sampler: Sampler, samples: int, options: Options, end: float) -> Iterator[Batch]:
    """Batch `b` draws from the seed and `b`, so the answer does not depend on the cores."""
    count, done, wave = -(-samples // sampler.size), 0, 1

    def draw(number: int) -> Batch:
        return sampler.draw(np.random.default_rng([options.seed, number]))

    with one_blas_thread(), suppress(KeyboardInterrupt):
        while done < count and (not done or time.monotonic() < end):
            numbers, began = range(done, done := min(done + wave, count)), time.monotonic()
            yield from on_all_cores(draw, numbers) if len(numbers) > 1 else map(draw, numbers)
            if sampler.is_shared:
                wave = max(core_count(), wave * (1 + (time.monotonic() - began < 0.25)))


def _gathered(batches: Iterator[Batch], samples: int) -> Batch:
    kept, count = list[Batch](), 0
    for batch in batches:
        is_needed = count < max(_KEPT_INPUTS // (len(batch.inputs) or 1), _LEAST_KEPT)
        inputs = {name: own.astype(np.float64) for name, own in batch.inputs.items() if is_needed}
        kept.append(batch._replace(inputs=inputs))
        count += len(batch.answers)
    names = kept[0].inputs if kept else {}
    inputs = {n: np.concatenate([b.inputs[n] for b in kept if b.inputs])[:samples] for n in names}
    answers = np.concatenate([np.zeros(0), *(batch.answers for batch in kept)])[:samples]
    status = "ok" if all(batch.status == "ok" for batch in kept) else "unreliable"
    return Batch(answers, inputs, sum(b.clipped for b in kept), sum(b.noise for b in kept), status)


def _status(found: Batch, is_valid: np.ndarray, samples: int) -> str:
    if found.clipped:
        share = percent(min(found.clipped / len(is_valid), 1))
        warn(f"in {share} of the samples a probability lay outside 0 to 1, and was put at that end")
    if (done := len(is_valid)) < samples:
        warn(f"the time limit or an interrupt ended the run after {done:,} of {samples:,} samples")
    if left_out := np.sum(~is_valid):
        warn(f"{left_out:,} samples with an invalid model or an infinite answer are left out")
    if found.status != "ok":
        warn("the estimates of some samples are in doubt, or are short of their accuracy")
    if found.status != "ok" or not is_valid.all() or len(is_valid) < min(samples, 30):
        return "unreliable"
    return "ok" if len(is_valid) == samples else "budget"


def uncertainty(
    model: Any,
    query: Query | str | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    samples: int = 100_000,
    method: str = "auto",
    rel_error: float | None = None,
    confidence: float = 0.95,
    time_limit: float | None = None,
    seed: int | None = None,
) -> Uncertainty:
    """The distribution of the answer to `query`, when some of the model's parameters are random.

    Args:
        params: A frozen `scipy.stats` law for each uncertain parameter. They are independent, and
            are drawn beside any deviates that the model's file has.
        samples: How many sets of parameters to draw.
        rel_error: Of each sample's answer, if it must be simulated; 0.1 by default.
        time_limit: In seconds, for all the samples together; 300 by default.

    >>> import scipy.stats
    >>> from jaxrare import Reach, families
    >>> queue = families.mm1(arrival=1.0, service=2.0, buffer=3, start=1)
    >>> laws = {"service": scipy.stats.uniform(1.5, 1.0)}
    >>> found = uncertainty(queue, Reach("full", avoid="empty"), params=laws, samples=4096, seed=0)
    >>> round(found.quantiles[0.5], 2)
    0.14
    """
    options = Options(method, rel_error or _SIMULATED_ERROR, confidence, None, time_limit, seed)
    end = time.monotonic() + (options.time_limit or math.inf)
    laws = {} if params is None else params
    if (samples := whole("samples", samples, 2)) > MOST_SAMPLES:
        raise InputError(f"samples may be at most {MOST_SAMPLES:,}")
    check_uncertain(model, laws)
    with collecting() as noticed:
        sampler = _sampler(model, query, laws, samples, options)
        found = _gathered(_batches(sampler, samples, options, end), samples)
        status = _status(found, is_valid := np.isfinite(found.answers), samples)
    values = found.answers[is_valid] if is_valid.sum() > 1 else np.full(2, np.nan)
    unit = np.abs(values).max() or 1
    mean, variance = float(values.mean()), float(np.var(values / unit, ddof=1))
    reach = float(unit * half_width(math.sqrt(variance / len(values)), len(values) - 1, confidence))
    std = float(unit * math.sqrt(max(variance - found.noise / unit / unit / len(values), 0)))
    shares = first_order_shares(found.answers / unit, found.inputs)
    quantiles = dict(zip(LEVELS, np.quantile(values, LEVELS).tolist(), strict=True))
    about = int(is_valid.sum()), sampler.recipe, options.seed, status, [*noticed, *model.warnings]
    return Uncertainty(mean, std, quantiles, shares, mean - reach, mean + reach, *about, values)
