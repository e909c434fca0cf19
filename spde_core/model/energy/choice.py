"""The cheapest exact form of the energies that the domain and the levels allow."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis
from spde_core.model.domains.box import Box
from spde_core.model.energy import Sum, at_nodes, by_cosines, by_degree, in_boxes
from spde_core.model.quadrature import Quadrature


class GroupEnergies:
    def __init__(
        self, quadrature: Quadrature, q: Array, groups: Sequence[Indices], steps: Sequence[int]
    ) -> None:
        self._nodes, self._q, self._groups, self._steps = quadrature, q, groups, steps
        domain, has_own_modes = quadrature.domain, quadrature.noise_modes is not None
        self.has_differences = not has_own_modes and domain.has_cosines
        """Whether `basis` has c with ⟨g h_ℓ, h_j⟩ = c_|j−ℓ| − c_{j+ℓ}."""
        self._is_zonal = not has_own_modes and by_degree.applies(quadrature, q, groups)
        self._is_sparse = not has_own_modes and in_boxes.applies(quadrature, len(q))

    @cached_property
    def basis(self) -> Basis | None:
        """In which the sums take g. With None they take its values at the nodes."""
        nodes, L = self._nodes, len(self._q)
        if self.has_differences:
            return nodes.domain.cosines(nodes.rules, nodes.J + L + 1)
        if self._is_zonal:
            return nodes.domain.basis(
                nodes.rules, np.arange(by_degree.modes_of_products(nodes.J, L))
            )
        if self._is_sparse:
            assert isinstance(nodes.domain, Box)
            return nodes.domain.product_cosines(nodes.rules, nodes.J, L)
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
        if nodes.noise_modes:  # they lack the domain's symmetries
            return [
                at_nodes.LevelByLevel(nodes, levels, q[levels], mode_weights) for levels in groups
            ]
        return at_nodes.energies(nodes, q, groups, self._steps, mode_weights)
