"""Heun's predictor and corrector, with the exact semigroup for A."""

from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.calculus import STRATONOVICH
from spde_core.scheme.integrators.base import Integrator, phi_1, phi_2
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
        at_start, at_end = step.boundary_change, step.at(step.coefficients, end).boundary_change
        assert at_end is not None
        of_data, change = step.apply(phi_1, at_start), change - at_start
        if (rise := at_end - at_start).any():
            of_data = of_data + step.apply(phi_2, rise)
        predicted = step.at(flow(step.coefficients + change) + of_data, end)
        return flow(step.coefficients + change / 2) + (predicted.change - at_end) / 2 + of_data
