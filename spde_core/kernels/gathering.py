"""Values at scattered nodes, as weighted sums of a few rows of a batch (row, path)."""

from itertools import product
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices


def sparse_product(matrix: Any, values: Array) -> Array:
    """For a matrix that is stored by rows."""
    return np.asarray(matrix @ values)


def transposed_product(matrix: Any, weights: Array, values: Array) -> Array:
    """The way back, with a weight for each row of the matrix."""
    return np.asarray(matrix.T @ (weights[:, None] * values))


def windowed(grid: Array, starts: Indices, strides: Indices, heights: Array) -> Array:
    """Each node has a box of points from its start, and `heights` (node, axis, place) on it."""
    found = np.zeros((len(starts), grid.shape[1]))
    for places in product(range(heights.shape[2]), repeat=len(strides)):
        weights = heights[:, range(len(strides)), places].prod(axis=1)
        found += weights[:, None] * grid[starts + strides @ places]
    return found
