"""Finite differences on a box, written in the box's own modes.

The three-point Laplacian has the box's eigenfunctions, taken at the grid points, as eigenvectors.
In more than one dimension those that the grid carries are not the first by eigenvalue. Where J is
one number, a state still has a row for every mode up to the last that is carried, and the other
rows stay 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.kernels.nufft import Waves
from spde_core.spaces.assembler import Assembler
from spde_core.spaces.base import NoiseResolution, Space
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.differentiation import Differentiation, Faces, faces_of_a_box
from spde_core.spaces.domains.base import Domain, NodeOptions, SpatialDomain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.integrands import Datum, Integrand, RuleRequest
from spde_core.spaces.integration import ChosenRule, Integration, ProductRule
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rule, Rules
from spde_core.spaces.sizes import Size
from spde_core.spaces.spectral import ModalDifferentiation, Spectral
from spde_core.spaces.stencils import GridAssembler, GridLine


class Differences(Spectral):
    """J counts the grid points: per side, or in all with as many in each direction."""

    name = "differences"

    def __init__(self, domain: Domain, J: Size) -> None:
        if not isinstance(domain, Box):
            raise InputError(
                "spatial",
                "differences need an interval or a box. Use spectral.",
                code="wrong-domain",
            )
        domain.require_size("J", J)
        below, above = self.sizes_around(domain, J)
        if J not in (below, above):
            raise InputError(
                "J",
                f"differences need as many grid points in each direction, which {J} cannot give. "
                f"Use {below} or {above}, or give the points per side.",
                code="no-grid",
            )
        points = J.sides or (_points_per_side(J.count, domain),) * domain.dimension
        self._J, self._lattice = J, _Lattice(domain, points)
        carried = self._lattice.first_modes(points)
        domain.require_size("J", carried)
        super().__init__(domain, carried if J.sides else Size(int(domain.modes(carried)[-1]) + 1))

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        if J.sides:
            return J, J
        below, above = _points_per_side(J.count, domain), _points_per_side(J.count - 1, domain) + 1
        return Size(below**domain.dimension), Size(above**domain.dimension)

    @property
    def grid(self) -> SpatialDomain:
        return self._lattice

    def laplacian(self) -> Array:
        return self._lattice.laplacian(self.size)

    def project(self, datum: Datum) -> Array:
        if not datum.is_function:
            return datum.coefficients(self.size) * self._lattice.carries(self.size)
        rules = self._lattice.grid_rules
        return self.quadrature(rules).solution.analyse(datum.values(rules))[:, 0]

    @cached_property
    def interpolants(self) -> Space:
        return Spectral(self.domain, self.size)

    @cached_property
    def integration(self) -> Integration:
        return _Sampling(self.domain, self.size, self._lattice)

    @cached_property
    def derivatives(self) -> Differentiation:
        return _DifferenceQuotients(self, self._lattice)

    @cached_property
    def assembler(self) -> Assembler:
        sides = self._lattice.grid_sides
        lines = [GridLine(side.boundary, side.rule.nodes, side.spacing) for side in sides]
        return GridAssembler(self.domain.spatial, lines, self.quadrature(self._lattice.grid_rules))

    @cached_property
    def levels(self) -> NoiseResolution:
        return _LevelsOnAGrid(self._lattice, self._J, self.size)


def _points_per_side(points: int, domain: Domain) -> int:
    """Return the most points per side that do not pass a total."""
    return int(points ** (1 / domain.dimension) + 1e-9)


@dataclass(frozen=True)
class _GridSide(Side):
    """A side whose functions are seen at evenly spaced points, and differentiated centrally."""

    points: int

    @property
    def cells(self) -> int:
        """Dirichlet ends are no unknowns, so there the points make one cell more."""
        return self.points + 1 if self.boundary == "dirichlet" else self.points

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def rule(self) -> Rule:
        first = {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[self.boundary]
        nodes = (first + np.arange(self.points)) * self.spacing
        return Rule(nodes, np.full(self.points, self.spacing))

    @property
    def rule_with_ends(self) -> Rule:
        """The rule of the points, which between Dirichlet ends is the trapezoidal rule."""
        if self.boundary != "dirichlet":
            return self.rule
        shares = np.pad(np.ones(self.points), 1, constant_values=0.5)
        return Rule(np.linspace(0, self.length, self.points + 2), shares * self.spacing)

    def squared_norms(self, indices: Indices) -> Array:
        """Sum over the grid. Of the fastest periodic wave, the sine is 0 and the cosine is ±√2."""
        norms = (indices < self.points).astype(float)
        if self.boundary == "periodic" and self.points % 2 == 0:
            norms[indices == self.points - 1] = 0
            norms[indices == self.points] = 2
        return norms

    def derivative_factors(self, indices: Indices) -> Array:
        is_fastest = self.half_waves_of(indices) == self.points
        central = np.sin(super().derivative_factors(indices) * self.spacing) / self.spacing
        return np.where(is_fastest & (self.boundary == "periodic"), 0, central)

    def eigenvalues(self, indices: Indices) -> Array:
        angles = self.wave_numbers(indices) * self.frequency * self.spacing
        return np.asarray((2 / self.spacing * np.sin(angles / 2)) ** 2)

    def ends(self, test_order: int) -> tuple[Rule, Rule] | None:
        if self.boundary == "neumann" or test_order % 2:
            return super().ends(test_order)
        # The central difference beside a Dirichlet end reaches F at that end.
        outer_points, signs = self.rule.nodes[[0, -1]], np.array([-1.0, 1.0])
        return Rule(np.array([0, self.length]), signs), Rule(outer_points, signs / 2)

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
            nodes = (0.5 + np.arange(self.cells)) * self.spacing
        return Rule(np.asarray(nodes), np.full(len(nodes), self.spacing))

    def ends(self, test_order: int) -> tuple[Rule, Rule] | None:
        return Side.ends(self, test_order)

    def _damping(self, angles: Array, differentiated: bool) -> Array:
        return np.sinc(angles / (2 * np.pi)) if differentiated else np.cos(angles / 2)


class _Lattice(Box):
    """The box as its grid points see it, or the points `midway` between them along some axes."""

    def __init__(self, box: Box, points: Sequence[int], midway: str = "") -> None:
        super().__init__(box.dimension, box.boundary, [side.length for side in box.sides])
        self.points_per_side, self.grid_sides = points, list[_GridSide]()
        for axis, side, count in zip(box.axes, box.sides, points, strict=True):
            kind = _MidwaySide if axis in midway else _GridSide
            self.grid_sides.append(kind(side.boundary, side.length, count))
        self.sides = list(self.grid_sides)

    def staggered(self, axes: str) -> "_Lattice":
        """Return the lattice of the points midway between these along some axes."""
        return _Lattice(self, self.points_per_side, midway=axes)

    @property
    def grid_rules(self) -> Rules:
        return tuple(side.rule for side in self.grid_sides)

    def first_modes(self, counts: Sequence[int]) -> Size:
        """Return so many modes of each side. The last of an even periodic grid is a cosine."""
        skips = [
            side.boundary == "periodic" and count == side.points and count % 2 == 0
            for count, side in zip(counts, self.grid_sides, strict=True)
        ]
        return Size.per_side(counts, skips)

    def carries(self, size: Size) -> NDArray[np.bool_]:
        """Tell for each of the box's modes of a size whether the grid has it."""
        return self._norms_on_the_grid(self.modes(size)) > 0

    def laplacian(self, size: Size) -> Array:
        values: Array = self.axis_laplacians(size).sum(axis=0)
        is_carried = self.carries(size)
        return np.where(is_carried, values, values[is_carried].max())

    def squared_norms(self, modes: Indices) -> Array:
        return np.maximum(self._norms_on_the_grid(modes), 1.0)

    def node_counts(self, J: Size, L: Size, options: NodeOptions) -> tuple[int, ...]:
        return tuple(self.points_per_side)

    def rules(self, J: Size, L: Size, options: NodeOptions) -> Rules:
        return self.grid_rules

    def eigenfunction_derivatives(self, points: Points, modes: Indices, axis: str) -> Array:
        spacing = self.grid_sides[self.axes.index(axis)].spacing
        ahead = self.eigenfunctions({**points, axis: points[axis] + spacing}, modes)
        behind = self.eigenfunctions({**points, axis: points[axis] - spacing}, modes)
        return (ahead - behind) / (2 * spacing)

    def product_rules(self, rules: Rules, J: Size, L: Size) -> None:
        """Return None, since no fewer nodes than the grid's will do."""

    def product_cosines(self, rules: Rules, J: Size, L: Size) -> None:
        """Return None, since on a grid the faster cosines of a product pass for slower ones."""

    def _norms_on_the_grid(self, modes: Indices) -> Array:
        by_axis = zip(self.grid_sides, self.side_indices(modes), strict=True)
        norms = [side.squared_norms(indices) for side, indices in by_axis]
        return np.asarray(np.prod(norms, axis=0))


