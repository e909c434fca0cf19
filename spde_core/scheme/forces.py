"""The drift and the kick of one time grid at any state, each by the quickest way that there is."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import Values
from spde_core.equation.noise.base import KickWithDrift
from spde_core.formulas.trees import names_in

if TYPE_CHECKING:
    from spde_core.scheme.problem import Problem


class Forces:
    """With no `paths`, it uses no compiled transform. Each result is a new array (row, path)."""

    def __init__(self, problem: "Problem", paths: int | None) -> None:
        self.problem, self._paths = problem, paths
        self.nodes = problem.quadrature if paths else problem.quadrature.plain(problem.noise_size)
        self._compiled_drift = problem.compiled(problem.drift.tree, paths) if paths else None

    @property
    def takes_the_field(self) -> bool:
        """Whether `drift` needs the values of one real field at the nodes."""
        return not self._compiled_drift and "u" in names_in(self.problem.drift.tree or 0.0)

    def drift(self, time: float, state: Array, field: Array | None = None) -> Array:
        """P f."""
        if self._compiled_drift:
            return self._compiled_drift.projected(time, state)
        return self.problem.drift(Values(self.nodes, time, self.problem.space, state, field))

    def kick(self, time: float, state: Array, increments: Array) -> Array:
        """P B ΔW."""
        noise, deviations = self.problem.noise, np.sqrt(self.problem.draw_variances)[:, None]
        if not self._paths:
            return noise.literal_kick(noise.literal(time, state, 0), deviations * increments)[0]
        noise = noise.for_batch(self._paths, with_energies=False)
        kick = noise.kick(noise.freeze(time, state, None, [0]), 0, increments.copy())
        if len(kick) < len(state):
            kick, part = np.zeros(state.shape), kick
            kick[noise.rows[0]] = part
        return kick

    def change(self, time: float, length: float, state: Array, increments: Array) -> Array:
        """P (length·f + B ΔW)."""
        if self.problem.drift.is_zero:
            return np.ascontiguousarray(self.kick(time, state, increments))
        if self._together:
            return self._together(time, length, state, increments.copy())
        return length * self.drift(time, state) + self.kick(time, state, increments)

    @cached_property
    def _together(self) -> KickWithDrift | None:
        return (
            self.problem.noise.with_drift(self.problem.drift, self._paths) if self._paths else None
        )
