"""The spectral Galerkin method: the span of J of the domain's eigenfunctions."""

import numpy as np

from spde_core.arrays import Array, Indices, padded
from spde_core.spaces.base import Datum, Space, Task
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size


class Spectral(Space):
    name = "spectral"
    rows_are_modes = True

    def __init__(self, domain: Domain, J: Size) -> None:
        super().__init__(domain, J)
        self._rows_of: dict[Size, Indices] = {}
        """Where the modes of a coarser space lie, by its size."""

    @classmethod
    def why_not(cls, task: Task) -> str | None:
        return None

    def laplacian(self) -> Array:
        return self.domain.laplacian(self.size)

    def quadrature(self, rules: Rules) -> Quadrature:
        return Quadrature(self.grid, rules, self.size)

    def embed(self, coarser: Space, state: Array) -> Array:
        if coarser.rows == self.rows or not self.size.sides:
            return padded(state, self.rows)
        if (key := coarser.size) not in self._rows_of:
            self._rows_of[key] = np.searchsorted(self.modes, coarser.modes)
        embedded = np.zeros((self.rows, state.shape[1]))
        embedded[self._rows_of[key]] = state
        return embedded

    def project(self, datum: Datum) -> Array:
        return datum.coefficients(self.size)
