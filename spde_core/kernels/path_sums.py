"""What an iterative solver does to each path apart. Arrays are (row, path)."""

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array


def inner_products(first: Array, second: Array, weights: Array) -> Array:
    """One per path. `weights` has an entry per row."""
    return np.asarray((weights[:, None] * first * second).sum(axis=0))


def plus_multiples(start: Array, values: Array, factors: Array) -> Array:
    """With a factor per path. The factor 0 leaves a path as it is, whatever its values are."""
    return np.where(factors == 0, start, start + factors * values)


def move_paths(state: Array, target: Array, chosen: NDArray[np.bool_], weights: Array) -> Array:
    """Set the chosen paths to the target. Returns the squared norms of the way and of the target,
    as (2, path)."""
    way = target - state
    np.copyto(state, target, where=chosen)
    return np.array([inner_products(own, own, weights) for own in (way, target)])
