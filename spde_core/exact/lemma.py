"""The lemma's weights: w = λ_j Σ_η Δτ_η (what is left of a kick at τ_η)²."""

from collections import defaultdict

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.per_mode import Decay
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.scheme.timeline import Timeline


def largest_weight(
    eigenvalues: Array, timeline: Timeline, integrator: LinearIntegrator | None = None
) -> float:
    """Return the largest w over j, ℓ and i, which no noise on these grids can pass.

    Going backwards, F_η = λ Σ_{ν ≥ η} R(τ_η, τ_ν)² Δτ_ν = z_η + R²_{η+1}·F_{η+1}. A kick that
    enters at τ_η with some gain has w = gain²·F_η.
    """
    integrator = integrator or ImplicitEuler()
    eigenvalues = np.unique(eigenvalues)
    times = timeline.times
    ends = np.concatenate([indices[1:] for indices in timeline.positions])
    starts = np.concatenate([indices[:-1] for indices in timeline.positions])
    spans = np.unique(ends * len(times) + starts).tolist()

    later, total, largest = np.zeros(len(eigenvalues)), Decay(np.zeros(len(eigenvalues))), 0.0
    by_start: defaultdict[int, list[tuple[Array, Decay]]] = defaultdict(list)
    with np.errstate(all="ignore"):
        for index in range(timeline.steps, 0, -1):
            z = eigenvalues * (times[index] - times[index - 1])
            future, total = z + later, total.times(Decay.of(integrator, z))
            while spans and spans[-1] // len(times) == index:
                start = spans.pop() % len(times)
                if integrator.whole_step_gain is None:
                    by_start[start].append((integrator.noise_factor(z) ** 2 * future, total))
                else:
                    gain = integrator.whole_step_gain(eigenvalues * (times[index] - times[start]))
                    largest = max(largest, (gain**2 * future).max())
            for weight, mark in by_start.pop(index - 1, ()):
                largest = max(largest, np.nanmax(weight * np.exp(2 * (total.log - mark.log))))
            later = integrator.propagator(z) ** 2 * future
    return float(largest)
