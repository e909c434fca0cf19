"""What a domain offers: its points, and the eigenfunctions in which noise is expanded.

Modes are numbered from 0 here, in order of eigenvalue. A `Size` says which of them are meant.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.sequences import ModeSequence
from spde_core.notes import Note
from spde_core.spaces.domains.sides import Boundary, along_axes
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points, Region
from spde_core.spaces.quadrature.rules import Cloud, Rule, Rules
from spde_core.spaces.sizes import Size


class Basis(Protocol):
    """Some functions h_j at the nodes of a quadrature."""

    def synthesise(self, coefficients: Array) -> Array:
        """Return Σ_j c_j h_j as (node, path), from the coefficients (mode, path)."""

    def analyse(self, values: Array) -> Array:
        """Return ⟨v, h_j⟩ by the quadrature as (mode, path), from the values (node, path)."""


class NodeOptions(NamedTuple):
    """The wishes of the integrands and of the user for a domain's standard rule."""

    requested: int | None = None
    """The nodes per direction, if the user gave `quadrature`."""
    allows_midpoints: bool = True
    """False for integrands that are neither even about the boundary nor periodic, on which the
    midpoint rule has only the order 2."""
    prefers_midpoints: bool = False
    """True if cosines and periodic modes should get midpoints at any size, for the sake of the
    FFT. Otherwise only sizes per side do."""
    are_odd_at_walls_alone: bool = False
    """True if the periodic axes of a channel suit midpoints, although its walls allow none."""


STANDARD_NODES = NodeOptions()


class Domain(ABC):
    """A spectrum of −Δ, which is all that noise in t alone needs."""

    coordinates: tuple[str, ...] = ()
    """The names that formulas may use for a point."""
    dimension = 1
    boundary: Boundary | None = None
    """The homogeneous condition that its eigenfunctions meet."""
    mode_count: int | None = None
    """The number of modes, where that is finite."""
    needs_a_mesh: str | None = None
    """Words for what makes finite elements the only choice, such as "the disc"."""
    is_refined = False
    """True if it has a first mesh, so that `refinements` takes the place of J."""
    is_curved = False
    """True if its meshes only approach it, and so do not nest."""
    notes: Sequence[Note] = ()
    """The notes that a user should get about the domain's mesh."""

    @abstractmethod
    def identity(self) -> list[object]:
        """Return plain data with all that sets the domain apart."""

    @abstractmethod
    def laplacian(self, size: Size) -> Array:
        """Return the eigenvalues of −Δ for the modes of a size."""

    @abstractmethod
    def wave_numbers(self, size: Size) -> Array:
        """Return the variable `k` of a covariance for the modes of a size."""

    @abstractmethod
    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """Return `laplacian` and `wave_numbers` as smooth functions of a large index from 1."""

    def axis_laplacians(self, size: Size) -> Array:
        """Return the eigenvalues of −∂² along each Cartesian axis, as (axis, mode)."""
        raise NotImplementedError

    def modes(self, size: Size) -> Indices:
        """Return the modes that a size stands for, in increasing order."""
        return np.arange(size.count)

    def with_boundary(self, boundary: Boundary | None) -> "Domain":
        """Return the same geometry with the eigenfunctions of that condition."""
        if boundary != self.boundary:
            raise InputError("boundary", "this domain has no boundary. Remove the key.")
        return self

    def axes_with(self, *conditions: str) -> str:
        """Return the Cartesian axes whose ends have one of these conditions, such as "xz"."""
        if self.boundary is None:
            return ""
        by_axis = zip(self.coordinates, along_axes(self.boundary, self.dimension), strict=True)
        return "".join(axis for axis, condition in by_axis if condition in conditions)

    def boundary_along(self, axis: str) -> str:
        """Return the homogeneous condition at the ends of one Cartesian axis."""
        assert self.boundary is not None
        return along_axes(self.boundary, self.dimension)[self.coordinates.index(axis)]

    @property
    def periodic_axes(self) -> str:
        return self.axes_with("periodic")

    @property
    def walled_axes(self) -> str:
        return self.axes_with("dirichlet", "neumann")

    @property
    def has_walls(self) -> bool:
        """True if it has a boundary, which a torus and the sphere have not."""
        return bool(self.walled_axes)

    @property
    def spatial(self) -> "SpatialDomain":
        """The domain itself, for code that needs points. A bare spectrum is refused."""
        if not isinstance(self, SpatialDomain):
            raise InputError(
                "eigenvalues", "a bare spectrum has no points. Give a `domain`.", code="no-points"
            )
        return self

    def sized(self, J: Size) -> Size:
        """Return the size that a plain number stands for on this domain."""
        return Size.with_pieces(J.count) if self.is_refined else J

    def require_size(self, key: str, size: Size) -> None:
        """Refuse a size whose sides do not fit."""
        if size.sides:
            raise InputError(
                key,
                f"{size} is a size per side, which needs a box. Give one number.",
                code="wrong-sides",
            )


