"""The trapezoidal rule for A, with the drift and the noise explicit."""

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import LinearIntegrator


class CrankNicolson(LinearIntegrator):
    name = "crank-nicolson"

    def propagator(self, z: Array) -> Array:
        return (1 - z / 2) / (1 + z / 2)

    def drift_factor(self, z: Array) -> Array:
        return 1 / (1 + z / 2)

    noise_factor = drift_factor
