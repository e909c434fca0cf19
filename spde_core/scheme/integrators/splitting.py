"""The positivity-preserving splitting of Bréhier, Cohen and Ulander."""

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.step_input import StepInput


class Splitting(Integrator):
    name = "splitting"
    is_exponential = True
    order = 0.5

    def step(self, step: StepInput) -> Array:
        rate = np.divide(step.g, step.u, out=np.zeros_like(step.u), where=step.u != 0)
        grown = step.u * np.exp(rate * step.dW - rate**2 * step.dW_variance / 2)
        return step.apply(lambda z: np.exp(-z), step.project(grown + step.dt * step.f))

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        if reason := super().why_unsupported(equation, grids):
            return reason
        if motions := equation.noise.forcing.g.motions:
            return f"takes no {motions[0]} in `noise`. Use etd."
        if not equation.noise.forcing.scalar:
            return "is for one real field u with pointwise noise, which it keeps positive. Use etd."
        if equation.operator.conditions.has_data:
            return "takes no values or fluxes on the boundary. Use etd."
        points = equation.domain.spatial.points(equation.domain.spatial.sample_rules())
        zero, times = np.zeros_like(points["x"]), equation.end_time * np.array([0.13, 0.54, 0.91])
        if equation.noise.g.slopes or any(equation.noise.g(points, t, zero).any() for t in times):
            return "needs noise without u_x that is 0 where u is, such as u or sin(u). Use etd."
        return None
