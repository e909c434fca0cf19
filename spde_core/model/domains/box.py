"""A product of intervals with one boundary condition. Modes are products of the sides' own."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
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
from spde_core.model.domains.transforms import SeparableBasis
from spde_core.model.functions import Points
from spde_core.model.region import Region
from spde_core.model.resolution.panels import Panels


class Box(SpatialDomain):
    _spare_nodes = 28

    def __init__(self, dimension: int, boundary: str, length: float | Sequence[float]) -> None:
        self.axes = self.coordinates = ("x", "y", "z")[:dimension]
        self.boundary, lengths = boundary, np.broadcast_to(length, dimension).tolist()
        self.sides = [Side(boundary, float(own)) for own in lengths]
        pinned = self.axes if boundary == "dirichlet" else ()
        self.region = Region(dict(zip(self.axes, lengths, strict=True)), pinned=pinned)
        self._stretches = tuple((lengths[0] / own) ** 2 for own in lengths)
        """What each direction's squared wave number counts for, against the first's."""
        self._is_cubic = len(set(lengths)) == 1

    def identity(self) -> object:
        lengths = [side.length for side in self.sides]
        return ["box", len(self.axes), self.boundary, lengths[0] if self._is_cubic else lengths]

    def laplacian(self, count: int) -> Array:
        squares: Array = self._waves(count) ** 2 @ np.array(self._stretches)
        return self.sides[0].frequency ** 2 * squares

    def wave_numbers(self, count: int) -> Array:
        return np.asarray(np.sqrt((self._waves(count) ** 2).sum(axis=1)))

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """By Weyl's law with its boundary terms: the modes up to k number Σ_d c_d k^d."""
        dimension, widths = len(self.axes), np.array(self._stretches) ** -0.5
        # Each side's waves, as a share of the whole numbers of both signs and of the number 0.
        shares = {"dirichlet": (0.5, -0.5), "neumann": (0.5, 0.5), "periodic": (1, 0)}
        whole, zero = shares[self.boundary]
        faces = np.poly(-widths)  # the total measure of the faces at a corner, by dimension
        counted = np.polynomial.Polynomial(
            [
                faces[d] * whole**d * zero ** (dimension - d) * ball
                for d, ball in enumerate((1, 2, np.pi, 4 * np.pi / 3)[: dimension + 1])
            ]
        )
        k = (index / counted.coef[-1]) ** (1 / dimension)
        for _ in range(4):
            k = k - (counted(k) - (index - 0.5)) / counted.deriv()(k)
        return (self.sides[0].frequency * k) ** 2, k * faces[-1] ** (1 / dimension)

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        wanted = NODES_PER_HALF_WAVE * self._product_waves(J, L) + self._spare
        if requested is None:
            return tuple(round_up(count, 4) for count in wanted)
        waves = max(self._half_waves(max(J, L)).max(), 1)
        most = enough_nodes(requested, math.ceil(NODES_PER_HALF_WAVE * 2 * waves))
        return tuple(math.ceil(most * share) for share in wanted / wanted.max())

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        counts = zip(self.node_counts(J, L, requested), self.sides, strict=True)
        return tuple(gauss(count, side.length) for count, side in counts)

    def panel_rules(self, panels: Sequence[Panels], J: int, L: int, growth: float = 1.0) -> Rules:
        waves = self._product_waves(J, L) if L else self._half_waves(J)
        by_axis = zip(panels, waves.tolist(), strict=True)
        return tuple(on_panels(axis, own, self._spare, growth) for axis, own in by_axis)

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        by_axis = zip(self.axes, self.sides, self._indices_of(modes), strict=True)
        factors = [side.values(indices, points[axis][:, 0]) for axis, side, indices in by_axis]
        return np.asarray(np.prod(factors, axis=0))

    def plot_rules(self, points: int) -> Rules:
        return tuple(evenly_spaced(points, side.length) for side in self.sides)

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        return self._separable(rules, modes, None)

    def slope_basis(self, rules: Rules, modes: Indices, axis: str) -> Basis:
        return self._separable(rules, modes, axis)

    def transform_cost(self, nodes: int, modes: int) -> float:
        return 1.5 * nodes * (int(self._half_waves(modes).max()) + 1)

    def product_rules(self, rules: Rules, J: int, L: int) -> tuple[Rules, list[Array]] | None:
        # A product of two sines is a sum of two cosines.
        boundary = "periodic" if self.boundary == "periodic" else "neumann"
        counts, coarser, interpolation = self._half_waves(J) + self._half_waves(L) + 1, [], []
        for rule, side, count in zip(rules, self.sides, counts.tolist(), strict=True):
            products, indices = Side(boundary, side.length), np.arange(count)
            coarser.append(coarse := midpoint(round_up(count, 2), side.length))
            coefficients = products.values(indices, coarse.nodes).T * coarse.weights
            interpolation.append(products.values(indices, rule.nodes) @ coefficients)
        return tuple(coarser), interpolation

    def waves_of(self, modes: Indices) -> Indices:
        """(direction, mode)."""
        return self.sides[0].wave_numbers(self._indices_of(modes))

    def product_shape(self, J: int, L: int) -> tuple[int, ...]:
        return tuple((self._waves(J).max(axis=0) + self._waves(L).max(axis=0) + 1).tolist())

    def product_cosines(self, rules: Rules, J: int, L: int) -> Basis:
        """Products of cos(kπx/length)/length, for all the k that occur in any h_j·h_ℓ."""
        shape = self.product_shape(J, L)
        factors = [
            np.cos(np.outer(rule.nodes, np.arange(count)) * np.pi / side.length) / side.length
            for rule, side, count in zip(rules, self.sides, shape, strict=True)
        ]
        return SeparableBasis(factors, list(np.indices(shape).reshape(len(shape), -1)), rules)

    def _separable(self, rules: Rules, modes: Indices, differentiated: str | None) -> Basis:
        factors, positions = [], []
        by_axis = zip(self.axes, self.sides, rules, self._indices_of(modes), strict=True)
        for axis, side, rule, indices in by_axis:
            used, position = np.unique(indices, return_inverse=True)
            factors.append(
                (side.slopes if axis == differentiated else side.values)(used, rule.nodes)
            )
            positions.append(position)
        return SeparableBasis(factors, positions, rules)

    @property
    def _spare(self) -> int:
        """Nodes for the harmonics of a nonlinear g."""
        return self._spare_nodes * self.sides[0].half_waves

    def _product_waves(self, J: int, L: int) -> Indices:
        """The half waves of h_j·u·h_ℓ, or of h_ℓ², in each direction."""
        solution, noise = self._half_waves(J), self._half_waves(L)
        return np.asarray(solution + np.maximum(solution + noise, 2 * noise - solution))

    def _indices(self, count: int) -> Indices:
        table_size = max(64, power_of_two(count))
        return _ordered_indices(self._stretches, self.boundary, table_size)[:count]

    def _indices_of(self, modes: Indices) -> Indices:
        """(direction, mode)."""
        return self._indices(int(modes[-1]) + 1)[modes].T

    def _waves(self, count: int) -> Indices:
        return self.sides[0].wave_numbers(self._indices(count))

    def _half_waves(self, count: int) -> Indices:
        """The most in each direction. Equal sides get equal rules."""
        most: Indices = self.sides[0].half_waves * self._waves(count).max(axis=0)
        return np.full_like(most, most.max()) if self._is_cubic else most


