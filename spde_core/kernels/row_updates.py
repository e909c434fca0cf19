"""Updates of a batch. Arrays are (row, path), and `factors` has one entry per row."""

import numpy as np

from spde_core.arrays import Array, Indices


def scale_rows(values: Array, factors: Array) -> None:
    values *= factors[:, None]


def add_scaled_rows(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * values


def scale_and_add_rows(total: Array, factors: Array, values: Array, gains: Array) -> None:
    total *= factors[:, None]
    total += gains[:, None] * values


def add_multiple(total: Array, values: Array, factor: float) -> None:
    """Add factor·values to the total. A single column of values serves all paths."""
    total += factor * values


def take_change(values: Array, earlier: Array, change: Array) -> None:
    """Set `change` to values − earlier, and then `earlier` to `values`."""
    np.subtract(values, earlier, out=change)
    earlier[:] = values


def add_squares(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * (values * values)


def add_time_sums(sums: Array, y: Array, x: Array, length: float, factors: Array) -> None:
    """Add Δτ·y², factors·y² and Δτ·x² to the three layers of `sums`."""
    squares = y * y
    sums[0] += length * squares
    sums[1] += factors[:, None] * squares
    sums[2] += length * (x * x)


def recurrence(factors: Array, terms: Array, start: Array) -> Array:
    """Return x with x[0] = start and x[i + 1] = factors[i]·x[i] + terms[i]."""
    out = np.vstack([start, terms])
    for row in range(len(factors)):
        out[row + 1] += factors[row] * out[row]
    return out


def fold(values: Array, images: Indices, signs: Array) -> Array:
    """Return out[s, a] = Σ_σ signs[s, σ] · values[images[σ, a]]."""
    return np.tensordot(signs, values[images], axes=1)


def track_distances(
    state: Array, others: Array, length: float, latest: Array, integrated: Array
) -> None:
    """Integrate the latest squared distances over the length, and then renew them.

    They go from the state to each of the others, which are (other, row, path).
    """
    integrated += length * latest
    differences = others - state
    (differences * differences).sum(axis=1, out=latest)


def split_along(values: Array, directions: Array) -> Array:
    """Return the parts of each column along orthonormal `directions` (row, direction).

    A last row has the squared length of the rest, which is summed and not found by a difference.
    """
    along = directions.T @ values
    return np.vstack([along, ((values - directions @ along) ** 2).sum(axis=0)])
