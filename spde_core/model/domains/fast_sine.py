"""A sine transform on midpoints in two stages of small matrix products: O(M√J), not O(MJ).

Split the M = B·R angles θ into R classes on which ±Bθ is one angle ψ (mod 2π). With ϑ = ±θ
and j = aB + b, where |b| ≤ B/2,

    sin jϑ = sin aψ · cos bϑ + cos aψ · sin bϑ.

The first stage sums over a, for each |b| and class; the second over |b|, within each class.
Both run at the speed of GEMM, which an FFT of these sizes does not.
"""

import math

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.rules import Rule


def class_size(nodes: int) -> int:
    """B: the power of two that about balances the two stages."""
    return int(2 ** math.floor(math.log2(nodes) / 2 + 0.01))


def grouped_midpoint(count: int, length: float) -> Rule:
    """The midpoint rule, ordered as (class, mirror, rest)."""
    classes = count // class_size(count)
    left = np.arange(count // 2)
    left = left[np.argsort(_class_of(left, classes), kind="stable")].reshape(classes, 1, -1)
    order = np.concatenate([left, count - 1 - left], axis=1).ravel()
    weights = np.full(count, length / count)
    return Rule((order + 0.5) * length / count, weights, mirrors=2, blocks=classes)


def _class_of(midpoints: Indices, classes: int) -> Indices:
    within_period = midpoints % (2 * classes)
    return np.minimum(within_period, 2 * classes - 1 - within_period)


class FastSineBasis:
    def __init__(self, rule: Rule, wave_numbers: Indices, length: float) -> None:
        classes, size = rule.blocks, len(rule.nodes) // rule.blocks
        a, b = np.divmod(wave_numbers + size // 2, size)
        b -= size // 2
        residues = np.arange(size // 2 + 1)
        members = [np.flatnonzero(abs(b) == residue) for residue in residues]
        width = max(map(len, members))
        psi = np.pi * (np.arange(classes) + 0.5) / classes

        self._sources = np.zeros((len(residues), width), dtype=np.intp)
        self._places = np.empty(len(wave_numbers), dtype=np.intp)
        first = np.zeros((len(residues), 2, classes, width))
        for residue, modes in enumerate(members):
            self._sources[residue, : len(modes)] = modes
            self._places[modes] = residue * width + np.arange(len(modes))
            first[residue, 0, :, : len(modes)] = np.sin(np.outer(psi, a[modes]))
            first[residue, 1, :, : len(modes)] = np.cos(np.outer(psi, a[modes])) * np.sign(b[modes])
        self._first = first.reshape(len(residues), 2 * classes, width)

        theta = (np.pi / length * rule.nodes).reshape(classes, size, 1)
        sign = np.sign(np.sin(size * theta))
        second = np.stack([sign * np.cos(residues * theta), np.sin(residues * theta)], axis=-1)
        self._second = math.sqrt(2 / length) * second.reshape(classes, size, -1)

        self._first_back = np.ascontiguousarray(self._first.swapaxes(1, 2))
        self._second_back = np.ascontiguousarray(self._second.swapaxes(1, 2) * rule.weights[0])

    def synthesise(self, coefficients: Array) -> Array:
        paths = coefficients.shape[1]
        middle = self._first @ coefficients.take(self._sources, axis=0)
        by_class = middle.reshape(-1, len(self._second), paths).swapaxes(0, 1)
        return (self._second @ by_class).reshape(-1, paths)

    def analyse(self, values: Array) -> Array:
        classes, functions, size = self._second_back.shape
        paths = values.shape[1]
        middle = np.empty((functions, classes, paths))
        np.matmul(
            self._second_back, values.reshape(classes, size, paths), out=middle.swapaxes(0, 1)
        )
        padded = self._first_back @ middle.reshape(-1, 2 * classes, paths)
        return padded.reshape(-1, paths).take(self._places, axis=0)
