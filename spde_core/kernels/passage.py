"""From coefficients through the nodes of one direction to coefficients, eight columns at a time.

The values of those columns stay in the cache from the synthesis, through a formula or a product,
to the analysis.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import fourier, pointwise, tiles
from spde_core.kernels.formulas import Program
from spde_core.kernels.lanes import LANES, aligned, call, kernel, load, load_times, shared, store
from spde_core.kernels.lines import (
    COSINES,
    KEPT,
    MIRRORED,
    NO_TABLE,
    NOTHING,
    SAME,
    SINES,
    Half,
    Line,
)


class Constants(NamedTuple):
    """The values of a formula's parts that are the same for all paths."""

    numbers: Array
    by_node: Array
    """(line, node, entry). The columns of each line are equally many."""


NO_CONSTANTS, ABSENT = Constants(np.empty(0), NO_TABLE), np.empty((0, 0))
_NO_HALF = Half(NOTHING, 0)
_BY_FFT: dict[int, pointwise.Way] = {SINES: "sines", COSINES: "cosines"}


class Passage:
    """The target's coefficients of program(source) × factor."""

    def __init__(
        self,
        source: Line,
        target: Line | None,
        factor: Line | None = None,
        program: Program = "u",
        keeps: bool = False,
    ) -> None:
        self._arguments, self._nodes = (source, target, factor, program, keeps), len(source.order)
        self._keeps = keeps
        if any(line and len(line.order) != self._nodes for line in (target, factor)):
            raise ValueError("the lines have different nodes")

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses hold in one process alone."""
        return Passage, self._arguments

    def __call__(
        self, source: Array, constants: Constants = NO_CONSTANTS, factor: Array = ABSENT
    ) -> tuple[Array, Array]:
        """The coefficients, which may overwrite the factor, and the formula's values if it `keeps`
        them. Those are the source for a passage from `Line.of_kept`."""
        source, factor = np.ascontiguousarray(source, float), np.ascontiguousarray(factor, float)
        kept, columns = ABSENT, source.shape[1]
        if self._keeps:
            kept = aligned(self._nodes * columns).reshape(-1, columns)
        return _through_nodes(source, factor, kept, *constants, *self._tables), kept

    @cached_property
    def _tables(self) -> tuple[Any, ...]:
        source, target, factor, program, keeps = self._arguments
        syntheses = source.synthesis, factor.synthesis if factor else _NO_HALF
        analysis, quarter = target.analysis if target else _NO_HALF, self._nodes // 8
        halves = (*syntheses, analysis)
        ways = [_BY_FFT.get(half.kind, "values") for half in halves]
        work = pointwise.Work(ways[0], program, keeps, ways[1] if factor else None, ways[2])
        addresses = [
            pointwise.routine(work),
            *(
                fourier.synthesis(quarter, half.second.shape[1]) if half.kind in _BY_FFT else 0
                for half in syntheses
            ),
            fourier.analysis(quarter) if analysis.kind in _BY_FFT else 0,
        ]
        twiddles = next((half.first for half in halves if half.kind in _BY_FFT), NO_TABLE)
        return (
            *addresses,
            *(self._nodes, 4 * fourier.offset(quarter) if twiddles.size else 0, twiddles),
            *(part for half in halves for part in half),
        )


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
    spectrum: Array,
) -> None:
    if kind == SAME:
        for node in range(places.size):
            store(values, node * LANES, load(source, places[node] * source.shape[1] + column))
    elif kind >= SINES:
        call(fft, (source, column, source.shape[1], places, first, second, spectrum))
    else:
        tiles.synthesise(source, column, kind == MIRRORED, places, first, second, work, values)


@kernel
def _through_nodes(
    source: Array,
    factor: Array,
    kept: Array,
    numbers: Array,
    by_node: Array,
    at_nodes: int,
    fft: int,
    factor_fft: int,
    target_fft: int,
    nodes: int,
    spectrum_size: int,
    twiddles: Array,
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
    ):
        raise ValueError("the arrays do not fit the line")  # nothing below checks the bounds
    # The factor's columns are in the cache when their results come.
    out: Array = (
        factor.reshape(-1) if factor_modes == target_modes else aligned(target_modes * columns)
    )
    blocks, by_block = columns // LANES, (source if kind == KEPT else kept).reshape(-1)
    work, gathered = aligned(size), aligned(max(modes, factor_modes) * LANES)
    own_factor = aligned(size if factor_kind else 0)
    spectrum, factor_spectrum = aligned(spectrum_size), aligned(spectrum_size)
    for block in range(blocks):
        column = block * LANES
        values = by_block[block * size : (block + 1) * size] if by_block.size else work
        if factor_kind:
            _synthesise(
                factor_fft,
                factor,
                column,
                factor_kind,
                factor_places,
                factor_first,
                factor_second,
                gathered,
                own_factor,
                factor_spectrum,
            )
        if kind != KEPT:
            _synthesise(
                fft, source, column, kind, places, first, second, gathered, values, spectrum
            )
        if at_nodes:
            arrays = values, spectrum, own_factor, factor_spectrum, twiddles, numbers, by_node
            call(at_nodes, (*arrays, block * by_node.shape[0] // blocks, by_node.shape[2], nodes))
        if target_kind == SAME:
            for node in range(nodes):
                value = load_times(values, own_factor, node * LANES)
                store(out, target_places[node] * columns + column, value)
        elif target_kind >= SINES:
            tables = target_places, target_first, target_second
            call(target_fft, (out, column, columns, *tables, spectrum, target_modes))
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
