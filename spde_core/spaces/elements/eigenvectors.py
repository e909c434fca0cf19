"""The same elements with a state in the eigenvectors of M⁻¹K, where A is diagonal."""

from functools import cache

import numpy as np

from spde_core.arrays import Array, padded
from spde_core.spaces.base import Need, Space
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.elements.space import Elements
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.rule_choice import random_signs
from spde_core.spaces.sizes import Size


class _InEigenvectors(Elements):
    has_modes = True

    @property
    def matrices(self) -> None:
        return None

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> Space:
        return self

    def laplacian(self) -> Array:
        return padded(self._assembly.eigenpairs[0], self.rows)

    def even_factors(self, derivative: Derivative) -> Array:
        """A leaves the rows of the liftings as they are."""
        return padded(super().even_factors(derivative)[: self.unknowns], self.rows)

    even_part = Space.even_part

    def orthonormal(self, state: Array) -> Array:
        return super().orthonormal(state) if self.rows > self.unknowns else state

    def _free_values(self, rows: Array) -> Array:
        return np.asarray(self._assembly.eigenpairs[1] @ rows)

    def _from_free_loads(self, loads: Array) -> Array:
        return np.asarray(self._assembly.eigenpairs[1].T @ loads)

    def misfit(self, nodes: Quadrature) -> float:
        own, state = self._assembly, random_signs(self.unknowns, 8, 1)
        images = self._from_free_loads(own.stiffness @ self._free_values(state))
        values = own.eigenpairs[0][:, None]
        of_eigenpairs = abs(images - values * state).max() / (values.max() or 1)
        return float(np.max([super().misfit(nodes), of_eigenpairs]))  # which keeps a NaN

    @property
    def setup_cost(self) -> float:
        return 1e5 * len(self._mesh.cells) + 8 * self.unknowns**3

    def transform_cost(self, nodes: int) -> float:
        return super().transform_cost(nodes) + self.unknowns**2

    def table_entries(self, nodes: int, L: Size) -> int:
        return super().table_entries(nodes, L) + 5 * self.unknowns**2


@cache
def in_eigenvectors(kind: type[Elements]) -> type[Elements]:
    return type(kind.__name__, (_InEigenvectors, kind), {})
