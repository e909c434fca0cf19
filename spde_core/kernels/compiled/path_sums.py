"""The solver's sums, each in one pass over memory.

The compiler vectorises the loop over the paths. A single path has its rows in the lanes instead.
"""

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    kernel,
    load,
    spread,
    store,
)


@kernel
def inner_products(first: Array, second: Array, weights: Array) -> Array:
    rows, paths = first.shape
    if second.shape != first.shape or weights.size != rows:
        raise ValueError("the arrays do not fit each other")
    sums, whole = np.zeros(max(paths, LANES)), rows - rows % LANES if paths == 1 else 0
    if whole:
        total = spread(0.0)
        for row in range(0, whole, LANES):
            total = total + load(weights, row) * load(first, row) * load(second, row)
        store(sums, 0, total)
        sums[0] = sums.sum()
    for row in range(whole, rows):
        weight = weights[row]
        for path in range(paths):
            sums[path] += weight * first[row, path] * second[row, path]
    return sums[:paths]


@kernel
def plus_multiples(start: Array, values: Array, factors: Array) -> Array:
    out = np.empty(start.shape)
    if start.shape[1] == 1:
        flat, first, added, factor = out.ravel(), start.ravel(), values.ravel(), factors[0]
        for row in range(flat.size):
            flat[row] = first[row] + (factor * added[row] if factor != 0 else 0.0)
        return out
    for row in range(start.shape[0]):
        for path in range(start.shape[1]):
            change = factors[path] * values[row, path]
            out[row, path] = start[row, path] + (change if factors[path] != 0 else 0.0)
    return out


@kernel
def move_paths(state: Array, target: Array, chosen: NDArray[np.bool_], weights: Array) -> Array:
    rows, paths = state.shape
    if target.shape != state.shape or weights.size != rows or chosen.size != paths:
        raise ValueError("the arrays do not fit each other")
    sums = np.zeros((2, paths))
    if paths == 1:
        way = target - state
        sums[0] = inner_products(way, way, weights)
        sums[1] = inner_products(target, target, weights)
        if chosen[0]:
            flat, new = state.reshape(-1), target.reshape(-1)
            for row in range(rows):
                flat[row] = new[row]
        return sums
    ways, sizes = sums[0], sums[1]
    for row in range(rows):
        weight = weights[row]
        for path in range(paths):
            before, after = state[row, path], target[row, path]
            ways[path] += weight * (after - before) * (after - before)
            sizes[path] += weight * after * after
            state[row, path] = after if chosen[path] else before
    return sums
