"""A model's independent parts with their rates left open, to answer many variants of it at once."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.analysis.structure.chains import Edges, PartChain, enumerated
from jaxrare.analysis.structure.system import independent_parts, sliced, system_of
from jaxrare.analysis.structure.terms import Evaluator, Irreducible
from jaxrare.caching import cached_property
from jaxrare.estimation.plan.enumerating import SMALL_MODEL
from jaxrare.estimation.reduced.independent import IndependentParts
from jaxrare.estimation.reduced.questions import (
    counts_every_move,
    ending,
    ends_anywhere,
    mean_of,
    on_states,
    readers,
)
from jaxrare.estimation.reduced.solving import as_chain, check_differentiable
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.models.queries import ValueQuery
from jaxrare.solvers.budget import THOROUGH, Budget
from jaxrare.solvers.occupancy import transition_matrices
from jaxrare.solvers.solver import solve

_DENSE_STATES = 48
_MOST_ELEMENTS = 2**22
_LONGER_LIVES = 16
"""Doublings past the usual time to failure, for variants that last longer."""


def _without(chain: PartChain, dropped: np.ndarray) -> PartChain:
    return replace(chain, edges=Edges(*(part[~dropped] for part in chain.edges)))


def _at_once(chain: PartChain, instant: np.ndarray) -> PartChain:
    """The chain in which the masked moves are made as soon as they can be."""
    (source, move, destination, rates), size = chain.edges, chain.size
    totals = np.bincount(source[instant], rates[instant], size)
    chances = rates[instant] / totals[source[instant]], (source[instant], destination[instant])
    onward = sparse.csr_array(chances, (size, size)) + sparse.diags_array(1.0 * (totals == 0))
    for _ in range(40):
        if (onward @ (totals > 0)).max() < 1e-30:
            break
        onward = onward @ onward
    kept = np.flatnonzero(totals[source] == 0)
    ends = sparse.coo_array(onward[destination[kept]])
    edges = Edges(
        source[kept[ends.row]], move[kept[ends.row]], ends.col, rates[kept[ends.row]] * ends.data
    )
    return replace(chain, edges=edges, start=chain.start @ onward)


@dataclass(eq=False)
class Variants:
    """The `chains` of the parts that bear on a query. Their rates may read the `parameters`."""

    query: ValueQuery
    parameters: Parameters
    chains: list[PartChain]

    @classmethod
    def of(cls, parameters: Parameters, query: ValueQuery) -> "Variants":
        """`TooLargeError` says why the model's structure does not allow it."""
        if ends_anywhere(query) or not parameters.model.continuous:
            raise Irreducible("the question does not suit parts that move on their own")
        model, symbolic = parameters.model, (parameters.values, parameters.params_at)
        whole = system_of(model, readers(model, query), symbolic)
        system = sliced(whole, counts_every_move(query, whole))
        check_differentiable(system, parameters)
        if not system.variables:
            raise Irreducible("the question reads no variable")
        for parts in (independent_parts(system), [system]):
            end = ending(query, system)
            chains = [enumerated(part, SMALL_MODEL, part.own_alternatives(end)) for part in parts]
            found = cls(query, parameters, chains)
            try:
                if len(chains) > 1:
                    found.product.solve()
                break
            except Irreducible:
                continue
        return found

    @cached_property
    def product(self) -> IndependentParts:
        mean = mean_of(self.query, self.chains[0].system)
        return IndependentParts(self.chains, mean, Budget(THOROUGH))

    def value(self, chains: Sequence[PartChain] | None = None) -> float:
        """The answer, or that with other `chains` of the same states in the parts' places."""
        chains = chains or self.chains
        if len(chains) == 1:
            return solve(as_chain(chains[0]), on_states(self.query, chains[0]), THOROUGH).value
        return copy.copy(self.product).over(chains, Budget(THOROUGH)).solve().value

    def _stopped_by(self, chain: PartChain, place: int | None) -> np.ndarray:
        """The mask of the moves whose rate is zero if the parameter in this place is."""
        if place is None or not any(m.rate.parameters >> place & 1 for m in chain.system.moves):
            return np.zeros(len(chain.edges.rates), bool)
        values = self.parameters.values * (np.arange(len(self.parameters.values)) != place)
        return chain.with_parameters(values).edges.rates == 0

    def at_extremes(self, rate: int, repair: int | None) -> tuple[float, float]:
        """The answers with a `rate` of zero, and with an infinite one and no `repair`."""
        never, always = list(self.chains), list(self.chains)
        for part, chain in enumerate(self.chains):
            if (failing := self._stopped_by(chain, rate)).any():
                never[part], mending = _without(chain, failing), self._stopped_by(chain, repair)
                always[part] = _at_once(_without(chain, mending), failing[~mending])
        return self.value(never), self.value(always)

    @property
    def is_dense(self) -> bool:
        """Whether every part is so small that `values` can take its matrix as a whole."""
        return max(chain.size for chain in self.chains) <= _DENSE_STATES

    def _law(self, level: int, samples: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
        """One part's (classes, samples, times) probabilities."""
        diagram = self.product.diagram
        chain, classes = self.chains[diagram.parts[level]], diagram.classes[level]
        (source, move, destination, _), system = chain.edges, chain.system
        roots = system.frozen([each.rate for each in system.moves])
        own = samples if any(root.parameters for root in roots) else samples[:, :1]
        found = Evaluator(roots, system.variables)(chain.states, own[..., None])
        rates = np.zeros((own.shape[1], chain.size, chain.size))
        for number, each in enumerate(found):
            made = (move == number) & (source != destination)
            rates[:, source[made], destination[made]] += np.broadcast_to(each, rates.shape[:2])[
                :, source[made]
            ]
        is_invalid = ~np.all((rates >= 0) & (rates < math.inf), axis=(1, 2))
        rates[is_invalid] = 0
        if times[0] == math.inf:
            times = np.array([2.0**100 / (rates.max() or 1)])
        laws = np.hstack([chain.start @ each for each in transition_matrices(rates, times, count)])
        laws[is_invalid] = np.nan
        grouped = np.moveaxis(laws @ (classes[:, None] == np.arange(classes.max() + 1)), 2, 0)
        return np.broadcast_to(grouped, (len(grouped), samples.shape[1], grouped.shape[2]))

    @cached_property
    def rule(self) -> Any:
        return self.product.rule_for_variants(_LONGER_LIVES)

    def values(self, samples: np.ndarray) -> np.ndarray:
        """The answer for each column of the (parameters, n) `samples`; NaN if a rate is invalid."""
        (times, count, weights), diagram, found = self.rule, self.product.diagram, []
        largest = max(len(times) * chain.size**2 for chain in self.chains)
        step = _MOST_ELEMENTS // (largest + len(weights) * sum(c.size for c in self.chains)) + 1
        for some in np.array_split(samples, -(-samples.shape[1] // step), axis=1):
            laws = [self._law(level, some, times, count) for level in range(len(diagram.parts))]
            columns = some.shape[1] * len(weights)
            means = diagram.means([law.reshape(len(law), columns) for law in laws], columns)[0]
            found.append(means.reshape(-1, len(weights)) @ weights)
        return np.concatenate(found)
