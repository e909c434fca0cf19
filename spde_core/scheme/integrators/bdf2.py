"""The two-step backward differentiation formula, with the same weights on the noise."""

from typing import Self

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.drift_implicit import DriftImplicit
from spde_core.scheme.integrators.step_input import StepInput


class Bdf2(Integrator):
    name = "bdf2"
    order, order_without_noise = 0.5, 2
    has_implicit_drift, drift_times = True, (1,)
    needs_equal_steps = True

    def step(self, step: StepInput) -> Array:
        state, kick = step.coefficients, step.kick
        before, step.memory["before"] = step.memory.get("before"), (state, kick, step.dt)
        if before is None:
            return DriftImplicit().step(step)
        earlier_state, earlier_kick, earlier_length = before
        # It is 1 except on a thinned grid. Without the rounding it would only be near 1.
        ratio = round(step.dt / earlier_length, 6)
        right = ((1 + ratio) ** 2 * state - ratio**2 * earlier_state) / (1 + 2 * ratio)
        right = right + kick - ratio**2 * earlier_kick / (1 + 2 * ratio)
        return step.solve(right, (1 + ratio) / (1 + 2 * ratio) * step.dt)

    def propagator(self, z: Array) -> Array:
        """Return the larger root of (3 + 2z)·R² − 4R + 1, by which a mode of A goes in the end."""
        return np.asarray(1 / (2 - np.sqrt(1 - 2 * z + 0j)))

    def for_unequal_steps(self) -> Self:
        twin = super().for_unequal_steps()
        twin.restarts_at_new_lengths = False  # its weights follow the ratio of the steps
        return twin
