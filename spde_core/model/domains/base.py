"""What a domain offers. Modes are numbered from 0 here, in order of eigenvalue."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.rules import Rules, node_weights
from spde_core.model.functions import PointFunction, Points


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
    def laplacian(self, count: int) -> Array:
        """The first eigenvalues of −Δ."""

    @abstractmethod
    def wave_numbers(self, count: int) -> Array:
        """The variable `k` of a covariance, for the first modes."""


class SpatialDomain(Domain):
    """A spectrum with eigenfunctions, on a grid that is a product of one-dimensional rules."""

    axes: tuple[str, ...]
    """The names of the grid's directions."""

    @abstractmethod
    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        """Nodes a direction for ⟨g(u) h_ℓ, h_j⟩. Cheap: planning calls it for every case."""

    @abstractmethod
    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        """The quadrature with those counts. Every mode is even or odd in each of its mirrors."""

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
        return {name: axis.reshape(-1, 1) for name, axis in zip(self.axes, mesh, strict=True)}

    def product_rules(self, rules: Rules, J: int, L: int) -> tuple[Rules, list[Array]] | None:
        """Fewer nodes that determine every h_j·h_ℓ, and the interpolation from them to `rules`."""
        return None

    def cosines(self, rules: Rules, count: int) -> Basis | None:
        """Functions c_0, c_1, … with h_j·h_ℓ = c_|j−ℓ| − c_{j+ℓ}, where the domain has them."""
        return None

    def project(self, function: PointFunction, count: int) -> Array:
        """The first coefficients of a function, on several times the nodes that the modes need."""
        rules = self.fine_rules(count)
        return self.basis(rules, np.arange(count)).analyse(function(self.points(rules)))[:, 0]

    def squared_norm(self, function: PointFunction, count: int) -> float:
        """‖function‖², by the quadrature of `project`."""
        rules = self.fine_rules(count)
        return float(node_weights(rules) @ function(self.points(rules))[:, 0] ** 2)

    def fine_rules(self, count: int) -> Rules:
        ample = {2: 384, 3: 96}[len(self.axes)]
        return self.rules(count, count, max(ample, min(self.node_counts(count, count, None))))
