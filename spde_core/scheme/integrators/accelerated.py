"""Jentzen and Kloeden's scheme: `etd` with the exact stochastic convolution of each step."""

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.integrators.etd import Etd


def _deviation(z: Array) -> Array:
    """Return the standard deviation of a step's convolution, over that of its increment."""
    return np.sqrt(phi_1(2 * z))


class Accelerated(Etd):
    name = "accelerated"
    order = 1.0
    takes_convolutions = True
    whole_step_gain = staticmethod(_deviation)

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        if not equation.operator.conditions.share_their_modes:
            return "needs the same eigenvalues for all fields, whose conditions differ. Use etd."
        if not (equation.operator.has_eigenvalues and equation.operator.is_diagonal):
            return "needs a linear part that is one real number per mode. Use etd."
        if equation.operator_follows_the_scheme:
            return "shares its convolutions among schemes, so A cannot follow J, L or n. Use etd."
        if equation.motions:
            return f"draws convolutions, and so does not know {equation.motions[0]}. Use etd."
        if equation.noise.is_diagonal:
            return None
        return "needs noise that depends on t alone and has the modes of A. Use etd."
