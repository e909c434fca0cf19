"""The sphere, with real spherical harmonics ordered by degree and then by order, −k to k."""

import math

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.bases import SeparableBasis
from spde_core.model.domains.rules import Rule, Rules, enough_nodes, evenly_spaced, gauss, round_up
from spde_core.model.functions import Points

_SPARE_LATITUDES = 14


class Sphere(SpatialDomain):
    axes = ("phi", "theta")
    coordinates = ("x", "y", "z", "theta", "phi")

    def __init__(self, radius: float) -> None:
        self._radius = radius

    def __repr__(self) -> str:
        return f"Sphere({self._radius})"

    def laplacian(self, count: int) -> Array:
        degrees = self.wave_numbers(count)
        return degrees * (degrees + 1) / self._radius**2

    def wave_numbers(self, count: int) -> Array:
        return np.asarray(np.floor(np.sqrt(np.arange(count))))

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        solution, noise = math.isqrt(J - 1), math.isqrt(L - 1)
        if requested is None:
            degree = max(2 * solution + noise, 2 * noise)
            latitudes = round_up(degree / 2 + _SPARE_LATITUDES, 2)
        else:
            latitudes = enough_nodes(requested, max(solution, noise) + 1)
        return round_up(2 * latitudes, 4), latitudes

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        longitudes, latitudes = self.node_counts(J, L, requested)
        spacing = 2 * np.pi / longitudes
        phi = (np.arange(longitudes // 4) + 0.5) * spacing
        around = np.concatenate([phi, np.pi - phi, 2 * np.pi - phi, np.pi + phi])
        height = gauss(latitudes, 2.0)
        return (
            Rule(around, np.full(longitudes, spacing), mirrors=4),
            Rule(np.arccos(1 - height.nodes), self._radius**2 * height.weights, mirrors=2),
        )

    def plot_rules(self, points: int) -> Rules:
        theta = evenly_spaced(points, np.pi)
        area = self._radius**2 * np.sin(theta.nodes) * theta.weights
        return evenly_spaced(2 * points - 1, 2 * np.pi), Rule(theta.nodes, area)

    def points(self, rules: Rules) -> Points:
        angles = super().points(rules)
        ring = self._radius * np.sin(angles["theta"])
        return {
            "x": ring * np.cos(angles["phi"]),
            "y": ring * np.sin(angles["phi"]),
            "z": self._radius * np.cos(angles["theta"]),
            **angles,
        }

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        all_degrees = np.sqrt(modes).astype(np.intp)
        degrees, degree_positions = np.unique(all_degrees, return_inverse=True)
        orders, order_positions = np.unique(
            modes - all_degrees * (all_degrees + 1), return_inverse=True
        )
        phases = np.outer(rules[0].nodes, abs(orders))
        around = np.where(orders < 0, np.sin(phases), np.cos(phases))
        # SciPy's functions carry the Condon–Shortley sign, which real harmonics do not.
        around *= np.where(orders, math.sqrt(2), 1) * (-1.0) ** orders / self._radius
        top = int(degrees[-1])
        legendre = scipy.special.sph_legendre_p_all(top, top, rules[1].nodes)[0][degrees][
            :, abs(orders)
        ]
        factors = [around, np.ascontiguousarray(legendre.transpose(1, 2, 0))]
        return SeparableBasis(factors, [order_positions, degree_positions], rules)

    def transform_cost(self, nodes: int, modes: int) -> float:
        return 2.5 * nodes * math.sqrt(modes)
