"""The tables that take coefficients to the nodes of one axis, and back."""

import math
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import nufft
from spde_core.kernels.compiled import fft, small_matrices, sparse_tiles
from spde_core.kernels.compiled.codegen.numba_vectors import LANES
from spde_core.kernels.transforms import WaveTransform

NOTHING, KEPT, SAME, DENSE, MIRRORED, SINES, WAVES, SAMPLED = range(8)
"""The kinds of a `OneWay`. The last three go by an FFT: at the nodes for sines in Makhoul's order
or for any other waves, or on a circle from which a sparse matrix leads to the nodes."""
_MOST_DENSE_WAVES = 12
MOST_TILED_ENTRIES = 2**15
"""A larger matrix falls out of the cache, and BLAS is then the faster."""
NO_TABLE, _NO_PLACES = np.empty((0, 0, 0)), np.empty(0, dtype=np.intp)


class OneWay(NamedTuple):
    """A synthesis or an analysis, with the tables that its `kind` needs."""

    kind: int
    modes: int
    places: Indices = _NO_PLACES
    first: Array = NO_TABLE
    second: Array = NO_TABLE
    sparse_places: Indices = _NO_PLACES
    sparse: Array = NO_TABLE

    @property
    def quarter(self) -> int:
        """A quarter of the number of complex values in the FFT, or 0 without an FFT."""
        return len(self.first) // 2 if self.kind >= SINES else 0


class AxisTransform(NamedTuple):
    """A synthesis and its analysis. Transforms that meet must have the same `order`."""

    order: Indices
    """The order of the nodes, between the synthesis and the analysis."""
    synthesis: OneWay
    analysis: OneWay

    @classmethod
    def of_values(cls, order: Indices) -> "AxisTransform":
        """Return the transform whose coefficients are the values themselves."""
        same = OneWay(SAME, len(order), order)
        return cls(order, same, same)

    @classmethod
    def of_kept(cls, order: Indices) -> "AxisTransform":
        """Return the transform that reads the values that another product has kept."""
        return cls(order, OneWay(KEPT, len(order)), OneWay(NOTHING, 0))

    def scaled(self, factors: Array) -> "AxisTransform":
        """Return the transform that multiplies each coefficient by a factor first."""
        kind, _, places, first, second, *_ = self.synthesis
        if kind >= SINES:
            second = second * factors[places].repeat(2).reshape(second.shape)
        else:
            assert kind in (DENSE, MIRRORED)
            even, odd = np.split(factors[places, None], [first.shape[1]])
            first, second = first * even, second * odd
        return self._replace(synthesis=self.synthesis._replace(first=first, second=second))

    @classmethod
    def of_matrices(cls, values: Array, weighted: Array, order: Indices) -> "AxisTransform":
        """Tile the matrices (node, mode) and (mode, node). Even or odd modes halve the work."""
        (nodes, modes), values, weighted = values.shape, values[order], weighted[:, order]
        left = values[: nodes // 2]
        right = values[nodes // 2 :]
        rounding = 1e-11 * abs(values).max()
        kind, is_even = DENSE, np.ones(modes, dtype=bool)
        if nodes % 2 == 0 and _is_mirrored(abs(weighted.T)):
            even, odd = ((abs(left - sign * right) <= rounding).all(axis=0) for sign in (1, -1))
            if (even | odd).all():
                kind, is_even, values, weighted = MIRRORED, even, left, weighted[:, : nodes // 2]
        places, parities = np.argsort(~is_even, kind="stable"), (is_even, ~is_even)
        first, second = (small_matrices.tiled(values[:, chosen]) for chosen in parities)
        synthesis = OneWay(kind, modes, places, first, second)
        # The analysis finds the number of even modes at the end of its places.
        places = np.append(places, is_even.sum())
        first, second = (small_matrices.tiled(weighted[chosen]) for chosen in parities)
        return cls(order, synthesis, OneWay(kind, modes, places, first, second))

    @classmethod
    def of_waves(cls, transform: WaveTransform, order: Indices) -> "AxisTransform":
        """Choose the way to sum some waves that takes the fewest operations."""
        waves, angles, points = transform.waves, transform.angles, transform.points
        of_fft = _order_of_an_fft(transform) if transform.modes > _MOST_DENSE_WAVES else None
        if of_fft is not None and np.array_equal(order, of_fft):
            kind = SINES if points != len(order) and waves.parity < 0 else WAVES
            both = fft.tables(len(order), angles[0], waves, transform.weights[0] / transform.norms)
            return cls(order, *(OneWay(kind, transform.modes, *tables) for tables in both))
        is_picked = points is not None and points >= 32 and points.bit_count() == 1
        size, width = (points or 0, 0) if is_picked else nufft.window_sizes(waves)
        size //= 2 if waves.parity and not is_picked else 1
        sampled = len(order) * (width + 6) + 1.6 * size * math.log2(size)
        if transform.modes * len(order) / (2 - len(order) % 2) <= sampled or len(order) < LANES:
            return cls.of_matrices(*transform.matrices, order)
        circle = (
            nufft.through_nodes(waves, angles, size)
            if is_picked
            else nufft.through_a_window(waves, angles)
        )
        return cls._sampled(circle, transform, order)

    @classmethod
    def _sampled(
        cls, circle: nufft.Circle, transform: WaveTransform, order: Indices
    ) -> "AxisTransform":
        there, back = fft.tables(circle.points, circle.first, circle.waves, 1 / transform.norms)
        on_circle, at_nodes = fft.value_offsets(circle.points), LANES * np.arange(len(order))
        sampling = circle.sampling[order]
        gathering = (sampling * transform.weights[order, None]).T
        return cls(
            order,
            OneWay(
                SAMPLED, transform.modes, *there, *sparse_tiles.tiled(sampling, at_nodes, on_circle)
            ),
            OneWay(
                SAMPLED, transform.modes, *back, *sparse_tiles.tiled(gathering, on_circle, at_nodes)
            ),
        )


def best_order(transform: WaveTransform) -> Indices:
    """Order the nodes for an FFT if there is one, and else so that mirror images pair off."""
    if (order := _order_of_an_fft(transform)) is not None:
        return order
    order, half = np.arange(len(transform.angles)), len(transform.angles) // 2
    if transform.points and transform.points > len(order) == 2 * half:
        order[half:] = order[: half - 1 : -1].copy()
    return order


def _order_of_an_fft(transform: WaveTransform) -> Indices | None:
    nodes, points = len(transform.angles), transform.points
    if points is None or nodes < 8 or nodes.bit_count() > 1 or np.ptp(transform.weights):
        return None
    if points == nodes:
        return np.arange(nodes)
    is_half = points == 2 * nodes and nufft.are_midpoints(transform.angles[0], points)
    return fft.node_order(nodes) if is_half and transform.waves.parity else None


def _is_mirrored(sizes: Array) -> bool:
    left, right = np.split(sizes, 2)
    return bool(np.allclose(left, right, rtol=0, atol=1e-11 * sizes.max()))
