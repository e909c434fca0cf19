"""An Euler step, and then the exact semigroup."""

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import LinearIntegrator


class ExponentialEuler(LinearIntegrator):
    name = "exponential-euler"

    def propagator(self, z: Array) -> Array:
        return np.exp(-z)

    drift_factor = noise_factor = propagator

    def log_propagator(self, z: Array) -> Array:
        return -z
