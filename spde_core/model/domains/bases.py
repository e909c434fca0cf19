"""Transforms between coefficients and values by matrix products."""

import math
from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.rules import Rules, apply_along_axes


class DenseBasis:
    """One matrix (node, mode)."""

    def __init__(self, matrix: Array, weights: Array) -> None:
        self._matrix = matrix
        self._weighted = np.ascontiguousarray(matrix.T * weights)

    def synthesise(self, coefficients: Array) -> Array:
        return np.dot(self._matrix, coefficients)  # type: ignore[no-any-return]

    def analyse(self, values: Array) -> Array:
        return self._weighted @ values


class SeparableBasis:
    """Modes that are products of one factor a direction, transformed a direction at a time.

    A factor is (node, index). The last may be (first index, node, index), as on the sphere.
    `positions` has, for each direction, the index that each mode takes in it.
    """

    def __init__(
        self, factors: Sequence[Array], positions: Sequence[Indices], rules: Rules
    ) -> None:
        self._factors = factors
        self._weighted = [
            np.ascontiguousarray(factor.swapaxes(-1, -2) * rule.weights)
            for factor, rule in zip(factors, rules, strict=True)
        ]
        shape = [factor.shape[-1] for factor in factors]
        self._size = math.prod(shape)
        self._places = np.ravel_multi_index(tuple(positions), shape)

    def synthesise(self, coefficients: Array) -> Array:
        padded = np.zeros((self._size, coefficients.shape[1]))
        padded[self._places] = coefficients
        return apply_along_axes(self._factors, padded, last_first=True)

    def analyse(self, values: Array) -> Array:
        return apply_along_axes(self._weighted, values, last_first=False)[self._places]
