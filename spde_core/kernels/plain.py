"""The inner loops in NumPy. Arrays are (row, path), and `factors` has one entry per row."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from spde_core.arrays import Array, Indices


class FillNormals(Protocol):
    def __call__(self, out: Array, deviation: float, add: bool = False) -> None:
        """Fill an array with centred normal draws, or add them to it."""


def normal_source(seed: np.random.SeedSequence) -> FillNormals:
    generator = np.random.Generator(np.random.SFC64(seed))

    def fill(out: Array, deviation: float, add: bool = False) -> None:
        if add:
            out += deviation * generator.standard_normal(out.shape)
        else:
            generator.standard_normal(out=out)
            out *= deviation

    return fill


def scale_rows(values: Array, factors: Array) -> None:
    values *= factors[:, None]


def add_scaled_rows(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * values


def scale_and_add_rows(total: Array, factors: Array, values: Array, gains: Array) -> None:
    total *= factors[:, None]
    total += gains[:, None] * values


def add_multiple(total: Array, values: Array, factor: float) -> None:
    """A single column of values serves all paths."""
    total += factor * values


def take_change(values: Array, earlier: Array, change: Array) -> None:
    """`change` becomes values − earlier, and `earlier` then becomes `values`."""
    np.subtract(values, earlier, out=change)
    earlier[:] = values


def add_squares(total: Array, values: Array, factors: Array) -> None:
    total += factors[:, None] * (values * values)


def add_time_sums(sums: Array, y: Array, x: Array, length: float, factors: Array) -> None:
    """Add Δτ·y², factors·y² and Δτ·x² to the three layers of `sums`."""
    squares = y * y
    sums[0] += length * squares
    sums[1] += factors[:, None] * squares
    sums[2] += length * (x * x)


def recurrence(factors: Array, terms: Array, start: Array) -> Array:
    """x[0] = start and x[i + 1] = factors[i]·x[i] + terms[i]."""
    out = np.vstack([start, terms])
    for row in range(len(factors)):
        out[row + 1] += factors[row] * out[row]
    return out


def fold(values: Array, images: Indices, signs: Array) -> Array:
    """out[s, a] = Σ_σ signs[s, σ] · values[images[σ, a]]."""
    return np.tensordot(signs, values[images], axes=1)


def track_distances(
    state: Array, others: Array, length: float, latest: Array, integrated: Array
) -> None:
    """Integrate the latest squared distances over the length, and renew them: from the state,
    which is 0 beyond its rows, to each of the others (other, row, path)."""
    integrated += length * latest
    differences = others.copy()
    differences[:, : len(state)] -= state
    (differences * differences).sum(axis=1, out=latest)


def _differences(c: Array, levels: Indices, modes: int) -> Array:
    """c[|j − ℓ|] − c[j + ℓ] as (ℓ, j, path), for j = 1, …, modes."""
    j = np.arange(1, modes + 1)
    return np.asarray(c[abs(j - levels[:, None])] - c[j + levels[:, None]])


def squared_differences(c: Array, levels: Indices, q: Array, weights: Array) -> Array:
    """(form, path): the sum of q[ℓ]·weights[form, j] times each squared difference."""
    by_mode = np.tensordot(q, _differences(c, levels, weights.shape[1]) ** 2, axes=1)
    return np.asarray((weights[:, None] @ by_mode)[:, 0])


class MidpointTransform:
    """height·sin(kθ), or height·cos(kθ), for k in `waves`, at the midpoints θ of (0, π)."""

    def __init__(
        self, nodes: int, waves: Indices, sine: bool, height: float, weight: float
    ) -> None:
        self.nodes, self.waves = nodes, waves
        self._transform = scipy.fft.dst if sine else scipy.fft.dct
        self._places = waves - sine
        # SciPy has no place for the cosine that vanishes at every midpoint.
        self._to_coefficient = height / 2 * weight * (self._places < nodes)[:, None]
        self._to_value = np.where(waves == (nodes if sine else 0), height, height / 2)[:, None]

    def synthesise(self, coefficients: Array) -> Array:
        padded = np.zeros((self.nodes + 1, coefficients.shape[1]))
        padded[self._places] = coefficients * self._to_value
        return np.asarray(self._transform(padded[:-1], type=3, axis=0, overwrite_x=True))

    def analyse(self, values: Array) -> Array:
        transformed: Array = self._transform(values, type=2, axis=0)
        return transformed.take(self._places, axis=0, mode="clip") * self._to_coefficient


class MirroredTransform:
    """Modes that are in turn even and odd, given on the left half of the nodes."""

    def __init__(self, left_values: Array, left_weights: Array, first_is_even: bool) -> None:
        self.left_nodes, self.modes = left_values.shape
        self._parities = [slice(0, None, 2), slice(1, None, 2)][:: 1 if first_is_even else -1]
        self.halves = [np.ascontiguousarray(left_values[:, rows]) for rows in self._parities]
        self.weighted = [np.ascontiguousarray(half.T * left_weights) for half in self.halves]

    def synthesise(self, coefficients: Array) -> Array:
        even, odd = (self.halves[i] @ coefficients[rows] for i, rows in enumerate(self._parities))
        values = np.empty((2 * self.left_nodes, coefficients.shape[1]))
        np.add(even, odd, out=values[: self.left_nodes])
        np.subtract(even, odd, out=values[self.left_nodes :])
        return values

    def analyse(self, values: Array) -> Array:
        left, right = values[: self.left_nodes], values[self.left_nodes :]
        coefficients = np.empty((self.modes, values.shape[1]))
        np.matmul(self.weighted[0], left + right, out=coefficients[self._parities[0]])
        np.matmul(self.weighted[1], left - right, out=coefficients[self._parities[1]])
        return coefficients


class FormPanel(NamedTuple):
    """Entries (form, row, column) at every other row from `top` and column from `left`."""

    top: int
    left: int
    entries: Array


class PanelForm:
    """Quadratic forms cᵀKc, each a diagonal (form, row) and panels of at most `height` rows."""

    height = 32

    def __init__(self, diagonal: Array, panels: Sequence[FormPanel]) -> None:
        self.diagonal, self._panels = diagonal, panels

    def __call__(self, c: Array) -> Array:
        c = c[: self.diagonal.shape[1]]
        totals: Array = (self.diagonal[:, None] @ (c * c))[:, 0]
        for top, left, entries in self._panels:
            _, rows, columns = entries.shape
            totals += ((entries @ c[left::2][:columns]) * c[top::2][:rows]).sum(axis=1)
        return totals


class SparseForm:
    """cᵀKc per path, for a SciPy matrix K whose rows stand for c[order]."""

    def __init__(self, upper: Any, order: Indices) -> None:
        self._upper, self.order = upper, order

    def __call__(self, c: Array) -> Array:
        return np.asarray((c[self.order] * (self._upper @ c[self.order])).sum(axis=0))
