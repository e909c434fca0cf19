"""The interval: a box with faster transforms."""

import math

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Indices, as_rows
from spde_core.kernels import plain
from spde_core.model.domains.base import Basis
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import Midpoints, Rule, Rules, gauss, power_of_two
from spde_core.model.domains.sides import Side
from spde_core.model.domains.transforms import DenseBasis

# From here on the midpoint rule is accurate enough on few nodes, and its FFT is the faster.
_FFT_FROM_MODES = 48
_DENSE_UP_TO_MODES = 12


class Interval(Box):
    _spare_nodes = 48

    def __init__(self, boundary: str, length: float) -> None:
        super().__init__(1, boundary, length)
        self.side, self._may_use_fft = self.sides[0], boundary == "dirichlet"
        self.has_cosines = boundary == "dirichlet"

    def without_fft(self) -> "Interval":
        """The midpoint rule is poor on integrands such as u_x·h_j, which are odd about the ends."""
        interval = Interval(self.boundary, self.side.length)
        interval._may_use_fft = False
        return interval

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        modes = max(J, L)
        if requested is None and self._suits_fft(modes):
            # The error falls like nodes⁻⁴ and modes⁻³ᐟ², so few modes need more nodes each.
            return (power_of_two(min(4 * modes, max(512, 2 * modes))),)
        return super().node_counts(J, L, requested)

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        (count,), modes, length = self.node_counts(J, L, requested), max(J, L), self.side.length
        if self._suits_fft(modes) and 2 * modes <= count == power_of_two(count):
            spacing = length / count
            return (Midpoints((np.arange(count) + 0.5) * spacing, np.full(count, spacing)),)
        return (gauss(count, length),)

    def finer_rules(self, rules: Rules, J: int, L: int, least: int) -> Rules:
        if isinstance(rules[0], Midpoints):
            least = max(2 * len(rules[0].nodes), power_of_two(least) // 2)
        return self.rules(J, L, least)

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        return self._basis(rules[0], modes, kernels.active())

    def plain_basis(self, rules: Rules, modes: Indices) -> Basis:
        return self._basis(rules[0], modes, plain)

    def _basis(self, rule: Rule, modes: Indices, loops: kernels.Kernels) -> Basis:
        if isinstance(rule, Midpoints) and len(modes) > _DENSE_UP_TO_MODES:
            height = math.sqrt(2 / self.side.length)
            return loops.MidpointTransform(
                len(rule.nodes), modes + 1, True, height, rule.weights[0]
            )
        return _by_matrices(self.side, rule, modes, 1.0, loops)

    def cosines(self, rules: Rules, count: int) -> Basis:
        (rule,), waves, length = rules, np.arange(count), self.side.length
        if isinstance(rule, Midpoints):
            transform = kernels.active().MidpointTransform
            return transform(len(rule.nodes), waves, False, 1 / length, rule.weights[0])
        heights = 1 / np.sqrt(np.where(waves, 2, 1) * length)
        return _by_matrices(Side("neumann", length), rule, waves, heights, kernels.active())

    def transform_cost(self, nodes: int, modes: int) -> float:
        by_fft = self._suits_fft(modes) and nodes == power_of_two(nodes)
        return nodes * (2 * math.log2(nodes) if by_fft else modes / 2)

    def product_rules(self, rules: Rules, J: int, L: int) -> None:
        """In one dimension the interpolation would cost more than it saves."""

    def project(self, rules: Rules, values: Array, count: int) -> Array:
        (rule,) = rules
        weighted = rule.weights * values[:, 0]
        chunks = np.array_split(np.arange(count), 1 + count * len(weighted) // 2**22)
        return np.concatenate([weighted @ self.side.values(chunk, rule.nodes) for chunk in chunks])

    def _suits_fft(self, modes: int) -> bool:
        return self._may_use_fft and modes >= _FFT_FROM_MODES


def _by_matrices(
    side: Side, rule: Rule, modes: Indices, scales: Array | float, loops: kernels.Kernels
) -> Basis:
    if len(modes) > 1 and rule.mirrors == 2 and isinstance(as_rows(modes), slice):
        left = slice(len(rule.nodes) // 2)
        values = scales * side.values(modes, rule.nodes[left])
        return loops.MirroredTransform(values, rule.weights[left], modes[0] % 2 == 0)
    return DenseBasis(scales * side.values(modes, rule.nodes), rule.weights)
