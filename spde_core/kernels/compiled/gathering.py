"""Sums of a few rows for eight paths at a time. Other batches are left to NumPy."""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import gathering as plain
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    checked,
    entry,
    kernel,
    load,
    spread,
    store,
)


def sparse_product(matrix: Any, values: Array) -> Array:
    if values.shape[1] % LANES:
        return plain.sparse_product(matrix, values)
    # NumPy asks for huge pages. With Numba's own arrays, page faults would take most of the time.
    result, given = np.empty((matrix.shape[0], values.shape[1])), checked(values, matrix.shape[1])
    _product(matrix.indptr, matrix.indices, matrix.data, given, result)
    return result


def transposed_product(matrix: Any, weights: Array, values: Array) -> Array:
    if values.shape[1] % LANES:
        return plain.transposed_product(matrix, weights, values)
    result, given = np.zeros((matrix.shape[1], values.shape[1])), checked(values, matrix.shape[0])
    _add_transposed(matrix.indptr, matrix.indices, matrix.data, weights, given, result)
    return result


def windowed(grid: Array, starts: Indices, strides: Indices, heights: Array) -> Array:
    paths = grid.shape[1]
    whole = np.pad(grid, ((0, 0), (0, -paths % LANES))) if paths % LANES else grid
    result = np.empty((len(starts), whole.shape[1]))
    _windowed(np.ascontiguousarray(whole), starts, strides, heights, result)
    return np.ascontiguousarray(result[:, :paths])


@kernel
def _product(
    starts: Indices, columns: Indices, entries: Array, values: Array, result: Array
) -> None:
    paths = values.shape[1]
    for row in range(len(result)):
        for path in range(0, paths, LANES):
            total = spread(0.0)
            for k in range(starts[row], starts[row + 1]):
                total = total + entry(entries, k) * load(values, columns[k] * paths + path)
            store(result, row * paths + path, total)


@kernel
def _add_transposed(
    starts: Indices, columns: Indices, entries: Array, weights: Array, values: Array, result: Array
) -> None:
    paths = values.shape[1]
    for row in range(len(values)):
        for path in range(0, paths, LANES):
            weighted = entry(weights, row) * load(values, row * paths + path)
            for k in range(starts[row], starts[row + 1]):
                at = columns[k] * paths + path
                store(result, at, load(result, at) + entry(entries, k) * weighted)


@kernel
def _windowed(
    grid: Array, starts: Indices, strides: Indices, heights: Array, result: Array
) -> None:
    """Sum over the windows, for two or three axes."""
    nodes, axes, width = heights.shape
    paths = grid.shape[1]
    for node in range(nodes):
        of_last = (node * axes + axes - 1) * width
        for path in range(0, paths, LANES):
            total = spread(0.0)
            for i in range(width if axes == 3 else 1):
                outer = heights[node, 0, i] if axes == 3 else 1.0
                for j in range(width):
                    at = (starts[node] + i * strides[0] + j * strides[axes - 2]) * paths + path
                    line = spread(0.0)
                    for k in range(width):
                        line = line + entry(heights, of_last + k) * load(grid, at + k * paths)
                    total = total + spread(outer * heights[node, axes - 2, j]) * line
            store(result, node * paths + path, total)
