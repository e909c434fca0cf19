"""From coefficients through the nodes of one direction to coefficients, eight columns at a time.

The values of those columns stay in the cache from the synthesis, through a formula or a product,
to the analysis.
"""

from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import fourier, plain, tiles
from spde_core.kernels.lanes import (
    LANES,
    aligned,
    apply_formula,
    checked,
    kernel,
    load,
    load_times,
    shared,
    store,
)

_NOTHING, _SAME, _DENSE, _MIRRORED, _SINES, _COSINES = range(6)
_MOST_TILED_ENTRIES = 2**15
"""A larger matrix falls out of the cache, and BLAS is then the faster."""
_NO_PLACES, _NO_VALUES, _NO_TABLE = np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, 0, 0))


class Half(NamedTuple):
    """A synthesis or an analysis, with the tables that its `kind` needs."""

    kind: int
    modes: int
    places: Indices = _NO_PLACES
    first: Array = _NO_TABLE
    second: Array = _NO_TABLE


class Line(NamedTuple):
    """Lines that meet must have the same `order`."""

    order: Indices
    """Of the nodes, between the synthesis and the analysis."""
    synthesis: Half
    analysis: Half

    @classmethod
    def of_values(cls, order: Indices) -> "Line":
        """Whose coefficients are the values themselves."""
        same = Half(_SAME, len(order), order)
        return cls(order, same, same)

    def scaled(self, factors: Array) -> "Line":
        """With each coefficient multiplied by its factor before the synthesis."""
        kind, modes, places, first, second = self.synthesis
        if kind in (_SINES, _COSINES):
            second = second * factors[places].reshape(len(second), -1, 1)
        else:
            assert kind != _SAME
            even, odd = np.split(factors[places, None], [first.shape[1]])
            first, second = first * even, second * odd
        return self._replace(synthesis=Half(kind, modes, places, first, second))

    @classmethod
    def of_matrices(cls, values: Array, weighted: Array, order: Indices) -> "Line | None":
        """From (node, mode) and (mode, node). Modes that are even or odd take half the work."""
        (nodes, modes), values, weighted = values.shape, values[order], weighted[:, order]
        left, right, rounding = (
            values[: nodes // 2],
            values[nodes // 2 :],
            1e-11 * abs(values).max(),
        )
        kind, is_even = _DENSE, np.ones(modes, dtype=bool)
        if nodes % 2 == 0 and _is_mirrored(abs(weighted.T)):
            even, odd = ((abs(left - sign * right) <= rounding).all(axis=0) for sign in (1, -1))
            if (even | odd).all():
                kind, is_even, values, weighted = _MIRRORED, even, left, weighted[:, : nodes // 2]
        if values.size > _MOST_TILED_ENTRIES:
            return None
        places, parities = np.argsort(~is_even, kind="stable"), (is_even, ~is_even)
        synthesis = Half(kind, modes, places, *(tiles.tiled(values[:, own]) for own in parities))
        # The analysis finds the number of even modes at the end of its places.
        places = np.append(places, is_even.sum())
        analysis = Half(kind, modes, places, *(tiles.tiled(weighted[own]) for own in parities))
        return cls(order, synthesis, analysis)

    @classmethod
    def of_midpoints(
        cls, nodes: int, waves: Indices, sine: bool, height: float, weight: float
    ) -> "Line":
        slots, twiddles, factors = fourier.analysis_tables(nodes, waves, sine, height)
        kind = _SINES if sine else _COSINES
        return cls(
            fourier.node_order(nodes),
            Half(kind, len(waves), *fourier.synthesis_tables(slots, twiddles, factors)),
            Half(kind, len(waves), slots, twiddles, weight * factors),
        )


class Formula(NamedTuple):
    address: int
    numbers: Array
    by_node: Array
    """(line, node, entry). The columns of each line are equally many."""


_NO_FORMULA, _NO_HALF = Formula(0, _NO_VALUES, _NO_TABLE), Half(_NOTHING, 0)
_NO_FACTOR = np.empty((0, 0))


def through_nodes(
    coefficients: Array,
    source: Line,
    target: Line | None,
    formula: Formula = _NO_FORMULA,
    factor: Array = _NO_FACTOR,
    factor_line: Line | None = None,
    keep: bool = False,
) -> tuple[Array, Array]:
    """The target's coefficients of formula × factor, and with `keep` the formula's values.

    The factor is such kept values, or coefficients on the `factor_line`.
    """
    nodes, columns = len(source.order), coefficients.shape[1]
    shape = (
        (factor_line.synthesis.modes, columns) if factor_line else (columns // LANES, nodes * LANES)
    )
    if (
        columns % LANES
        or len((target or source).order) != nodes
        or len((factor_line or source).order) != nodes
        or ((factor_line or factor.size) and factor.shape != shape)
    ):
        raise ValueError("the arrays do not fit the line")  # the kernel checks no bounds
    arguments: tuple[Any, ...] = (
        checked(coefficients, source.synthesis.modes),
        nodes,
        *source.synthesis,
        *formula,
        np.ascontiguousarray(factor, dtype=float),
        *(factor_line.synthesis if factor_line else _NO_HALF),
        keep,
        *(target.analysis if target else _NO_HALF),
    )
    found, kept = _through_nodes(*arguments)
    return found, kept


class _OnALine:
    """For a class of `plain`, to which it leaves the rare batches that are no multiple of 8."""

    line: Line | None

    def synthesise(self, coefficients: Array) -> Array:
        if self.line is None or coefficients.shape[1] % LANES:
            return super().synthesise(coefficients)  # type: ignore[misc,no-any-return]
        return through_nodes(coefficients, self.line, Line.of_values(self.line.order))[0]

    def analyse(self, values: Array) -> Array:
        if self.line is None or values.shape[1] % LANES:
            return super().analyse(values)  # type: ignore[misc,no-any-return]
        return through_nodes(values, Line.of_values(self.line.order), self.line)[0]


class MidpointTransform(_OnALine, plain.MidpointTransform):
    """For a power of two of nodes, from 8."""

    def __init__(
        self, nodes: int, waves: Indices, sine: bool, height: float, weight: float
    ) -> None:
        super().__init__(nodes, waves, sine, height, weight)
        self.line = Line.of_midpoints(nodes, waves, sine, height, weight)


class MirroredTransform(_OnALine, plain.MirroredTransform):
    def __init__(self, left_values: Array, left_weights: Array, first_is_even: bool) -> None:
        super().__init__(left_values, left_weights, first_is_even)
        self.line = None
        if left_values.size <= _MOST_TILED_ENTRIES:
            signs = (-1.0) ** (np.arange(self.modes) + (not first_is_even))
            values = np.vstack([left_values, left_values * signs])
            self.line = Line.of_matrices(
                values, values.T * np.tile(left_weights, 2), np.arange(len(values))
            )


def _is_mirrored(sizes: Array) -> bool:
    left, right = np.split(sizes, 2)
    return bool(np.allclose(left, right, rtol=0, atol=1e-11 * sizes.max()))


@shared
def _synthesise(
    source: Array,
    column: int,
    kind: int,
    places: Indices,
    first: Array,
    second: Array,
    work: Array,
    values: Array,
) -> None:
    if kind == _SAME:
        for node in range(places.size):
            store(values, node * LANES, load(source, places[node] * source.shape[1] + column))
    elif kind >= _SINES:
        fourier.synthesise(source, column, kind == _SINES, places, first, second, values)
    else:
        tiles.synthesise(source, column, kind == _MIRRORED, places, first, second, work, values)


@kernel
def _through_nodes(
    source: Array,
    nodes: int,
    kind: int,
    modes: int,
    places: Indices,
    first: Array,
    second: Array,
    formula: int,
    numbers: Array,
    by_node: Array,
    factor: Array,
    factor_kind: int,
    factor_modes: int,
    factor_places: Indices,
    factor_first: Array,
    factor_second: Array,
    keep: bool,
    target_kind: int,
    target_modes: int,
    target_places: Indices,
    target_first: Array,
    target_second: Array,
) -> Any:
    """The tuples come apart, since Numba takes microseconds to unpack one."""
    columns, size = source.shape[1], nodes * LANES
    blocks = columns // LANES
    out, kept = aligned(target_modes * columns), aligned(blocks * size if keep else 0)
    work, gathered = aligned(size), aligned(max(modes, factor_modes) * LANES)
    own_factor = aligned(size if factor_kind else 0)
    for block in range(blocks):
        column = block * LANES
        values = kept[block * size : (block + 1) * size] if keep else work
        if factor_kind:
            _synthesise(
                factor,
                column,
                factor_kind,
                factor_places,
                factor_first,
                factor_second,
                gathered,
                own_factor,
            )
        elif factor.size:
            own_factor = factor[block]
        _synthesise(source, column, kind, places, first, second, gathered, values)
        if formula:
            apply_formula(
                formula, values, nodes, numbers, by_node, block * by_node.shape[0] // blocks
            )
        if target_kind == _SAME:
            for node in range(nodes):
                value = load_times(values, own_factor, node * LANES)
                store(out, target_places[node] * columns + column, value)
        elif target_kind >= _SINES:
            fourier.analyse(
                values,
                own_factor,
                work,
                target_kind == _SINES,
                target_places,
                target_first,
                target_second,
                out,
                column,
                columns,
            )
        elif target_kind != _NOTHING:
            tiles.analyse(
                values,
                own_factor,
                work,
                target_kind == _MIRRORED,
                target_places,
                target_first,
                target_second,
                out,
                column,
                columns,
            )
    return out.reshape(target_modes, columns), kept.reshape(kept.size // size, size)