@lru_cache(maxsize=32)
def _ordered_indices(stretches: tuple[float, ...], boundary: str, count: int) -> Indices:
    """(mode, direction): by eigenvalue, and in dictionary order among equal eigenvalues."""
    side, weights, dimension = Side(boundary, 1.0), np.array(stretches), len(stretches)
    spacings = np.sqrt(weights) / np.sqrt(weights).prod() ** (1 / dimension)
    widths = np.minimum(count, np.ceil(1.3 * count ** (1 / dimension) / spacings)).astype(int) + 4
    while True:
        candidates = np.indices(widths).reshape(dimension, -1).T
        # Above the lowest, which would otherwise swamp the differences along a long side.
        squares = (
            side.wave_numbers(candidates) ** 2 - side.wave_numbers(np.array(0)) ** 2
        ) @ weights
        order = np.argsort(squares, kind="stable")
        ranks = np.cumsum(np.diff(squares[order], prepend=0) > 1e-14 * squares[order])
        chosen = order[np.lexsort((order, ranks))][:count]
        left_out = (side.wave_numbers(widths) ** 2 - side.wave_numbers(np.array(0)) ** 2) * weights
        too_narrow = (left_out <= squares[chosen[-1]] * (1 + 1e-14)) | (len(chosen) < count)
        if not too_narrow.any():
            return candidates[chosen]
        widths = widths * (1 + too_narrow)
