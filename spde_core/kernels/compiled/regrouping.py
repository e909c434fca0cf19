"""The copies that bring a state into the layout of a transform, and back."""

from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    kernel,
    load,
    spread,
    store,
)

_AT_ONCE = 128
"""So many vectors stay in the fastest cache while their lanes are filled."""


def line_width(modes: int) -> int:
    """Round up to whole vectors, and add one if all lines would share their cache sets."""
    width = -(-modes // LANES) * LANES
    return width + LANES * (width % 128 == 0)


def in_whole_vectors(values: Array) -> Array:
    """Add columns of zeros up to a multiple of 8."""
    more = -values.shape[1] % LANES
    return np.pad(values, ((0, 0), (0, more))) if more else values


@kernel
def take_rows(values: Array, rows: Any) -> Array:
    """Gather rows, with zeros for the row −1. There is one column, or a multiple of 8."""
    columns, flat = values.shape[1], values.reshape(-1)
    out: Array = aligned(rows.size * columns)
    if columns == 1:
        for place in range(rows.size):
            out[place] = flat[np.uint32(rows[place])] if rows[place] >= 0 else 0.0
    else:
        for place in range(rows.size):
            row = np.int64(rows[place])
            for column in range(0, columns, LANES):
                value = load(flat, row * columns + column) if row >= 0 else spread(0.0)
                store(out, place * columns + column, value)
    return out.reshape(rows.size, columns)


@kernel
def lines_to_lanes(values: Array, modes: int) -> Array:
    """Regroup (line, mode) as (eight lines and mode, lane). The last line fills up the lanes."""
    lines, width, flat = values.shape[0], values.shape[1], values.reshape(-1)
    pieces = (lines + LANES - 1) // LANES
    out: Array = aligned(pieces * modes * LANES)
    for piece in range(pieces):
        for first in range(0, modes, _AT_ONCE):
            count = np.uint64(min(_AT_ONCE, modes - first))
            for lane in range(LANES):
                source = np.uint64(min(piece * LANES + lane, lines - 1) * width + first)
                target = np.uint64((piece * modes + first) * LANES + lane)
                for mode in range(count):
                    out[target + mode * np.uint64(LANES)] = flat[source + mode]
    return out.reshape(pieces * modes, LANES)


@kernel
def lanes_to_lines(values: Array, modes: int, lines: int, width: int) -> Array:
    """Undo `lines_to_lanes`, with zeros up to the width."""
    flat = values.reshape(-1)
    out: Array = aligned(lines * width)
    for line in range(lines):
        source = np.uint64(line // LANES * modes * LANES + line % LANES)
        target = np.uint64(line * width)
        for at in range(modes // LANES * LANES, width, LANES):
            store(out, line * width + at, spread(0.0))
        for mode in range(np.uint64(modes)):
            out[target + mode] = flat[source + mode * np.uint64(LANES)]
    return out.reshape(lines, width)
