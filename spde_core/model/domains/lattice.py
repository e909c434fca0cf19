"""Finite differences on a box, written in the box's own modes.

The three-point Laplacian has the box's eigenfunctions, taken at the grid points, as eigenvectors.
In more than one dimension those that the grid carries are not the first by eigenvalue. So a state
has a row for every mode up to the last that is carried, and the other rows stay 0.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.model.domains.base import Basis, Domain
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import Rule, Rules
from spde_core.model.domains.sides import Side
from spde_core.model.functions import Points

SPATIAL = ("spectral", "differences")


@dataclass(frozen=True)
class _GridSide(Side):
    points: int

    @property
    def spacing(self) -> float:
        return self.length / (self.points + (self.boundary == "dirichlet"))

    @property
    def rule(self) -> Rule:
        first = {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[self.boundary]
        nodes = (first + np.arange(self.points)) * self.spacing
        return Rule(nodes, np.full(self.points, self.spacing))

    def squared_norms(self, indices: Indices) -> Array:
        """On the grid. Of the fastest periodic wave, the sine vanishes and the cosine is ±√2."""
        norms = (indices < self.points).astype(float)
        if self.boundary == "periodic" and self.points % 2 == 0:
            norms[indices == self.points - 1], norms[indices == self.points] = 0, 2
        return norms

    def values(self, indices: Indices, x: Array) -> Array:
        return super().values(indices, x) * (self.squared_norms(indices) > 0)

    def slopes(self, indices: Indices, x: Array) -> Array:
        """Central differences."""
        damping = np.sinc(self.wave_numbers(indices) * self.frequency * self.spacing / np.pi)
        return np.asarray(super().slopes(indices, x) * damping * (self.squared_norms(indices) > 0))


class _Rescaled:
    def __init__(self, basis: Basis, squared_norms: Array) -> None:
        self._basis, self._squared_norms = basis, squared_norms[:, None]

    def synthesise(self, coefficients: Array) -> Array:
        return self._basis.synthesise(coefficients)

    def analyse(self, values: Array) -> Array:
        return self._basis.analyse(values) / self._squared_norms


class Lattice(Box):
    """`unknowns` grid points in all, with as many in each direction."""

    def __init__(self, box: Domain, unknowns: int) -> None:
        if not isinstance(box, Box):
            raise InputError("spatial", "differences need an interval or a box. Use spectral.")
        dimension, points = len(box.axes), points_per_side(unknowns, len(box.axes))
        if points**dimension != unknowns:
            raise InputError(
                "J",
                f"differences need as many grid points in each direction, which {unknowns} cannot "
                f"give. Use {points**dimension} or {(points + 1) ** dimension}.",
            )
        super().__init__(dimension, box.boundary, [side.length for side in box.sides])
        self._grid_sides = [_GridSide(box.boundary, side.length, points) for side in box.sides]
        self.sides = list(self._grid_sides)
        self.cells = points + (box.boundary == "dirichlet")
        """Per direction."""
        count = unknowns
        while len(carried := np.flatnonzero(self.carries(count))) < unknowns:
            count = limits.count("J", math.ceil(1.2 * count), limits.MODES)
        self.rows = int(carried[-1]) + 1

    def carries(self, count: int) -> NDArray[np.bool_]:
        """For each of the box's first modes, whether the grid has it."""
        return self._norms(np.arange(count)) > 0

    def laplacian(self, count: int) -> Array:
        values = np.zeros(count)
        for side, waves in zip(self._grid_sides, self._waves(count).T, strict=True):
            values += (2 / side.spacing * np.sin(waves * side.frequency * side.spacing / 2)) ** 2
        carried = self.carries(count)
        return np.where(carried, values, values[carried].max())

    def squared_norms(self, modes: Indices) -> Array:
        return np.maximum(self._norms(modes), 1.0)

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        return tuple(side.points for side in self._grid_sides)

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        return tuple(side.rule for side in self._grid_sides)

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        basis, norms = super().basis(rules, modes), self.squared_norms(modes)
        return _Rescaled(basis, norms) if norms.max() > 1 else basis

    def eigenfunction_slopes(self, points: Points, modes: Indices, axis: str) -> Array:
        spacing = self._grid_sides[self.axes.index(axis)].spacing
        ahead, behind = (
            self.eigenfunctions({**points, axis: points[axis] + step}, modes)
            for step in (spacing, -spacing)
        )
        return (ahead - behind) / (2 * spacing)

    def product_rules(self, rules: Rules, J: int, L: int) -> None:
        """No fewer nodes will do."""

    def _norms(self, modes: Indices) -> Array:
        by_axis = zip(self._grid_sides, self._indices_of(modes), strict=True)
        return np.asarray(np.prod([side.squared_norms(own) for side, own in by_axis], axis=0))


def points_per_side(unknowns: int, dimension: int) -> int:
    """The most that do not pass this total."""
    return int(unknowns ** (1 / dimension) + 1e-9)