class SpatialDomain(Domain):
    """A spectrum with eigenfunctions, and with quadrature rules for their products."""

    axes: tuple[str, ...]
    """The names of the directions of its rules."""
    region: Region

    @abstractmethod
    def node_counts(self, J: Size, L: Size, options: NodeOptions) -> tuple[int, ...]:
        """Count the nodes of `rules` in each direction. Planning asks this of every case."""

    @abstractmethod
    def rules(self, J: Size, L: Size, options: NodeOptions) -> Rules:
        """Return the standard rule for ⟨g(u) h_ℓ, h_j⟩. Each mode is even or odd in its mirrors."""

    @abstractmethod
    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        """Return a rule for ⟨g h_ℓ, h_j⟩, or without L for ⟨g, h_j⟩, where g has these panels.

        `growth` multiplies the number of nodes.
        """

    @abstractmethod
    def plot_rules(self, points: Size) -> Rules:
        """Return evenly spaced nodes, the boundary included."""

    @abstractmethod
    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        """Evaluate the modes as (point, mode) straight from their formula, for the checks."""

    @abstractmethod
    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        """Return the fast transforms of some modes. With `plain` they use no compiled kernel."""

    @abstractmethod
    def transform_cost(self, nodes: int, size: Size) -> float:
        """Estimate the multiply-adds of one path's transform."""

    def table_entries(self, nodes: int, size: Size) -> int:
        """Estimate how many numbers the transforms keep."""
        return 8 * size.count

    def sample_rules(self) -> Rules:
        """Return a coarse rule, for code that only needs some points of the domain."""
        return self.rules(Size(1), Size(1), STANDARD_NODES)

    def nodes_per_direction(self, rules: Rules) -> int:
        """Return the value of the key `quadrature` that stands for these rules."""
        return max(len(rule.nodes) for rule in rules)

    def finer_rules(self, rules: Rules, J: Size, L: Size, options: NodeOptions) -> Rules:
        """Return standard rules of the same kind, with at least the nodes that `options` asks."""
        return self.rules(J, L, options)

    def points_to_show(self, size: Size, options: NodeOptions = STANDARD_NODES) -> Size:
        """Return enough points for `plot_rules` to find the peaks of a function of that size."""
        count = self.nodes_per_direction(self.rules(size, size, options))
        if self.dimension == 1:
            count *= 2
        return Size(count + 1)

    def derivative_basis(
        self, rules: Rules, modes: Indices, axes: str, plain: bool = False
    ) -> Basis:
        """Return the transforms of the modes, differentiated once along each of these axes."""
        raise NotImplementedError

    def eigenfunction_derivatives(self, points: Points, modes: Indices, axis: str) -> Array:
        """Differentiate the modes' formula by a complex step, which is exact to rounding."""
        moved: Any = {**points, axis: points[axis] + 1e-100j}
        return np.asarray(self.eigenfunctions(moved, modes).imag * 1e100)

    def ends(self, axis: str, test_order: int) -> tuple[Rule, Rule] | None:
        """Return the nodes of the term [F·∂ⁱh] with i = `test_order`, or None if it is always 0.

        The first rule says where F is taken, and the second where and with which signs ∂ⁱh is.
        """
        return None

    def squared_norms(self, modes: Indices) -> Array:
        """Return the squared norms of some modes under the domain's standard rules."""
        return np.ones(len(modes))

    def summed_squares(self, rules: Rules, modes: Indices, q: Array) -> Array | None:
        """Return Σ q_ℓ h_ℓ² at the nodes, or None if there is no quicker way than mode by mode."""
        return None

    def points(self, rules: Rules) -> Points:
        """Return the coordinates of all nodes of a quadrature."""
        if isinstance(rules[0], Cloud):
            columns = np.ascontiguousarray(rules[0].nodes.T)[..., None]
            return dict(zip(self.axes, columns, strict=True))
        mesh = np.meshgrid(*(rule.nodes for rule in rules), indexing="ij")
        grid = {name: axis.reshape(-1, 1) for name, axis in zip(self.axes, mesh, strict=True)}
        return self.region.coordinates(grid)

    def axis_coordinates(self, rules: Rules) -> dict[str, Array]:
        """Return the coordinates along each axis of a product of rules."""
        by_axis = zip(self.axes, rules, strict=True)
        return {axis: rule.nodes + self.region.origin.get(axis, 0) for axis, rule in by_axis}

    def product_rules(self, rules: Rules, J: Size, L: Size) -> tuple[Rules, list[Array]] | None:
        """Return fewer nodes that determine every h_j·h_ℓ, and the interpolation to `rules`."""
        return None

    def cosines(self, rules: Rules, count: int) -> Basis | None:
        """Return functions c_0, c_1, … with h_j·h_ℓ = c_|j−ℓ| − c_{j+ℓ}, if there are such."""
        return None

    def product_cosines(self, rules: Rules, J: Size, L: Size) -> Basis | None:
        """Return products of cosines along several axes that span all h_j·h_ℓ, if some do."""
        return None

    def project(self, rules: Rules, values: Array, size: Size) -> Array:
        """Return the coefficients of one function, from its values (node, 1)."""
        return self.basis(rules, self.modes(size), plain=True).analyse(values)[:, 0]


