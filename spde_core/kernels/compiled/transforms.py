"""The transforms, as pseudospectral products with nothing to multiply.

The eight lanes of a vector hold eight paths. A batch of one path fills them with eight grid lines.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.kernels import transforms as plain
from spde_core.kernels.compiled import axis_transforms, regrouping
from spde_core.kernels.compiled.axis_transforms import AxisTransform
from spde_core.kernels.compiled.codegen.numba_vectors import LANES
from spde_core.kernels.compiled.pseudospectral import Pseudospectral


class WaveTransform(plain.WaveTransform):
    """The compiled transform along one axis. NumPy takes batches that are no multiple of 8."""

    def synthesise(self, coefficients: Array) -> Array:
        if coefficients.shape[1] % LANES:
            return super().synthesise(coefficients)
        return self.to_nodes(coefficients)[0]

    def analyse(self, values: Array) -> Array:
        return super().analyse(values) if values.shape[1] % LANES else self.to_modes(values)[0]

    @cached_property
    def order(self) -> Indices:
        """The order of the nodes that suits this transform best."""
        return axis_transforms.best_order(self)

    def in_order(self, order: Indices) -> AxisTransform:
        return (
            self._axis if np.array_equal(order, self.order) else AxisTransform.of_waves(self, order)
        )

    @cached_property
    def to_nodes(self) -> Pseudospectral:
        return Pseudospectral(self._axis, AxisTransform.of_values(self.order))

    @cached_property
    def to_modes(self) -> Pseudospectral:
        return Pseudospectral(AxisTransform.of_values(self.order), self._axis)

    @cached_property
    def _axis(self) -> AxisTransform:
        return AxisTransform.of_waves(self, self.order)


class ProductTransform(plain.ProductTransform):
    """A product of `WaveTransform`s. The first axis comes last, so that g can be fused with it.

    Until then its modes are the innermost index of the arrays but for the path. So the other axes
    always find whole vectors, and each grid line of the first lies in one piece of memory.
    """

    def synthesise(self, coefficients: Array) -> Array:
        if (paths := coefficients.shape[1]) % LANES and paths > 1:
            return super().synthesise(coefficients)
        values = self.first.to_nodes(self.expand(coefficients))[0]
        return values[:, : self.lines * paths].reshape(-1, paths)

    def analyse(self, values: Array) -> Array:
        if (paths := values.shape[1]) % LANES and paths > 1:
            return super().analyse(values)
        by_line = regrouping.in_whole_vectors(values.reshape(len(self.first.weights), -1))
        pieces = self.pieces(paths == 1)
        return self.contract(self.first.to_modes(by_line, pieces=pieces)[0], paths == 1)

    @property
    def first(self) -> WaveTransform:
        return self.axes[0]  # type: ignore[no-any-return]

    @cached_property
    def lines(self) -> int:
        return math.prod(len(axis.weights) for axis in self.axes[1:])

    def pieces(self, is_one_path: bool) -> int:
        """Return the number of pieces in the result of `expand`."""
        return -(-self.lines // LANES) if is_one_path else self.lines

    def expand(self, coefficients: Array) -> Array:
        """Synthesise along all axes but the first, as (piece and mode of the first, lane)."""
        is_one_path, pieces = coefficients.shape[1] == 1, 1
        values = regrouping.take_rows(
            np.ascontiguousarray(coefficients), self._rows[is_one_path][0]
        )
        for axis in self.axes[1:]:
            values = axis.to_nodes(values.reshape(pieces * axis.modes, -1), pieces=pieces)[0]
            pieces *= len(axis.weights)
        if is_one_path:
            return regrouping.lines_to_lanes(values, self.first.modes)
        return values.reshape(-1, coefficients.shape[1])

    def contract(self, values: Array, is_one_path: bool) -> Array:
        """Finish an analysis of which the first axis is done."""
        paths, pieces = 1 if is_one_path else values.shape[1], self.lines
        if is_one_path:
            values = regrouping.lanes_to_lines(
                values, self.first.modes, self.lines, regrouping.line_width(self.first.modes)
            )
        for axis in reversed(self.axes[1:]):
            values = values.reshape(pieces, -1)
            pieces //= len(axis.weights)
            values = axis.to_modes(values, pieces=pieces)[0]
        return regrouping.take_rows(values.reshape(-1, paths), self._rows[is_one_path][1])

    @cached_property
    def _rows(self) -> list[tuple[NDArray[np.int32], NDArray[np.int32]]]:
        """For several paths and for one: the mode at each place, and the place of each mode."""
        tables = []
        for first in (self.first.modes, regrouping.line_width(self.first.modes)):
            shape = [*self.shape[1:], first]
            places = plain.flat_places(np.roll(self.positions, -1, axis=0), shape).astype(np.int32)
            modes = np.full(math.prod(shape) + 1, -1, dtype=np.int32)
            modes[places] = np.arange(len(places))
            tables.append((modes[:-1], places))
        return tables
