"""From coefficients through the nodes of one axis to coefficients, eight columns at a time.

The values of those columns stay in the cache from the synthesis, through a formula or a product,
to the analysis. An array may come in pieces, as (piece and row, column of the piece). The columns
count through all pieces in turn.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled import fft, pointwise, small_matrices, sparse_tiles
from spde_core.kernels.compiled.axis_transforms import (
    KEPT,
    MIRRORED,
    NO_TABLE,
    NOTHING,
    SAME,
    SAMPLED,
    SINES,
    WAVES,
    AxisTransform,
    OneWay,
)
from spde_core.kernels.compiled.codegen.formulas import Program
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    call,
    inner,
    kernel,
    load,
    load_times,
    shared,
    store,
)


class Constants(NamedTuple):
    """The values of a formula's parts that are the same for all paths."""

    numbers: Array
    by_node: Array
    """The functions of x as (grid line, node, entry), where each line has equally many columns.

    If each column is a line of its own, the layout is (eight lines, node, entry and line).
    """


NO_CONSTANTS, ABSENT = Constants(np.empty(0), NO_TABLE), np.empty((0, 0))
_NO_HALF = OneWay(NOTHING, 0)
_BY_FFT: dict[int, pointwise.Way] = {SINES: "sines", WAVES: "waves"}


class Pseudospectral:
    """The kernel that gives the target's coefficients of program(source) × factor.

    If the program has a place for the factor, they are those of program(source, factor).
    """

    def __init__(
        self,
        source: AxisTransform,
        target: AxisTransform | None,
        factor: AxisTransform | None = None,
        program: Program = "u",
        keeps: bool = False,
    ) -> None:
        self._arguments, self._nodes = (source, target, factor, program, keeps), len(source.order)
        self._keeps = keeps
        if any(line and len(line.order) != self._nodes for line in (target, factor)):
            raise ValueError("the transforms have different nodes")

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the arguments, since addresses hold in one process alone."""
        return Pseudospectral, self._arguments

    def __call__(
        self,
        source: Array,
        constants: Constants = NO_CONSTANTS,
        factor: Array = ABSENT,
        pieces: int = 1,
    ) -> tuple[Array, Array]:
        """Return the coefficients in so many `pieces`, and the formula's values if it `keeps` them.

        The coefficients may overwrite the factor. The values are the source for a product from
        `AxisTransform.of_kept`.
        """
        source, factor = np.ascontiguousarray(source, float), np.ascontiguousarray(factor, float)
        kept = ABSENT
        if self._keeps:
            columns = source.size // self._arguments[0].synthesis.modes
            kept = aligned(self._nodes * columns).reshape(-1, columns)
        return _through_nodes(source, factor, kept, pieces, *constants, *self._tables), kept

    @cached_property
    def _tables(self) -> tuple[Any, ...]:
        source, target, factor, program, keeps = self._arguments
        syntheses = source.synthesis, factor.synthesis if factor else _NO_HALF
        analysis = target.analysis if target else _NO_HALF
        halves = (*syntheses, analysis)
        ways = [_BY_FFT.get(half.kind, "values") for half in halves]
        work = pointwise.PointwiseWork(
            ways[0], program, keeps, ways[1] if factor else None, ways[2]
        )
        addresses = [
            pointwise.routine(work),
            *(
                half.quarter
                and fft.synthesis(half.quarter, half.second.shape[1], half.kind == SAMPLED)
                for half in syntheses
            ),
            analysis.quarter and fft.analysis(analysis.quarter, analysis.kind == SAMPLED),
        ]
        twiddles = next((half.first for half in halves if half.kind in _BY_FFT), NO_TABLE)
        spectrum = 4 * fft.offset(max(half.quarter for half in halves))
        return (
            *(*addresses, self._nodes, spectrum, work.takes_factor, twiddles),
            *(part for half in halves for part in half),
        )


@inner
def _start(column: int, width: int, rows: int) -> int:
    """Return the offset of a column's first row, in an array whose pieces have that width."""
    return column // width * rows * width + column % width


