"""The lemma's weights w = λ_j Σ_{τ_η ≥ t_{i,ℓ}} R_j(t_{i−1,ℓ}, τ_η)² Δτ_η."""

from collections import defaultdict

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.timeline import Timeline


def largest_weight(eigenvalues: Array, timeline: Timeline) -> float:
    """The largest w over j, ℓ and i, which no noise on these grids can pass.

    Going backwards, F_η = λ Σ_{ν ≥ η} R(τ_{η−1}, τ_ν)² Δτ_ν = R_η² (λΔτ_η + F_{η+1}). A step
    (s, τ_η] has w = R(s, τ_{η−1})² F_η, so of the steps that end at τ_η the shortest is enough.
    """
    eigenvalues = np.unique(eigenvalues)
    latest_start = np.zeros(len(timeline.times), dtype=np.intp)
    for indices in timeline.positions:
        np.maximum.at(latest_start, indices[1:], indices[:-1])

    future = log_decay = np.zeros(len(eigenvalues))
    waiting_for_start: defaultdict[int, list[tuple[Array, Array]]] = defaultdict(list)
    largest = 0.0
    for index in range(timeline.steps, 0, -1):
        stiffness = eigenvalues * (timeline.times[index] - timeline.times[index - 1])
        future = (stiffness + future) / (1 + stiffness) / (1 + stiffness)
        log_decay = log_decay + np.log1p(stiffness)
        waiting_for_start[latest_start.item(index)].append((future, log_decay))
        for weight, log_decay_then in waiting_for_start.pop(index - 1, ()):
            largest = max(largest, (weight * np.exp(2 * (log_decay_then - log_decay))).max())
    return float(largest)
