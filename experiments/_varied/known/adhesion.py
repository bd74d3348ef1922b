"""A cell held to a surface by a patch of bonds under load: the mean time until it lets go.

Bonds form faster near the middle of the patch and next to other bonds, and the closed ones share
the load. The chain is reversible, so its stationary weights are a product, which a transfer matrix
sums row by row for each number of bonds. By Kac's formula, the mean time from no bonds back to none
is that sum over the rate at which the first bond forms.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

COOPERATION, LOAD = 1.4, 2.0  # a bond with no load breaks at rate one


def _binding(small: bool) -> np.ndarray:
    """The rate at which each site binds when none of its neighbours has."""
    rows, columns = (3, 3) if small else (8, 6)
    along, across = np.linspace(-0.8, 1, rows), np.linspace(-1, 0.9, columns)
    return 0.9 * np.exp(-0.5 * (along[:, None] ** 2 + across**2))


def posed(small: bool = False) -> tuple[Any, Any]:
    binding = _binding(small)
    sites = binding.size
    row, column = np.indices(binding.shape).reshape(2, -1)
    beside = (abs(row[:, None] - row) + abs(column[:, None] - column) == 1).astype(float)
    flips = np.eye(sites, sites + 1, dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        bonds = x[:-1].astype(float)
        form = binding.ravel() * params["cooperation"] ** (beside @ bonds)
        snap = jnp.exp(params["load"] / jnp.maximum(bonds.sum(), 1))
        after = (x + flips * (1 - 2 * x)).at[:, -1].set(1)
        return after, jnp.where(x[:-1] == 1, snap, form)

    model = jr.EventModel(
        events,
        start=[0] * (sites + 1),
        params={"cooperation": COOPERATION, "load": LOAD},
        variables=[*(f"bond{site}" for site in range(sites)), "touched"],
        labels={"detached": lambda x: (x[-1] == 1) & (x[:-1].sum() == 0)},
    )
    return model, jr.TotalReward(1, until="detached")


def answer(small: bool = False) -> float:
    binding = _binding(small)
    columns = binding.shape[1]
    patterns = (np.arange(2**columns)[:, None] >> np.arange(columns)) & 1
    within = COOPERATION ** (patterns[:, 1:] * patterns[:, :-1]).sum(axis=1)
    between = COOPERATION ** (patterns @ patterns.T)
    weights = np.zeros((len(patterns), binding.size + 1))  # by the last row, and the bonds so far
    weights[0, 0] = 1
    for rates in binding:
        weights = (within * (rates**patterns).prod(axis=1))[:, None] * (between @ weights)
        weights = np.array([np.roll(w, p.sum()) for w, p in zip(weights, patterns, strict=True)])
    loaded = np.exp(-LOAD * np.cumsum(np.append(0, 1 / np.arange(1, binding.size + 1))))
    return float(weights.sum(axis=0) @ loaded / binding.sum())
