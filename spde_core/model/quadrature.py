"""A domain's nodes, with the solution's modes on them."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.rules import Rules, node_weights


class Quadrature:
    def __init__(self, domain: SpatialDomain, rules: Rules, J: int) -> None:
        self.domain = domain
        self.rules = rules
        self.J = J
        self.points = domain.points(rules)
        self.weights = node_weights(rules)
        self._first_modes: dict[int, Basis] = {}

    @cached_property
    def solution(self) -> Basis:
        return self.first_modes(self.J)

    def first_modes(self, count: int) -> Basis:
        if count not in self._first_modes:
            self._first_modes[count] = self.domain.basis(self.rules, np.arange(count))
        return self._first_modes[count]

    def basis(self, modes: Indices) -> Basis:
        if len(modes) == self.J == modes[-1] + 1:
            return self.solution
        return self.domain.basis(self.rules, modes)

    def matrix(self, modes: Indices) -> Array:
        """The eigenfunctions as (node, mode)."""
        values = np.empty((len(self.weights), len(modes)))
        for first in range(0, len(modes), 256):
            chunk = modes[first : first + 256]
            values[:, first : first + 256] = self.basis(chunk).synthesise(np.eye(len(chunk)))
        return values
