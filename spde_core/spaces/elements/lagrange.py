"""All continuous piecewise polynomials on a mesh, whatever their values on the boundary."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product, transposed_product
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.meshes.cell_rules import CellRule
from spde_core.spaces.meshes.mesh import CellNodes, Mesh
from spde_core.spaces.quadrature.rules import Rules, node_weights


class ElementBasis:
    """The functions at some nodes, through their values at the degrees of freedom."""

    def __init__(
        self,
        matrix: Any,
        weights: Array,
        to_values: Callable[[Array], Array],
        from_loads: Callable[[Array], Array],
    ) -> None:
        self._matrix, self._weights = matrix, weights
        self._to_values, self._from_loads = to_values, from_loads

    def synthesise(self, coefficients: Array) -> Array:
        return fastest(sparse_product)(self._matrix, self._to_values(coefficients))

    def analyse(self, values: Array) -> Array:
        return self._from_loads(fastest(transposed_product)(self._matrix, self._weights, values))


class Lagrange:
    def __init__(self, mesh: Mesh, degree: int) -> None:
        import skfem

        self.mesh, self.degree = mesh, degree
        cell = ("Line", "Tri", "Tet")[mesh.dimension - 1]
        self.element: Any = getattr(skfem, f"Element{cell}P{degree}")()
        self._numbering = skfem.assembly.Dofs(mesh.skfem, self.element)
        self.count = int(self._numbering.N)
        self.of_cells: Indices = self._numbering.element_dofs.T
        """The degrees of freedom as (cell, local number)."""

    @cached_property
    def places(self) -> CellNodes:
        """Where each degree of freedom is the value."""
        rule = CellRule(self.element.doflocs.T, np.ones(self.of_cells.shape[1]))
        nodes = self.mesh.nodes(rule)
        firsts = np.unique(self.of_cells.T, return_index=True)[1]
        points = nodes.nodes[firsts]
        points[: len(self.mesh.points)] = self.mesh.points  # with no rounding
        return CellNodes(
            points, np.ones(self.count), cells=nodes.cells[firsts], local=nodes.local[:, firsts]
        )

    def on_facets(self, facets: Indices) -> Indices:
        return np.asarray(self._numbering.get_facet_dofs(facets).flatten(), dtype=np.intp)

    def local_functions(self, local: Array) -> tuple[Array, Array]:
        """Values (node, function) and gradients (node, function, axis) in the reference cell."""
        pairs = [self.element.lbasis(local, own) for own in range(self.of_cells.shape[1])]
        values, slopes = (np.array(own) for own in zip(*pairs, strict=True))
        return values.T, slopes.transpose(2, 0, 1)

    def matrix(self, nodes: CellNodes, axis: int | None = None) -> Any:
        """(node, degree of freedom): the functions, or their derivatives along an axis."""
        width = self.of_cells.shape[1]
        values = np.empty((len(nodes.cells), width))
        along = None if axis is None else self.mesh.inverse_edges[nodes.cells, :, axis].T
        for own in range(width):
            value, slope = self.element.lbasis(nodes.local, own)
            values[:, own] = value if along is None else (slope * along).sum(axis=0)
        starts = np.arange(len(values) + 1, dtype=np.int32) * width
        entries = values.ravel(), self.of_cells.astype(np.int32)[nodes.cells].ravel(), starts
        return scipy.sparse.csr_array(entries, (len(values), self.count))

    def located(self, rules: Rules, domain: SpatialDomain) -> CellNodes:
        if isinstance(rules[0], CellNodes):
            return rules[0]
        points = domain.points(rules)
        columns = np.hstack([points[axis] for axis in domain.axes])
        return self.mesh.located(columns, node_weights(rules))

    def cell_basis(self, rule: CellRule) -> Any:
        import skfem

        return skfem.Basis(self.mesh.skfem, self.element, quadrature=rule, disable_doflocs=True)

    def facet_basis(self, facets: Indices, degree: int) -> Any:
        import skfem

        return skfem.FacetBasis(
            self.mesh.skfem, self.element, intorder=degree, facets=facets, disable_doflocs=True
        )
