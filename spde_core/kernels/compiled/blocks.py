"""Small matrices on a few rows each, in one pass over memory."""

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    kernel,
    load,
    spread,
    store,
)


@kernel
def update_blocks(
    state: Array, rows: Indices, propagator: Array, values: Array, gains: Array
) -> None:
    blocks, members = rows.shape
    paths = state.shape[1]
    if values.shape != state.shape or propagator.shape != gains.shape or len(propagator) != blocks:
        raise ValueError("the arrays do not fit each other")
    whole, results = paths - paths % LANES, aligned(members * LANES)
    for block in range(blocks):
        for path in range(0, whole, LANES):
            for i in range(members):
                total = spread(0.0)
                for j in range(members):
                    at = rows[block, j] * paths + path
                    if at >= 0:
                        total = total + spread(propagator[block, i, j]) * load(state, at)
                        total = total + spread(gains[block, i, j]) * load(values, at)
                store(results, i * LANES, total)
            for i in range(members):
                if rows[block, i] >= 0:
                    store(state, rows[block, i] * paths + path, load(results, i * LANES))
        for path in range(whole, paths):
            for i in range(members):
                result = 0.0
                for j in range(members):
                    row = rows[block, j]
                    if row >= 0:
                        result += propagator[block, i, j] * state[row, path]
                        result += gains[block, i, j] * values[row, path]
                results[i] = result
            for i in range(members):
                if rows[block, i] >= 0:
                    state[rows[block, i], path] = results[i]
