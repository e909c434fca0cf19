"""(0, length)^d with one boundary condition. Modes are products of the sides' functions."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.bases import SeparableBasis
from spde_core.model.domains.rules import (
    NODES_PER_HALF_WAVE,
    Rules,
    enough_nodes,
    evenly_spaced,
    gauss,
    midpoint,
    on_panels,
    power_of_two,
    round_up,
)
from spde_core.model.domains.sides import Side
from spde_core.model.functions import Points
from spde_core.model.region import Region
from spde_core.model.resolution.panels import Panels


class Box(SpatialDomain):
    _spare_nodes = 28

    def __init__(self, dimension: int, boundary: str, length: float) -> None:
        self.axes = self.coordinates = ("x", "y", "z")[:dimension]
        self.side = Side(boundary, length)
        pinned = self.axes if boundary == "dirichlet" else ()
        self.region = Region(dict.fromkeys(self.axes, length), pinned=pinned)

    def identity(self) -> object:
        return ["box", len(self.axes), self.side.boundary, self.side.length]

    def laplacian(self, count: int) -> Array:
        return self.side.frequency**2 * self._squared_wave_numbers(count)

    def wave_numbers(self, count: int) -> Array:
        return np.sqrt(self._squared_wave_numbers(count))

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """By Weyl's law with its boundary terms: the modes up to k number Σ_d c_d k^d."""
        dimension, boundary = len(self.axes), self.side.boundary
        # Each side's waves, as a share of the whole numbers of both signs and of the number 0.
        whole, zero = {"dirichlet": (0.5, -0.5), "neumann": (0.5, 0.5), "periodic": (1, 0)}[
            boundary
        ]
        counted = np.polynomial.Polynomial(
            [
                math.comb(dimension, d) * whole**d * zero ** (dimension - d) * ball
                for d, ball in enumerate((1, 2, np.pi, 4 * np.pi / 3)[: dimension + 1])
            ]
        )
        k = (index / counted.coef[-1]) ** (1 / dimension)
        for _ in range(4):
            k = k - (counted(k) - (index - 0.5)) / counted.deriv()(k)
        return (self.side.frequency * k) ** 2, k

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        if requested is None:
            count = round_up(NODES_PER_HALF_WAVE * self._product_waves(J, L) + self._spare, 4)
        else:
            waves = max(self._half_waves(J), self._half_waves(L), 1)
            least = math.ceil(NODES_PER_HALF_WAVE * 2 * waves)
            count = enough_nodes(requested, least)
        return (count,) * len(self.axes)

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        return tuple(gauss(count, self.side.length) for count in self.node_counts(J, L, requested))

    def panel_rules(self, panels: Sequence[Panels], J: int, L: int, growth: float = 1.0) -> Rules:
        waves = self._product_waves(J, L) if L else self._half_waves(J)
        return tuple(on_panels(axis, waves, self._spare, growth) for axis in panels)

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        by_axis = zip(self.axes, self._indices(int(modes[-1]) + 1)[modes].T, strict=True)
        factors = [self.side.values(indices, points[axis][:, 0]) for axis, indices in by_axis]
        return np.asarray(np.prod(factors, axis=0))

    def plot_rules(self, points: int) -> Rules:
        return (evenly_spaced(points, self.side.length),) * len(self.axes)

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        factors, positions = [], []
        for rule, indices in zip(rules, self._indices(int(modes[-1]) + 1)[modes].T, strict=True):
            used, position = np.unique(indices, return_inverse=True)
            factors.append(self.side.values(used, rule.nodes))
            positions.append(position)
        return SeparableBasis(factors, positions, rules)

    def transform_cost(self, nodes: int, modes: int) -> float:
        return 1.5 * nodes * (self._half_waves(modes) + 1)

    def product_rules(self, rules: Rules, J: int, L: int) -> tuple[Rules, list[Array]] | None:
        # A product of two sines is a sum of two cosines.
        periodic = self.side.boundary == "periodic"
        products = Side("periodic" if periodic else "neumann", self.side.length)
        indices = np.arange(self._half_waves(J) + self._half_waves(L) + 1)
        coarse = midpoint(round_up(len(indices), 2), self.side.length)
        coefficients = products.values(indices, coarse.nodes).T * coarse.weights
        interpolation = [products.values(indices, rule.nodes) @ coefficients for rule in rules]
        return (coarse,) * len(rules), interpolation

    @property
    def _spare(self) -> int:
        """Nodes for the harmonics of a nonlinear g."""
        return self._spare_nodes * self.side.half_waves

    def _product_waves(self, J: int, L: int) -> int:
        """The half waves of h_j·u·h_ℓ, or of h_ℓ²."""
        solution, noise = self._half_waves(J), self._half_waves(L)
        return solution + max(solution + noise, 2 * noise - solution)

    def _indices(self, count: int) -> Indices:
        table_size = max(64, power_of_two(count))
        return _ordered_indices(len(self.axes), self.side.boundary, table_size)[:count]

    def _squared_wave_numbers(self, count: int) -> Array:
        return np.asarray((self.side.wave_numbers(self._indices(count)) ** 2).sum(axis=1), float)

    def _half_waves(self, count: int) -> int:
        return self.side.half_waves * int(self.side.wave_numbers(self._indices(count).max()))


@lru_cache(maxsize=32)
def _ordered_indices(dimension: int, boundary: str, count: int) -> Indices:
    """(mode, direction): by eigenvalue, and in dictionary order among equal eigenvalues."""
    side = Side(boundary, 1.0)
    width = math.ceil(1.3 * count ** (1 / dimension)) + 4
    while True:
        candidates = np.indices((width,) * dimension).reshape(dimension, -1).T
        squares = (side.wave_numbers(candidates) ** 2).sum(axis=1)
        chosen = np.argsort(squares, kind="stable")[:count]
        if squares[chosen[-1]] < side.wave_numbers(np.array(width)) ** 2:
            return candidates[chosen]
        width *= 2
