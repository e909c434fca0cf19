"""Jentzen and Röckner's Milstein scheme, which needs no iterated integrals."""

import numpy as np

from spde_core.arrays import Array
from spde_core.model.equation import Equation
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.step_input import StepInput


class Milstein(Integrator):
    name = "milstein"
    order = 1.0

    def step(self, step: StepInput) -> Array:
        correction = step.dg_du / 2 * (step.dW**2 - step.dW_variance)
        change = step.dt * step.f + step.g * (step.dW + correction)
        return np.exp(-step.dt * step.eigenvalues) * (step.coefficients + step.project(change))

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        if equation.noise.slopes:
            return "needs noise without u_x, for which its correction is pointwise. Use etd."
        return super().why_unsupported(equation, grids)

    def identity(self) -> object:
        return self.label
