"""The interval: a box with faster transforms, and a projection that adapts to jumps."""

import math

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Indices, as_rows
from spde_core.model.domains.base import Basis
from spde_core.model.domains.bases import DenseBasis
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import Midpoints, Rule, Rules, gauss, power_of_two
from spde_core.model.domains.sides import Side
from spde_core.model.functions import PointFunction

# From here on the midpoint rule is accurate enough on few nodes, and its FFT is the faster.
_FFT_FROM_MODES = 48
_DENSE_UP_TO_MODES = 12
_PANEL_NODES = 32


class Interval(Box):
    _spare_nodes = 48

    def __init__(self, boundary: str, length: float) -> None:
        super().__init__(1, boundary, length)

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

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        (rule,) = rules
        if isinstance(rule, Midpoints) and len(modes) > _DENSE_UP_TO_MODES:
            height = math.sqrt(2 / self.side.length)
            transform = kernels.active().MidpointTransform
            return transform(len(rule.nodes), modes + 1, True, height, rule.weights[0])
        return _by_matrices(self.side, rule, modes, 1.0)

    def cosines(self, rules: Rules, count: int) -> Basis | None:
        if self.side.boundary != "dirichlet":
            return None
        (rule,), waves, length = rules, np.arange(count), self.side.length
        if isinstance(rule, Midpoints):
            transform = kernels.active().MidpointTransform
            return transform(len(rule.nodes), waves, False, 1 / length, rule.weights[0])
        heights = 1 / np.sqrt(np.where(waves, 2, 1) * length)
        return _by_matrices(Side("neumann", length), rule, waves, heights)

    def transform_cost(self, nodes: int, modes: int) -> float:
        return nodes * (2 * math.log2(nodes) if self._suits_fft(modes) else modes / 2)

    def product_rules(self, rules: Rules, J: int, L: int) -> None:
        """In one dimension the interpolation would cost more than it saves."""

    def project(self, function: PointFunction, count: int) -> Array:
        (rule,) = rules = self._adapted_rules(function, count)
        weighted = rule.weights * function(self.points(rules))[:, 0]
        chunks = np.array_split(np.arange(count), 1 + count * len(weighted) // 2**22)
        return np.concatenate([weighted @ self.side.values(chunk, rule.nodes) for chunk in chunks])

    def squared_norm(self, function: PointFunction, count: int) -> float:
        (rule,) = rules = self._adapted_rules(function, count)
        return float(rule.weights @ function(self.points(rules))[:, 0] ** 2)

    def _suits_fft(self, modes: int) -> bool:
        return self.side.boundary == "dirichlet" and modes >= _FFT_FROM_MODES

    def _adapted_rules(self, function: PointFunction, count: int) -> Rules:
        """Gauss panels that resolve the modes, halved wherever the function is not yet smooth."""
        unit = gauss(_PANEL_NODES, 1.0)
        # Probes close to the ends see a jump that falls outside all of a panel's nodes.
        probes = np.array([1e-9, 0.5, 1 - 1e-9])
        vander = np.polynomial.legendre.legvander
        to_probes = vander(2 * probes - 1, _PANEL_NODES - 1) @ np.linalg.inv(
            vander(2 * unit.nodes - 1, _PANEL_NODES - 1)
        )
        panels = 16 + count // 12
        width = self.side.length / panels
        starts = width * np.arange(panels)
        nodes, weights, scale = [], [], 0.0
        while len(starts):
            x = starts[:, None] + width * np.concatenate([unit.nodes, probes])
            values = function({"x": x.reshape(-1, 1)}).reshape(x.shape)
            inside, probed = values[:, :_PANEL_NODES], values[:, _PANEL_NODES:]
            scale = scale or float(abs(inside).mean())
            with np.errstate(invalid="ignore"):
                misfit = abs(inside @ to_probes.T - probed).max(axis=1)
            rough = misfit * width > 1e-13 * scale * self.side.length
            if width < 1e-13 * self.side.length or rough.sum() > 4096:
                rough[:] = False
            nodes.append(x[~rough, :_PANEL_NODES].ravel())
            weights.append(np.tile(width * unit.weights, (~rough).sum()))
            width /= 2
            starts = np.concatenate([starts[rough], starts[rough] + width])
        return (Rule(np.concatenate(nodes), np.concatenate(weights)),)


def _by_matrices(side: Side, rule: Rule, modes: Indices, scales: Array | float) -> Basis:
    if len(modes) > 1 and rule.mirrors == 2 and isinstance(as_rows(modes), slice):
        left = slice(len(rule.nodes) // 2)
        values = scales * side.values(modes, rule.nodes[left])
        return kernels.active().MirroredTransform(values, rule.weights[left], modes[0] % 2 == 0)
    return DenseBasis(scales * side.values(modes, rule.nodes), rule.weights)
