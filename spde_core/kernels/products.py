"""`plain.MirroredTransform` and `plain.PanelForm` in tiles of four rows and eight paths.

At these sizes BLAS spends more on packing its operands, and NumPy on the passes around it,
than on the products.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import plain
from spde_core.kernels.lanes import LANES, aligned, checked, inlined, kernel, load, spread, store

_TILE = 4
_BLAS_FROM_ENTRIES = 2**14


class MirroredTransform(plain.MirroredTransform):
    def __init__(self, left_values: Array, left_weights: Array, first_is_even: bool) -> None:
        super().__init__(left_values, left_weights, first_is_even)
        self._small = left_values.size < _BLAS_FROM_ENTRIES
        self._first_even = 0 if first_is_even else 1
        if self._small:
            self._to_values = _tiles(self.halves[0]), _tiles(self.halves[1])
            self._to_coefficients = _tiles(self.weighted[0]), _tiles(self.weighted[1])

    def synthesise(self, coefficients: Array) -> Array:
        if coefficients.shape[1] % LANES or not self._small:
            return super().synthesise(coefficients)
        coefficients = checked(coefficients, self.modes)
        return _synthesise(coefficients, *self._to_values, self._first_even, self.left_nodes)

    def analyse(self, values: Array) -> Array:
        if values.shape[1] % LANES or not self._small:
            return super().analyse(values)
        values = checked(values, 2 * self.left_nodes)
        return _analyse(values, *self._to_coefficients, self._first_even, self.modes)


class PanelForm(plain.PanelForm):
    height = _TILE

    def __init__(self, diagonal: Array, panels: Sequence[plain.Panel]) -> None:
        super().__init__(diagonal, panels)
        places = [(row, column, entries.shape[2]) for row, column, entries in panels]
        self._places = np.array(places, dtype=np.intp).reshape(-1, 3)
        by_column = [[_tiles(matrix)[0] for matrix in entries] for *_, entries in panels]
        self._entries = np.concatenate([np.empty((len(diagonal), 0, _TILE)), *by_column], axis=1)

    def __call__(self, c: Array) -> Array:
        if c.shape[1] % LANES:
            return super().__call__(c)
        size = self.diagonal.shape[1]
        return _forms(checked(c[:size], size), self.diagonal, self._places, self._entries)


def _tiles(matrix: Array) -> Array:
    """(tile, column, row within the tile), with rows of zeros to fill the last."""
    padded = np.pad(matrix, ((0, -len(matrix) % _TILE), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, _TILE, matrix.shape[1]).swapaxes(1, 2))


@inlined
def _tile_product(tile: Array, work: Array, first: int, step: int) -> Any:
    """The tile times the rows first, first + step, … of `work`."""
    a = b = c = d = spread(0.0)
    for column in range(len(tile)):
        value = load(work, (first + step * column) * LANES)
        a = a + spread(tile[column, 0]) * value
        b = b + spread(tile[column, 1]) * value
        c = c + spread(tile[column, 2]) * value
        d = d + spread(tile[column, 3]) * value
    return a, b, c, d


@inlined
def _pack(values: Array, first_path: int, work: Array) -> None:
    for row in range(len(values)):
        store(work, row * LANES, load(values, row * values.shape[1] + first_path))


@kernel
def _synthesise(modes: Array, even: Array, odd: Array, first_even: int, half: int) -> Array:
    paths = modes.shape[1]
    out: Array = aligned(2 * half, paths)
    work = aligned(len(modes), LANES)
    for first in range(0, paths, LANES):
        _pack(modes, first, work)
        for tile in range(len(even)):
            evens = _tile_product(even[tile], work, first_even, 2)
            odds = _tile_product(odd[tile], work, 1 - first_even, 2)
            for row in range(_TILE):
                node = _TILE * tile + row
                if node < half:
                    store(out, node * paths + first, evens[row] + odds[row])
                    store(out, (half + node) * paths + first, evens[row] - odds[row])
    return out


@kernel
def _analyse(values: Array, even: Array, odd: Array, first_even: int, modes: int) -> Array:
    half, paths = len(values) // 2, values.shape[1]
    out: Array = aligned(modes, paths)
    work = aligned(2 * half, LANES)
    for first in range(0, paths, LANES):
        for node in range(half):
            left = load(values, node * paths + first)
            right = load(values, (half + node) * paths + first)
            store(work, node * LANES, left + right)
            store(work, (half + node) * LANES, left - right)
        for tiles, start, first_mode in ((even, 0, first_even), (odd, half, 1 - first_even)):
            for tile in range(len(tiles)):
                sums = _tile_product(tiles[tile], work, start, 1)
                for row in range(_TILE):
                    mode = first_mode + 2 * (_TILE * tile + row)
                    if mode < modes:
                        store(out, mode * paths + first, sums[row])
    return out


@kernel
def _forms(c: Array, diagonal: Array, places: Indices, entries: Array) -> Array:
    size, paths = c.shape
    out = np.empty((len(diagonal), paths))
    work = aligned(size + 2 * _TILE, LANES)
    work[size:] = 0
    # One form at a time, so that its entries stay in the cache for all the paths.
    for form in range(len(diagonal)):
        for first in range(0, paths, LANES):
            _pack(c, first, work)
            total, offset = spread(0.0), 0
            for row in range(size):
                value = load(work, row * LANES)
                total = total + (spread(diagonal[form, row]) * value) * value
            for panel in range(len(places)):
                top, left, width = places[panel, 0], places[panel, 1], places[panel, 2]
                sums = _tile_product(entries[form, offset : offset + width], work, left, 2)
                offset += width
                for row in range(_TILE):
                    total = total + sums[row] * load(work, (top + 2 * row) * LANES)
            store(out, form * paths + first, total)
    return out
