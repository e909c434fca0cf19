"""A product of intervals with one boundary condition. Modes are products of the sides' own."""

import math
from collections.abc import Sequence
from copy import copy
from itertools import product
from typing import Self

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.circles import Waves
from spde_core.kernels.transforms import ProductTransform, WaveTransform
from spde_core.spaces.domains import side_rules
from spde_core.spaces.domains.base import Basis, SpatialDomain
from spde_core.spaces.domains.ordering import ModeOrder, mode_order
from spde_core.spaces.domains.scattered import Scattered
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points, Region
from spde_core.spaces.quadrature.rules import (
    NODES_PER_HALF_WAVE,
    Cloud,
    Midpoints,
    Rule,
    Rules,
    evenly_spaced,
    gauss,
    midpoint,
    on_panels,
    round_up,
)
from spde_core.spaces.sizes import Size

_MULTIPLY_ADDS_OF_AN_FFT = 48
"""Per node, at nodes that are not its own."""


class Box(SpatialDomain):
    boundary: str
    _takes_midpoints, _prefers_midpoints = True, False
    _spare_nodes = 28

    def __init__(self, dimension: int, boundary: str, length: float | Sequence[float]) -> None:
        self.axes = self.coordinates = ("x", "y", "z")[:dimension]
        self.dimension, self.has_product_cosines = dimension, boundary != "periodic"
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

    def require_size(self, key: str, size: Size) -> None:
        if not size.sides:
            return
        if len(size.sides) != self.dimension:
            example = Size.per_side([max(size.sides)] * self.dimension)
            problem = f"{size} does not fit a domain of the dimension {self.dimension}."
            raise InputError(key, f"{problem} Give one number per side, as in {example}.")
        if self._order.candidates(size) > limits.ORDERED_MODES:
            raise InputError(
                key,
                f"{size} reaches so far along one side that its modes cannot be ranked among "
                "those of the domain. Use fewer, or keep nearer to the proportions of `length`.",
            )

    def modes(self, size: Size) -> Indices:
        return self._order.modes(size) if size.sides else np.arange(size.count)

    def without_midpoints(self) -> Self:
        box = copy(self)
        box._takes_midpoints = False
        return box

    def laplacian(self, size: Size) -> Array:
        squares: Array = self._waves(size) ** 2 @ np.array(self._stretches)
        return self.sides[0].frequency ** 2 * squares

    def with_even_nodes(self) -> Self:
        box = copy(self)
        box._prefers_midpoints = self.boundary != "dirichlet"
        return box

    def axis_laplacians(self, size: Size) -> Array:
        by_axis = zip(self.sides, self._indices_of(self.modes(size)), strict=True)
        return np.array([side.eigenvalues(indices) for side, indices in by_axis])

    def wave_groups(self, size: Size, axes: str) -> tuple[Indices, Indices, Array]:
        """Of periodic modes, which derivatives along these axes turn into each other.

        For each mode it gives its group; its place there, which has a bit for each axis where it is
        a sine; and for each axis what it gets of its partner, as (axis, mode).
        """
        indices = self._indices_of(self.modes(size))
        places, factors = np.zeros(size.count, dtype=np.intp), np.empty((len(axes), size.count))
        for bit, axis in enumerate(map(self.axes.index, axes)):
            side, is_sine = self.sides[axis], indices[axis] % 2
            places += is_sine << bit
            factors[bit] = (1 - 2 * is_sine) * side.slope_factors(indices[axis])
            indices[axis] = side.wave_numbers(indices[axis])
        flat = np.ravel_multi_index(tuple(indices), tuple(indices.max(axis=1) + 1))
        return np.unique(flat, return_inverse=True)[1], places, factors

    def ends(self, axis: str, test_order: int) -> tuple[Rule, Rule] | None:
        return self.sides[self.axes.index(axis)].ends(test_order)

    def wave_numbers(self, size: Size) -> Array:
        return np.asarray(np.sqrt((self._waves(size) ** 2).sum(axis=1)))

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

    def node_counts(self, J: Size, L: Size, requested: int | None) -> tuple[int, ...]:
        return tuple(count for count, _ in self._nodes(J, L, requested))

    def rules(self, J: Size, L: Size, requested: int | None) -> Rules:
        return tuple(
            (Midpoints.of if is_even else gauss)(count, side.length)
            for (count, is_even), side in zip(self._nodes(J, L, requested), self.sides, strict=True)
        )

    def _nodes(self, J: Size, L: Size, requested: int | None) -> list[tuple[int, bool]]:
        """For each side how many, and whether they are midpoints. Otherwise they are Gauss's."""
        wanted = NODES_PER_HALF_WAVE * self._product_waves(J, L) + self._spare
        waves = np.maximum(self._half_waves(J), self._half_waves(L))
        if self._has_rules_per_side(J) and self._takes_midpoints:
            return side_rules.nodes_per_side(self.boundary, waves, wanted, requested)
        return [(count, False) for count in side_rules.gauss_counts(waves, wanted, requested)]

    def finer_rules(self, rules: Rules, J: Size, L: Size, least: int) -> Rules:
        if not self._has_rules_per_side(J):
            return self.rules(J, L, least)
        growth = least / self.nodes_per_direction(rules)
        by_side = zip(rules, self.sides, strict=True)
        return tuple(side_rules.finer(rule, side.length, growth) for rule, side in by_side)

    def _has_rules_per_side(self, J: Size) -> bool:
        return bool(J.sides) or self._prefers_midpoints

    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        waves = self._product_waves(J, L) if L else self._half_waves(J)
        by_axis = zip(panels, waves.tolist(), strict=True)
        return tuple(on_panels(axis, own, self._spare, growth) for axis, own in by_axis)

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        by_axis = zip(self.axes, self.sides, self._indices_of(modes), strict=True)
        factors = [
            side.values(indices, points[axis][:, 0] - self.region.origin.get(axis, 0))
            for axis, side, indices in by_axis
        ]
        return np.asarray(np.prod(factors, axis=0))

    def plot_rules(self, points: Size) -> Rules:
        counts = points.along(self.dimension)
        return tuple(
            evenly_spaced(n, side.length) for n, side in zip(counts, self.sides, strict=True)
        )

    def points_to_show(self, size: Size) -> Size:
        if not size.sides:
            return super().points_to_show(size)
        counts = np.maximum((4 if self.dimension == 1 else 2) * self._half_waves(size), 32)
        return Size.per_side((counts + 1).tolist())

    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        return self._transform(rules, modes, "", plain)

    def slope_basis(self, rules: Rules, modes: Indices, axes: str, plain: bool = False) -> Basis:
        return self._transform(rules, modes, axes, plain)

    def transform_cost(self, nodes: int, size: Size) -> float:
        return 1.5 * nodes * min(int(self._half_waves(size).max()) + 1, _MULTIPLY_ADDS_OF_AN_FFT)

    def product_rules(self, rules: Rules, J: Size, L: Size) -> tuple[Rules, list[Array]] | None:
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

    def product_shape(self, J: Size, L: Size) -> tuple[int, ...]:
        return tuple((self._waves(J).max(axis=0) + self._waves(L).max(axis=0) + 1).tolist())

    def product_cosines(self, rules: Rules, J: Size, L: Size) -> Basis:
        """Products of cos(kπx/length)/length, for all the k that occur in any h_j·h_ℓ."""
        shape = self.product_shape(J, L)
        axes = [
            Side("neumann", side.length).transform(
                _cosines(np.arange(count), 1 / side.length), rule, False
            )
            for rule, side, count in zip(rules, self.sides, shape, strict=True)
        ]
        return _joined(axes, np.indices(shape).reshape(len(shape), -1), plain=False)

    def summed_squares(self, rules: Rules, modes: Indices, q: Array) -> Array:
        """In each direction, a square is a constant plus a cosine of twice the wave number."""
        waves = [
            side.waves(own) for side, own in zip(self.sides, self._indices_of(modes), strict=True)
        ]
        shape = [int(own.numbers.max()) + 1 for own in waves]
        terms = [
            [(0 * k, abs(amplitudes) ** 2 / 2), (k, (amplitudes**2).real / 2)]
            for k, amplitudes in waves
        ]
        coefficients = np.zeros(math.prod(shape))
        for chosen in product(*terms):
            places, factors = zip(*chosen, strict=True)
            flat = np.ravel_multi_index(places, shape)
            coefficients += np.bincount(flat, q * np.prod(factors, axis=0), len(coefficients))
        doubled = [_cosines(2 * np.arange(count), 1.0) for count in shape]
        basis = self._product(doubled, np.indices(shape).reshape(len(shape), -1), rules, plain=True)
        return basis.synthesise(coefficients[:, None])[:, 0]

    def _transform(self, rules: Rules, modes: Indices, differentiated: str, plain: bool) -> Basis:
        positions, waves, norms = self._indices_of(modes), [], []
        vanishes = np.zeros(len(modes), dtype=bool)
        for axis, side, indices in zip(self.axes, self.sides, positions, strict=True):
            is_used = np.bincount(indices) > 0
            if self.dimension > 1:
                is_used &= side.squared_norms(np.arange(len(is_used))) > 0
                vanishes |= ~is_used[indices]
                is_used[0] |= not is_used.any()
            used, indices[:] = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[indices]
            norms.append(np.maximum(side.squared_norms(used), 1))
            waves.append(side.waves(used, axis in differentiated))
        positions[:, vanishes] = -1
        return self._product(waves, positions, rules, plain, norms)

    def _product(
        self,
        waves: Sequence[Waves],
        positions: Indices,
        rules: Rules,
        plain: bool,
        norms: Sequence[Array] = (),
    ) -> Basis:
        if isinstance(cloud := rules[0], Cloud):
            places = cloud.nodes - [self.region.origin.get(axis, 0) for axis in self.axes]
            if self.dimension > 1:
                return Scattered(
                    waves, positions, places * [s.frequency for s in self.sides], cloud
                )
            rules = (Rule(places[:, 0], cloud.weights),)
        by_axis = zip(self.sides, waves, rules, norms or np.ones((len(waves), 1)), strict=True)
        axes = [side.transform(own, rule, plain, norm) for side, own, rule, norm in by_axis]
        return _joined(axes, positions, plain)

    @property
    def _spare(self) -> int:
        """Nodes for the harmonics of a nonlinear g."""
        return self._spare_nodes * self.sides[0].half_waves

    def _product_waves(self, J: Size, L: Size) -> Indices:
        """The half waves of h_j·u·h_ℓ, or of h_ℓ², in each direction."""
        solution, noise = self._half_waves(J), self._half_waves(L)
        return np.asarray(solution + np.maximum(solution + noise, 2 * noise - solution))

    @property
    def _order(self) -> ModeOrder:
        return mode_order(self._stretches, self.boundary)

    def _indices_of(self, modes: Indices) -> Indices:
        """(direction, mode)."""
        return self._order.indices(modes)

    def _waves(self, size: Size) -> Indices:
        """(mode, direction)."""
        return self.waves_of(self.modes(size)).T

    def _half_waves(self, size: Size) -> Indices:
        """The most in each direction. For a plain count, equal sides get equal rules."""
        side = self.sides[0]
        if size.sides:
            return side.half_waves * side.wave_numbers(size.last_indices)
        most: Indices = side.half_waves * self._waves(size).max(axis=0)
        return np.full_like(most, most.max()) if self._is_cubic else most


def _cosines(numbers: Indices, height: float) -> Waves:
    return Waves(numbers, np.full(len(numbers), height, dtype=complex))


def _joined(axes: Sequence[WaveTransform], positions: Indices, plain: bool) -> Basis:
    if len(axes) == 1:
        return axes[0]
    return (ProductTransform if plain else fastest(ProductTransform))(axes, positions)
