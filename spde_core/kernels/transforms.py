"""Transforms between coefficients and values: along one axis, and along several in turn."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.kernels import nufft
from spde_core.kernels.nufft import Circle, Waves

_MOST_DENSE_MODES, _MOST_DENSE_ENTRIES = 128, 2**22


class WaveTransform:
    """Sines and cosines at any angles, in O(N log N). Few of them go by a matrix.

    The analysis sums with the nodes' `weights`, and divides by each function's squared `norms`.
    """

    def __init__(self, waves: Waves, angles: Array, weights: Array, norms: Array | float = 1.0):
        self.waves, self.angles, self.weights = waves, angles, weights
        self.modes, self.norms = len(waves.numbers), np.broadcast_to(norms, len(waves.numbers))
        self.points = nufft.points_around(angles)
        self._is_dense = self.modes <= (
            _MOST_DENSE_MODES // 2 if self.points else _MOST_DENSE_MODES
        )
        self._is_dense &= self.modes * len(angles) <= _MOST_DENSE_ENTRIES

    def synthesise(self, coefficients: Array) -> Array:
        if self._is_dense:
            return self.matrices[0] @ coefficients
        circle, spread, _, _ = self._by_fft
        values = scipy.fft.irfft(spread @ coefficients, circle.points, axis=0, norm="forward")
        return np.asarray(circle.sampling @ values)

    def analyse(self, values: Array) -> Array:
        if self._is_dense:
            return self.matrices[1] @ values
        _, _, gathering, (places, factors) = self._by_fft
        spectrum = scipy.fft.rfft(gathering @ values, axis=0)
        return np.ascontiguousarray((spectrum[places] * factors).real)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """The synthesis as a matrix (node, mode), and the analysis as one (mode, node)."""
        values = self.waves.at(self.angles)
        return values, np.ascontiguousarray((values / self.norms).T * self.weights)

    @cached_property
    def _by_fft(self) -> tuple[Circle, Any, Any, tuple[Indices, Any]]:
        if self.points:
            circle = nufft.through_nodes(self.waves, self.angles, self.points)
        else:
            circle = nufft.through_a_window(self.waves, self.angles)
        (numbers, amplitudes), points = circle.waves, circle.points
        amplitudes, places = amplitudes * np.exp(1j * numbers * circle.first), numbers % points
        # A wave past the middle of the spectrum looks like one that runs backwards.
        amplitudes = np.where(2 * places > points, amplitudes.conj(), amplitudes)
        places = np.minimum(places, points - places)
        halves = np.where(2 * places % points, 0.5, 1) * amplitudes
        entries = halves, (places, np.arange(self.modes))
        spread = scipy.sparse.csr_array(entries, (points // 2 + 1, self.modes))
        gathering = (circle.sampling * self.weights[:, None]).T.tocsr()
        return circle, spread, gathering, (places, (amplitudes.conj() / self.norms)[:, None])


class ProductTransform:
    """Modes that are products of one function per axis.

    Each axis has `modes`, `weights`, `synthesise` and `analyse`. `positions` (axis, mode) says
    which of its functions each mode takes, with −1 for a mode that vanishes at all nodes.
    """

    def __init__(self, axes: Sequence[Any], positions: Indices) -> None:
        self.axes, self.positions, self.shape = axes, positions, [axis.modes for axis in axes]

    def synthesise(self, coefficients: Array) -> Array:
        paths = coefficients.shape[1]
        values = np.zeros((math.prod(self.shape) + 1, paths))
        values[self._places] = coefficients
        values = values[:-1]
        for axis in reversed(self.axes):
            last_first = values.reshape(-1, axis.modes, paths).swapaxes(0, 1)
            values = axis.synthesise(last_first.reshape(axis.modes, -1))
        return values.reshape(-1, paths)

    def analyse(self, values: Array) -> Array:
        paths = values.shape[1]
        for axis in self.axes:
            values = axis.analyse(values.reshape(len(axis.weights), -1))
            values = values.reshape(axis.modes, -1, paths).swapaxes(0, 1)
        coefficients: Array = values.reshape(-1, paths)[self._places]
        coefficients[self._places < 0] = 0
        return coefficients

    @cached_property
    def _places(self) -> Indices:
        return flat_places(self.positions, self.shape)


def flat_places(positions: Indices, shape: Sequence[int]) -> Indices:
    places = np.ravel_multi_index(tuple(positions), tuple(shape), mode="clip")
    return np.where(positions[0] < 0, -1, places)
