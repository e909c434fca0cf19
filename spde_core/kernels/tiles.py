"""Products of a small matrix with eight columns, in tiles of four rows.

At these sizes BLAS spends more on packing its operands, and NumPy on the passes around it,
than on the products.
"""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.lanes import LANES, entry, inner, load, spread, store

TILE = 4


def tiled(matrix: Array) -> Array:
    """(tile, column, row within the tile), with rows of zeros to fill the last."""
    padded = np.pad(matrix, ((0, -len(matrix) % TILE), (0, 0)))
    return np.ascontiguousarray(
        padded.reshape(len(padded) // TILE, TILE, matrix.shape[1]).swapaxes(1, 2)
    )


@inner
def product(entries: Array, start: int, width: int, work: Array, at: int, step: int) -> Any:
    """A tile's columns from a flat offset, times the vectors at, at + step, … of `work`."""
    a = b = c = d = spread(0.0)
    for offset in range(start, start + width * TILE, TILE):
        value = load(work, at)
        a = a + entry(entries, offset) * value
        b = b + entry(entries, offset + 1) * value
        c = c + entry(entries, offset + 2) * value
        d = d + entry(entries, offset + 3) * value
        at += step
    return a, b, c, d


@inner
def synthesise(
    source: Array,
    column: int,
    mirrored: bool,
    places: Indices,
    even: Array,
    odd: Array,
    work: Array,
    values: Array,
) -> None:
    """`places` lists the even modes first."""
    for row in range(places.size):
        store(work, row * LANES, load(source, places[row] * source.shape[1] + column))
    half, evens, odds = values.size // 2 if mirrored else values.size, even.shape[1], odd.shape[1]
    for tile in range(even.shape[0]):
        plus = product(even, tile * TILE * evens, evens, work, 0, LANES)
        minus = product(odd, tile * TILE * odds, odds, work, evens * LANES, LANES)
        for row in range(TILE):
            at = (TILE * tile + row) * LANES
            if at < half:
                store(values, at, plus[row] + minus[row])
                if mirrored:
                    store(values, half + at, plus[row] - minus[row])


@inner
def analyse(
    values: Array,
    mirrored: bool,
    places: Indices,
    even: Array,
    odd: Array,
    out: Array,
    column: int,
    columns: int,
) -> None:
    """It overwrites the values."""
    width = even.shape[1]
    half, modes, evens = width * LANES, places.size - 1, places[places.size - 1]
    for at in range(0, half if mirrored else 0, LANES):
        left, right = load(values, at), load(values, half + at)
        store(values, at, left + right)
        store(values, half + at, left - right)
    for parity in range(2):
        first, last = (evens, modes) if parity else (0, evens)
        for top in range(first, last, TILE):
            entries = odd if parity else even
            sums = product(entries, (top - first) * width, width, values, parity * half, LANES)
            for row in range(TILE):
                if top + row < last:
                    store(out, places[top + row] * columns + column, sums[row])
