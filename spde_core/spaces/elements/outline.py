"""A stand-in for elements, with eigenvalues that only span the range of the true ones."""

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size


class Outline(Space):
    """It tells what needs no single eigenvalue: stability, sizes, and whether A has a sign."""

    name = "elements"

    def __init__(self, domain: Domain, size: Size, lowest: float, highest: float) -> None:
        super().__init__(domain, size)
        self._values = np.geomspace(max(lowest, 1e-12 * highest), highest, size.count)
        self._values[0] = lowest

    def laplacian(self) -> Array:
        return self._values

    def quadrature(self, rules: Rules) -> Quadrature:
        raise NotImplementedError

    def embed(self, coarser: Space, state: Array) -> Array:
        raise NotImplementedError
