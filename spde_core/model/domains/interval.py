"""The interval: a box with faster transforms, and a projection that adapts to jumps."""

import numpy as np

from spde_core.arrays import Array, Indices, as_rows
from spde_core.model.domains.base import Basis
from spde_core.model.domains.bases import DenseBasis, MirroredBasis
from spde_core.model.domains.box import Box
from spde_core.model.domains.fast_sine import FastSineBasis, class_size, grouped_midpoint
from spde_core.model.domains.rules import Rule, Rules, gauss, round_up
from spde_core.model.functions import PointFunction

# From here on the midpoint rule is accurate enough, and its two-stage transform is the faster.
_FAST_FROM_MODES = 128
_DENSE_UP_TO_MODES = 12
_PANEL_NODES = 32


class Interval(Box):
    _spare_nodes = 36

    def __init__(self, boundary: str, length: float) -> None:
        super().__init__(1, boundary, length)

    def node_counts(self, J: int, L: int, requested: int | None) -> tuple[int, ...]:
        if requested is None and self._is_fast(max(J, L)):
            count = round_up(2.5 * max(J, L), 1)
            return (round_up(count, 2 * class_size(count)),)
        return super().node_counts(J, L, requested)

    def rules(self, J: int, L: int, requested: int | None) -> Rules:
        (count,) = self.node_counts(J, L, requested)
        if self._is_fast(max(J, L)) and count % class_size(count) == 0:
            return (grouped_midpoint(count, self.side.length),)
        return (gauss(count, self.side.length),)

    def basis(self, rules: Rules, modes: Indices) -> Basis:
        (rule,) = rules
        if len(modes) > _DENSE_UP_TO_MODES and rule.blocks > 1:
            return FastSineBasis(rule, self.side.wave_numbers(modes), self.side.length)
        consecutive = isinstance(as_rows(modes), slice)
        if len(modes) > _DENSE_UP_TO_MODES and rule.mirrors == 2 and consecutive:
            left = slice(len(rule.nodes) // 2)
            values = self.side.values(modes, rule.nodes[left])
            return MirroredBasis(values, rule.weights[left], first_is_even=modes[0] % 2 == 0)
        return DenseBasis(self.side.values(modes, rule.nodes), rule.weights)

    def transform_cost(self, nodes: int, modes: int) -> float:
        return float(nodes * (3 * modes**0.5 if self._is_fast(modes) else modes / 2))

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

    def _is_fast(self, modes: int) -> bool:
        return self.side.boundary == "dirichlet" and modes >= _FAST_FROM_MODES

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
