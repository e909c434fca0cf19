"""Transforms between coefficients and values by a matrix product."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array


class DenseBasis:
    """Functions given by the matrix (node, mode) of their values, and the nodes' weights."""

    def __init__(self, matrix: Array, weights: Array) -> None:
        self.matrix, self.weights, self.modes = matrix, weights, matrix.shape[1]

    @cached_property
    def weighted(self) -> Array:
        return np.ascontiguousarray(self.matrix.T * self.weights)

    def synthesise(self, coefficients: Array) -> Array:
        return np.dot(self.matrix, coefficients)  # type: ignore[no-any-return]

    def analyse(self, values: Array) -> Array:
        return self.weighted @ values
