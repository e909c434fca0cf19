"""The transforms of `plain`, as passages to and from the values at the nodes."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import plain
from spde_core.kernels.lanes import LANES
from spde_core.kernels.lines import MOST_TILED_ENTRIES, Line
from spde_core.kernels.passage import Passage


class _OnALine:
    """For a class of `plain`, to which it leaves the rare batches that are no multiple of 8."""

    line: Line | None

    def synthesise(self, coefficients: Array) -> Array:
        if self._passages is None or coefficients.shape[1] % LANES:
            return super().synthesise(coefficients)  # type: ignore[misc,no-any-return]
        return self._passages[0](coefficients)[0]

    def analyse(self, values: Array) -> Array:
        if self._passages is None or values.shape[1] % LANES:
            return super().analyse(values)  # type: ignore[misc,no-any-return]
        return self._passages[1](values)[0]

    @cached_property
    def _passages(self) -> tuple[Passage, Passage] | None:
        if self.line is None:
            return None
        of_values = Line.of_values(self.line.order)
        return Passage(self.line, of_values), Passage(of_values, self.line)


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
        if left_values.size <= MOST_TILED_ENTRIES:
            signs = (-1.0) ** (np.arange(self.modes) + (not first_is_even))
            values = np.vstack([left_values, left_values * signs])
            self.line = Line.of_matrices(
                values, values.T * np.tile(left_weights, 2), np.arange(len(values))
            )
