"""What an iterative solver does to each path apart. Arrays are (row, path)."""

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array


def inner_products(first: Array, second: Array, weights: Array) -> Array:
    """Return the inner product of each path, with a weight for each row."""
    return np.asarray((weights[:, None] * first * second).sum(axis=0))


def plus_multiples(start: Array, values: Array, factors: Array) -> Array:
    """Return start + factor·values by path. The factor 0 leaves a path as it is, even at NaN."""
    return np.where(factors == 0, start, start + factors * values)


def move_paths(state: Array, target: Array, chosen: NDArray[np.bool_], weights: Array) -> Array:
    """Set the chosen paths to the target, and return two squared norms as (2, path).

    The first is that of the way to the target, and the second that of the target.
    """
    way = target - state
    np.copyto(state, target, where=chosen)
    return np.array([inner_products(rows, rows, weights) for rows in (way, target)])
