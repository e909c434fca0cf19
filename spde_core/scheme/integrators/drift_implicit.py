"""The paper's scheme with the drift at the step's end, which a stiff drift cannot make unstable."""

from spde_core.arrays import Array
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.scheme.integrators.step_input import StepInput


class DriftImplicit(ImplicitEuler):
    name = "drift-implicit"
    has_implicit_drift, drift_times = True, (1,)

    def step(self, step: StepInput) -> Array:
        """Take a step on one grid. On several, the stepper adds the kicks of all levels."""
        return step.solve(step.coefficients + step.kick, step.dt)
