"""The interval: a box on which many sines get midpoints even if their number is a plain count."""

import math

import numpy as np

from spde_core import conventions
from spde_core.conventions import power_of_two
from spde_core.kernels.nufft import Waves
from spde_core.spaces.domains.base import Basis, NodeOptions
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.side_rules import SideNodes
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.quadrature.rules import Midpoints, Rules
from spde_core.spaces.sizes import Size


class Interval(Box):
    _spare_nodes = conventions.SPARE_NODES_OF_AN_INTERVAL

    def __init__(self, boundary: str, length: float) -> None:
        super().__init__(1, boundary, length)
        self.side = self.sides[0]

    def with_boundary(self, boundary: Boundary | None) -> "Interval":
        assert isinstance(boundary, str)
        return self if boundary == self.boundary else Interval(boundary, self.side.length)

    def _side_nodes(self, J: Size, L: Size, options: NodeOptions) -> list[SideNodes]:
        modes = max(J.count, L.count)
        if not (options.allows_midpoints and self._has_many_sines(modes)):
            return super()._side_nodes(J, L, options)
        if options.requested is None:
            return [SideNodes(conventions.default_midpoints_for_sines(modes), True)]
        # A user asks for midpoints by giving a power of two with at least two nodes per mode.
        count = super()._side_nodes(Size(J.count), L, options)[0].count
        return [SideNodes(count, are_midpoints=2 * modes <= count == power_of_two(count))]

    def finer_rules(self, rules: Rules, J: Size, L: Size, options: NodeOptions) -> Rules:
        if isinstance(rules[0], Midpoints) and not self._has_rules_per_side(J, options):
            assert options.requested is not None
            count = max(2 * len(rules[0].nodes), power_of_two(options.requested) // 2)
            options = options._replace(requested=count)
        return super().finer_rules(rules, J, L, options)

    def cosines(self, rules: Rules, count: int) -> Basis | None:
        if self.boundary != "dirichlet":
            return None
        waves = Waves(np.arange(count), np.full(count, 1 / self.side.length, dtype=complex))
        return self.side.transform(waves, rules[0], plain=False)

    def transform_cost(self, nodes: int, size: Size) -> float:
        if self._has_many_sines(size.count) and nodes == power_of_two(nodes):
            return nodes * 2 * math.log2(nodes)
        return min(nodes * size.count / 2, super().transform_cost(nodes, size))

    def table_entries(self, nodes: int, size: Size) -> int:
        return 100 * nodes

    def product_rules(self, rules: Rules, J: Size, L: Size) -> None:
        """Return None, since in one dimension the interpolation would cost more than it saves."""

    def _has_many_sines(self, modes: int) -> bool:
        return self.boundary == "dirichlet" and modes >= conventions.FFT_FROM_SINES
