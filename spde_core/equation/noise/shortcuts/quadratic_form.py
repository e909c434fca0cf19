"""The energies on any domain, as a dense quadratic form in the values of g at the nodes."""

from functools import cached_property

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.shortcuts.base import Shortcut, Sum
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import fold
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import apply_along_axes, mirror_images
from spde_core.spaces.sizes import Size

FORM_BYTES = 256 * 2**20
"""The memory that the forms of one ι may take. Further groups go by the definition."""


class ByQuadraticForms(Shortcut):
    name = "quadratic forms"

    def applies(self) -> bool:
        return True

    def sums(self, mode_weights: Array) -> list[Sum | None]:
        """Give a form to each group for which it beats the definition, the busiest groups first."""
        nodes, L, groups = self.nodes, self.layout.noise_size, self.layout.groups
        grid, modes = _ProductGrid(nodes, L), nodes.domain.modes(L)
        cost_of_a_level = nodes.domain.transform_cost(nodes.count, nodes.size) + 16 * nodes.count
        forms_left = max(1, FORM_BYTES // (8 * grid.form_entries))
        work = np.multiply([len(levels) for levels in groups], self.layout.group_steps)
        sums: list[Sum | None] = [None] * len(groups)
        for group in np.argsort(-work):
            levels = groups[group]
            if forms_left and grid.form_entries < len(levels) * cost_of_a_level:
                forms_left -= 1
                variances = self.variances[levels]
                sums[group] = _QuadraticForm(grid, modes[levels], variances, mode_weights)
        return sums


class _ProductGrid:
    """The nodes on which the forms live, split by the domain's reflections."""

    def __init__(self, quadrature: Quadrature, L: Size) -> None:
        self.nodes, self._restriction = quadrature, None
        coarser = quadrature.domain.product_rules(quadrature.rules, quadrature.size, L)
        if coarser is not None:
            rules, interpolation = coarser
            self.nodes = Quadrature(quadrature.domain, rules, quadrature.size)
            self._restriction = [
                (matrix.T * fine.weights) / coarse.weights[:, None]
                for matrix, fine, coarse in zip(interpolation, quadrature.rules, rules, strict=True)
            ]
        self.images = mirror_images(self.nodes.rules)
        self.signs: Array = scipy.linalg.hadamard(len(self.images), dtype=float)
        self.form_entries = self.images.size * self.images.shape[1] // 2

    @cached_property
    def weighted_solution_modes(self) -> Array:
        nodes, modes = self.nodes, self.nodes.modes
        return nodes.matrix(modes) * nodes.weights[:, None] / nodes.domain.squared_norms(modes)

    def sectors(self, g: Array) -> Array:
        """Return the parts of g that are even or odd in each reflection: (sector, node, path)."""
        if self._restriction is not None:
            g = apply_along_axes(self._restriction, g)
        return fastest(fold)(np.ascontiguousarray(g), self.images, self.signs)


class _QuadraticForm:
    """gᵀKg with K(x, y) = Σ_j λ_j^{2ι} h_j(x) h_j(y) · Σ_ℓ q_ℓ h_ℓ(x) h_ℓ(y), weights included.

    K commutes with the reflections, so it splits into a block per sector; it is symmetric, so
    only panels of rows from the diagonal rightwards are kept.
    """

    def __init__(self, grid: _ProductGrid, levels: Indices, q: Array, weights: Array) -> None:
        self._grid = grid
        solution, noise = grid.weighted_solution_modes, grid.nodes.matrix(levels)
        images = grid.images
        height = 32 if images.shape[1] <= 256 else 128
        self._panels: list[list[tuple[int, Array]]] = [[] for _ in weights]
        for first in range(0, images.shape[1], height):
            rows, columns = images[0, first : first + height], images[:, first:]
            noise_kernel = (noise[rows] * q) @ noise.T
            for panels, mode_weights in zip(self._panels, weights, strict=True):
                kernel = ((solution[rows] * mode_weights) @ solution.T) * noise_kernel
                panel = np.einsum("sm,rmc->src", grid.signs, kernel[:, columns]) / len(images)
                panel[:, :, len(rows) :] *= 2
                panels.append((first, np.ascontiguousarray(panel)))

    def __call__(self, g: Array) -> Array:
        sectors = self._grid.sectors(g)
        image = np.empty_like(sectors)
        energies = np.empty((len(self._panels), g.shape[1]))
        for energy, panels in zip(energies, self._panels, strict=True):
            for first, panel in panels:
                np.matmul(panel, sectors[:, first:], out=image[:, first : first + panel.shape[1]])
            np.einsum("snp,snp->p", sectors, image, out=energy)
        return energies
