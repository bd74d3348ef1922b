"""Which parameters a gradient is taken by, and their effect on an enumerated chain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import sparse

from jaxrare.engine.scores import TableSlopes
from jaxrare.errors import InputError, unknown_name
from jaxrare.estimation.result import Derivative, Result
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel, reward_rate, state_reward
from jaxrare.models.matrices import row_indices
from jaxrare.models.parameters import replaced, selected
from jaxrare.models.queries import InstantReward, Reach, RewardLike, Stay, ValueQuery
from jaxrare.models.reweighting import edge_rates
from jaxrare.models.task import Lookup


@dataclass(frozen=True, eq=False)
class Parameters:
    """The chosen parameters of `model`, as one flat vector."""

    model: EventModel
    names: tuple[str, ...] | None

    @classmethod
    def chosen(cls, model: Model, gradient: Any) -> "Parameters":
        if model.source is None:
            raise InputError("a gradient needs a model with parameters, which a matrix lacks")
        model = model.source
        if not jax.tree.leaves(model.params):
            raise InputError("a gradient needs a model with real-valued parameters; this has none")
        if gradient is True:
            return cls(model, tuple(model.params) if isinstance(model.params, Mapping) else None)
        names = tuple(dict.fromkeys([gradient] if isinstance(gradient, str) else gradient))
        known = model.params if isinstance(model.params, Mapping) else {}
        for name in names:
            if name not in known:
                raise unknown_name("real-valued parameter", str(name), known)
        if not names:
            raise InputError("gradient names no parameter")
        return cls(model, names)

    @cached_property
    def _flat(self) -> tuple[np.ndarray, Any]:
        with jax.enable_x64(True):
            flat, unflatten = ravel_pytree(selected(self.model.params, self.names))
            return np.asarray(flat), unflatten

    @property
    def values(self) -> np.ndarray:
        return self._flat[0]

    def params_at(self, flat: Any) -> Any:
        return replaced(self.model.params, self.names, self._flat[1](flat))

    def by_name(self, estimate: np.ndarray, error: np.ndarray) -> dict[str, Derivative]:
        """Flat derivatives and half-widths, in the shapes of the parameters."""

        def shaped(flat: np.ndarray) -> list[Any]:
            with jax.enable_x64(True):
                tree = jax.tree.map(
                    lambda a: a.item() if a.ndim == 0 else np.asarray(a), self._flat[1](flat)
                )
            return [tree] if self.names is None else [_as_array(part) for part in tree]

        parts = zip(*map(shaped, (estimate, estimate - error, estimate + error)), strict=True)
        return {
            name: Derivative(*part)
            for name, part in zip(self.names or ["params"], parts, strict=True)
        }

    def _rate_slopes(self, chain: Chain) -> Iterator[np.ndarray]:
        """For each parameter, the derivative of every entry of the chain's matrix."""
        origin, dynamics = chain.origin, self.model.dynamics
        assert origin is not None

        def slope(way: Any) -> Any:
            def rates(flat: Any) -> Any:
                return edge_rates(origin, dynamics.with_params(self.params_at(flat)))

            return jax.jvp(rates, (self.values,), (way,))[1]

        compiled = jax.jit(slope)
        for way in np.eye(len(self.values)):
            edges = (np.asarray(compiled(way)), (origin.source, origin.destination))
            slopes = sparse.csr_array(edges, shape=chain.matrix.shape)
            yield slopes[row_indices(chain.matrix), chain.matrix.indices]

    @cached_property
    def _known_slopes(self) -> dict[Chain, np.ndarray]:
        return {}

    def rate_slopes(self, chain: Chain) -> np.ndarray:
        """(nnz, P)"""
        if chain not in self._known_slopes:
            with jax.enable_x64(True):
                self._known_slopes[chain] = np.column_stack(list(self._rate_slopes(chain)))
        return self._known_slopes[chain]

    def reward_slopes(self, chain: Chain, reward: RewardLike, moves_too: bool) -> np.ndarray:
        """(S, P): of the reward rate, or of the state reward alone."""
        assert chain.origin is not None
        rewards = chain.rewards_of(reward)
        if not (callable(rewards.state) or callable(rewards.move)):
            return np.zeros((chain.size, len(self.values)))

        def earned(flat: Any, x: Any) -> Any:
            params = self.params_at(flat)
            if not moves_too:
                return state_reward(rewards, x, params)
            return reward_rate(rewards, x, self.model.dynamics.with_params(params).moves(x), params)

        cost = self.model.width * len(self.values)
        return chain.origin.map(lambda x: jax.jacfwd(earned)(self.values, x), cost)

    def table_slopes(self, chain: Chain, reward: RewardLike, part: str | None) -> TableSlopes:
        """The slopes of a task whose `part` is the query's reward."""
        zeros = np.zeros((chain.size, len(self.values)))
        slopes = zeros if part is None else self.reward_slopes(chain, reward, part != "final")
        rates = np.pad(self.rate_slopes(chain), ((0, 1), (0, 0)))
        earn, final = (slopes, zeros) if part == "earn" else (zeros, slopes)
        return TableSlopes(rates, Lookup(earn), Lookup(final))


def _as_array(part: Any) -> Any:
    return np.array(part) if isinstance(part, list | tuple) else part


def largest_ratio(slopes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(slopes == 0, 0, np.abs(slopes / amounts[:, None])).max(axis=0, initial=0)


def steepest_listed(chain: Chain, query: ValueQuery, parameters: Parameters) -> np.ndarray:
    slopes, amounts = parameters.rate_slopes(chain), chain.matrix.data
    if not isinstance(query, Reach | Stay):
        on_moves = not isinstance(query, InstantReward)
        reward = (chain.reward_rate if on_moves else chain.state_reward)(query.reward)
        slopes = np.vstack([slopes, parameters.reward_slopes(chain, query.reward, on_moves)])
        amounts = np.append(amounts, reward)
    return largest_ratio(slopes, amounts)


def elasticities(result: Result, params: Mapping[str, Any]) -> dict[str, float]:
    """The per cent by which the answer changes for one per cent in each number, largest first."""
    found = {
        name: float(params[name]) * slope.estimate / result.estimate
        for name, slope in (result.gradient or {}).items()
        if not np.ndim(slope.estimate) and not np.ndim(params[name]) and result.estimate
    }
    return dict(sorted(found.items(), key=lambda pair: -abs(np.nan_to_num(pair[1]))))
