"""The paper's scheme, which it credits to Müller-Gronbach and Ritter."""

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import LinearIntegrator


class ImplicitEuler(LinearIntegrator):
    name = "implicit-euler"
    keeps_the_bound = True

    def propagator(self, z: Array) -> Array:
        return 1 / (1 + z)

    drift_factor = noise_factor = propagator

    def log_propagator(self, z: Array) -> Array:
        return -np.log1p(np.where(z < -1, -2 - z, z))

    def dissipation(self, z: Array) -> Array:
        """Return z², which is what (1 + z)² − 1 has beside the 2z of LHS."""
        return z * z
