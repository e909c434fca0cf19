"""What a domain offers. Modes are numbered from 0 here, in order of eigenvalue."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.rules import Rules
from spde_core.model.functions import Points
from spde_core.model.region import Region
from spde_core.model.resolution.panels import Panels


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

    @abstractmethod
    def identity(self) -> object:
        """Plain data with all that sets the domain apart."""

    @abstractmethod
    def laplacian(self, count: int) -> Array:
        """The first eigenvalues of −Δ."""

    @abstractmethod
    def wave_numbers(self, count: int) -> Array:
        """The variable `k` of a covariance, for the first modes."""

    @abstractmethod
    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """`laplacian` and `wave_numbers` as smooth functions of a large mode index from 1."""


class SpatialDomain(Domain):
    """A spectrum with eigenfunctions, on a grid that is a product of one-dimensional rules."""

    axes: tuple[str, ...]
    """The names of the grid's directions."""

    region: Region
    has_cosines = False

    @abstractmethod
    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        """Nodes a direction for ⟨g(u) h_ℓ, h_j⟩. Cheap: planning calls it for every case."""

    @abstractmethod
    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        """The quadrature with those counts. Every mode is even or odd in each of its mirrors."""

    @abstractmethod
    def panel_rules(self, panels: Sequence[Panels], J: int, L: int, growth: float = 1.0) -> Rules:
        """The same for a function with these panels per axis. With L = 0, for ⟨function, h_j⟩."""

    def nodes_per_direction(self, rules: Rules) -> int:
        """The count that `quadrature` stands for."""
        return max(len(rule.nodes) for rule in rules)

    def finer_rules(self, rules: Rules, J: int, L: int, least: int) -> Rules:
        """Standard rules like these, with at least so many nodes per direction."""
        return self.rules(J, L, least)

    @abstractmethod
    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        """(point, mode), straight from their formula. It is slow, and serves the checks."""

    def slope_basis(self, rules: Rules, modes: Indices, axis: str) -> Basis:
        """The modes' derivatives along an axis, where the axes are Cartesian."""
        raise NotImplementedError

    def eigenfunction_slopes(self, points: Points, modes: Indices, axis: str) -> Array:
        """By a complex step in their formula, which is exact to rounding. It serves the checks."""
        moved: Any = {**points, axis: points[axis] + 1e-100j}
        return np.asarray(self.eigenfunctions(moved, modes).imag * 1e100)

    def squared_norms(self, modes: Indices) -> Array:
        """Of these modes under the domain's own rules."""
        return np.ones(len(modes))

    def without_fft(self) -> "SpatialDomain":
        """With rules for integrands that need not be even about the boundary."""
        return self

    def plain_basis(self, rules: Rules, modes: Indices) -> Basis:
        """`basis` without any compiled kernel."""
        return self.basis(rules, modes)

    @abstractmethod
    def plot_rules(self, points: int) -> Rules:
        """Evenly spaced nodes, the boundary included."""

    @abstractmethod
    def basis(self, rules: Rules, modes: Indices) -> Basis: ...

    @abstractmethod
    def transform_cost(self, nodes: int, modes: int) -> float:
        """About how many multiply-adds a transform of the first modes takes, for one path."""

    def evaluate(self, coefficients: Array, modes: Indices, points: int) -> tuple[Rules, Array]:
        """(mode, case) coefficients on `plot_rules`, as (case, *axes)."""
        rules = self.plot_rules(points)
        values = self.basis(rules, modes).synthesise(coefficients)
        return rules, values.T.reshape(-1, *(len(rule.nodes) for rule in rules))

    def points(self, rules: Rules) -> Points:
        mesh = np.meshgrid(*(rule.nodes for rule in rules), indexing="ij")
        grid = {name: axis.reshape(-1, 1) for name, axis in zip(self.axes, mesh, strict=True)}
        return self.region.coordinates(grid)

    def product_rules(self, rules: Rules, J: int, L: int) -> tuple[Rules, list[Array]] | None:
        """Fewer nodes that determine every h_j·h_ℓ, and the interpolation from them to `rules`."""
        return None

    def cosines(self, rules: Rules, count: int) -> Basis:
        """With `has_cosines`: functions c_0, c_1, … with h_j·h_ℓ = c_|j−ℓ| − c_{j+ℓ}."""
        raise NotImplementedError

    def project(self, rules: Rules, values: Array, count: int) -> Array:
        """The first coefficients of one function, from its values (node, 1)."""
        return self.basis(rules, np.arange(count)).analyse(values)[:, 0]
