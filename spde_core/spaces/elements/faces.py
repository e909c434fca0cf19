"""The boundary of a mesh, for the terms that integration by parts leaves there."""

from collections.abc import Callable

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.spaces.base import Faces, Space
from spde_core.spaces.elements.assembly import Assembly
from spde_core.spaces.elements.rule_choice import least_degree
from spde_core.spaces.meshes.domain import Condition, checked_in_space
from spde_core.spaces.meshes.mesh import CellNodes
from spde_core.spaces.nodes import Quadrature


class _FreeFacets(Quadrature):
    """Nodes on the facets without a fixed value, where ∂u/∂n is what the condition says.

    The slope of the cell beside a facet meets the condition only in the limit, and so would let
    mass through a wall.
    """

    def __init__(self, space: Space, assembly: Assembly, facets: Indices, axis: int) -> None:
        lagrange, domain = assembly.lagrange, assembly.domain
        basis = lagrange.facet_basis(facets, least_degree(lagrange.degree) + 2)
        self._normals = np.asarray(basis.normals).reshape(domain.dimension, -1, 1)
        points = np.asarray(basis.global_coordinates()).reshape(domain.dimension, -1).T
        per_facet = basis.dx.shape[1]
        weights = basis.dx.ravel() * self._normals[axis, :, 0]
        rules = (lagrange.mesh.within(np.repeat(basis.tind, per_facet), points, weights),)
        super().__init__(space.grid, rules, space.size, space.quadrature(rules).own)
        self._assembly = assembly
        self._robin = np.zeros((len(points), 1))
        self._fluxes = np.zeros((len(points), len(domain.components_with_data)))
        for condition, its_facets in assembly.conditions:
            self._take(condition, np.flatnonzero(np.isin(facets, its_facets).repeat(per_facet)))
        if domain.diffusivity:
            variation = domain.diffusivity(self.points) / domain.scale
            self._robin, self._fluxes = self._robin / variation, self._fluxes / variation

    def _take(self, condition: Condition, nodes: Indices) -> None:
        """Evaluate the data of a condition at those of the nodes where it holds."""
        if condition.is_fixed:
            return
        points = {axis: column[nodes, 0] for axis, column in self.points.items()}
        key = f"boundary.{condition.part}"
        if condition.robin:
            self._robin[nodes, 0] = checked_in_space(f"{key}.robin", condition.robin, points)
        if condition.data:
            for place, component in enumerate(self._assembly.domain.components_with_data):
                flux = condition.data[component]
                self._fluxes[nodes, place] = checked_in_space(f"{key}.flux", flux, points)

    def derivative_values(self, axes: str, coefficients: Array, component: int | None) -> Array:
        values = self.solution.synthesise(coefficients)
        if not axes:
            return values
        gradient = np.array(
            [self.differentiated(axis).synthesise(coefficients) for axis in self.domain.axes]
        )
        # The row of a lifting is 1 in the component whose data it carries, and otherwise 0.
        flux = self._fluxes @ coefficients[self._assembly.unknowns :] - self._robin * values
        excess = (self._normals * gradient).sum(axis=0) - flux / self._kappa(component)
        along = self.domain.axes.index(axes)
        return np.asarray(gradient[along] - self._normals[along] * excess)

    def _kappa(self, component: int | None) -> float:
        domain = self._assembly.domain
        if component is None:  # a potential, whose Robin condition is that of the one stiffness
            return min(domain.flux_factors.values(), default=domain.scale)
        return domain.flux_factor(component)


def free_faces(space: Space, assembly: Assembly, axis: int) -> Faces | None:
    """Return the means to take ∮ F·n·h, where n is that axis's part of the outer normal."""
    facets = np.setdiff1d(assembly.lagrange.mesh.boundary, _fixed_facets(assembly))
    if not len(facets):
        return None
    nodes = _FreeFacets(space, assembly, facets, axis)
    return Faces(nodes, lambda values: nodes.solution.analyse(np.ascontiguousarray(values)))


def fixed_faces(
    space: Space, assembly: Assembly, axis: int, from_loads: Callable[[Array], Array]
) -> Faces | None:
    """Return the means to take ∮ F·n·∂h along that axis, which is ∮ n²·F·∂h/∂n as h is 0 there.

    The term within the domain is the Laplacian of F's projection, which is 0 on these facets. This
    one adds the Laplacian of what gives that projection F's values there. The slopes of h itself
    would not match the discrete Laplacian, and the sum would not converge.
    """
    import skfem

    if not len(facets := _fixed_facets(assembly)):
        return None
    lagrange = assembly.lagrange
    basis = lagrange.facet_basis(facets, 2 * lagrange.degree)
    along_axis = skfem.LinearForm(lambda v, w: (w.n[axis] * v) ** 2).assemble(basis)
    in_all = skfem.LinearForm(lambda v, _: v**2).assemble(basis)
    rows, places = lagrange.on_facets(facets), lagrange.places
    shares = (along_axis[rows] / in_all[rows])[:, None]
    nodes = CellNodes(
        places.nodes[rows], shares[:, 0], cells=places.cells[rows], local=places.local[:, rows]
    )

    def integrate(values: Array) -> Array:
        on_boundary = np.zeros((lagrange.count, values.shape[1]))
        on_boundary[rows] = shares * values
        projection = space.interpolated(from_loads(assembly.whole_mass @ on_boundary))
        return from_loads(assembly.diffusion_matrix @ (on_boundary - projection))

    return Faces(space.quadrature((nodes,)), integrate)


def _fixed_facets(assembly: Assembly) -> Indices:
    fixed = [facets for condition, facets in assembly.conditions if condition.is_fixed]
    return np.concatenate([np.empty(0, dtype=np.intp), *fixed])