@shared
def _synthesise(
    fft: int,
    source: Array,
    column: int,
    kind: int,
    places: Indices,
    first: Array,
    second: Array,
    sparse_places: Indices,
    sparse: Array,
    work: Array,
    values: Array,
    spectrum: Array,
) -> None:
    if kind == SAME:
        for node in range(places.size):
            store(values, node * LANES, load(source, places[node] * source.shape[1] + column))
    elif kind >= SINES:
        call(fft, (source, column, source.shape[1], places, first, second, spectrum))
        if kind == SAMPLED:
            sparse_tiles.multiply(sparse_places, sparse, spectrum, values)
    else:
        small_matrices.synthesise(
            source, column, kind == MIRRORED, places, first, second, work, values
        )


@kernel
def _through_nodes(
    source: Array,
    factor: Array,
    kept: Array,
    pieces: int,
    numbers: Array,
    by_node: Array,
    at_nodes: int,
    fft: int,
    factor_fft: int,
    target_fft: int,
    nodes: int,
    spectrum_size: int,
    formula_takes_factor: bool,
    twiddles: Array,
    kind: int,
    modes: int,
    places: Indices,
    first: Array,
    second: Array,
    sparse_places: Indices,
    sparse: Array,
    factor_kind: int,
    factor_modes: int,
    factor_places: Indices,
    factor_first: Array,
    factor_second: Array,
    factor_sparse_places: Indices,
    factor_sparse: Array,
    target_kind: int,
    target_modes: int,
    target_places: Indices,
    target_first: Array,
    target_second: Array,
    target_sparse_places: Indices,
    target_sparse: Array,
) -> Array:
    """Run a product. The tables come one by one, since Numba is slow to unpack a tuple."""
    columns, size = source.size // modes, nodes * LANES
    width = columns // pieces
    if (
        source.shape[0] % modes
        or (source.shape[1] | factor.shape[1] | width) % LANES
        or not 0 < width * pieces == columns
        or factor.size != factor_modes * columns
        or factor.shape[0] % max(factor_modes, 1)
    ):
        raise ValueError("the arrays do not fit the transforms")  # nothing below checks the bounds
    # The factor's columns are in the cache when their results come.
    fits_factor = factor_modes == target_modes and factor.shape[1] == width
    out: Array = factor.reshape(-1) if fits_factor else aligned(target_modes * columns)
    blocks, by_block = columns // LANES, (source if kind == KEPT else kept).reshape(-1)
    work, gathered = aligned(size), aligned(max(modes, factor_modes) * LANES)
    factor_values = aligned(size if factor_kind else 0)
    # What the analysis still has to multiply by.
    late_factor = factor_values[:0] if formula_takes_factor else factor_values
    spectrum, factor_spectrum = aligned(spectrum_size), aligned(spectrum_size)
    for block in range(blocks):
        column = block * LANES
        values = by_block[block * size : (block + 1) * size] if by_block.size else work
        if factor_kind:
            _synthesise(
                factor_fft,
                factor,
                _start(column, factor.shape[1], factor_modes),
                factor_kind,
                factor_places,
                factor_first,
                factor_second,
                factor_sparse_places,
                factor_sparse,
                gathered,
                factor_values,
                factor_spectrum,
            )
        if kind != KEPT:
            start = _start(column, source.shape[1], modes)
            _synthesise(
                fft,
                source,
                start,
                kind,
                places,
                first,
                second,
                sparse_places,
                sparse,
                gathered,
                values,
                spectrum,
            )
        if at_nodes:
            arrays = values, spectrum, factor_values, factor_spectrum, twiddles, numbers, by_node
            call(at_nodes, (*arrays, block * by_node.shape[0] // blocks, by_node.shape[2], nodes))
        start, tables = (
            _start(column, width, target_modes),
            (target_places, target_first, target_second),
        )
        if target_kind == SAME:
            for node in range(nodes):
                value = load_times(values, late_factor, node * LANES)
                store(out, target_places[node] * width + start, value)
        elif target_kind >= SINES:
            if target_kind == SAMPLED:
                for at in range(0, late_factor.size, LANES):
                    store(work, at, load(values, at) * load(late_factor, at))
                product = work if late_factor.size else values
                sparse_tiles.multiply(target_sparse_places, target_sparse, product, spectrum)
            call(target_fft, (out, start, width, *tables, spectrum, target_modes))
        elif target_kind != NOTHING:
            small_matrices.analyse(
                values,
                late_factor,
                work,
                target_kind == MIRRORED,
                target_places,
                target_first,
                target_second,
                out,
                start,
                width,
            )
    return out.reshape(pieces * target_modes, width)
