"""The tables that take coefficients to the nodes of one axis, and back."""

import math
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import circles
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
        """Of its FFT's complex values, or 0."""
        return len(self.first) // 2 if self.kind >= SINES else 0


class AxisTransform(NamedTuple):
    """Transforms that meet must have the same `order`."""

    order: Indices
    """Of the nodes, between the synthesis and the analysis."""
    synthesis: OneWay
    analysis: OneWay

    @classmethod
    def of_values(cls, order: Indices) -> "AxisTransform":
        """Whose coefficients are the values themselves."""
        same = OneWay(SAME, len(order), order)
        return cls(order, same, same)

    @classmethod
    def of_kept(cls, order: Indices) -> "AxisTransform":
        """Whose coefficients are the values that another product kept, in its layout."""
        return cls(order, OneWay(KEPT, len(order)), OneWay(NOTHING, 0))

    def scaled(self, factors: Array) -> "AxisTransform":
        """With each coefficient multiplied by its factor before the synthesis."""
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
        """From (node, mode) and (mode, node). Modes that are even or odd take half the work."""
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
        first, second = (small_matrices.tiled(values[:, own]) for own in parities)
        synthesis = OneWay(kind, modes, places, first, second)
        # The analysis finds the number of even modes at the end of its places.
        places = np.append(places, is_even.sum())
        first, second = (small_matrices.tiled(weighted[own]) for own in parities)
        return cls(order, synthesis, OneWay(kind, modes, places, first, second))

    @classmethod
    def of_waves(cls, given: WaveTransform, order: Indices) -> "AxisTransform":
        """In the way that takes the fewest operations."""
        waves, angles, points = given.waves, given.angles, given.points
        of_fft = _order_of_an_fft(given) if given.modes > _MOST_DENSE_WAVES else None
        if of_fft is not None and np.array_equal(order, of_fft):
            kind = SINES if points != len(order) and waves.parity < 0 else WAVES
            both = fft.tables(len(order), angles[0], waves, given.weights[0] / given.norms)
            return cls(order, *(OneWay(kind, given.modes, *own) for own in both))
        is_picked = points is not None and points >= 32 and points.bit_count() == 1
        size, width = (points or 0, 0) if is_picked else circles.window_sizes(waves)
        size //= 2 if waves.parity and not is_picked else 1
        sampled = len(order) * (width + 6) + 1.6 * size * math.log2(size)
        if given.modes * len(order) / (2 - len(order) % 2) <= sampled or len(order) < LANES:
            return cls.of_matrices(*given.matrices, order)
        circle = (
            circles.through_nodes(waves, angles, size)
            if is_picked
            else circles.through_a_window(waves, angles)
        )
        return cls._sampled(circle, given, order)

    @classmethod
    def _sampled(
        cls, circle: circles.Circle, given: WaveTransform, order: Indices
    ) -> "AxisTransform":
        there, back = fft.tables(circle.points, circle.first, circle.waves, 1 / given.norms)
        on_circle, at_nodes = fft.value_offsets(circle.points), LANES * np.arange(len(order))
        sampling = circle.sampling[order]
        gathering = (sampling * given.weights[order, None]).T
        return cls(
            order,
            OneWay(
                SAMPLED, given.modes, *there, *sparse_tiles.tiled(sampling, at_nodes, on_circle)
            ),
            OneWay(
                SAMPLED, given.modes, *back, *sparse_tiles.tiled(gathering, on_circle, at_nodes)
            ),
        )


def best_order(given: WaveTransform) -> Indices:
    """That of an FFT if there is one, and otherwise one in which mirror images pair off."""
    if (order := _order_of_an_fft(given)) is not None:
        return order
    order, half = np.arange(len(given.angles)), len(given.angles) // 2
    if given.points and given.points > len(order) == 2 * half:
        order[half:] = order[: half - 1 : -1].copy()
    return order


def _order_of_an_fft(given: WaveTransform) -> Indices | None:
    nodes, points = len(given.angles), given.points
    if points is None or nodes < 8 or nodes.bit_count() > 1 or np.ptp(given.weights):
        return None
    if points == nodes:
        return np.arange(nodes)
    is_half = points == 2 * nodes and circles.are_midpoints(given.angles[0], points)
    return fft.node_order(nodes) if is_half and given.waves.parity else None


def _is_mirrored(sizes: Array) -> bool:
    left, right = np.split(sizes, 2)
    return bool(np.allclose(left, right, rtol=0, atol=1e-11 * sizes.max()))
