"""The two-step backward differentiation formula, with the same weights on the noise."""

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.drift_implicit import DriftImplicit
from spde_core.scheme.own_steps.step_input import StepInput


class Bdf2(Integrator):
    name = "bdf2"
    order, order_without_noise = 0.5, 2
    has_implicit_drift, drift_times = True, (1,)
    needs_equal_steps = True

    def step(self, step: StepInput) -> Array:
        state, kick = step.coefficients, step.kick
        before, step.memory["before"] = step.memory.get("before"), (state, kick)
        if before is None:
            return DriftImplicit().step(step)
        right = (4 * state - before[0]) / 3 + kick - before[1] / 3
        return step.solve(right, 2 / 3 * step.dt)
