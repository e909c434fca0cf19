"""The energies on any domain, from the values of g at the nodes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.energy import FORM_BYTES, Sum
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import add_squares, fold
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import apply_along_axes, mirror_images
from spde_core.spaces.sizes import Size


def energies(
    quadrature: Quadrature,
    L: Size,
    q: Array,
    groups: Sequence[Indices],
    steps: Sequence[int],
    mode_weights: Array,
) -> list[Sum]:
    """For each group the cheaper method, with the memory going to the busiest groups first."""
    products, modes = _ProductGrid(quadrature, L), quadrature.domain.modes(L)
    nodes = len(quadrature.weights)
    level_cost = quadrature.domain.transform_cost(nodes, quadrature.size) + 16 * nodes
    forms_left = max(1, FORM_BYTES // (8 * products.form_entries))
    sums: dict[int, Sum] = {}
    for group in np.argsort([-len(levels) * n for levels, n in zip(groups, steps, strict=True)]):
        levels = groups[group]
        if forms_left and products.form_entries < len(levels) * level_cost:
            forms_left -= 1
            sums[group] = _QuadraticForm(products, modes[levels], q[levels], mode_weights)
        else:
            sums[group] = LevelByLevel(
                quadrature, quadrature.matrix(modes[levels]), q[levels], mode_weights
            )
    return [sums[group] for group in range(len(groups))]


class LevelByLevel:
    """The definition: one transform for each of the noise's modes (node, level)."""

    def __init__(self, quadrature: Quadrature, modes: Array, q: Array, weights: Array) -> None:
        self._solution = quadrature.solution
        self._levels = np.ascontiguousarray((modes * np.sqrt(q)).T)
        self._mode_weights = weights

    def __call__(self, g: Array) -> Array:
        by_mode = np.zeros((self._mode_weights.shape[1], g.shape[1]))
        ones = np.ones(len(by_mode))
        for level in self._levels:
            fastest(add_squares)(by_mode, self._solution.analyse(level[:, None] * g), ones)
        return np.array([weights @ by_mode for weights in self._mode_weights])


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
        """The parts of g that are even or odd in each reflection: (sector, node, path)."""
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
