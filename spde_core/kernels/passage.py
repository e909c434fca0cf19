"""From coefficients through the nodes of one direction to coefficients, eight columns at a time.

The values of those columns stay in the cache from the synthesis, through a formula or a product,
to the analysis.
"""

from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import fourier, tiles
from spde_core.kernels.lanes import (
    LANES,
    aligned,
    apply_formula,
    call,
    kernel,
    load,
    load_times,
    shared,
    store,
)
from spde_core.kernels.lines import KEPT, MIRRORED, NO_TABLE, NOTHING, SAME, SINES, Half, Line


class Formula(NamedTuple):
    address: int
    numbers: Array
    by_node: Array
    """(line, node, entry). The columns of each line are equally many."""


NO_FORMULA, ABSENT = Formula(0, np.empty(0), NO_TABLE), np.empty((0, 0))
_NO_HALF = Half(NOTHING, 0)


class Passage:
    """The target's coefficients of formula(source) × factor."""

    def __init__(self, source: Line, target: Line | None, factor: Line | None = None) -> None:
        self._lines = source, target, factor
        self._nodes = nodes = len(source.order)
        if any(line and len(line.order) != nodes for line in (target, factor)):
            raise ValueError("the lines have different nodes")
        by_fft = any(line and line.synthesis.kind >= SINES for line in self._lines)
        self._routines = fourier.routines() if by_fft else ()  # keeps the addresses valid
        self._tables: tuple[Any, ...] = (
            *([routine.address for routine in self._routines] or (0, 0)),
            *(nodes, *source.synthesis),
            *(factor.synthesis if factor else _NO_HALF),
            *(target.analysis if target else _NO_HALF),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses hold in one process alone."""
        return Passage, self._lines

    def __call__(
        self,
        source: Array,
        formula: Formula = NO_FORMULA,
        factor: Array = ABSENT,
        kept: Array = ABSENT,
    ) -> Array:
        """`kept`, from `room_to_keep`, receives the formula's values. It is then the source for a
        passage from `Line.of_kept`."""
        source, factor = np.ascontiguousarray(source, float), np.ascontiguousarray(factor, float)
        return _through_nodes(source, factor, kept, *formula, *self._tables)

    def room_to_keep(self, columns: int) -> Array:
        room: Array = aligned(self._nodes * columns)
        return room.reshape(-1, columns)


@shared
def _synthesise(
    fft: int,
    source: Array,
    column: int,
    kind: int,
    places: Indices,
    first: Array,
    second: Array,
    work: Array,
    values: Array,
) -> None:
    if kind == SAME:
        for node in range(places.size):
            store(values, node * LANES, load(source, places[node] * source.shape[1] + column))
    elif kind >= SINES:
        call(fft, (source, column, kind == SINES, places, first, second, values))
    else:
        tiles.synthesise(source, column, kind == MIRRORED, places, first, second, work, values)


@kernel
def _through_nodes(
    source: Array,
    factor: Array,
    kept: Array,
    formula: int,
    numbers: Array,
    by_node: Array,
    fft_synthesis: int,
    fft_analysis: int,
    nodes: int,
    kind: int,
    modes: int,
    places: Indices,
    first: Array,
    second: Array,
    factor_kind: int,
    factor_modes: int,
    factor_places: Indices,
    factor_first: Array,
    factor_second: Array,
    target_kind: int,
    target_modes: int,
    target_places: Indices,
    target_first: Array,
    target_second: Array,
) -> Array:
    """The tuples come apart, since Numba takes microseconds to unpack one."""
    (rows, columns), size = source.shape, nodes * LANES
    if (
        rows != modes
        or columns % LANES
        or factor.shape[0] != factor_modes
        or (factor_kind and factor.shape[1] != columns)
        or (kept.size and kept.size != nodes * columns)
    ):
        raise ValueError("the arrays do not fit the line")  # nothing below checks the bounds
    out: Array = aligned(target_modes * columns)
    blocks, by_block = columns // LANES, (source if kind == KEPT else kept).reshape(-1)
    work, gathered = aligned(size), aligned(max(modes, factor_modes) * LANES)
    own_factor = aligned(size if factor_kind else 0)
    for block in range(blocks):
        column = block * LANES
        values = by_block[block * size : (block + 1) * size] if by_block.size else work
        if factor_kind:
            _synthesise(
                fft_synthesis,
                factor,
                column,
                factor_kind,
                factor_places,
                factor_first,
                factor_second,
                gathered,
                own_factor,
            )
        if kind != KEPT:
            _synthesise(
                fft_synthesis, source, column, kind, places, first, second, gathered, values
            )
        if formula:
            apply_formula(
                formula, values, nodes, numbers, by_node, block * by_node.shape[0] // blocks
            )
        if target_kind == SAME:
            for node in range(nodes):
                value = load_times(values, own_factor, node * LANES)
                store(out, target_places[node] * columns + column, value)
        elif target_kind >= SINES:
            tables = target_kind == SINES, target_places, target_first, target_second
            call(fft_analysis, (values, own_factor, work, *tables, out, column, columns))
        elif target_kind != NOTHING:
            tiles.analyse(
                values,
                own_factor,
                work,
                target_kind == MIRRORED,
                target_places,
                target_first,
                target_second,
                out,
                column,
                columns,
            )
    return out.reshape(target_modes, columns)
