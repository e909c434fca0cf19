"""The paper's noise, whose modes are the eigenfunctions of A."""

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.base import Noise
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

_MOST_LITERAL_ENTRIES = 2**22


class EigenNoise(Noise):
    """A noise whose covariance is given by the variances of A's eigenfunctions."""

    has_own_modes, has_fast_modes = False, True

    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        return nodes.matrix(levels)

    def basis(self, nodes: Quadrature, levels: Indices) -> Basis:
        return nodes.basis(levels)

    def modes(self, L: Size) -> Indices:
        return self._operator.domain.modes(L)

    def intensity(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        is_literal = nodes.is_plain and nodes.count * len(levels) <= _MOST_LITERAL_ENTRIES
        summed = None if is_literal else nodes.domain.summed_squares(nodes.rules, levels, q)
        return super().intensity(nodes, levels, q) if summed is None else summed

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        size = space.levels.size_for(L)
        if size != L and self.has_unlike_modes:  # the grids have their modes at other numbers
            size = space.levels.size_for(space.levels.per_side_if_all(L))
        if self.most_levels is None or size.count <= max(L.count, self.most_levels):
            return size
        return L if L.count >= self.most_levels else Size(self.most_levels)

    def variance_shares(self, space: Space, L: Size) -> Array:
        return space.levels.variance_shares(L)
