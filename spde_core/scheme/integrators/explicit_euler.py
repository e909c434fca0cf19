"""Euler–Maruyama as it stands, which is stable only while λ_J·Δτ ≤ 2."""

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import LinearIntegrator


class ExplicitEuler(LinearIntegrator):
    name = "explicit-euler"

    def propagator(self, z: Array) -> Array:
        return 1 - z

    def drift_factor(self, z: Array) -> Array:
        return np.ones_like(z)

    noise_factor = drift_factor
