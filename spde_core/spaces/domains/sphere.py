"""The sphere, with real spherical harmonics ordered by degree and then by order, −k to k."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy

from spde_core import conventions
from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.base import Basis, NodeOptions, SpatialDomain
from spde_core.spaces.domains.harmonics import Harmonics
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Grid, Points, Region
from spde_core.spaces.quadrature.rules import (
    Rule,
    Rules,
    enough_nodes,
    evenly_spaced,
    gauss,
    on_panels,
)
from spde_core.spaces.sizes import Size


class Sphere(SpatialDomain):
    dimension, axes = 2, ("phi", "theta")
    coordinates = ("x", "y", "z", "theta", "phi")

    def __init__(self, radius: float) -> None:
        self.radius = radius
        ends = {"phi": 2 * np.pi, "theta": np.pi}
        cartesian = {
            "x": (self.axes, partial(_cartesian, "x", radius)),
            "y": (self.axes, partial(_cartesian, "y", radius)),
            "z": (("theta",), partial(_cartesian, "z", radius)),
        }
        self.region = Region(ends, cartesian, polar=("theta",))

    def identity(self) -> list[object]:
        return ["sphere", self.radius]

    def laplacian(self, size: Size) -> Array:
        degrees = self.wave_numbers(size)
        return degrees * (degrees + 1) / self.radius**2

    def wave_numbers(self, size: Size) -> Array:
        return np.asarray(np.floor(np.sqrt(np.arange(size.count))))

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        degrees = np.sqrt(index - 0.25) - 0.5
        return degrees * (degrees + 1) / self.radius**2, degrees

    def node_counts(self, J: Size, L: Size, options: NodeOptions) -> tuple[int, ...]:
        solution, noise = _last_degree(J), _last_degree(L)
        if options.requested is None:
            latitudes = conventions.default_latitudes(solution, noise)
        else:
            latitudes = enough_nodes(options.requested, max(solution, noise) + 1)
        return conventions.longitudes(latitudes), latitudes

    def rules(self, J: Size, L: Size, options: NodeOptions) -> Rules:
        longitudes, latitudes = self.node_counts(J, L, options)
        spacing = 2 * np.pi / longitudes
        phi = (np.arange(longitudes // 4) + 0.5) * spacing
        around = np.concatenate([phi, np.pi - phi, 2 * np.pi - phi, np.pi + phi])
        height = gauss(latitudes, 2.0)
        return (
            Rule(around, np.full(longitudes, spacing), mirrors=4),
            Rule(np.arccos(1 - height.nodes), self.radius**2 * height.weights, mirrors=2),
        )

    def nodes_per_direction(self, rules: Rules) -> int:
        return len(rules[1].nodes)

    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        """Take panels in θ and not in cos θ, as a function of θ need not be smooth in z."""
        degree = _last_degree(J)
        if L is not None:
            degree = conventions.highest_degree(degree, _last_degree(L))
        spare = np.pi / 2 * conventions.SPARE_LATITUDES
        around = on_panels(panels[0], 2 * degree, 2 * spare, growth)
        down = on_panels(panels[1], degree + 1, spare, growth)
        area = self.radius**2 * np.sin(down.nodes) * down.weights
        return around, Rule(down.nodes, area, down.mirrors)

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        degrees = np.sqrt(modes).astype(np.intp)
        orders = modes - degrees * (degrees + 1)
        harmonics = scipy.special.sph_harm_y(degrees, abs(orders), points["theta"], points["phi"])
        real = np.where(orders < 0, harmonics.imag, harmonics.real)
        return np.asarray(real * np.where(orders, math.sqrt(2), 1) * (-1.0) ** orders / self.radius)

    def plot_rules(self, points: Size) -> Rules:
        theta = evenly_spaced(points.count, np.pi)
        area = self.radius**2 * np.sin(theta.nodes) * theta.weights
        return evenly_spaced(2 * points.count - 1, 2 * np.pi), Rule(theta.nodes, area)

    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        return Harmonics(rules, modes, self.radius, plain)

    def transform_cost(self, nodes: int, size: Size) -> float:
        return nodes * min(2.5 * math.sqrt(size.count), 48 + math.sqrt(size.count) / 2)

    def table_entries(self, nodes: int, size: Size) -> int:
        return 12 * size.count * math.isqrt(nodes // 2)


def _last_degree(size: Size) -> int:
    return math.isqrt(size.count - 1)


def _cartesian(name: str, radius: float, angles: Grid) -> Array:
    if name == "z":
        return np.asarray(radius * np.cos(angles["theta"]))
    around = np.cos if name == "x" else np.sin
    return np.asarray(radius * np.sin(angles["theta"]) * around(angles["phi"]))
