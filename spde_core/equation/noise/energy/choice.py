"""The cheapest exact form of the energies that the domain and the levels allow."""

from functools import cached_property, partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.noise.base import Noise, Setting
from spde_core.equation.noise.energy import (
    FEW_LEVELS,
    Sum,
    at_nodes,
    by_cosines,
    by_degree,
    in_boxes,
)
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.sizes import Size


class GroupEnergies:
    def __init__(self, noise: Noise, setting: Setting) -> None:
        nodes, q, groups = setting.quadrature, setting.variances, setting.groups
        self._nodes, self._q, self._groups, self._steps = nodes, q, groups, setting.group_steps
        self._matrix, self._L, self._levels = (
            partial(noise.matrix, nodes),
            setting.noise_size,
            setting.levels,
        )
        # Other functions than the eigenfunctions lack the domain's symmetries.
        self._is_symmetric = setting.space.rows_are_modes and not noise.has_own_modes
        is_per_side = bool(nodes.size.sides or setting.noise_size.sides)
        self._is_symmetric &= not (setting.is_probed or (is_per_side and len(q) <= FEW_LEVELS))
        self.has_differences = self._is_symmetric and nodes.domain.has_cosines
        """Whether `basis` has c with ⟨g h_ℓ, h_j⟩ = c_|j−ℓ| − c_{j+ℓ}."""
        self._is_zonal = self._is_symmetric and by_degree.applies(nodes, q, groups)
        self._is_sparse = self._is_symmetric and not is_per_side and in_boxes.applies(nodes, len(q))

    @cached_property
    def basis(self) -> Basis | None:
        """In which the sums take g. With None they take its values at the nodes."""
        nodes, L = self._nodes, len(self._q)
        if self.has_differences:
            return nodes.domain.cosines(nodes.rules, nodes.rows + L + 1)
        if self._is_zonal:
            return nodes.domain.basis(
                nodes.rules, np.arange(by_degree.modes_of_products(nodes.rows, L))
            )
        if self._is_sparse:
            assert isinstance(nodes.domain, Box)
            return nodes.domain.product_cosines(nodes.rules, nodes.size, Size(L))
        return None

    def weighted(self, mode_weights: Array) -> list[Sum]:
        """One for each group."""
        nodes, q, groups = self._nodes, self._q, self._groups
        if self.has_differences:
            return [by_cosines.energy(levels + 1, q[levels], mode_weights) for levels in groups]
        if self._is_zonal:
            return [by_degree.energy(nodes, q, levels, mode_weights) for levels in groups]
        if self._is_sparse:
            return [in_boxes.energy(nodes, q, levels, mode_weights) for levels in groups]
        if self._is_symmetric:
            return at_nodes.energies(nodes, self._L, q, groups, self._steps, mode_weights)
        return [
            at_nodes.LevelByLevel(nodes, self._matrix(self._levels[own]), q[own], mode_weights)
            for own in groups
        ]
