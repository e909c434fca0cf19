"""Any B, from a callable that returns ⟨B(t, u) h_ℓ, h_j⟩ as (path, j, ℓ)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.functions import checked_result, read_only, require_arguments
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.eigenmodes import EigenNoise
from spde_core.equation.noise.energy import Energies
from spde_core.spaces.base import Space
from spde_core.spaces.sizes import Size


class MatrixNoise(EigenNoise):
    is_pointwise = False

    def __init__(self, entries: Callable[[float, Array], Any], *others: Any) -> None:
        require_arguments("noise_matrix", entries, "t, c", "np.ones((len(c), J, L))")
        super().__init__(*others)
        self._entries = entries

    def operator(self, setting: Setting) -> NoiseOperator:
        return MatrixOperator(self, setting, self._entries)

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        """A list of steps has fixed the shape of the callable's result."""
        return L if are_listed else super().levels_for(space, L, are_listed)


class MatrixOperator(NoiseOperator):
    def __init__(self, noise: Noise, setting: Setting, entries: Callable[[float, Array], Any]):
        super().__init__(noise, setting)
        self._entries = entries

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        shape = (state.shape[1], self._size, len(self._q))
        result = self._entries(time, read_only(state.T))
        return checked_result("noise_matrix", result, shape, "(path, J, L)")

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        scaled = self._deviations[group] * increments.T
        kicks = frozen[:, :, self._groups[group]] @ scaled[:, :, None]
        return np.ascontiguousarray(kicks[:, :, 0].T)

    def energies(self, mode_weights: Array) -> Energies:
        def energy(frozen: Array, levels: Indices) -> Array:
            return mode_weights @ (frozen[:, :, levels] ** 2 @ self._q[levels]).T

        return lambda frozen, groups: (energy(frozen, self._groups[group]) for group in groups)

    def literal(self, time: float, state: Array, nudge: float) -> Array:
        return np.asarray(self._entries(time, state.T * (1 + nudge)), dtype=float)

    def literal_kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        terms = frozen * wiener.T[:, None]
        return terms.sum(axis=2).T, abs(terms).max(axis=(1, 2))

    def literal_energy(self, frozen: Array, levels: Indices) -> tuple[Array, float]:
        return frozen[0][:, levels] ** 2 @ self._q[levels], 0.0
