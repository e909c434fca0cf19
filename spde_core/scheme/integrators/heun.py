"""Heun's predictor and corrector, with the exact semigroup for A."""

from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.calculus import STRATONOVICH
from spde_core.scheme.integrators.base import Integrator, phi_1
from spde_core.scheme.integrators.step_input import StepInput


class Heun(Integrator):
    name = "heun"
    is_exponential = True
    calculus = STRATONOVICH
    order, order_without_noise = 1.0, 2
    drift_times = noise_times = (0, 1)

    def step(self, step: StepInput) -> Array:
        flow = partial(step.apply, lambda z: np.exp(-z))
        end, change = step.t + step.dt, step.change
        if step.boundary_change is None:
            predicted = step.at(flow(step.coefficients + change), end)
            return flow(step.coefficients + change / 2) + predicted.change / 2
        # What data in t add is not 0 on the boundary, where the trapezoidal rule would lose the
        # order. So it is integrated against the semigroup exactly.
        of_data, change = step.apply(phi_1, step.boundary_change), change - step.boundary_change
        predicted = step.at(flow(step.coefficients + change) + of_data, end)
        corrected = (predicted.change - step.boundary_change) / 2 + of_data
        return flow(step.coefficients + change / 2) + corrected
