"""A domain's nodes, with the solution's modes on them."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.rules import Rules, node_weights
from spde_core.model.domains.transforms import DenseBasis
from spde_core.model.functions import Points
from spde_core.model.modes import NoiseModes
from spde_core.model.resolution.survey import SLOPES


class Quadrature:
    def __init__(
        self, domain: SpatialDomain, rules: Rules, J: int, noise_modes: NoiseModes | None = None
    ) -> None:
        self.noise_modes = noise_modes
        self.domain = domain
        self.rules = rules
        self.J = J
        self.points = domain.points(rules)
        self.weights = node_weights(rules)
        self._first_modes: dict[int, Basis] = {}
        self._slopes: dict[str, Basis] = {}

    @cached_property
    def solution(self) -> Basis:
        return self.first_modes(self.J)

    def points_with(self, slopes: Collection[str], state: Array) -> Points:
        """The points, and those of u_x, u_y and u_z that are named, for a state (mode, path)."""
        if not slopes:
            return self.points
        return {**self.points, **{name: self.slope(name).synthesise(state) for name in slopes}}

    def slope(self, name: str) -> Basis:
        if name not in self._slopes:
            self._slopes[name] = self.domain.slope_basis(
                self.rules, np.arange(self.J), SLOPES[name]
            )
        return self._slopes[name]

    def first_modes(self, count: int) -> Basis:
        if count not in self._first_modes:
            self._first_modes[count] = self.domain.basis(self.rules, np.arange(count))
        return self._first_modes[count]

    def basis(self, modes: Indices) -> Basis:
        if len(modes) == self.J == modes[-1] + 1:
            return self.solution
        return self.domain.basis(self.rules, modes)

    def levels(self, levels: Indices) -> Basis:
        """The noise's modes."""
        if self.noise_modes:
            return DenseBasis(self.level_matrix(levels), self.weights)
        is_leading = len(levels) == levels[-1] + 1
        return self.first_modes(len(levels)) if is_leading else self.basis(levels)

    def level_matrix(self, levels: Indices) -> Array:
        """The same as (node, level)."""
        return (
            self.noise_modes.values(self.rules, levels) if self.noise_modes else self.matrix(levels)
        )

    def matrix(self, modes: Indices) -> Array:
        """The eigenfunctions as (node, mode)."""
        values = np.empty((len(self.weights), len(modes)))
        for first in range(0, len(modes), 256):
            chunk = modes[first : first + 256]
            values[:, first : first + 256] = self.basis(chunk).synthesise(np.eye(len(chunk)))
        return values
