"""Values at scattered nodes, as weighted sums of a few rows of a batch (row, path)."""

from itertools import product
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices


def sparse_product(matrix: Any, values: Array) -> Array:
    """Return matrix·values, for a sparse matrix that is stored by rows."""
    return np.asarray(matrix @ values)


def transposed_product(matrix: Any, weights: Array, values: Array) -> Array:
    """Return matrixᵀ·values, with a weight for each row of the matrix."""
    return np.asarray(matrix.T @ (weights[:, None] * values))


def windowed(grid: Array, starts: Indices, strides: Indices, heights: Array) -> Array:
    """Sum the grid over each node's box of points, with the `heights` (node, axis, place)."""
    result = np.zeros((len(starts), grid.shape[1]))
    for places in product(range(heights.shape[2]), repeat=len(strides)):
        weights = heights[:, range(len(strides)), places].prod(axis=1)
        result += weights[:, None] * grid[starts + strides @ places]
    return result
