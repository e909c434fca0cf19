"""A mesh with the nodes of Lagrange elements, which carry all continuous piecewise polynomials."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.meshes.cell_rules import CellRule
from spde_core.spaces.meshes.mesh import CellNodes, Mesh
from spde_core.spaces.meshes.shapes import Shape
from spde_core.spaces.quadrature.rules import Rules, node_weights
from spde_core.spaces.sizes import Size


class NodalMesh:
    """A mesh whose `count` points are degrees of freedom. It knows no boundary condition."""

    def __init__(self, simplices: Mesh, degree: int) -> None:
        import skfem

        self.simplices, self.degree, self.dimension = simplices, degree, simplices.dimension
        cell_name = ("Line", "Tri", "Tet")[self.dimension - 1]
        self._element: Any = getattr(skfem, f"Element{cell_name}P{degree}")()
        self._numbering = skfem.assembly.Dofs(simplices.skfem, self._element)
        self.count = int(self._numbering.N)
        self.cells: Indices = self._numbering.element_dofs.T
        """The points of each cell as (cell, local number). The vertices come first."""

    @property
    def points(self) -> Array:
        """The coordinates of the points, as (point, axis)."""
        return self.points_in_cells.nodes

    @property
    def boundary(self) -> Indices:
        """The facets of the boundary, as (facet, vertex)."""
        return self.simplices.boundary_corners

    @cached_property
    def longest_edge(self) -> float:
        return float(self.simplices.diameters.max())

    @cached_property
    def points_in_cells(self) -> CellNodes:
        """The points as the nodes of a quadrature, each with one of the cells that have it."""
        rule = CellRule(self._element.doflocs.T, np.ones(self.cells.shape[1]))
        nodes = self.simplices.nodes(rule)
        firsts = np.unique(self.cells.T, return_index=True)[1]
        points = nodes.nodes[firsts]
        points[: len(self.simplices.points)] = self.simplices.points  # with no rounding
        return CellNodes(
            points, np.ones(self.count), cells=nodes.cells[firsts], local=nodes.local[:, firsts]
        )

    def on_facets(self, facets: Indices) -> Indices:
        """Return the points that lie on some facets."""
        return np.asarray(self._numbering.get_facet_dofs(facets).flatten(), dtype=np.intp)

    def shape_functions(self, local: Array) -> Array:
        """Evaluate the functions of the reference cell at (axis, node), as (function, node)."""
        functions = range(self.cells.shape[1])
        return np.array([self._element.lbasis(local, function)[0] for function in functions])

    def matrix(self, nodes: CellNodes, axis: int | None = None) -> Any:
        """Return the functions, or their derivatives along an axis, as sparse (node, point)."""
        per_cell = self.cells.shape[1]
        values = np.empty((len(nodes.cells), per_cell))
        direction = None if axis is None else self.simplices.inverse_edges[nodes.cells, :, axis].T
        for function in range(per_cell):
            value, gradient = self._element.lbasis(nodes.local, function)
            values[:, function] = value if direction is None else (gradient * direction).sum(axis=0)
        row_starts = np.arange(len(values) + 1, dtype=np.int32) * per_cell
        columns = self.cells.astype(np.int32)[nodes.cells].ravel()
        shape = len(values), self.count
        return scipy.sparse.csr_array((values.ravel(), columns, row_starts), shape)

    def located(self, rules: Rules, domain: SpatialDomain) -> CellNodes:
        """Find the cell of each node of a quadrature, unless the nodes know theirs."""
        if isinstance(rules[0], CellNodes):
            return rules[0]
        points = domain.points(rules)
        columns = np.hstack([points[axis] for axis in domain.axes])
        return self.simplices.located(columns, node_weights(rules))

    def cell_basis(self, rule: CellRule) -> Any:
        """Return scikit-fem's basis with that rule in every cell."""
        import skfem

        mesh = self.simplices.skfem
        return skfem.Basis(mesh, self._element, quadrature=rule, disable_doflocs=True)

    def facet_basis(self, facets: Indices, degree: int) -> Any:
        """Return scikit-fem's basis on some facets, with a rule of that degree."""
        import skfem

        mesh = self.simplices.skfem
        return skfem.FacetBasis(
            mesh, self._element, intorder=degree, facets=facets, disable_doflocs=True
        )


@lru_cache(maxsize=24)
def nodal_mesh(shape: Shape, J: Size, degree: int) -> NodalMesh:
    """Return the mesh of a size, which all equations on that shape share."""
    return NodalMesh(shape.mesh(J), degree)
