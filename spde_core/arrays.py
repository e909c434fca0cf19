"""Array types. States and fields are (mode or node, path), so a batch is one BLAS operand."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
MaybeComplex: TypeAlias = Array
"""An array that is complex where the equation is, which no type checker can follow."""
Indices = NDArray[np.intp]
Rows = slice | Indices


def as_rows(indices: Indices) -> Rows:
    """Turn increasing indices into a slice if they are consecutive, since a slice is no copy."""
    if len(indices) == 0:
        return slice(0, 0)
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def padded(values: Array, rows: int) -> Array:
    """Add rows of zeros up to so many rows. If none are needed, the result is no copy."""
    if len(values) == rows:
        return values
    return np.concatenate([values, np.zeros((rows - len(values), *values.shape[1:]))])


def aligned_array(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector of eight paths straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    skip = -memory.ctypes.data // 8 % 8
    return memory[skip : skip + size].reshape(shape)


def even_points(end: float, steps: int) -> Array:
    """Return i·end/steps with one rounding, so that a 0.7 among them is the 0.7 that one types.

    `end` counts as the decimal or the simple fraction that it stands for.
    """
    for exact in (Fraction(repr(float(end))), Fraction(end).limit_denominator(10**6)):
        if float(exact) == end and max(exact.numerator, exact.denominator) * steps < 2**53:
            return np.arange(steps + 1) * exact.numerator / (steps * exact.denominator)
    return end * (np.arange(steps + 1) / steps)


def union(*increasing: Indices) -> Indices:
    is_there = np.zeros(max(indices.max(initial=0) for indices in increasing) + 1, dtype=bool)
    for indices in increasing:
        is_there[indices] = True
    return np.flatnonzero(is_there)


def places_in(increasing: Indices, wanted: Indices) -> Indices:
    """Return the place of each wanted number among the increasing ones, or −1."""
    places = np.minimum(np.searchsorted(increasing, wanted), len(increasing) - 1)
    return np.where(increasing[places] == wanted, places, -1)


def by_blocks(function: Callable[[Array], Array], stacked: Array, count: int) -> Array:
    """Apply a function to each of so many equal blocks of rows."""
    if count == 1:
        return function(stacked)
    return np.concatenate([function(block) for block in np.split(stacked, count)])


def as_tuples(data: object) -> object:
    """Turn the lists and dictionaries within plain data into tuples, so that it can be hashed."""
    if isinstance(data, Mapping):
        return tuple((key, as_tuples(value)) for key, value in data.items())
    return tuple(map(as_tuples, data)) if isinstance(data, list | tuple) else data
