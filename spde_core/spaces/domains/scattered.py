"""Products of sines and cosines at nodes that form no product grid."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce

import numpy as np
import scipy

from spde_core.arrays import Array, Indices, Rows
from spde_core.kernels import fastest, nufft
from spde_core.kernels.gathering import windowed
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import ProductTransform, WaveTransform
from spde_core.spaces.quadrature.rules import Cloud

_LOG_ERROR, _POINTS_PER_WAVE = -24.0, 4
_MOST_DENSE_MODES, _MOST_DENSE_ENTRIES = 16, 2**20
_MOST_DENSE_PER_AXIS, _NODES_AT_ONCE = 64, 2**12
_Synthesis = Callable[[Array], Array]


class Scattered:
    """Modes of a box at nodes with the `angles` (node, axis).

    `positions` (axis, mode) says which of each axis's `waves` a mode takes. Only the synthesis is
    fast, since noise needs no more.
    """

    def __init__(self, waves: Sequence[Waves], positions: Indices, angles: Array, cloud: Cloud):
        self._waves, self._positions, self._angles, self._cloud = waves, positions, angles, cloud

    def synthesise(self, coefficients: Array) -> Array:
        return self._synthesis(coefficients)

    def analyse(self, values: Array) -> Array:
        weighted = self._cloud.weights[:, None] * values
        chunks = np.array_split(np.arange(len(values)), 1 + self._entries // _MOST_DENSE_ENTRIES)
        return np.asarray(sum(self._matrix(chunk).T @ weighted[chunk] for chunk in chunks))

    @property
    def _entries(self) -> int:
        return len(self._angles) * len(self._positions[0])

    @cached_property
    def _synthesis(self) -> _Synthesis:
        axes, modes = self._positions.shape
        is_small = self._entries <= _MOST_DENSE_ENTRIES
        if self._cloud.grid and not is_small:
            return self._by_grids()
        is_few = is_small or modes <= _MOST_DENSE_MODES
        # A window covers over a hundred grid points in two dimensions, and a thousand in three.
        if is_few or (modes <= 8**axes and self._entries <= 64 * _MOST_DENSE_ENTRIES):
            return partial(np.dot, self._matrix(slice(None)))
        return self._by_window()

    def _matrix(self, nodes: Rows) -> Array:
        """Evaluate the modes at some of the nodes, as (node, mode)."""
        by_axis = zip(self._waves, self._angles[nodes].T, self._positions, strict=True)
        factors = (waves.at(angles)[:, chosen] for waves, angles, chosen in by_axis)
        return np.ascontiguousarray(reduce(np.multiply, factors))

    def _on_grid(self, waves: Sequence[Waves], angles: Sequence[Array]) -> ProductTransform:
        axes = [
            fastest(WaveTransform)(of_axis, line, np.ones(len(line)))
            for of_axis, line in zip(waves, angles, strict=True)
        ]
        return fastest(ProductTransform)(axes, self._positions)

    def _by_grids(self) -> _Synthesis:
        """Transform axis by axis, for nodes that are several product grids, as in a box's mesh."""
        shape, axes = self._cloud.grid, range(len(self._waves))
        grids = self._angles.reshape(-1, *shape, len(shape))
        # For each axis, these are the angles of each grid as (grid, node of the axis).
        lines = [
            np.moveaxis(grids[..., axis], axis + 1, 1).reshape(len(grids), shape[axis], -1)[..., 0]
            for axis in axes
        ]
        if max(len(waves.numbers) for waves in self._waves) > _MOST_DENSE_PER_AXIS:
            transforms = [self._on_grid(self._waves, angles) for angles in zip(*lines, strict=True)]
            return partial(_one_after_another, transforms, len(self._angles))
        matrices = [
            waves.at(line.ravel()).reshape(*line.shape, -1)
            for waves, line in zip(self._waves, lines, strict=True)
        ]
        counts = [matrix.shape[2] for matrix in matrices]
        places = np.ravel_multi_index(tuple(self._positions), counts)

        def synthesis(coefficients: Array) -> Array:
            paths = coefficients.shape[1]
            values = np.zeros((math.prod(counts), paths))
            values[places] = coefficients
            values = values[None]
            for axis in reversed(axes):  # the first axis has the widest product, so it comes last
                stacked = values.reshape(len(values), math.prod(counts[:axis]), counts[axis], -1)
                values = matrices[axis][:, None] @ stacked
            return values.reshape(-1, paths)

        return synthesis

    def _by_window(self) -> _Synthesis:
        """Take a non-uniform FFT: find the values on a finer grid, and average around each node."""
        width = nufft.window_width(1, _POINTS_PER_WAVE, _LOG_ERROR)
        heights = np.empty((len(self._angles), len(self._waves), width))
        waves_of_grid, grids, firsts = [], [], []
        for axis, waves in enumerate(self._waves):
            points = scipy.fft.next_fast_len(max(32, _POINTS_PER_WAVE * int(waves.numbers.max())))
            starts = np.empty(len(heights), dtype=np.intp)
            for first in range(0, len(starts), _NODES_AT_ONCE):
                chunk = slice(first, first + _NODES_AT_ONCE)
                deconvolved, starts[chunk], heights[chunk, axis] = nufft.window(
                    waves, self._angles[chunk, axis], points, width
                )
            waves_of_grid.append(deconvolved)
            grids.append(math.tau / points * (np.arange(starts.min(), starts.max() + width) + 0.5))
            firsts.append(starts - starts.min())
        shape, transform = [*map(len, grids)], self._on_grid(waves_of_grid, grids)
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        starts = strides @ firsts

        def synthesis(coefficients: Array) -> Array:
            return fastest(windowed)(transform.synthesise(coefficients), starts, strides, heights)

        return synthesis


def _one_after_another(grids: Sequence[ProductTransform], nodes: int, coefficients: Array) -> Array:
    values = np.empty((nodes, coefficients.shape[1]))
    for grid, block in zip(grids, np.split(values, len(grids)), strict=True):
        block[:] = grid.synthesise(coefficients)
    return values
