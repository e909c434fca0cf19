"""The interval: a box on which sines get midpoints even if their number is a plain count."""

import math

import numpy as np

from spde_core.kernels.circles import Waves
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.quadrature.rules import Midpoints, Rules, power_of_two
from spde_core.spaces.sizes import Size

# From here on the midpoint rule is accurate enough on few nodes, and its FFT is the faster.
_FFT_FROM_MODES = 48


class Interval(Box):
    _spare_nodes = 48

    def __init__(self, boundary: str, length: float) -> None:
        super().__init__(1, boundary, length)
        self.side = self.sides[0]
        self.has_cosines, self.has_product_cosines = boundary == "dirichlet", False

    def _nodes(self, J: Size, L: Size, requested: int | None) -> list[tuple[int, bool]]:
        if not self._suits_fft(modes := max(J.count, L.count)):
            return super()._nodes(J, L, requested)
        if requested is None:
            # The error falls like nodes⁻⁴ and modes⁻³ᐟ², so few modes need more nodes each.
            return [(power_of_two(min(4 * modes, max(512, 2 * modes))), True)]
        ((count, _),) = super()._nodes(Size(J.count), L, requested)
        return [(count, 2 * modes <= count == power_of_two(count))]

    def finer_rules(self, rules: Rules, J: Size, L: Size, least: int) -> Rules:
        if isinstance(rules[0], Midpoints) and not self._has_rules_per_side(J):
            least = max(2 * len(rules[0].nodes), power_of_two(least) // 2)
        return super().finer_rules(rules, J, L, least)

    def cosines(self, rules: Rules, count: int) -> Basis:
        waves = Waves(np.arange(count), np.full(count, 1 / self.side.length, dtype=complex))
        return self.side.transform(waves, rules[0], plain=False)

    def transform_cost(self, nodes: int, size: Size) -> float:
        if self._suits_fft(size.count) and nodes == power_of_two(nodes):
            return nodes * 2 * math.log2(nodes)
        return min(nodes * size.count / 2, super().transform_cost(nodes, size))

    def table_entries(self, nodes: int, size: Size) -> int:
        return 100 * nodes

    def product_rules(self, rules: Rules, J: Size, L: Size) -> None:
        """In one dimension the interpolation would cost more than it saves."""

    def _suits_fft(self, modes: int) -> bool:
        return self._takes_midpoints and self.boundary == "dirichlet" and modes >= _FFT_FROM_MODES
