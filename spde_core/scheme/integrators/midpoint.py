"""The implicit midpoint rule, which keeps quadratic invariants."""

from spde_core.arrays import Array
from spde_core.equation.calculus import STRATONOVICH
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.step_input import StepInput


class Midpoint(Integrator):
    name = "midpoint"
    calculus = STRATONOVICH
    order, order_without_noise = 1.0, 2
    has_implicit_drift = True
    drift_times = noise_times = (0.5,)

    def step(self, step: StepInput) -> Array:
        half = step.dt / 2
        middle = step.solve(step.coefficients, half, t=step.t + half, noise=1 / 2)
        return 2 * middle - step.coefficients

    def propagator(self, z: Array) -> Array:
        """Return the factor by which a step multiplies a mode of A."""
        return (1 - z / 2) / (1 + z / 2)
