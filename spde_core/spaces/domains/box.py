"""A product of intervals. Its modes are products of those of its sides."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from spde_core import conventions, limits
from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import ProductTransform, WaveTransform
from spde_core.spaces.domains import side_rules
from spde_core.spaces.domains.base import STANDARD_NODES, Basis, NodeOptions, SpatialDomain
from spde_core.spaces.domains.ordering import ModeOrder, mode_order
from spde_core.spaces.domains.scattered import Scattered
from spde_core.spaces.domains.side_rules import SideNodes
from spde_core.spaces.domains.sides import Boundary, Side, along_axes
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points, Region
from spde_core.spaces.quadrature.rules import (
    Cloud,
    Rule,
    Rules,
    evenly_spaced,
    mirrored_midpoints,
    on_panels,
)
from spde_core.spaces.sizes import Size

_MULTIPLY_ADDS_PER_NODE_OF_A_NUFFT = 48
_VOLUMES_OF_UNIT_BALLS = (1, 2, np.pi, 4 * np.pi / 3)


class Box(SpatialDomain):
    """An interval, a rectangle or a box, whose sides start at 0 unless it has an `origin`."""

    boundary: Boundary
    _spare_nodes = conventions.SPARE_NODES_OF_A_SIDE

    def __init__(
        self,
        dimension: int,
        boundary: Boundary,
        length: float | Sequence[float],
        origin: Sequence[float] = (),
    ) -> None:
        self.axes = self.coordinates = ("x", "y", "z")[:dimension]
        self.dimension, self.boundary = dimension, boundary
        self.lengths: list[float] = np.broadcast_to(length, dimension).tolist()
        self._boundaries = along_axes(boundary, dimension)
        self.sides = list(map(Side, self._boundaries, map(float, self.lengths)))
        self.region = Region(
            dict(zip(self.axes, self.lengths, strict=True)),
            pinned=tuple(self.axes_with("dirichlet")),
        )
        if origin:
            self.region = replace(self.region, origin=dict(zip(self.axes, origin, strict=True)))
        half_wavelengths = [side.length / side.half_waves for side in self.sides]
        self._stretches = tuple((half_wavelengths[0] / other) ** 2 for other in half_wavelengths)
        """The weight of each direction's squared wave number, against the first direction's."""
        self._is_cubic = len(set(self.lengths)) == 1

    def identity(self) -> list[object]:
        lengths = [side.length for side in self.sides]
        return ["box", self.dimension, self.boundary, lengths[0] if self._is_cubic else lengths]

    def with_boundary(self, boundary: Boundary | None) -> "Box":
        if boundary == self.boundary:
            return self
        assert boundary is not None
        return Box(self.dimension, boundary, self.lengths, list(self.region.origin.values()))

    # --- The modes and their eigenvalues

    def require_size(self, key: str, size: Size) -> None:
        if not size.sides:
            return
        if len(size.sides) != self.dimension:
            example = Size.per_side([max(size.sides)] * self.dimension)
            cause = f"{size} does not fit a domain of the dimension {self.dimension}."
            raise InputError(
                key, f"{cause} Give one number per side, as in {example}.", code="wrong-sides"
            )
        if self._order.candidates(size) > limits.ORDERED_MODES:
            raise InputError(
                key,
                f"{size} reaches so far along one side that its modes cannot be ranked among "
                "those of the domain. Use fewer, or keep nearer to the proportions of `length`.",
                code="too-elongated",
            )

    def modes(self, size: Size) -> Indices:
        return self._order.modes(size) if size.sides else np.arange(size.count)

    def laplacian(self, size: Size) -> Array:
        squares: Array = self._waves(size) ** 2 @ np.array(self._stretches)
        return self.sides[0].frequency ** 2 * squares

    def axis_laplacians(self, size: Size) -> Array:
        by_axis = zip(self.sides, self.side_indices(self.modes(size)), strict=True)
        return np.array([side.eigenvalues(indices) for side, indices in by_axis])

    def wave_numbers(self, size: Size) -> Array:
        return np.asarray(np.sqrt((self._waves(size) ** 2).sum(axis=1)))

    def side_indices(self, modes: Indices) -> Indices:
        """Return which function of each side these increasing modes take, as (axis, mode)."""
        return self._order.indices(modes)

    def waves_of(self, modes: Indices) -> Indices:
        """Return the wave numbers of some modes along each side, as (axis, mode)."""
        return self._by_side(Side.wave_numbers, self.side_indices(modes))

    def half_waves_of(self, modes: Indices) -> Indices:
        """Count the half waves of some modes along each side, as (axis, mode)."""
        return self._by_side(Side.half_waves_of, self.side_indices(modes))

    def _by_side(self, function: Callable[[Side, Any], Indices], indices: Indices) -> Indices:
        if isinstance(self.boundary, str):  # all sides count alike, and one call is quicker
            return function(self.sides[0], indices)
        return np.array(list(map(function, self.sides, indices)))

    def wave_groups(self, size: Size, axes: str) -> tuple[Indices, Indices, Array]:
        """Group the modes that derivatives along these periodic axes turn into each other.

        Returns:
            Each mode's group. Its place in that group, which has a bit for each axis along which
            it is a sine. And the factor that it gets of its partner, as (axis, mode).
        """
        indices = self.side_indices(self.modes(size))
        places = np.zeros(size.count, dtype=np.intp)
        factors = np.empty((len(axes), size.count))
        for bit, axis in enumerate(map(self.axes.index, axes)):
            side, is_sine = self.sides[axis], indices[axis] % 2
            places += is_sine << bit
            factors[bit] = (1 - 2 * is_sine) * side.derivative_factors(indices[axis])
            indices[axis] = side.wave_numbers(indices[axis])
        flat = np.ravel_multi_index(tuple(indices), tuple(indices.max(axis=1) + 1))
        return np.unique(flat, return_inverse=True)[1], places, factors

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        """Invert Weyl's law with its boundary terms: the modes up to k number Σ_d c_d k^d."""
        dimension, widths = self.dimension, np.array(self._stretches) ** -0.5
        # Each side's waves, as a share of the whole numbers of both signs and of the number 0.
        shares = {"dirichlet": (0.5, -0.5), "neumann": (0.5, 0.5), "periodic": (1, 0)}
        factors = []
        for side, width in zip(self.sides, widths, strict=True):
            of_whole_numbers, of_zero = shares[side.boundary]
            factors.append(np.array([of_zero, of_whole_numbers * width]))
        by_dimension = reduce(np.convolve, factors)
        modes_up_to = np.polynomial.Polynomial(
            by_dimension * _VOLUMES_OF_UNIT_BALLS[: dimension + 1]
        )
        k = (index / modes_up_to.coef[-1]) ** (1 / dimension)
        for _ in range(4):  # Newton's method
            k = k - (modes_up_to(k) - (index - 0.5)) / modes_up_to.deriv()(k)
        return (self.sides[0].frequency * k) ** 2, k * widths.prod() ** (1 / dimension)

    @property
    def _order(self) -> ModeOrder:
        return mode_order(self._stretches, self._boundaries)

    def _waves(self, size: Size) -> Indices:
        """Return the wave numbers of the modes of a size, as (mode, axis)."""
        return self.waves_of(self.modes(size)).T

    def _half_waves(self, size: Size) -> Indices:
        """Return the most half waves along each axis. For a plain count, equal sides get alike."""
        if size.sides:
            return self._by_side(Side.half_waves_of, size.last_indices)
        most: Indices = self.half_waves_of(self.modes(size)).max(axis=1)
        return np.full_like(most, most.max()) if len(set(self.sides)) == 1 else most

    # --- The rules

    def node_counts(self, J: Size, L: Size, options: NodeOptions) -> tuple[int, ...]:
        return tuple(nodes.count for nodes in self._side_nodes(J, L, options))

    def rules(self, J: Size, L: Size, options: NodeOptions) -> Rules:
        by_side = zip(self._side_nodes(J, L, options), self.sides, strict=True)
        return tuple(nodes.rule(side.length) for nodes, side in by_side)

    def _side_nodes(self, J: Size, L: Size, options: NodeOptions) -> list[SideNodes]:
        pairs = self._half_waves_of_both(J, L)
        needed = [
            conventions.gauss_nodes_needed(*pair, spare)
            for pair, spare in zip(pairs, self._spares, strict=True)
        ]
        half_waves = [max(pair) for pair in pairs]
        gauss_nodes = partial(side_rules.gauss_nodes, half_waves, needed, options.requested)
        may_have_midpoints = options.allows_midpoints or options.are_odd_at_walls_alone
        if not (may_have_midpoints and self._has_rules_per_side(J, options)):
            return gauss_nodes()
        suited = side_rules.midpoints_where_they_suit(
            self._boundaries, half_waves, needed, options.requested
        )
        if options.allows_midpoints:
            return suited
        by_side = zip(self._boundaries, suited, gauss_nodes(), strict=True)
        return [periodic if word == "periodic" else walled for word, periodic, walled in by_side]

    def _has_rules_per_side(self, J: Size, options: NodeOptions) -> bool:
        return bool(J.sides) or (options.prefers_midpoints and "dirichlet" not in self._boundaries)

    def _half_waves_of_both(self, J: Size, L: Size) -> list[tuple[int, int]]:
        """Return the half waves of the solution and of the noise, for each side."""
        return list(zip(self._half_waves(J).tolist(), self._half_waves(L).tolist(), strict=True))

    @property
    def _spares(self) -> list[int]:
        """The nodes that each side has beyond those for its waves."""
        return [self._spare_nodes * side.half_waves for side in self.sides]

    def finer_rules(self, rules: Rules, J: Size, L: Size, options: NodeOptions) -> Rules:
        if not self._has_rules_per_side(J, options):
            return self.rules(J, L, options)
        assert options.requested is not None
        growth = options.requested / self.nodes_per_direction(rules)
        by_side = zip(rules, self.sides, strict=True)
        return tuple(side_rules.finer(rule, side.length, growth) for rule, side in by_side)

    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        if L is None:
            half_waves = self._half_waves(J).tolist()
        else:
            pairs = self._half_waves_of_both(J, L)
            half_waves = [conventions.highest_degree(*pair) for pair in pairs]
        return tuple(
            on_panels(of_axis, waves, spare, growth)
            for of_axis, waves, spare in zip(panels, half_waves, self._spares, strict=True)
        )

    def plot_rules(self, points: Size) -> Rules:
        by_side = zip(points.along(self.dimension), self.sides, strict=True)
        return tuple(evenly_spaced(count, side.length) for count, side in by_side)

    def points_to_show(self, size: Size, options: NodeOptions = STANDARD_NODES) -> Size:
        if not size.sides:
            return super().points_to_show(size, options)
        per_half_wave = 4 if self.dimension == 1 else 2
        counts = np.maximum(per_half_wave * self._half_waves(size), 32)
        return Size.per_side((counts + 1).tolist())

    def ends(self, axis: str, test_order: int) -> tuple[Rule, Rule] | None:
        return self.sides[self.axes.index(axis)].ends(test_order)

    # --- Products of two modes

    def product_rules(self, rules: Rules, J: Size, L: Size) -> tuple[Rules, list[Array]] | None:
        counts = self._half_waves(J) + self._half_waves(L) + 1
        coarser, interpolation = [], []
        for rule, side, count in zip(rules, self.sides, counts.tolist(), strict=True):
            # A product of two sines is a sum of two cosines.
            boundary = "periodic" if side.boundary == "periodic" else "neumann"
            products, indices = Side(boundary, side.length), np.arange(count)
            coarse = mirrored_midpoints(conventions.round_up(count, 2), side.length)
            coefficients = products.values(indices, coarse.nodes).T * coarse.weights
            coarser.append(coarse)
            interpolation.append(products.values(indices, rule.nodes) @ coefficients)
        return tuple(coarser), interpolation

    def product_shape(self, J: Size, L: Size) -> tuple[int, ...]:
        """Count the wave numbers along each axis that occur in the products h_j·h_ℓ."""
        return tuple((self._waves(J).max(axis=0) + self._waves(L).max(axis=0) + 1).tolist())

    def product_cosines(self, rules: Rules, J: Size, L: Size) -> Basis | None:
        """Return the products of cos(kπx/length)/length for all k that occur in any h_j·h_ℓ."""
        if self.periodic_axes or self.dimension == 1:
            return None
        shape, transforms = self.product_shape(J, L), []
        for rule, side, count in zip(rules, self.sides, shape, strict=True):
            waves = _cosines(np.arange(count), 1 / side.length)
            transforms.append(Side("neumann", side.length).transform(waves, rule, plain=False))
        return _joined(transforms, _all_positions(shape), plain=False)

    def summed_squares(self, rules: Rules, modes: Indices, q: Array) -> Array:
        """Sum by one transform. Along each axis, a square is a constant plus a faster cosine."""
        by_axis = zip(self.sides, self.side_indices(modes), strict=True)
        waves = [side.waves(indices) for side, indices in by_axis]
        shape = [int(of_axis.numbers.max()) + 1 for of_axis in waves]
        constant_and_cosine = [
            [(0 * k, abs(amplitudes) ** 2 / 2), (k, (amplitudes**2).real / 2)]
            for k, amplitudes in waves
        ]
        coefficients = np.zeros(math.prod(shape))
        for chosen in product(*constant_and_cosine):
            places, factors = zip(*chosen, strict=True)
            flat = np.ravel_multi_index(places, shape)
            coefficients += np.bincount(flat, q * np.prod(factors, axis=0), len(coefficients))
        doubled = [_cosines(2 * np.arange(count), 1.0) for count in shape]
        basis = self._basis_of_waves(doubled, _all_positions(shape), rules, plain=True)
        return basis.synthesise(coefficients[:, None])[:, 0]

    # --- The modes at the nodes

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        by_axis = zip(self.axes, self.sides, self.side_indices(modes), strict=True)
        factors = [
            side.values(indices, points[axis][:, 0] - self.region.origin.get(axis, 0))
            for axis, side, indices in by_axis
        ]
        return np.asarray(np.prod(factors, axis=0))

    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        return self.derivative_basis(rules, modes, "", plain)

    def derivative_basis(
        self, rules: Rules, modes: Indices, axes: str, plain: bool = False
    ) -> Basis:
        positions, waves, norms = self.side_indices(modes), [], []
        vanishes = np.zeros(len(modes), dtype=bool)
        for axis, side, indices in zip(self.axes, self.sides, positions, strict=True):
            is_used = np.bincount(indices) > 0
            if self.dimension > 1:
                # A function that is 0 at all points of a grid is left out of its transform.
                is_used &= side.squared_norms(np.arange(len(is_used))) > 0
                vanishes |= ~is_used[indices]
                is_used[0] |= not is_used.any()
            used = np.flatnonzero(is_used)
            indices[:] = (np.cumsum(is_used) - 1)[indices]
            norms.append(np.maximum(side.squared_norms(used), 1))
            waves.append(side.waves(used, differentiated=axis in axes))
        positions[:, vanishes] = -1
        return self._basis_of_waves(waves, positions, rules, plain, norms)

    def _basis_of_waves(
        self,
        waves: Sequence[Waves],
        positions: Indices,
        rules: Rules,
        plain: bool,
        norms: Sequence[Array] = (),
    ) -> Basis:
        """Return products of each axis's `waves`, which `positions` picks as (axis, mode)."""
        if isinstance(cloud := rules[0], Cloud):
            places = cloud.nodes - [self.region.origin.get(axis, 0) for axis in self.axes]
            if self.dimension > 1:
                angles = places * [side.frequency for side in self.sides]
                return Scattered(waves, positions, angles, cloud)
            rules = (Rule(places[:, 0], cloud.weights),)
        by_axis = zip(self.sides, waves, rules, norms or np.ones((len(waves), 1)), strict=True)
        transforms = [
            side.transform(of_axis, rule, plain, norm) for side, of_axis, rule, norm in by_axis
        ]
        return _joined(transforms, positions, plain)

    def transform_cost(self, nodes: int, size: Size) -> float:
        by_a_matrix = int(self._half_waves(size).max()) + 1
        return 1.5 * nodes * min(by_a_matrix, _MULTIPLY_ADDS_PER_NODE_OF_A_NUFFT)


def _cosines(numbers: Indices, height: float) -> Waves:
    return Waves(numbers, np.full(len(numbers), height, dtype=complex))


def _all_positions(shape: Sequence[int]) -> Indices:
    return np.indices(shape).reshape(len(shape), -1)


def _joined(transforms: Sequence[WaveTransform], positions: Indices, plain: bool) -> Basis:
    if len(transforms) == 1:
        return transforms[0]
    kind = ProductTransform if plain else fastest(ProductTransform)
    return kind(transforms, positions)
