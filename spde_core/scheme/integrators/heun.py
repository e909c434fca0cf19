"""Heun's predictor and corrector, with the exact semigroup for A."""

from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.calculus import STRATONOVICH
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.step_input import StepInput


class Heun(Integrator):
    name = "heun"
    is_exponential = True
    calculus = STRATONOVICH
    order, order_without_noise = 1.0, 2
    drift_times = noise_times = (0, 1)

    def step(self, step: StepInput) -> Array:
        flow = partial(step.apply, lambda z: np.exp(-z))
        predicted = step.at(flow(step.coefficients + step.change), step.t + step.dt)
        return flow(step.coefficients + step.change / 2) + predicted.change / 2
