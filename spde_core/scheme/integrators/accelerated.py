"""Jentzen and Kloeden's scheme: `etd` with the exact stochastic convolution of each step."""

import numpy as np

from spde_core.arrays import Array
from spde_core.model.equation import Equation
from spde_core.scheme.integrators.base import mean_decay
from spde_core.scheme.integrators.etd import Etd


class Accelerated(Etd):
    name = "accelerated"
    order = 1.0
    takes_convolutions = True

    def whole_step_gain(self, z: Array) -> Array:
        """The convolution's standard deviation over that of the increment."""
        return np.sqrt(mean_decay(2 * z))

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        if equation.is_diagonal:
            return None
        return "needs noise that depends on t alone and has the modes of A. Use etd."
