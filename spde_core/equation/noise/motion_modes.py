"""The modes that the levels have in one of their Brownian motions, on the spaces of a problem.

A motion has the eigenfunctions of the field that it drives. Where fields differ in those, the level
ℓ is the mode ℓ of each. Levels that are given per side are numbered as the first motion's modes,
and every other motion takes its own functions with the same index along each side.
"""

from functools import cached_property, partial

import numpy as np

from spde_core.arrays import Array, Indices, places_in
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.noise.base import LevelLayout, Noise
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import PerQuadrature, Quadrature


class MotionModes:
    """The φ_ℓ and q_ℓ of the motions that have the covariance of `noise`, in the levels' order.

    `ranks` has the place of each level's mode among the increasing modes of that noise. All nodes
    are those of the first space.
    """

    def __init__(
        self, noise: Noise, spaces: FieldSpaces, layout: LevelLayout, ranks: Indices | None = None
    ) -> None:
        self._noise, self._spaces, self._size = noise, spaces, layout.noise_size
        with_the_modes = (s for s in spaces.by_component if s.domain.boundary == noise.boundary)
        self.space = spaces.first if noise.has_own_modes else next(with_the_modes)
        """The first space whose domain has these modes, if they are eigenfunctions."""
        self.numbers = layout.levels if ranks is None else noise.modes(self._size)[ranks]
        """The number of each level's mode, from 0."""
        in_order = slice(None) if ranks is None else ranks
        self.shares = noise.variance_shares(self.space, self._size)[in_order]
        """The share of each level's variance that the space keeps."""
        self.variances = noise.variances(self._size)[in_order] * self.shares
        self.all_bases = PerQuadrature(self.bases)
        self.intensities = PerQuadrature(
            partial(self.summed_squares, places=np.arange(len(self.numbers)), q=self.variances)
        )
        """From a quadrature to Σ q_ℓ φ_ℓ² at its nodes, as (part, part, node)."""

    @cached_property
    def row_of_level(self) -> Indices:
        """For each level, the row of `space` that has the same mode, or −1."""
        return places_in(self.space.modes, self.numbers)

    def bases(self, nodes: Quadrature, places: Indices | None = None) -> list[Basis]:
        """Return the modes of some levels, or of all, with a basis for each of their real parts."""
        numbers = self.numbers if places is None else self.numbers[places]
        if (np.diff(numbers) > 0).all():
            return self._noise.bases(self._with_our_modes(nodes), numbers)
        order = np.argsort(numbers)
        bases = self._noise.bases(self._with_our_modes(nodes), numbers[order])
        return [_Reordered(basis, order) for basis in bases]

    def summed_squares(self, nodes: Quadrature, places: Indices, q: Array) -> Array:
        """Return Σ q_ℓ φ_ℓ² over some levels with these variances, as (part, part, node)."""
        order = np.argsort(numbers := self.numbers[places])
        return self._noise.intensities(self._with_our_modes(nodes), numbers[order], q[order])

    def _with_our_modes(self, nodes: Quadrature) -> Quadrature:
        ours = self._spaces.on(self.space, nodes)
        return ours.plain(self._size) if ours is not nodes and nodes.is_plain else ours


def modes_by_motion(noise: Noise, spaces: FieldSpaces, layout: LevelLayout) -> list[MotionModes]:
    """Return the modes of each motion. Motions with the same covariance share one object."""
    by_motion, modes = noise.by_motion, {noise: MotionModes(noise, spaces, layout)}
    for other in by_motion:
        if other not in modes:
            ranks = noise.ranks_in(other, layout.noise_size)
            modes[other] = MotionModes(other, spaces, layout, ranks)
    return [modes[of_motion] for of_motion in by_motion]


class _Reordered:
    """A basis whose function k belongs to the coefficient `order[k]`."""

    def __init__(self, basis: Basis, order: Indices) -> None:
        self._basis, self._order = basis, order

    def synthesise(self, coefficients: Array) -> Array:
        return self._basis.synthesise(coefficients[self._order])

    def analyse(self, values: Array) -> Array:
        return self._basis.analyse(values)[np.argsort(self._order)]
