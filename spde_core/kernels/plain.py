"""The inner loops in NumPy. Arrays are (row, path), and `factors` has one entry a row."""

from collections.abc import Callable

import numpy as np

from spde_core.arrays import Array, Indices


def normal_source(seed: np.random.SeedSequence) -> Callable[[Array, float], None]:
    """A function that fills an array with centred normal draws of a given standard deviation."""
    generator = np.random.Generator(np.random.SFC64(seed))

    def fill(out: Array, deviation: float) -> None:
        generator.standard_normal(out=out)
        out *= deviation

    return fill


def scale_rows(values: Array, factors: Array) -> None:
    values *= factors[:, None]


def add_scaled_rows(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * values


def add_then_scale_rows(total: Array, values: Array, factors: Array) -> None:
    total += values
    total *= factors[:, None]


def add_squares(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * (values * values)


def add_time_sums(sums: Array, y: Array, x: Array, length: float) -> None:
    """Add Δτ·y², Δτ²·y² and Δτ·x² to the three layers of `sums`."""
    weighted = length * (y * y)
    sums[0] += weighted
    sums[1] += length * weighted
    sums[2] += length * (x * x)


def butterfly(first: Array, second: Array) -> None:
    """Replace the two arrays by their sum and their difference."""
    difference = first - second
    first += second
    second[...] = difference


def fold(values: Array, images: Indices, signs: Array) -> Array:
    """out[s, a] = Σ_σ signs[s, σ] · values[images[σ, a]]."""
    return np.tensordot(signs, values[images], axes=1)
