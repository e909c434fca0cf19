"""The eigenfunctions of −d²/dx² on (0, length), numbered from 0.

For each boundary condition they are, in turn, even and odd about the centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import fastest
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import WaveTransform
from spde_core.spaces.quadrature.rules import Rule

BOUNDARIES = ("dirichlet", "neumann", "periodic")
Boundary = str | tuple[str, ...]
"""One of `BOUNDARIES` for all axes of a box, or one for each axis if they differ."""


def boundary_of_axes(by_axis: Sequence[str]) -> Boundary:
    """Return the one word if all axes have the same, so that equal boxes have equal boundaries."""
    return by_axis[0] if len(set(by_axis)) == 1 else tuple(by_axis)


def along_axes(boundary: Boundary, dimension: int) -> tuple[str, ...]:
    """Return the condition of each axis."""
    return (boundary,) * dimension if isinstance(boundary, str) else boundary


@dataclass(frozen=True)
class Side:
    boundary: str
    length: float

    @property
    def half_waves(self) -> int:
        """The number of half waves on the side for each unit of wave number."""
        return 2 if self.boundary == "periodic" else 1

    @property
    def frequency(self) -> float:
        return self.half_waves * np.pi / self.length

    def wave_numbers(self, indices: Indices) -> Indices:
        if self.boundary == "periodic":
            return (indices + 1) // 2
        return indices + 1 if self.boundary == "dirichlet" else indices

    def half_waves_of(self, indices: Indices) -> Indices:
        return self.half_waves * self.wave_numbers(indices)

    def values(self, indices: Indices, x: Array) -> Array:
        """Evaluate some functions as (point, index). Periodic ones come as 1, sin, cos, sin, …"""
        waves = self.wave_numbers(indices)
        phases = np.outer(x, waves * self.frequency)
        if self.boundary == "periodic":
            shapes = np.where(indices % 2, np.sin(phases), np.cos(phases))
        else:
            shapes = np.sin(phases) if self.boundary == "dirichlet" else np.cos(phases)
        return np.asarray(shapes * np.sqrt(np.where(waves, 2, 1) / self.length))

    def waves(self, indices: Indices, differentiated: bool = False) -> Waves:
        """Describe some functions, or their derivatives, as waves in the angle `frequency`·x."""
        numbers = self.wave_numbers(indices)
        is_sine = indices % 2 if self.boundary == "periodic" else self.boundary == "dirichlet"
        amplitudes = np.where(is_sine, -1j, 1) * np.sqrt(np.where(numbers, 2, 1) / self.length)
        return Waves(numbers, amplitudes * (1j * numbers * self.frequency if differentiated else 1))

    def derivative_factors(self, indices: Indices) -> Array:
        """Return the factor that takes each function's sine to its derivative, a cosine."""
        return np.asarray(self.wave_numbers(indices) * self.frequency)

    def eigenvalues(self, indices: Indices) -> Array:
        return self.derivative_factors(indices) ** 2

    def ends(self, test_order: int) -> tuple[Rule, Rule] | None:
        """Return the two ends with their outer normals, or None if ∂ⁱh is 0 there."""
        rule = Rule(np.array([0, self.length]), np.array([-1.0, 1.0]))
        vanishing_parity = 1 if self.boundary == "neumann" else 0
        return None if test_order % 2 == vanishing_parity else (rule, rule)

    def squared_norms(self, indices: Indices) -> Array:
        """Return the functions' squared norms under the side's rules."""
        return np.ones(len(indices))

    def transform(
        self, waves: Waves, rule: Rule, plain: bool, norms: Array | float = 1.0
    ) -> WaveTransform:
        kind = WaveTransform if plain else fastest(WaveTransform)
        return kind(waves, self.frequency * rule.nodes, rule.weights, norms)
