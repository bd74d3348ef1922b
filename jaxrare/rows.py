"""The distinct rows of a matrix of states."""

import numpy as np


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each first occurs, in sorted order, and the number of every row in that order.

    `np.unique` gives the same in several times as long, since it compares rows as records.

    >>> distinct_rows(np.array([[1, 0], [0, 2], [1, 0], [0, -1]]))
    (array([3, 1, 0]), array([2, 1, 2, 0]))
    """
    order = np.lexsort(rows.T[::-1])
    ordered, new = rows[order], np.ones(len(rows), bool)
    new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers
