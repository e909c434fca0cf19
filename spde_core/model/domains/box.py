"""(0, length)^d with one boundary condition. Modes are products of the sides' functions."""

import math
from functools import lru_cache

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.bases import SeparableBasis
from spde_core.model.domains.rules import (
    Rules,
    enough_nodes,
    evenly_spaced,
    gauss,
    midpoint,
    power_of_two,
    round_up,
)
from spde_core.model.domains.sides import Side

# Gauss–Legendre needs π/4 nodes for each half wave of the integrand.
_NODES_PER_HALF_WAVE = 0.8


class Box(SpatialDomain):
    _spare_nodes = 28

    def __init__(self, dimension: int, boundary: str, length: float) -> None:
        self.axes = self.coordinates = ("x", "y", "z")[:dimension]
        self.side = Side(boundary, length)

    def __repr__(self) -> str:
        return f"Box({len(self.axes)}, {self.side})"

    def laplacian(self, count: int) -> Array:
        return self.side.frequency**2 * self._squared_wave_numbers(count)

    def wave_numbers(self, count: int) -> Array:
        return np.sqrt(self._squared_wave_numbers(count))

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        solution, noise = self._half_waves(J), self._half_waves(L)
        if requested is None:
            # Enough for h_j·u·h_ℓ; the spare nodes take the harmonics of a nonlinear g.
            waves = solution + max(solution + noise, 2 * noise - solution)
            spare = self._spare_nodes * self.side.half_waves
            count = round_up(_NODES_PER_HALF_WAVE * waves + spare, 4)
        else:
            least = math.ceil(_NODES_PER_HALF_WAVE * 2 * max(solution, noise, 1))
            count = enough_nodes(requested, least)
        return (count,) * len(self.axes)

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        return tuple(gauss(count, self.side.length) for count in self.node_counts(J, L, requested))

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
