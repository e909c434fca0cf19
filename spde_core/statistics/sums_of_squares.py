"""Variances from sums that can be added in any order, and that keep a small variance's digits.

Σu² = Σ(u − mean)² + (Σu)²/n has its first part far below the rounding of the second if the paths
hardly differ. So it is held as two floats: the rounded sum, and the *rest* that rounding has lost.
Adding such pairs then merges the means and the centred sums of the batches.
"""

import numpy as np

from spde_core.arrays import Array

_HALF_THE_BITS = 2.0**27 + 1


def sum_of_squares(values: Array, total: Array) -> tuple[Array, Array]:
    """Return Σu² over the last axis of (point, path), and its rest. `total` is Σu."""
    count = max(1, values.shape[1])
    deviations = values - (total / count)[:, None]
    centred = np.einsum("np,np->n", deviations, deviations)
    of_mean, rest = _square_over(total, 0.0, count)
    rounded = centred + of_mean
    larger, smaller = np.maximum(centred, of_mean), np.minimum(centred, of_mean)
    return rounded, rest + (smaller - (rounded - larger))


def centred_squares(
    squares: tuple[Array, Array | float], total: tuple[Array, Array | float], count: Array
) -> Array:
    """Return Σ(u − mean)² from Σu² and Σu, each with its rest."""
    of_mean, rest = _square_over(*total, count)
    return (squares[0] - of_mean) + (squares[1] - rest)


def _square_over(total: Array, rest: Array | float, count: Array | int) -> tuple[Array, Array]:
    """Return (total + rest)²/count, and its rest."""
    mean = total / count
    back, lost = _product(mean, np.asarray(count, dtype=float))
    remainder = (total - back) - lost + rest
    rounded, lost = _product(mean, total)
    return rounded, np.nan_to_num(lost + mean * (rest + remainder), posinf=0, neginf=0)


def _product(first: Array, second: Array) -> tuple[Array, Array]:
    """Return a product and its rounding error, by Dekker's splitting into halves."""
    a_high, a_low = _halves(first)
    b_high, b_low = _halves(second)
    rounded = first * second
    return rounded, ((a_high * b_high - rounded) + a_high * b_low + a_low * b_high) + a_low * b_low


def _halves(values: Array) -> tuple[Array, Array]:
    """Split floats into their leading and their trailing 26 bits, whose products are exact."""
    scaled = _HALF_THE_BITS * values
    high = scaled - (scaled - values)
    return high, values - high
