"""A mesh of intervals, triangles or tetrahedra: its geometry, and where points lie in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.spaces.meshes.cell_rules import CellRule
from spde_core.spaces.quadrature.rules import Cloud

Parts = Mapping[str, NDArray[np.bool_]]
"""By name, which of some facets on the boundary belong to each part."""

_INSIDE = -1e-9


@dataclass(frozen=True, kw_only=True)
class CellNodes(Cloud):
    """Nodes that know their places in a mesh."""

    cells: Indices
    local: Array
    """(axis, node), in the reference cell."""


class Mesh:
    """`grid` has the cells per side, if the cells are shifted copies in product order."""

    def __init__(self, points: Array, cells: Indices, grid: tuple[int, ...] = ()) -> None:
        import skfem

        self.dimension, self.grid = points.shape[1], grid
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[self.dimension - 1]
        self.skfem: Any = kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
        self.points: Array = points
        self.cells: Indices = self.skfem.t.T

    @classmethod
    def in_order(cls, points: Array, cells: Indices) -> "Mesh":
        """Without unused points, and numbered so that neighbours lie near each other in memory."""
        cells = cells[scipy.spatial.cKDTree(points[cells].mean(axis=1)).indices]
        used, firsts = np.unique(cells, return_index=True)
        numbers = np.empty(len(points), dtype=np.intp)
        numbers[kept := used[np.argsort(firsts)]] = np.arange(len(used))
        return cls(points[kept], numbers[cells])

    def halved(self) -> "Mesh":
        finer = self.skfem.refined()
        return Mesh.in_order(finer.p.T, finer.t.T)

    @cached_property
    def edges(self) -> Array:
        """From each cell's first vertex to the others, as (cell, axis, edge)."""
        corners = self.points[self.cells]
        return np.asarray((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))

    @cached_property
    def inverse_edges(self) -> Array:
        return np.asarray(np.linalg.inv(self.edges))

    @cached_property
    def jacobians(self) -> Array:
        """A cell's volume over that of the reference cell."""
        return np.asarray(abs(np.linalg.det(self.edges)))

    @cached_property
    def diameters(self) -> Array:
        pairs = combinations(self.points[self.cells.T], 2)
        return np.asarray(np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0))

    @cached_property
    def boundary(self) -> Indices:
        """Its facets there, by scikit-fem's numbers."""
        return np.asarray(self.skfem.boundary_facets())

    @property
    def boundary_corners(self) -> Indices:
        """(facet, vertex)."""
        return np.asarray(self.skfem.facets[:, self.boundary].T)

    def nodes(self, rule: CellRule, cells: Indices | None = None) -> CellNodes:
        """The rule's first node in all cells, then its second, and so on."""
        chosen = np.arange(len(self.cells)) if cells is None else cells
        steps = np.tensordot(rule.nodes.T, self.edges[chosen], axes=(1, 2))
        return CellNodes(
            (self.points[self.cells[chosen, 0]] + steps).reshape(-1, self.dimension),
            np.outer(rule.weights, self.jacobians[chosen]).ravel(),
            grid=self.grid if cells is None else (),
            cells=np.tile(chosen, len(rule.weights)),
            local=np.repeat(rule.nodes, len(chosen), axis=1),
        )

    def within(self, cells: Indices, points: Array, weights: Array) -> CellNodes:
        """Points whose cells are known."""
        return CellNodes(points, weights, cells=cells, local=self._local(cells, points))

    def located(self, points: Array, weights: Array) -> CellNodes:
        """A point outside the mesh gets a cell beside it. scikit-fem's finder refuses those."""
        corners = self.points[self.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = scipy.spatial.cKDTree(points).query_ball_point(centres, 1.001 * radii)
        # Each pair of a point and a cell that may hold it.
        tried = np.fromiter(chain.from_iterable(near), dtype=np.intp)
        cells = np.repeat(np.arange(len(centres)), [*map(len, near)])
        order = np.argsort(barycentric(self._local(cells, points[tried])).min(axis=0))
        found = np.full(len(points), -1)
        last = len(order) - 1 - np.unique(tried[order][::-1], return_index=True)[1]
        found[tried[order[last]]] = cells[order[last]]
        if (far := found < 0).any():
            found[far] = scipy.spatial.cKDTree(centres).query(points[far])[1]
        return self.within(found, points, weights)

    def _local(self, cells: Indices, points: Array) -> Array:
        offsets = points - self.points[self.cells[cells, 0]]
        return np.asarray(np.einsum("nij,nj->in", self.inverse_edges[cells], offsets))


def barycentric(local: Array) -> Array:
    """(vertex, node)."""
    return np.vstack([1 - local.sum(axis=0), local])


def are_inside(nodes: CellNodes) -> NDArray[np.bool_]:
    return np.asarray(barycentric(nodes.local).min(axis=0) >= _INSIDE)
