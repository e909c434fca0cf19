"""Transforms between coefficients and values by matrix products."""

import math
from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array, Indices, as_rows
from spde_core.model.domains.rules import Rules, apply_along_axes


class DenseBasis:
    """One matrix (node, mode)."""

    def __init__(self, matrix: Array, weights: Array) -> None:
        self.matrix = matrix
        self.weighted = np.ascontiguousarray(matrix.T * weights)

    def synthesise(self, coefficients: Array) -> Array:
        return np.dot(self.matrix, coefficients)  # type: ignore[no-any-return]

    def analyse(self, values: Array) -> Array:
        return self.weighted @ values


class SeparableBasis:
    """Modes that are products of one factor per direction, transformed a direction at a time.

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
        places = np.ravel_multi_index(tuple(positions), shape)
        self._shape, self._places = (
            shape,
            as_rows(places) if (np.diff(places) > 0).all() else places,
        )
        self._later_nodes = math.prod(len(rule.nodes) for rule in rules[1:])
        self.first_factors = factors[0], self._weighted[0]

    def synthesise(self, coefficients: Array) -> Array:
        return (self._factors[0] @ self.expand(coefficients)).reshape(-1, coefficients.shape[1])

    def analyse(self, values: Array) -> Array:
        first = self._weighted[0]
        return self.contract(first @ values.reshape(first.shape[1], -1))

    def expand(self, coefficients: Array) -> Array:
        """All directions but the first: (index of the first, later nodes and path)."""
        padded = np.zeros((math.prod(self._shape), coefficients.shape[1]))
        padded[self._places] = coefficients
        values = apply_along_axes(self._factors[1:], padded, True, before=self._shape[0])
        return values.reshape(self._shape[0], -1)

    def contract(self, values: Array) -> Array:
        """What remains of the analysis after the first direction."""
        flat = values.reshape(self._shape[0] * self._later_nodes, -1)
        return apply_along_axes(self._weighted[1:], flat, False, before=self._shape[0])[
            self._places
        ]
