"""Products of a sparse matrix with eight columns. Four rows at a time share what they load."""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    entry,
    load,
    shared,
    spread,
    store,
)

ROWS = 4


def tiled(matrix: Any, row_offsets: Indices, column_offsets: Indices) -> tuple[Indices, Array]:
    """Return the indices and the entries of a sparse matrix in tiles of four rows.

    The offsets say where each row and column lies in memory. Each four rows must lie together.
    The indices are the number of tiles, each tile's offset and end, and their columns' offsets.
    """
    count = matrix.shape[0]
    # The last tile overlaps the one before, if the rows do not come out even.
    tops = np.minimum(np.arange(0, count, ROWS), count - ROWS)
    blocks = matrix.tocsr()[(tops[:, None] + np.arange(ROWS)).ravel()].tobsr((ROWS, 1))
    heads = np.column_stack([row_offsets[tops], blocks.indptr[1:]]).ravel()
    indices = np.concatenate([[len(tops)], heads, column_offsets[blocks.indices]])
    return indices.astype(np.intp), np.ascontiguousarray(blocks.data, dtype=float)


@shared
def multiply(indices: Indices, entries: Array, source: Array, out: Array) -> None:
    tiles, start = indices[0], 0
    for tile in range(tiles):
        first = second = third = fourth = spread(0.0)
        top, end = indices[2 * tile + 1], indices[2 * tile + 2]
        for block in range(start, end):
            value, at = load(source, indices[np.uint64(2 * tiles + 1 + block)]), ROWS * block
            first = first + entry(entries, at) * value
            second = second + entry(entries, at + 1) * value
            third = third + entry(entries, at + 2) * value
            fourth = fourth + entry(entries, at + 3) * value
        store(out, top, first)
        store(out, top + LANES, second)
        store(out, top + 2 * LANES, third)
        store(out, top + 3 * LANES, fourth)
        start = end
