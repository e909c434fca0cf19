"""What a domain offers. Modes are numbered from 0 here, in order of eigenvalue.

A `Size` says which of them are meant.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.sequences import ModeSequence
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points, Region
from spde_core.spaces.quadrature.rules import Cloud, Rule, Rules
from spde_core.spaces.sizes import Size


class Basis(Protocol):
    """Some eigenfunctions at the nodes of a quadrature."""

    def synthesise(self, coefficients: Array) -> Array:
        """Σ_j c_j h_j at the nodes: (mode, path) to (node, path)."""

    def analyse(self, values: Array) -> Array:
        """⟨v, h_j⟩ by the quadrature: (node, path) to (mode, path)."""


class Domain(ABC):
    """A spectrum, which is all that diagonal noise needs."""

    coordinates: tuple[str, ...] = ()
    """The names that formulas may use for a point."""

    mode_count: int | None = None
    """The number of modes, where it is finite."""
    dimension = 1
    boundary: str | None = None
    needs_a_mesh: str | None = None
    """What it has that only finite elements can take, in words."""
    is_refined = False
    """Whether it has a first mesh, so that `refinements` takes the place of J."""
    has_boundary_data = False
    """Whether a value or a flux on its boundary is not 0."""

    @property
    def has_walls(self) -> bool:
        """Whether it has a boundary, which periodic sides and the sphere have not."""
        return self.boundary in ("dirichlet", "neumann")

    @property
    def has_plain_laplacian(self) -> bool:
        """Whether Δ is one linear operator for all formulas, which no diffusivity enters."""
        return True

    def sized(self, J: Size) -> Size:
        """The kind of size that a number stands for here."""
        return Size.with_pieces(J.count) if self.is_refined else J

    @property
    def spatial(self) -> "SpatialDomain":
        """Itself, for what needs points."""
        if not isinstance(self, SpatialDomain):
            raise InputError("eigenvalues", "a bare spectrum has no points. Give a `domain`.")
        return self

    def require_size(self, key: str, size: Size) -> None:
        if size.sides:
            raise InputError(key, f"{size} is a size per side, which needs a box. Give one number.")

    def modes(self, size: Size) -> Indices:
        """Those that a size stands for, in increasing order."""
        return np.arange(size.count)

    @abstractmethod
    def identity(self) -> object:
        """Plain data with all that sets the domain apart."""

    @abstractmethod
    def laplacian(self, size: Size) -> Array:
        """The first eigenvalues of −Δ."""

    def axis_laplacians(self, size: Size) -> Array:
        """Their parts (axis, mode), where the axes are Cartesian."""
        raise NotImplementedError

    @abstractmethod
    def wave_numbers(self, size: Size) -> Array:
        """The variable `k` of a covariance, for the first modes."""

    @abstractmethod
    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """`laplacian` and `wave_numbers` as smooth functions of a large mode index from 1."""


class SpatialDomain(Domain):
    """A spectrum with eigenfunctions, on a grid that is a product of one-dimensional rules."""

    axes: tuple[str, ...]
    """The names of the grid's directions."""

    region: Region
    has_cosines = has_product_cosines = False
    """Whether it offers `cosines`, and whether a box's `product_cosines`."""

    @abstractmethod
    def node_counts(self, J: Size, L: Size, requested: int | None) -> tuple[int, ...]:
        """Nodes a direction for ⟨g(u) h_ℓ, h_j⟩. Cheap: planning calls it for every case."""

    @abstractmethod
    def rules(self, J: Size, L: Size, requested: int | None) -> Rules:
        """The quadrature with those counts. Every mode is even or odd in each of its mirrors."""

    @abstractmethod
    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        """The same for a function with these panels per axis. Without L, for ⟨function, h_j⟩."""

    def nodes_per_direction(self, rules: Rules) -> int:
        """The count that `quadrature` stands for."""
        return max(len(rule.nodes) for rule in rules)

    def finer_rules(self, rules: Rules, J: Size, L: Size, least: int) -> Rules:
        """Standard rules like these, with at least so many nodes per direction."""
        return self.rules(J, L, least)

    @abstractmethod
    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        """(point, mode), straight from their formula. It is slow, and serves the checks."""

    def slope_basis(self, rules: Rules, modes: Indices, axes: str, plain: bool = False) -> Basis:
        """The modes' derivatives along each of some axes, where those are Cartesian."""
        raise NotImplementedError

    def ends(self, axis: str, test_order: int) -> tuple[Rule, Rule] | None:
        """Return the nodes of the term [F·∂ⁱh] with i = `test_order`, or None if it is always 0.

        The first rule says where F is taken, and the second where and with which signs ∂ⁱh is.
        """
        return None

    def eigenfunction_slopes(self, points: Points, modes: Indices, axis: str) -> Array:
        """By a complex step in their formula, which is exact to rounding. It serves the checks."""
        moved: Any = {**points, axis: points[axis] + 1e-100j}
        return np.asarray(self.eigenfunctions(moved, modes).imag * 1e100)

    def squared_norms(self, modes: Indices) -> Array:
        """Of these modes under the domain's own rules."""
        return np.ones(len(modes))

    def without_midpoints(self) -> Self:
        """With rules for integrands that need not be even about the boundary, nor periodic."""
        return self

    def with_even_nodes(self) -> Self:
        """With the rules of sizes per side for all sizes, where the FFT gains by that."""
        return self

    @abstractmethod
    def plot_rules(self, points: Size) -> Rules:
        """Evenly spaced nodes, the boundary included."""

    def points_to_show(self, size: Size) -> Size:
        """For `plot_rules`: enough to find the peaks of a function with those modes."""
        count = self.nodes_per_direction(self.rules(size, size, None))
        return Size(count * (2 if self.dimension == 1 else 1) + 1)

    @abstractmethod
    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        """With `plain`, it uses no compiled kernel."""

    @abstractmethod
    def transform_cost(self, nodes: int, size: Size) -> float:
        """About how many multiply-adds a transform of the first modes takes, for one path."""

    def table_entries(self, nodes: int, size: Size) -> int:
        """About how many numbers its transforms keep."""
        return 8 * size.count

    def summed_squares(self, rules: Rules, modes: Indices, q: Array) -> Array | None:
        """Σ q_ℓ h_ℓ² at the nodes, if it knows a quicker way than mode by mode."""
        return None

    def points(self, rules: Rules) -> Points:
        if isinstance(rules[0], Cloud):
            return dict(
                zip(self.axes, np.ascontiguousarray(rules[0].nodes.T)[..., None], strict=True)
            )
        mesh = np.meshgrid(*(rule.nodes for rule in rules), indexing="ij")
        grid = {name: axis.reshape(-1, 1) for name, axis in zip(self.axes, mesh, strict=True)}
        return self.region.coordinates(grid)

    def axis_coordinates(self, rules: Rules) -> dict[str, Array]:
        by_axis = zip(self.axes, rules, strict=True)
        return {axis: rule.nodes + self.region.origin.get(axis, 0) for axis, rule in by_axis}

    def product_rules(self, rules: Rules, J: Size, L: Size) -> tuple[Rules, list[Array]] | None:
        """Fewer nodes that determine every h_j·h_ℓ, and the interpolation from them to `rules`."""
        return None

    def cosines(self, rules: Rules, count: int) -> Basis:
        """With `has_cosines`: functions c_0, c_1, … with h_j·h_ℓ = c_|j−ℓ| − c_{j+ℓ}."""
        raise NotImplementedError

    def project(self, rules: Rules, values: Array, size: Size) -> Array:
        """The first coefficients of one function, from its values (node, 1)."""
        return self.basis(rules, self.modes(size), plain=True).analyse(values)[:, 0]


