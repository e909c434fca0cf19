"""The updates of a batch, each in one pass over memory.

The compiler vectorises the innermost loop. So for one path, the busiest have a loop over the rows.
"""

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import row_updates as plain
from spde_core.kernels.compiled.codegen.numba_vectors import LANES, kernel, load, spread, store


@kernel
def scale_rows(values: Array, factors: Array) -> None:
    if values.shape[1] == 1:
        flat = values.reshape(-1)
        for row in range(flat.size):
            flat[row] *= factors[row]
        return
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            values[row, path] *= factor


@kernel
def add_scaled_rows(total: Array, values: Array, factors: Array) -> None:
    if values.shape[1] == 1:
        flat, added = total.reshape(-1), values.reshape(-1)
        for row in range(flat.size):
            flat[row] += factors[row] * added[row]
        return
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            total[row, path] += factor * values[row, path]


@kernel
def scale_and_add_rows(total: Array, factors: Array, values: Array, gains: Array) -> None:
    if values.shape[1] == 1:
        flat, added = total.reshape(-1), values.reshape(-1)
        for row in range(flat.size):
            flat[row] = factors[row] * flat[row] + gains[row] * added[row]
        return
    for row in range(values.shape[0]):
        factor, gain = factors[row], gains[row]
        for path in range(values.shape[1]):
            total[row, path] = factor * total[row, path] + gain * values[row, path]


@kernel
def add_multiple(total: Array, values: Array, factor: float) -> None:
    for row in range(values.shape[0]):
        for path in range(total.shape[1]):
            total[row, path] += factor * values[row, path if values.shape[1] > 1 else 0]


@kernel
def take_change(values: Array, earlier: Array, change: Array) -> None:
    for row in range(values.shape[0]):
        for path in range(values.shape[1]):
            value = values[row, path]
            change[row, path], earlier[row, path] = value - earlier[row, path], value


@kernel
def add_squares(total: Array, values: Array, factors: Array) -> None:
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            total[row, path] += factor * (values[row, path] * values[row, path])


@kernel
def add_time_sums(sums: Array, y: Array, x: Array, length: float, factors: Array) -> None:
    if y.shape[1] == 1:
        flat, y_values, x_values = sums.reshape(3, -1), y.reshape(-1), x.reshape(-1)
        for row in range(y_values.size):
            square = y_values[row] * y_values[row]
            flat[0, row] += length * square
            flat[1, row] += factors[row] * square
            flat[2, row] += length * (x_values[row] * x_values[row])
        return
    for row in range(y.shape[0]):
        factor, plain, weighted, solution = factors[row], sums[0, row], sums[1, row], sums[2, row]
        y_values, x_values = y[row], x[row]
        for path in range(y.shape[1]):
            square = y_values[path] * y_values[path]
            plain[path] += length * square
            weighted[path] += factor * square
            solution[path] += length * (x_values[path] * x_values[path])


@kernel
def recurrence(factors: Array, terms: Array, start: Array) -> Array:
    out = np.empty((len(factors) + 1, len(start)))
    for column in range(len(start)):
        out[0, column] = start[column]
    for row in range(len(factors)):
        for column in range(len(start)):
            out[row + 1, column] = terms[row, column] + factors[row, column] * out[row, column]
    return out


@kernel
def fold(values: Array, images: Indices, signs: Array) -> Array:
    mirrors, nodes = images.shape
    paths = values.shape[1]
    out = np.empty((mirrors, nodes, paths))
    for node in range(nodes):
        for sector in range(mirrors):
            target = out[sector, node]
            if mirrors == 1:
                target[:] = values[images[0, node]]
                continue
            first, second = values[images[0, node]], values[images[1, node]]
            sign = signs[sector, 1]
            for path in range(paths):
                target[path] = first[path] + sign * second[path]
            for mirror in range(2, mirrors):
                source, sign = values[images[mirror, node]], signs[sector, mirror]
                for path in range(paths):
                    target[path] += sign * source[path]
    return out


def track_distances(
    state: Array, others: Array, length: float, latest: Array, integrated: Array
) -> None:
    track = plain.track_distances if state.shape[1] % LANES else _track_distances
    track(np.ascontiguousarray(state), others, length, latest, integrated)


@kernel
def _track_distances(
    state: Array, others: Array, length: float, latest: Array, integrated: Array
) -> None:
    count, rows, paths = others.shape
    if (
        state.shape != (rows, paths)
        or latest.size != count * paths
        or integrated.size != latest.size
    ):
        raise ValueError("the arrays do not fit each other")
    for path in range(0, paths, LANES):
        for other in range(count):
            total, at, first = spread(0.0), other * paths + path, other * rows * paths + path
            for row in range(rows):
                difference = load(others, first + row * paths) - load(state, path + row * paths)
                total = total + difference * difference
            store(integrated, at, load(integrated, at) + spread(length) * load(latest, at))
            store(latest, at, total)


def split_along(values: Array, directions: Array) -> Array:
    if values.shape[1] % LANES:
        return plain.split_along(values, directions)
    parts = np.empty((directions.shape[1] + 1, values.shape[1]))
    _split_along(np.ascontiguousarray(values), directions, parts)
    return parts


@kernel
def _split_along(values: Array, directions: Array, parts: Array) -> None:
    (rows, paths), count = values.shape, directions.shape[1]
    if directions.shape[0] != rows:
        raise ValueError("the arrays do not fit each other")
    for path in range(0, paths, LANES):
        for direction in range(count):
            along = spread(0.0)
            for row in range(rows):
                along = along + spread(directions[row, direction]) * load(
                    values, row * paths + path
                )
            store(parts, direction * paths + path, along)
        total = spread(0.0)
        for row in range(rows):
            rest = load(values, row * paths + path)
            for direction in range(count):
                part = load(parts, direction * paths + path)
                rest = rest - spread(directions[row, direction]) * part
            total = total + rest * rest
        store(parts, count * paths + path, total)