class _Sampling(Integration):
    """Every function is taken at the grid points, whatever is requested."""

    def __init__(self, box: Domain, size: Size, lattice: _Lattice) -> None:
        super().__init__(box, size)
        self._lattice = lattice

    @property
    def sample_points(self) -> Rules:
        return self._lattice.grid_rules

    def choose(self, request: RuleRequest) -> ChosenRule:
        return ProductRule(self._lattice, [], self._size, request.L, NodeOptions())

    def standard_count(self, L: Size, options: NodeOptions) -> int:
        return int(np.prod(self._lattice.node_counts(self._size, L, options)))

    def missed_features(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        spacing = max(side.spacing for side in self._lattice.grid_sides)
        return self._missed_by(self.sample_points, spacing, integrands)


class _DifferenceQuotients(ModalDifferentiation):
    """A flux with a derivative in it is taken midway between the points, on a staggered grid."""

    def __init__(self, space: Space, lattice: _Lattice) -> None:
        super().__init__(space)
        self._lattice, self._size = lattice, space.size

    def midway_axes(self, axes: str) -> str:
        return axes

    def midway_nodes(self, nodes: Quadrature, axes: str) -> Quadrature:
        if not axes:
            return nodes
        staggered = self._lattice.staggered(axes)
        return nodes.alike(Quadrature(staggered, staggered.grid_rules, self._size))

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        # A Neumann end is midway between a point and its mirror image.
        midway += "".join(axis for axis in axes if axis in self._domain.axes_with("neumann"))
        quadrature = partial(Quadrature, self._lattice.staggered(midway), size=self._size)
        return faces_of_a_box(self.midway_nodes(nodes, midway), axes, test, quadrature)

    def nodes_of_integrals(self, nodes: Quadrature) -> Quadrature:
        """Add the Dirichlet ends, which are no points of the grid, for the trapezoidal rule."""
        if not self._domain.axes_with("dirichlet"):
            return nodes

        def with_ends() -> Quadrature:
            rules = tuple(side.rule_with_ends for side in self._lattice.grid_sides)
            return nodes.alike(self._quadrature(rules))

        return nodes.derived(_DifferenceQuotients.nodes_of_integrals, with_ends)


class _LevelsOnAGrid(NoiseResolution):
    """Only the modes that the grid carries are levels. J stands for a space of that `size`."""

    def __init__(self, lattice: _Lattice, J: Size, size: Size) -> None:
        self._lattice, self._J, self._size = lattice, J, size

    def size_for(self, L: Size) -> Size:
        if L.sides:
            return self._lattice.first_modes(L.sides)
        return self._size if L == self._J else L

    def per_side_if_all(self, L: Size) -> Size:
        return Size.per_side(self._lattice.points_per_side) if L == self._J else L

    def variance_shares(self, size: Size) -> Array:
        """Give a half to a cosine without its sine, whose square sums to twice its integral."""
        lattice = self._lattice
        return lattice.carries(size) / lattice.squared_norms(lattice.modes(size))