class Spectrum(Domain):
    def __init__(self, eigenvalues: object, parameters: Parameters) -> None:
        self._sequence = ModeSequence("eigenvalues", eigenvalues, ("l", "j", "k"), parameters)
        self.mode_count = self._sequence.length

    def identity(self) -> object:
        return ["spectrum", self._sequence.identity()]

    def laplacian(self, size: Size) -> Array:
        self._sequence.require_length(size.count, "the larger of J and L")
        indices = self.wave_numbers(size)
        values = self._sequence.values(indices, lambda _: indices)
        self._sequence.require(
            values >= 0, values, "is negative", "Give those of −A, not of A.", indices
        )
        rising = np.diff(values, prepend=0) >= 0
        self._sequence.require(
            rising, values, "is below the one before", "Sort them upwards.", indices
        )
        return values

    def wave_numbers(self, size: Size) -> Array:
        return np.arange(1.0, size.count + 1)

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        return self._sequence.at(dict.fromkeys("ljk", index)), index


def require_kind_of_size(domain: Domain, are_refinements: bool) -> None:
    if domain.is_refined and not are_refinements:
        problem = f"{domain.needs_a_mesh} has no sides to count cells along."
        raise InputError("J", f"{problem} Give `refinements` in its place, such as 4.")
    if are_refinements and not domain.is_refined:
        raise InputError("refinements", "they are for a disc, an L-shape or a `mesh`. Give J.")
