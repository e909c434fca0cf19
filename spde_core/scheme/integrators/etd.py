"""Exponential time differencing: the frozen drift is integrated against the semigroup exactly."""

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler


class Etd(ExponentialEuler):
    name = "etd"

    def drift_factor(self, z: Array) -> Array:
        return phi_1(z)
