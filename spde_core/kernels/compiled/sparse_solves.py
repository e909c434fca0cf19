"""Substitution with SuperLU's factors, which reads each of their entries once for eight paths."""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    checked,
    entry,
    kernel,
    load,
    store,
)
from spde_core.kernels.sparse_solves import factorised


class SparseSolver:
    def __init__(self, matrix: Any, is_definite: bool) -> None:
        factors = factorised(matrix, is_definite)
        lower, upper = factors.L, factors.U
        self._inverse_pivots = 1 / upper.diagonal()
        self._lower, self._upper = _without_diagonal(lower), _without_diagonal(upper)
        self._orders: tuple[Indices, Indices] = factors.perm_r.copy(), factors.perm_c.copy()
        self.entries: int = lower.nnz + upper.nnz

    def __call__(self, right: Array) -> Array:
        given = checked(right, len(self._inverse_pivots))
        arrays: list[Any] = [*self._orders, *self._lower, *self._upper, self._inverse_pivots]
        return _solved(given, *arrays)


def _without_diagonal(matrix: Any) -> tuple[Indices, Indices, Array]:
    columns = np.arange(matrix.shape[1], dtype=matrix.indices.dtype)
    matrix.data[matrix.indices == np.repeat(columns, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data


@kernel
def _solved(
    right: Array,
    row_order: Indices,
    column_order: Indices,
    lower_starts: Indices,
    lower_rows: Indices,
    lower: Array,
    upper_starts: Indices,
    upper_rows: Indices,
    upper: Array,
    inverse_pivots: Array,
) -> Array:
    size, paths = right.shape
    result, work = np.empty_like(right), aligned(size * LANES)
    for first in range(0, paths, LANES):
        used = min(LANES, paths - first)
        for row in range(size):
            for lane in range(LANES):
                work[row_order[row] * LANES + lane] = right[row, first + min(lane, used - 1)]
        for column in range(size):
            known = load(work, column * LANES)
            for k in range(lower_starts[column], lower_starts[column + 1]):
                at = lower_rows[k] * LANES
                store(work, at, load(work, at) - entry(lower, k) * known)
        for column in range(size - 1, -1, -1):
            known = load(work, column * LANES) * entry(inverse_pivots, column)
            store(work, column * LANES, known)
            for k in range(upper_starts[column], upper_starts[column + 1]):
                at = upper_rows[k] * LANES
                store(work, at, load(work, at) - entry(upper, k) * known)
        for row in range(size):
            for lane in range(used):
                result[row, first + lane] = work[column_order[row] * LANES + lane]
    return result
