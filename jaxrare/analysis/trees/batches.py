"""A tree's probability for very many sets of event probabilities, in one JAX kernel."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.analysis.trees.table import FIRST_EVENT, Table
from jaxrare.backend import compiled, width_factor
from jaxrare.engine.choice import gather

_CACHED_VALUES = 2**18


def _probabilities(read: Array, top: Array, chances: Array) -> Array:
    """For (blocks, 3, width) rows to `read`, and (batches, events, lanes) `chances`."""
    (blocks, _, width), (_, events, lanes) = read.shape, chances.shape

    def block(number: Array, values: Array) -> Array:
        asked, low, high = (gather(values, read[number, part]) for part in range(3))
        found = jax.lax.optimization_barrier((1 - asked) * low + asked * high)
        return jax.lax.dynamic_update_slice_in_dim(
            values, found, FIRST_EVENT + events + number * width, 0
        )

    def batch(values: Array, own: Array) -> tuple[Array, Array]:
        values = jax.lax.dynamic_update_slice_in_dim(values, own, FIRST_EVENT, 0)
        values = jax.lax.fori_loop(0, blocks, block, values)
        return values, values[top]

    blank = jnp.zeros((FIRST_EVENT + events + blocks * width, lanes)).at[1].set(1)
    return jax.lax.scan(batch, blank, chances)[1].ravel()


@dataclass(frozen=True, eq=False)
class BatchedTable:
    """A table whose layers are cut into blocks of one width, so that a loop can take them."""

    read: np.ndarray
    top: np.ndarray
    lanes: int

    @classmethod
    def of(cls, table: Table) -> "BatchedTable":
        sizes, first = np.diff(table.bounds), table.first_node
        width = 2 ** int(np.clip(np.log2(max(len(table.asks), 1) / max(len(sizes), 1) / 2), 1, 8))
        ends = np.cumsum([0, *(-(-sizes // width) * width)])
        shifts = np.repeat(ends[:-1] - table.bounds[:-1], sizes).astype(np.int32)
        rows = np.arange(table.size, dtype=np.int32) + np.pad(shifts, (first, 0))
        read = np.zeros((3, max(ends[-1], width)), np.int32)
        read[:, rows[first:] - first] = rows[np.stack([table.asks, table.low, table.high])]
        lanes = 2 ** int(np.clip(np.log2(_CACHED_VALUES / table.size), 3, 8)) * width_factor()
        return cls(read.reshape(3, -1, width).swapaxes(0, 1).copy(), rows[table.roots[-1]], lanes)

    def __call__(self, chances: np.ndarray) -> np.ndarray:
        """For each column of the (events, n) `chances`. Each new n compiles the kernel again."""
        events, count = chances.shape
        padded = (
            np.pad(chances, ((0, 0), (0, -count % self.lanes))) if count % self.lanes else chances
        )
        batches = padded.reshape(events, -(-count // self.lanes), self.lanes).swapaxes(0, 1)
        with jax.enable_x64(True):
            return np.asarray(compiled(_probabilities)(self.read, self.top, batches))[:count]
