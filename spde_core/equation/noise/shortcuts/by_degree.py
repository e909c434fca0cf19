"""The energies on the sphere, where each group has whole degrees with one variance each.

The kernel K(x, y) = Σ_j λ_j^{2ι} h_j(x) h_j(y) · Σ_ℓ q_ℓ h_ℓ(x) h_ℓ(y) then depends on x·y alone.
By the addition theorem, the form gᵀKg is a weighted sum of the squares of g's own coefficients.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.shortcuts.base import Shortcut, Sum
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.sphere import Sphere


class ByDegree(Shortcut):
    name = "degrees"

    def applies(self) -> bool:
        L = len(self.variances)
        has_whole_degrees = all(math.isqrt(count) ** 2 == count for count in (self.nodes.rows, L))
        if not isinstance(self.nodes.domain, Sphere) or not has_whole_degrees:
            return False
        first_of_degree = _degrees(L) ** 2
        memberships = (np.isin(np.arange(L), levels) for levels in self.layout.groups)
        return all(
            (by_level == by_level[first_of_degree]).all()
            for by_level in (self.variances, *memberships)
        )

    @cached_property
    def basis(self) -> Basis:
        return self.nodes.domain.basis(self.nodes.rules, np.arange(self._modes_of_products))

    def sums(self, mode_weights: Array) -> list[Sum | None]:
        return [self._sum(levels, mode_weights) for levels in self.layout.groups]

    @property
    def _modes_of_products(self) -> int:
        """The number of harmonics that span the products h_j·h_ℓ."""
        return (math.isqrt(self.nodes.rows) + math.isqrt(len(self.variances)) - 1) ** 2

    def _sum(self, levels: Indices, mode_weights: Array) -> Sum:
        assert isinstance(self.nodes.domain, Sphere)
        area = 4 * np.pi * self.nodes.domain.radius**2

        def zonal(by_mode: Array) -> Array:
            """Return the Legendre coefficients of Σ by_mode·h(x)·h(y)."""
            degrees = np.arange(math.isqrt(len(by_mode)))
            return np.asarray(by_mode[degrees**2] * (2 * degrees + 1) / area)

        is_in_group = np.isin(np.arange(len(self.variances)), levels)
        covariance = zonal(np.where(is_in_group, self.variances, 0))
        degrees, factors_by_iota = _degrees(self._modes_of_products), []
        for weights in mode_weights:
            kernel = np.pad(legendre.legmul(zonal(weights), covariance), (0, degrees[-1] + 1))
            factors_by_iota.append(kernel[degrees] * area / (2 * degrees + 1))

        def energy(coefficients: Array) -> Array:
            squares = coefficients * coefficients
            return np.array([factors @ squares for factors in factors_by_iota])

        return energy


def _degrees(count: int) -> Indices:
    """Return the degree of each of the first harmonics."""
    return np.sqrt(np.arange(count)).astype(np.intp)