class Spectrum(Domain):
    """The eigenvalues that a user gives in place of a domain."""

    def __init__(self, eigenvalues: object, parameters: Parameters) -> None:
        self._sequence = ModeSequence("eigenvalues", eigenvalues, ("l", "j", "k"), parameters)
        self.mode_count = self._sequence.length

    def identity(self) -> list[object]:
        return ["spectrum", self._sequence.identity()]

    def laplacian(self, size: Size) -> Array:
        sequence, indices = self._sequence, self.wave_numbers(size)
        sequence.require_length(size.count, "the larger of J and L")
        values = sequence.values(indices, lambda _: indices)
        sequence.require(values >= 0, values, "is negative", "Give those of −A, not of A.", indices)
        is_rising = np.diff(values, prepend=0) >= 0
        sequence.require(
            is_rising, values, "is below the one before", "Sort them upwards.", indices
        )
        return values

    def wave_numbers(self, size: Size) -> Array:
        return np.arange(1.0, size.count + 1)

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        return self._sequence.at(dict.fromkeys("ljk", index)), index


def require_kind_of_size(domain: Domain, are_refinements: bool) -> None:
    """Refuse J on a domain that takes `refinements`, and the other way round."""
    if domain.is_refined and not are_refinements:
        cause = f"{domain.needs_a_mesh} has no sides to count cells along."
        raise InputError(
            "J", f"{cause} Give `refinements` in its place, such as 4.", code="needs-refinements"
        )
    if are_refinements and not domain.is_refined:
        raise InputError(
            "refinements", "they are for a disc, an L-shape or a `mesh`. Give J.", code="needs-J"
        )
