"""Finite differences on a box, written in the box's own modes.

The three-point Laplacian has the box's eigenfunctions, taken at the grid points, as eigenvectors.
In more than one dimension those that the grid carries are not the first by eigenvalue. Where J is
one number, a state still has a row for every mode up to the last that is carried, and the other
rows stay 0.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.kernels.circles import Waves
from spde_core.spaces.base import Datum, Faces, Space, Task
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Domain, SpatialDomain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rule, Rules
from spde_core.spaces.rule_choice import Integrand
from spde_core.spaces.sampling import sampling_errors
from spde_core.spaces.sizes import Size
from spde_core.spaces.spectral import Spectral

_REFUSALS: dict[Task, str] = {
    "convolutions": "needs the true eigenvalues. With differences, use etd.",
    "cost": "chooses among spectral schemes. Give n and J instead.",
    "exact errors of spread noise": "needs noise in t alone with differences.",
}


class Differences(Spectral):
    """J grid points per side, or in all with as many in each direction."""

    name, spellings = "differences", "fd|(finite[ _-])?differences?"
    integrates = False

    def __init__(self, domain: Domain, J: Size) -> None:
        if not isinstance(domain, Box):
            raise InputError("spatial", "differences need an interval or a box. Use spectral.")
        domain.require_size("J", J)
        if J not in (nearest := self.sizes_around(domain, J)):
            raise InputError(
                "J",
                f"differences need as many grid points in each direction, which {J} cannot give. "
                f"Use {nearest[0]} or {nearest[1]}, or give the points per side.",
            )
        self._points = J
        self._sides = J.sides or (_per_side(J.count, domain),) * domain.dimension
        self._lattice, carried = _Lattice(domain, self._sides), self._carried(domain, self._sides)
        domain.require_size("J", carried)
        super().__init__(domain, carried if J.sides else Size(int(domain.modes(carried)[-1]) + 1))

    def _carried(self, domain: Domain, sides: Sequence[int]) -> Size:
        """The first modes of each side. On an even periodic grid, the last is the cosine."""
        is_periodic, pairs = domain.boundary == "periodic", zip(sides, self._sides, strict=True)
        return Size.per_side(
            sides, [is_periodic and own == points and own % 2 == 0 for own, points in pairs]
        )

    @classmethod
    def why_not(cls, task: Task) -> str | None:
        return _REFUSALS.get(task)

    def laplacian(self) -> Array:
        return self._lattice.laplacian(self.size)

    @property
    def resolution(self) -> Size:
        return self._points

    def unseen_errors(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        box, spacing = self.domain.spatial, max(side.spacing for side in self._lattice.grid_sides)
        points = self._lattice.rules(self.size, self.size, None)
        return sampling_errors(integrands, box, points, spacing, self.rules_that_follow)

    def nodes_of_integrals(self, nodes: Quadrature) -> Quadrature:
        """Dirichlet ends are no points of the grid, but the trapezoidal rule needs them."""
        if self.domain.boundary != "dirichlet":
            return nodes

        def make() -> Quadrature:
            closed = self.quadrature(tuple(side.with_ends for side in self._lattice.grid_sides))
            return closed.plain() if nodes.is_plain else closed

        return nodes.derived("with the ends", make)

    @property
    def grid(self) -> SpatialDomain:
        return self._lattice

    @cached_property
    def interpolants(self) -> Space:
        return Spectral(self.domain, self.size)

    def midway_axes(self, axes: str) -> str:
        return axes

    def midway_nodes(self, nodes: Quadrature, axes: str) -> Quadrature:
        if not axes:
            return nodes
        staggered = self._staggered(axes)
        midway = staggered.quadrature(staggered.grid.rules(self.size, self.size, None))
        return midway.plain() if nodes.is_plain else midway

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        if self.domain.boundary == "neumann":  # such an end is midway to a point's mirror image
            midway += axes
        inside = self.midway_nodes(nodes, midway)
        return Space.on_faces(self._staggered(midway), inside, axes, test, midway)

    def _staggered(self, axes: str) -> "Differences":
        """Return the same grid functions, as seen midway between the points along these axes."""
        staggered = copy(self)
        staggered._lattice = _Lattice(self._lattice, self._sides, midway=axes)
        return staggered

    def nodes_to_show(self) -> Quadrature:
        return self.interpolants.quadrature(self._lattice.rules(self.size, self.size, None))

    def project(self, datum: Datum) -> Array:
        if not datum.is_function:
            return datum.coefficients(self.size) * self._lattice.carries(self.size)
        rules = self._lattice.rules(self.size, self.size, None)
        return self.quadrature(rules).solution.analyse(datum.values(rules))[:, 0]

    def levels_for(self, L: Size) -> Size:
        if L.sides:
            return self._carried(self.domain, L.sides)
        return self.size if self._points == L else L

    def variance_shares(self, size: Size) -> Array:
        """Where the grid has a cosine without its sine, that cosine's square sums to twice its
        integral, so the share is a half."""
        return self._lattice.carries(size) / self._lattice.squared_norms(self.domain.modes(size))

    @property
    def columns(self) -> dict[str, Any]:
        return {"cells": self._sides[0] + _extra_cells(self.domain.boundary)}

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        if J.sides:
            return J, J
        below, above = _per_side(J.count, domain), _per_side(J.count - 1, domain) + 1
        return Size(below**domain.dimension), Size(above**domain.dimension)

    @classmethod
    def side_of_level(cls, domain: Domain, per_direction: int, level: int) -> int:
        return (max(4, per_direction) << level) - _extra_cells(domain.boundary)


def _per_side(points: int, domain: Domain) -> int:
    """The most that do not pass this total."""
    return int(points ** (1 / domain.dimension) + 1e-9)


def _extra_cells(boundary: str | None) -> int:
    """Dirichlet ends are no unknowns."""
    return int(boundary == "dirichlet")


@dataclass(frozen=True)
class _GridSide(Side):
    points: int

    @property
    def spacing(self) -> float:
        return self.length / (self.points + _extra_cells(self.boundary))

    @property
    def rule(self) -> Rule:
        first = {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[self.boundary]
        nodes = (first + np.arange(self.points)) * self.spacing
        return Rule(nodes, np.full(self.points, self.spacing))

    @property
    def with_ends(self) -> Rule:
        """The trapezoidal rule between Dirichlet ends."""
        shares = np.pad(np.ones(self.points), 1, constant_values=0.5)
        return Rule(np.linspace(0, self.length, self.points + 2), shares * self.spacing)

    def squared_norms(self, indices: Indices) -> Array:
        """On the grid. Of the fastest periodic wave, the sine vanishes and the cosine is ±√2."""
        norms = (indices < self.points).astype(float)
        if self.boundary == "periodic" and self.points % 2 == 0:
            norms[indices == self.points - 1], norms[indices == self.points] = 0, 2
        return norms

    def slope_factors(self, indices: Indices) -> Array:
        is_fastest = self.half_waves * self.wave_numbers(indices) == self.points
        central = np.sin(super().slope_factors(indices) * self.spacing) / self.spacing
        return np.where(is_fastest & (self.boundary == "periodic"), 0, central)

    def eigenvalues(self, indices: Indices) -> Array:
        angles = self.wave_numbers(indices) * self.frequency * self.spacing
        return np.asarray((2 / self.spacing * np.sin(angles / 2)) ** 2)

    def ends(self, test_order: int) -> tuple[Rule, Rule] | None:
        if self.boundary == "neumann" or test_order % 2:
            return super().ends(test_order)
        # The central difference beside a Dirichlet end reaches F at that end.
        outer, signs = self.rule.nodes[[0, -1]], np.array([-1.0, 1.0])
        return Rule(np.array([0, self.length]), signs), Rule(outer, signs / 2)

    def values(self, indices: Indices, x: Array) -> Array:
        return super().values(indices, x) * (self.squared_norms(indices) > 0)

    def waves(self, indices: Indices, differentiated: bool = False) -> Waves:
        numbers, amplitudes = super().waves(indices, differentiated)
        damping = self._damping(numbers * self.frequency * self.spacing, differentiated)
        return Waves(numbers, amplitudes * damping * (self.squared_norms(indices) > 0))

    def _damping(self, angles: Array, differentiated: bool) -> Array:
        """Return what the central difference keeps of a wave that turns by these angles a cell."""
        return np.sinc(angles / np.pi) if differentiated else np.ones(len(angles))


class _MidwaySide(_GridSide):
    """A function here is the mean of two neighbours, and its derivative is their difference."""

    @property
    def rule(self) -> Rule:
        if self.boundary == "neumann":  # a single point has no neighbour, and gets an end
            nodes = np.arange(1.0, max(self.points, 2)) * self.spacing
        else:
            nodes = (0.5 + np.arange(self.points + _extra_cells(self.boundary))) * self.spacing
        return Rule(np.asarray(nodes), np.full(len(nodes), self.spacing))

    def ends(self, test_order: int) -> tuple[Rule, Rule] | None:
        return Side.ends(self, test_order)

    def _damping(self, angles: Array, differentiated: bool) -> Array:
        return np.sinc(angles / (2 * np.pi)) if differentiated else np.cos(angles / 2)


class _Lattice(Box):
    """The box as its grid points see it, or the points `midway` between them along some axes."""

    def __init__(self, box: Box, points: Sequence[int], midway: str = "") -> None:
        super().__init__(box.dimension, box.boundary, [side.length for side in box.sides])
        self.grid_sides = [
            (_MidwaySide if axis in midway else _GridSide)(box.boundary, side.length, count)
            for axis, side, count in zip(box.axes, box.sides, points, strict=True)
        ]
        self.sides, self.has_product_cosines = list(self.grid_sides), False

    def carries(self, size: Size) -> NDArray[np.bool_]:
        """For each of the box's first modes, whether the grid has it."""
        return self._norms(self.modes(size)) > 0

    def laplacian(self, size: Size) -> Array:
        values: Array = self.axis_laplacians(size).sum(axis=0)
        carried = self.carries(size)
        return np.where(carried, values, values[carried].max())

    def squared_norms(self, modes: Indices) -> Array:
        return np.maximum(self._norms(modes), 1.0)

    def node_counts(self, J: Size, L: Size, requested: int | None) -> tuple[int, ...]:
        return tuple(side.points for side in self.grid_sides)

    def rules(self, J: Size, L: Size, requested: int | None) -> Rules:
        return tuple(side.rule for side in self.grid_sides)

    def eigenfunction_slopes(self, points: Points, modes: Indices, axis: str) -> Array:
        spacing = self.grid_sides[self.axes.index(axis)].spacing
        ahead, behind = (
            self.eigenfunctions({**points, axis: points[axis] + step}, modes)
            for step in (spacing, -spacing)
        )
        return (ahead - behind) / (2 * spacing)

    def product_rules(self, rules: Rules, J: Size, L: Size) -> None:
        """No fewer nodes will do."""

    def _norms(self, modes: Indices) -> Array:
        by_axis = zip(self.grid_sides, self._indices_of(modes), strict=True)
        return np.asarray(np.prod([side.squared_norms(own) for side, own in by_axis], axis=0))
