"""The energies for sines, where ⟨g h_ℓ, h_j⟩ = c_|j−ℓ| − c_{j+ℓ} with the cosines c of g."""

from functools import cached_property

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.shortcuts.base import Shortcut, Sum
from spde_core.kernels import fastest
from spde_core.kernels.quadratic_forms import FormPanel, PanelForm, squared_differences
from spde_core.spaces.domains.base import Basis

# The literal sum serves every ι at once and needs no memory, but each of its terms is slower.
_FORM_FROM_LEVELS = 8
_FORM_FROM_SHARE = 1 / 4


class ByCosines(Shortcut):
    name = "cosines"

    def applies(self) -> bool:
        return self.basis is not None

    @cached_property
    def basis(self) -> Basis | None:
        nodes = self.nodes
        return nodes.domain.cosines(nodes.rules, nodes.rows + len(self.variances) + 1)

    def sums(self, mode_weights: Array) -> list[Sum | None]:
        groups = self.layout.groups
        return [_sum(levels + 1, self.variances[levels], mode_weights) for levels in groups]


def _sum(levels: Indices, q: Array, weights: Array) -> Sum:
    """Return the sum over these levels, which count from 1."""
    if len(levels) >= max(_FORM_FROM_LEVELS, _FORM_FROM_SHARE * levels[-1]):
        return _form(levels, q, weights)
    literal = fastest(squared_differences)
    return lambda cosines: literal(cosines, levels, q, weights)


def _form(levels: Indices, q: Array, weights: Array) -> Sum:
    """Multiply the sum out into squares, less twice the c_m c_n with m = |j − ℓ| and n = j + ℓ.

    Those m and n have equal parity and fill a triangle, or a band if the levels are low. So each
    panel of rows keeps only the columns that it uses.
    """
    J, top_level = weights.shape[1], int(levels[-1])
    size, j = J + top_level + 1, np.arange(1, J + 1)
    squares = np.zeros((len(weights), size))
    for level, variance in zip(levels, q, strict=True):
        np.add.at(squares.T, abs(j - level), variance * weights.T)
        squares[:, j + level] += variance * weights

    by_level, by_mode = np.zeros(size), np.pad(weights, ((0, 0), (1, top_level)))
    by_level[levels] = q
    form, rows, panels = fastest(PanelForm), max(J, top_level), []
    for parity in (0, 1):
        for top in range(parity, rows, 2 * form.height):
            m = np.arange(top, rows, 2)[: form.height, None]
            n = np.arange(top, size, 2)
            high, low = (n + m) // 2, np.maximum(n - m, 0) // 2
            products = by_mode[:, high] * by_level[low] + (m > 0) * by_mode[:, low] * by_level[high]
            used = np.flatnonzero(products.any(axis=(0, 1)))
            if len(used):
                panels.append(
                    FormPanel(top, int(n[used[0]]), -2 * products[:, :, used[0] : used[-1] + 1])
                )
    return form(squares, panels)
