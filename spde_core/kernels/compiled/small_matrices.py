"""Products of a small matrix with eight columns, in tiles of a few rows.

At these sizes BLAS spends more on packing its operands, and NumPy on the passes around it,
than on the products.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled.codegen.llvm_functions import HAS_WIDE_REGISTERS, Index, Pointer
from spde_core.kernels.compiled.codegen.llvm_vectors import Vector, doubles
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    LANES_TYPE,
    inner,
    load,
    load_times,
    store,
)

TILE = 8 if HAS_WIDE_REGISTERS else 4
"""The rows of a tile, which are as many sums as fit in the registers."""


def tiled(matrix: Array) -> Array:
    """Lay a matrix out as (tile, column, row within the tile), filled up with rows of zeros."""
    padded = np.pad(matrix, ((0, -len(matrix) % TILE), (0, 0)))
    return np.ascontiguousarray(
        padded.reshape(len(padded) // TILE, TILE, matrix.shape[1]).swapaxes(1, 2)
    )


@intrinsic
def product(
    typing: Any, entries: Any, start: Any, width: Any, work: Any, at: Any, step: Any, rows: Any
) -> Any:
    """Multiply a tile's columns, from a flat offset, by the vectors at, at + step, … of `work`.

    Only the first `rows` of the result are needed, which may save half of the work.
    """

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, width, _, at, step, rows = arguments
        start, at, step = (Index(builder, number) for number in (start, at, step))
        table, vectors = (
            Pointer(
                builder, context.make_array(signature.args[i])(context, builder, arguments[i]).data
            )
            for i in (0, 3)
        )
        sums = [cgutils.alloca_once_value(builder, doubles()(None)) for _ in range(TILE)]

        def sum_rows(height: int) -> None:
            with cgutils.for_range(builder, width) as loop:
                column = Index(builder, loop.index)
                value = (vectors + (at + column * step)).load(LANES)
                for row, total in enumerate(sums[:height]):
                    factor = (table + (start + column * TILE + row)).spread(LANES)
                    term = factor.times_plus(value, Vector(builder, builder.load(total)))
                    builder.store(term.value, total)

        with builder.if_else(builder.icmp_signed(">", rows, rows.type(TILE // 2))) as (many, few):
            with many:
                sum_rows(TILE)
            with few:
                sum_rows(TILE // 2)
        return context.make_tuple(builder, signature.return_type, list(map(builder.load, sums)))

    whole = types.intp
    return types.UniTuple(LANES_TYPE, TILE)(entries, whole, whole, work, whole, whole, whole), code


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
    """Take eight columns of coefficients to the nodes. `places` lists the even modes first."""
    for row in range(places.size):
        store(work, row * LANES, load(source, places[row] * source.shape[1] + column))
    half, evens, odds = values.size // 2 if mirrored else values.size, even.shape[1], odd.shape[1]
    for tile in range(even.shape[0]):
        rows = half // LANES - tile * TILE
        plus = product(even, tile * TILE * evens, evens, work, 0, LANES, rows)
        minus = product(odd, tile * TILE * odds, odds, work, evens * LANES, LANES, rows)
        for row in range(TILE):
            at = (TILE * tile + row) * LANES
            if at < half:
                store(values, at, plus[row] + minus[row])
                if mirrored:
                    store(values, half + at, plus[row] - minus[row])


@inner
def analyse(
    values: Array,
    factor: Array,
    work: Array,
    mirrored: bool,
    places: Indices,
    even: Array,
    odd: Array,
    out: Array,
    column: int,
    columns: int,
) -> None:
    width = even.shape[1]
    half, modes, evens = width * LANES, places.size - 1, places[places.size - 1]
    for at in range(0, half, LANES):
        left = load_times(values, factor, at)
        if mirrored:
            right = load_times(values, factor, half + at)
            store(work, half + at, left - right)
            left = left + right
        store(work, at, left)
    for parity in range(2):
        first, last = (evens, modes) if parity else (0, evens)
        for top in range(first, last, TILE):
            entries = odd if parity else even
            sums = product(
                entries, (top - first) * width, width, work, parity * half, LANES, last - top
            )
            for row in range(TILE):
                if top + row < last:
                    store(out, places[top + row] * columns + column, sums[row])
