"""The operator B in its three forms: diagonal, Nemytskii, and given by its matrix.

A group is the levels that share a time grid. B(s, X(s)) is frozen as an array at a step's
start, and makes one kick for the group from the Brownian increments of that step.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Indices, Rows, as_rows
from spde_core.model.energy import Energies
from spde_core.model.energy.choice import GroupEnergies
from spde_core.model.functions import PointFunction, checked_result, read_only
from spde_core.model.quadrature import Quadrature


class Noise(Protocol):
    rows: Sequence[Rows]
    """For each group, the modes that its kicks reach."""

    def freeze(self, time: float, state: Array, field: Array | None, groups: Sequence[int]) -> Any:
        """B(time, X) for these groups, from X as coefficients and, if need be, at the nodes."""

    def kick(self, frozen: Any, group: int, increments: Array) -> Array:
        """v_j = Σ_ℓ √q_ℓ ⟨B h_ℓ, h_j⟩ Δβ_ℓ for j in `rows`. May overwrite the increments."""

    def energies(self, mode_weights: Array) -> Energies:
        """Σ_ℓ q_ℓ Σ_j mode_weights[ι, j] ⟨B h_ℓ, h_j⟩², over the levels of a group."""


class DiagonalNoise:
    """g depends on time alone: level ℓ drives mode ℓ, with no transform."""

    def __init__(self, g: PointFunction, J: int, q: Array, groups: Sequence[Indices]) -> None:
        self._g = g
        self._constant = None if g.names else g.at_times(0.0)
        self.rows: Sequence[Rows] = [as_rows(levels[levels < J]) for levels in groups]
        self._variances = [q[rows] for rows in self.rows]
        self._deviations = [np.sqrt(variances) for variances in self._variances]

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        return self._g.at_times(time) if self._constant is None else self._constant

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        reached = increments[: len(self._deviations[group])]
        kernels.active().scale_rows(reached, frozen * self._deviations[group])
        return reached

    def energies(self, mode_weights: Array) -> Energies:
        traces = [
            np.array([[weights[rows] @ variances] for weights in mode_weights])
            for rows, variances in zip(self.rows, self._variances, strict=True)
        ]
        return lambda frozen, groups: (frozen**2 * traces[group] for group in groups)


class NemytskiiNoise:
    """(B v)(x) = g(t, x, u(x)) v(x), frozen as g at the nodes. With modes φ_ℓ, B h_ℓ = g·φ_ℓ."""

    def __init__(
        self,
        g: PointFunction,
        quadrature: Quadrature,
        q: Array,
        groups: Sequence[Indices],
        energies: GroupEnergies,
    ) -> None:
        self._g, self._quadrature, self._energies = g, quadrature, energies
        self.rows: Sequence[Rows] = [slice(0, quadrature.J)] * len(groups)
        self._bases = [quadrature.levels(levels) for levels in groups]
        self._deviations = [np.sqrt(q[levels]) for levels in groups]

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        return self._g(self._quadrature.points_with(self._g.slopes, state), time, field)

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        kernels.active().scale_rows(increments, self._deviations[group])
        product = self._bases[group].synthesise(increments)
        product *= frozen
        return self._quadrature.solution.analyse(product)

    def energies(self, mode_weights: Array) -> Energies:
        basis, sums = self._energies.basis, self._energies.weighted(mode_weights)

        def of_groups(g: Array, groups: Sequence[int]) -> list[Array]:
            taken = basis.analyse(g) if basis else g
            return [sums[group](taken) for group in groups]

        return of_groups


class MatrixNoise:
    """Any B, from a callable that returns ⟨B(t, u) h_ℓ, h_j⟩ as (path, j, ℓ)."""

    def __init__(
        self, matrix: Callable[[float, Array], Any], J: int, q: Array, groups: Sequence[Indices]
    ) -> None:
        self._matrix, self._J, self._q, self._groups = matrix, J, q, groups
        self.rows: Sequence[Rows] = [slice(0, J)] * len(groups)

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        shape = (state.shape[1], self._J, len(self._q))
        result = self._matrix(time, read_only(state.T))
        return checked_result("noise_matrix", result, shape, "(path, J, L)")

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        levels = self._groups[group]
        scaled = np.sqrt(self._q[levels]) * increments.T
        return np.ascontiguousarray((frozen[:, :, levels] @ scaled[:, :, None])[:, :, 0].T)

    def energies(self, mode_weights: Array) -> Energies:
        def energy(frozen: Array, levels: Indices) -> Array:
            return mode_weights @ (frozen[:, :, levels] ** 2 @ self._q[levels]).T

        return lambda frozen, groups: (energy(frozen, self._groups[group]) for group in groups)
