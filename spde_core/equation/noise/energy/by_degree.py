"""The energies on the sphere, where each group has whole degrees with one variance each.

The kernel K(x, y) = Σ_j λ_j^{2ι} h_j(x) h_j(y) · Σ_ℓ q_ℓ h_ℓ(x) h_ℓ(y) then depends on x·y alone.
By the addition theorem, the form gᵀKg is a weighted sum of the squares of g's own coefficients.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.energy import Sum
from spde_core.spaces.domains.sphere import Sphere
from spde_core.spaces.nodes import Quadrature


def applies(nodes: Quadrature, q: Array, groups: Sequence[Indices]) -> bool:
    if not isinstance(nodes.domain, Sphere) or any(
        math.isqrt(n) ** 2 != n for n in (nodes.rows, len(q))
    ):
        return False
    first_of_degree = np.sqrt(np.arange(len(q))).astype(np.intp) ** 2
    members = (np.isin(np.arange(len(q)), levels) for levels in groups)
    return all((own == own[first_of_degree]).all() for own in (q, *members))


def modes_of_products(J: int, L: int) -> int:
    return (math.isqrt(J) + math.isqrt(L) - 1) ** 2


def energy(nodes: Quadrature, q: Array, levels: Indices, mode_weights: Array) -> Sum:
    assert isinstance(nodes.domain, Sphere)
    area, count = 4 * np.pi * nodes.domain.radius**2, modes_of_products(nodes.rows, len(q))

    def zonal(by_mode: Array) -> Array:
        """Legendre coefficients of Σ by_mode·h(x)·h(y)."""
        degrees = np.arange(math.isqrt(len(by_mode)))
        return np.asarray(by_mode[degrees**2] * (2 * degrees + 1) / area)

    noise = zonal(np.where(np.isin(np.arange(len(q)), levels), q, 0))
    degrees, rows = np.sqrt(np.arange(count)).astype(np.intp), []
    for weights in mode_weights:
        kernel = np.pad(legendre.legmul(zonal(weights), noise), (0, degrees[-1] + 1))
        rows.append(kernel[degrees] * area / (2 * degrees + 1))

    def of_coefficients(c: Array) -> Array:
        squares = c * c
        return np.array([row @ squares for row in rows])

    return of_coefficients
