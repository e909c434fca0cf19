"""The spectral Galerkin method: the span of J of the domain's eigenfunctions."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices, padded
from spde_core.spaces.base import Space
from spde_core.spaces.differentiation import Differentiation
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.integrands import Datum
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size


class Spectral(Space):
    name = "spectral"

    def __init__(self, domain: Domain, J: Size) -> None:
        super().__init__(domain, J)
        self._rows_of_coarser: dict[Size, Indices] = {}

    @property
    def eigenmodes(self) -> Size:
        return self.size

    def laplacian(self) -> Array:
        return self.domain.laplacian(self.size)

    def quadrature(self, rules: Rules) -> Quadrature:
        return Quadrature(self.grid, rules, self.size)

    def project(self, datum: Datum) -> Array:
        return datum.coefficients(self.size)

    def embed(self, coarser: Space, state: Array) -> Array:
        if coarser.rows == self.rows or not self.size.sides:
            return padded(state, self.rows)
        if coarser.size not in self._rows_of_coarser:
            self._rows_of_coarser[coarser.size] = np.searchsorted(self.modes, coarser.modes)
        embedded = np.zeros((self.rows, state.shape[1]))
        embedded[self._rows_of_coarser[coarser.size]] = state
        return embedded

    @cached_property
    def derivatives(self) -> Differentiation:
        return ModalDifferentiation(self)


class ModalDifferentiation(Differentiation):
    """The rows are products of functions of one axis each, so each axis has its own derivative."""

    def __init__(self, space: Space) -> None:
        super().__init__(space.name, space.domain, space.laplacian, space.quadrature)
        self._space = space

    def _by_axis(self) -> Array:
        if self._domain.dimension == 1:
            return super()._by_axis()
        return self._space.grid.axis_laplacians(self._space.size)

    def wave_groups(self, axes: str) -> tuple[Indices, Indices, Array]:
        box = self._space.grid
        assert isinstance(box, Box)
        return box.wave_groups(self._space.size, axes)
