"""Exponential time differencing: the frozen drift is integrated against the semigroup exactly."""

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import phi_1, phi_2
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler


def _slope_factor(z: Array) -> Array:
    """Return the mean of (1/2 − s)·e^{−zs} over 0 < s < 1, which makes a linear source exact."""
    return phi_2(z) - phi_1(z) / 2


class Etd(ExponentialEuler):
    name = "etd"
    slope_factor = staticmethod(_slope_factor)

    def drift_factor(self, z: Array) -> Array:
        return phi_1(z)
