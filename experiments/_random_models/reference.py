"""Exact answers, from a chain that NumPy builds with neither the file reader nor JAX."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import jaxrare as jr
from experiments._random_models.structure import Structure
from jaxrare.exact import solve
from jaxrare.solvers.budget import THOROUGH


class Reference:
    """The states that a structure can reach, nearest to the start first, and their moves."""

    def __init__(self, structure: Structure) -> None:
        shape = [variable.top + 1 for variable in structure.variables]
        grid = np.indices(shape).reshape(len(shape), -1)
        scope, size, moves = structure.scope(grid), grid.shape[1], []
        for command in structure.commands:
            after = scope | {name: to.value(scope, np) for name, to in command.updates.items()}
            successors = np.where(
                command.guard.value(scope, np), np.broadcast_arrays(*after.values()), grid
            )
            moves.append(np.ravel_multi_index(tuple(successors), shape))
        sources = np.tile(np.arange(size), len(moves))
        graph = sparse.csr_array((np.ones(len(sources)), (sources, np.ravel(moves))), (size, size))
        start = np.ravel_multi_index([variable.start for variable in structure.variables], shape)
        reached = csgraph.breadth_first_order(graph, start, return_predecessors=False)
        position = np.zeros(size, int)
        position[reached] = np.arange(len(reached))
        self.structure, self.size, self.states = structure, len(reached), grid[:, reached]
        self._successors = position[np.array(moves)[:, reached]]

    def members(self, label: str) -> np.ndarray:
        return self.structure.labels[label].value(self.structure.scope(self.states), np)

    def answer(self, query: Any, params: Mapping[str, float], start: int = 0) -> float:
        """The answer to a query whose sets and rewards are given by name."""
        structure = self.structure
        scope = structure.scope(self.states) | dict(params)
        rates = np.array(structure.rates(scope, np))
        sources = np.tile(np.arange(self.size), len(rates))
        matrix = sparse.csr_array(
            (rates.ravel(), (sources, self._successors.ravel())), (self.size, self.size)
        )
        if not structure.continuous:
            matrix = matrix + sparse.diags_array(1 - rates.sum(axis=0))
        matrix.eliminate_zeros()

        def evaluated(name: str) -> np.ndarray:
            if name in structure.labels:
                return self.members(name)
            state, move = structure.rewards[name]
            billed = rates[[command.billed for command in structure.commands]].sum(axis=0)
            return state.value(scope, np) + (
                0.0 if move is None else billed * move.value(scope, np)
            )

        arrays = {key: evaluated(v) for key, v in vars(query).items() if isinstance(v, str)}
        chain = jr.Chain(matrix, start, continuous=structure.continuous)
        return solve(chain, replace(query, **arrays), THOROUGH).value

    def derivative(self, query: Any, params: Mapping[str, float], by: str, start: int = 0) -> float:
        """The answer's derivative by a parameter, from central differences of fourth order."""
        step = 2e-3 * params[by]
        far_below, below, above, far_above = (
            self.answer(query, {**params, by: params[by] + k * step}, start) for k in (-2, -1, 1, 2)
        )
        return (8 * (above - below) - (far_above - far_below)) / (12 * step)
