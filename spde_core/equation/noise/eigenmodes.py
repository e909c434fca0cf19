"""The paper's noise, whose modes are the eigenfunctions of A."""

from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array, Indices, as_rows
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.energy import Energies
from spde_core.equation.noise.pointwise import PointwiseOperator
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import scale_rows
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

_MOST_LITERAL_ENTRIES = 2**22


class EigenNoise(Noise):
    has_own_modes, has_fast_modes = False, True

    def operator(self, setting: Setting) -> NoiseOperator:
        is_diagonal = self.is_diagonal and setting.space.rows_are_modes
        return (DiagonalOperator if is_diagonal else PointwiseOperator)(self, setting)

    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        return nodes.matrix(levels)

    def basis(self, nodes: Quadrature, levels: Indices) -> Basis:
        return nodes.basis(levels)

    def modes(self, L: Size) -> Indices:
        return self._operator.domain.modes(L)

    def intensity(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        is_literal = nodes.is_plain and nodes.count * len(levels) <= _MOST_LITERAL_ENTRIES
        summed = None if is_literal else nodes.domain.summed_squares(nodes.rules, levels, q)
        return super().intensity(nodes, levels, q) if summed is None else summed

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        size = space.levels_for(L)
        if self.most_levels is None or size.count <= max(L.count, self.most_levels):
            return size
        return L if L.count >= self.most_levels else Size(self.most_levels)

    def variance_shares(self, space: Space, L: Size) -> Array:
        return space.variance_shares(L)


class DiagonalOperator(NoiseOperator):
    """g depends on time alone, so level ℓ drives mode ℓ with no transform."""

    def __init__(self, noise: Noise, setting: Setting) -> None:
        super().__init__(noise, setting)
        self._constant = None if noise.g.names else noise.g.at_times(0.0)
        self._row_of_level = rows = setting.row_of_level
        self._reached = [as_rows(np.flatnonzero(rows[levels] >= 0)) for levels in self._groups]
        """Within each group, the levels that have a row."""
        self._levels = [
            levels[own] for levels, own in zip(self._groups, self._reached, strict=True)
        ]
        self.rows = [as_rows(rows[levels]) for levels in self._levels]
        self._deviations = [np.sqrt(self._q[levels]) for levels in self._levels]

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        return self._noise.g.at_times(time) if self._constant is None else self._constant

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        reached = increments[self._reached[group]]
        fastest(scale_rows)(reached, frozen * self._deviations[group])
        return reached

    def energies(self, mode_weights: Array) -> Energies:
        traces = [
            np.array([[weights[rows] @ self._q[levels]] for weights in mode_weights])
            for rows, levels in zip(self.rows, self._levels, strict=True)
        ]
        return lambda frozen, groups: (frozen**2 * traces[group] for group in groups)

    def literal(self, time: float, state: Array, nudge: float) -> Array:
        return self._noise.g.at_times(time)

    def literal_kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        # A level without a row goes to one past the end.
        kick = np.zeros((self._size + 1, *wiener.shape[1:]))
        kick[self._row_of_level] = frozen * wiener
        return kick[:-1], np.zeros(1)

    def literal_energy(self, frozen: Array, levels: Indices) -> tuple[Array, float]:
        deviations = np.sqrt(self._q) * np.isin(np.arange(len(self._q)), levels)
        return self.literal_kick(frozen, deviations)[0] ** 2, 0.0
