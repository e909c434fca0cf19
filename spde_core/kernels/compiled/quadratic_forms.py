"""The quadratic forms that make RHS, and the sums that make a kick without a transform."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import quadratic_forms as plain
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    checked,
    entry,
    inner,
    kernel,
    load,
    spread,
    store,
)
from spde_core.kernels.compiled.small_matrices import TILE, product, tiled

_SPARSE_TILE = 4


class PanelForm(plain.PanelForm):
    height = TILE

    def __init__(self, diagonal: Array, panels: Sequence[plain.FormPanel]) -> None:
        super().__init__(diagonal, panels)
        places = [(row, column, entries.shape[2]) for row, column, entries in panels]
        self._places = np.array(places, dtype=np.intp).reshape(-1, 3)
        by_column = [[tiled(matrix)[0] for matrix in entries] for *_, entries in panels]
        self._entries = np.concatenate([np.empty((len(diagonal), 0, TILE)), *by_column], axis=1)

    def __call__(self, c: Array) -> Array:
        if c.shape[1] % LANES:
            return super().__call__(c)
        size = self.diagonal.shape[1]
        totals = _panel_forms(checked(c[:size], size), self.diagonal, self._places, self._entries)
        return totals.reshape(len(self.diagonal), -1)


class SparseForm(plain.SparseForm):
    def __init__(self, upper: Any, order: Indices) -> None:
        super().__init__(upper, order)
        padded = upper.copy()
        padded.resize(_SPARSE_TILE * -(-len(order) // _SPARSE_TILE), len(order))
        blocks = padded.tobsr((_SPARSE_TILE, 1))
        blocks.sort_indices()
        self._tables = (
            blocks.indptr.astype(np.intp),
            LANES * blocks.indices.astype(np.int32),
            blocks.data,
        )

    def __call__(self, c: Array) -> Array:
        if c.shape[1] % LANES:
            return super().__call__(c)
        return _sparse_form(checked(c, len(self.order)), self.order, *self._tables)


@kernel
def summed_differences(
    c: Array, levels: Indices, deviations: Array, increments: Array, modes: int
) -> Array:
    """Return Σ_ℓ (c[|j − ℓ|] − c[j + ℓ])·deviation·increment as (j, path), for j ≤ modes."""
    paths = c.shape[1]
    if paths % LANES or c.shape[0] <= modes + levels[-1] or increments.size != levels.size * paths:
        raise ValueError("the arrays do not fit the levels")
    out: Array = aligned(modes * paths)
    # Two levels at a time, which halves the passes over the result.
    for j in range(1, modes + 1):
        row = (j - 1) * paths
        for first in range(0, levels.size, 2):
            second = min(first + 1, levels.size - 1)
            a, b = _rows(j, levels[first], paths), _rows(j, levels[second], paths)
            of_a, of_b = entry(deviations, first), entry(deviations, second)
            for path in range(0, paths, LANES):
                total = _difference(c, a, path) * (of_a * load(increments, first * paths + path))
                if second > first:
                    total = total + _difference(c, b, path) * (
                        of_b * load(increments, second * paths + path)
                    )
                store(out, row + path, load(out, row + path) + total if first else total)
    return out.reshape(modes, paths)


def squared_differences(c: Array, levels: Indices, q: Array, weights: Array) -> Array:
    literal = plain.squared_differences if c.shape[1] % LANES else _squared_differences
    return literal(c, levels, q, weights)


@inner
def _rows(j: int, level: int, paths: int) -> Any:
    return abs(j - level) * paths, (j + level) * paths


@inner
def _difference(c: Array, rows: Any, path: int) -> Any:
    return load(c, rows[0] + path) - load(c, rows[1] + path)


@kernel
def _squared_differences(c: Array, levels: Indices, q: Array, weights: Array) -> Array:
    (forms, modes), paths = weights.shape, c.shape[1]
    if c.shape[0] <= modes + levels[-1]:
        raise ValueError("the arrays do not fit the levels")
    out: Array = aligned(forms * paths)
    by_mode = aligned(modes * LANES)
    for path in range(0, paths, LANES):
        for index in range(levels.size):
            level, variance = levels[index], entry(q, index)
            for j in range(modes):
                difference = _difference(c, _rows(j + 1, level, paths), path)
                square = (variance * difference) * difference
                store(by_mode, j * LANES, load(by_mode, j * LANES) + square if index else square)
        for form in range(forms):
            even = odd = spread(0.0)
            for j in range(modes):
                term = entry(weights, form * modes + j) * load(by_mode, j * LANES)
                even, odd = odd, even + term
            store(out, form * paths + path, even + odd)
    return out.reshape(forms, paths)


@kernel
def _panel_forms(c: Array, diagonal: Array, places: Indices, entries: Array) -> Array:
    (size, paths), forms = c.shape, diagonal.shape[0]
    out: Array = aligned(forms * paths)
    work = aligned((size + 2 * TILE) * LANES)
    for row in range(size, size + 2 * TILE):
        store(work, row * LANES, spread(0.0))
    # One form at a time, so that its entries stay in the cache for all the paths.
    for form in range(forms):
        for first in range(0, paths, LANES):
            total, offset = spread(0.0), form * entries.shape[1] * TILE
            for row in range(size):
                value = load(c, row * paths + first)
                store(work, row * LANES, value)
                total = total + (entry(diagonal, form * size + row) * value) * value
            for panel in range(places.shape[0]):
                top, left, width = places[panel, 0] * LANES, places[panel, 1], places[panel, 2]
                sums = product(entries, offset, width, work, left * LANES, 2 * LANES, TILE)
                offset, part = offset + width * TILE, spread(0.0)
                for row in range(TILE):
                    part = part + sums[row] * load(work, top + 2 * row * LANES)
                total = total + part
            store(out, form * paths + first, total)
    return out


@kernel
def _sparse_form(c: Array, order: Indices, starts: Indices, places: Any, entries: Array) -> Array:
    size, paths = c.shape
    out: Array = aligned(paths)
    work = aligned((size + _SPARSE_TILE) * LANES)
    for first in range(0, paths, LANES):
        for row in range(size + _SPARSE_TILE):
            store(
                work,
                row * LANES,
                load(c, order[row] * paths + first) if row < size else spread(0.0),
            )
        total = spread(0.0)
        for tile in range(starts.size - 1):
            a = b = c_ = d = spread(0.0)
            for index in range(starts[tile], starts[tile + 1]):
                value = load(work, places[np.uintp(index)])
                a = a + entry(entries, _SPARSE_TILE * index) * value
                b = b + entry(entries, _SPARSE_TILE * index + 1) * value
                c_ = c_ + entry(entries, _SPARSE_TILE * index + 2) * value
                d = d + entry(entries, _SPARSE_TILE * index + 3) * value
            top = _SPARSE_TILE * LANES * tile
            upper = a * load(work, top) + b * load(work, top + LANES)
            total = total + (
                upper + c_ * load(work, top + 2 * LANES) + d * load(work, top + 3 * LANES)
            )
        store(out, first, total)
    return out
