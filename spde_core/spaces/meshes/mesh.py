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
from spde_core.spaces.meshes.topology import build_entities, halved_facets, places_among
from spde_core.spaces.quadrature.rules import Cloud

Parts = Mapping[str, Indices]
"""The facets of each named part, by scikit-fem's numbers."""

_INSIDE = -1e-9


@dataclass(frozen=True, kw_only=True)
class CellNodes(Cloud):
    """Quadrature nodes that know their cells in a mesh."""

    cells: Indices
    local: Array
    """The coordinates in the reference cell, as (axis, node)."""


class Mesh:
    """Simplices, given by their `points` (point, axis) and their `cells` (cell, vertex).

    `grid` has the cells per side, if the cells are shifted copies in product order.
    `groups` has the named facets of a file as (facet, vertex), since their places alone cannot
    tell the two lips of a crack apart.
    """

    def __init__(
        self,
        points: Array,
        cells: Indices,
        grid: tuple[int, ...] = (),
        groups: Mapping[str, Indices] | None = None,
    ) -> None:
        import skfem

        self.dimension, self.grid, self.groups = points.shape[1], grid, dict(groups or {})
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[self.dimension - 1]
        self.skfem: Any = kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
        self.skfem.build_entities = build_entities
        self.points: Array = points
        self.cells: Indices = self.skfem.t.T

    @classmethod
    def in_order(cls, points: Array, cells: Indices, groups: Mapping[str, Indices]) -> "Mesh":
        """Drop unused points, and number the rest so that neighbours lie near in memory."""
        cells = cells[scipy.spatial.cKDTree(points[cells].mean(axis=1)).indices]
        used, firsts = np.unique(cells, return_index=True)
        numbers = np.full(len(points), len(used))  # an unused point gets a number that no cell has
        numbers[kept := used[np.argsort(firsts)]] = np.arange(len(used))
        renumbered = {name: numbers[facets] for name, facets in groups.items()}
        return cls(points[kept], numbers[cells], groups=renumbered)

    def halved(self) -> "Mesh":
        """Return the mesh in which every edge is halved."""
        finer = self.skfem.refined()
        edges = (self.skfem.edges if self.dimension == 3 else self.skfem.facets).T
        groups = {
            name: halved_facets(facets, edges, len(self.points))
            for name, facets in self.groups.items()
        }
        return Mesh.in_order(finer.p.T, finer.t.T, groups)

    def facet_numbers(self, vertices: Indices) -> Indices:
        """Return scikit-fem's number of the facet with each row of vertices, or else −1."""
        return places_among(self.skfem.facets.T, vertices)

    def midpoints(self, facets: Indices) -> Array:
        """Return the centres of some facets, as (facet, axis)."""
        return np.asarray(self.points[self.skfem.facets[:, facets]].mean(axis=0))

    @cached_property
    def edges(self) -> Array:
        """The vectors from each cell's first vertex to the others, as (cell, axis, edge)."""
        corners = self.points[self.cells]
        return np.asarray((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))

    @cached_property
    def inverse_edges(self) -> Array:
        return np.asarray(np.linalg.inv(self.edges))

    @cached_property
    def jacobians(self) -> Array:
        """Each cell's volume over that of the reference cell."""
        return np.asarray(abs(np.linalg.det(self.edges)))

    @cached_property
    def diameters(self) -> Array:
        pairs = combinations(self.points[self.cells.T], 2)
        return np.asarray(np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0))

    @cached_property
    def boundary(self) -> Indices:
        """The facets on the boundary, by scikit-fem's numbers."""
        return np.asarray(self.skfem.boundary_facets())

    @property
    def boundary_corners(self) -> Indices:
        """The vertices of the boundary's facets, as (facet, vertex)."""
        return np.asarray(self.skfem.facets[:, self.boundary].T)

    def in_cell_units(self, points: Array) -> Array:
        """Shift and stretch points so that the typical cell is as long along each axis.

        A search in balls around the cells then meets few points, however flat the cells are.
        """
        return np.asarray((points - self.points[0]) / self._typical_extents)

    @cached_property
    def _typical_extents(self) -> Array:
        return np.asarray(abs(self.edges).mean(axis=(0, 2)))

    def nodes(self, rule: CellRule, cells: Indices | None = None) -> CellNodes:
        """Place a rule in some cells or in all: its first node in each, then its second, etc."""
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
        """Return nodes at points whose cells are known."""
        return CellNodes(points, weights, cells=cells, local=self._local(cells, points))

    def located(self, points: Array, weights: Array) -> CellNodes:
        """Find the cell of each point. One outside gets a cell nearby, unlike in scikit-fem."""
        corners, scaled = self.in_cell_units(self.points)[self.cells], self.in_cell_units(points)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = scipy.spatial.cKDTree(scaled).query_ball_point(centres, 1.001 * radii)
        # Each pair of a point and a cell that may hold it.
        tried = np.fromiter(chain.from_iterable(near), dtype=np.intp)
        cells = np.repeat(np.arange(len(centres)), [*map(len, near)])
        # Of its candidates, a point gets the cell that it lies deepest within.
        order = np.argsort(barycentric(self._local(cells, points[tried])).min(axis=0))
        cell_of_point = np.full(len(points), -1)
        last = len(order) - 1 - np.unique(tried[order][::-1], return_index=True)[1]
        cell_of_point[tried[order[last]]] = cells[order[last]]
        if (is_far := cell_of_point < 0).any():
            cell_of_point[is_far] = scipy.spatial.cKDTree(centres).query(scaled[is_far])[1]
        return self.within(cell_of_point, points, weights)

    def _local(self, cells: Indices, points: Array) -> Array:
        offsets = points - self.points[self.cells[cells, 0]]
        return np.asarray(np.einsum("nij,nj->in", self.inverse_edges[cells], offsets))


def barycentric(local: Array) -> Array:
    """Return the barycentric coordinates (vertex, node) of nodes in the reference cell."""
    return np.vstack([1 - local.sum(axis=0), local])


def place_in_words(point: Array, around: Array) -> str:
    """Write a point with enough digits to find it among the points `around` it."""
    extent = float(np.ptp(around, axis=0).max())
    digits = 4 + (int(np.log10(max(1, abs(point).max() / extent))) if extent else 6)
    return f"({', '.join(f'{x + 0.0:.{digits}g}' for x in point)})"


def are_inside(nodes: CellNodes) -> NDArray[np.bool_]:
    return np.asarray(barycentric(nodes.local).min(axis=0) >= _INSIDE)
