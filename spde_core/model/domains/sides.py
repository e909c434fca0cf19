"""The eigenfunctions of −d²/dx² on (0, length), numbered from 0.

For each boundary condition they are, in turn, even and odd about the centre.
"""

from dataclasses import dataclass

import numpy as np

from spde_core.arrays import Array, Indices

BOUNDARIES = ("dirichlet", "neumann", "periodic")


@dataclass(frozen=True)
class Side:
    boundary: str
    length: float

    @property
    def half_waves(self) -> int:
        """How many half waves fit on the side for each unit of wave number."""
        return 2 if self.boundary == "periodic" else 1

    @property
    def frequency(self) -> float:
        return self.half_waves * np.pi / self.length

    def wave_numbers(self, indices: Indices) -> Indices:
        if self.boundary == "periodic":
            return (indices + 1) // 2
        return indices + 1 if self.boundary == "dirichlet" else indices

    def values(self, indices: Indices, x: Array) -> Array:
        """(point, index). Periodic functions come as 1, sin, cos, sin, cos, …"""
        waves = self.wave_numbers(indices)
        phases = np.outer(x, waves * self.frequency)
        if self.boundary == "periodic":
            shapes = np.where(indices % 2, np.sin(phases), np.cos(phases))
        else:
            shapes = np.sin(phases) if self.boundary == "dirichlet" else np.cos(phases)
        return np.asarray(shapes * np.sqrt(np.where(waves, 2, 1) / self.length))

    def slopes(self, indices: Indices, x: Array) -> Array:
        """The derivatives of `values`."""
        waves = self.wave_numbers(indices)
        phases = np.outer(x, waves * self.frequency)
        is_sine = indices % 2 if self.boundary == "periodic" else self.boundary == "dirichlet"
        shapes = np.where(is_sine, np.cos(phases), -np.sin(phases))
        return np.asarray(shapes * waves * self.frequency * np.sqrt(2 / self.length))
