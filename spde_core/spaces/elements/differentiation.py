"""The derivatives of finite elements, and the terms that integration by parts leaves on a mesh."""

from collections.abc import Callable

import numpy as np

from spde_core import conventions
from spde_core.arrays import Array, Indices, padded
from spde_core.errors import InputError
from spde_core.spaces.base import Space
from spde_core.spaces.conditions import Condition, checked_in_space
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.differentiation import Differentiation, Faces
from spde_core.spaces.elements.assembly import Assembly
from spde_core.spaces.elements.liftings import BoundaryFunctions
from spde_core.spaces.meshes.mesh import CellNodes
from spde_core.spaces.nodes import Quadrature


class ElementDifferentiation(Differentiation):
    """The Laplacian is −M⁻¹K. `from_loads` takes the loads of all points to a state's rows."""

    def __init__(
        self,
        space: Space,
        assembly: Callable[[], Assembly],
        from_loads: Callable[[Array], Array],
        lifted: BoundaryFunctions,
    ) -> None:
        super().__init__(space.name, space.domain, space.laplacian, space.quadrature)
        self._space, self._assembly, self._from_loads = space, assembly, from_loads
        self._lifted = lifted

    def even_part(self, derivative: Derivative, coefficients: Array) -> Array:
        assembly = self._assembly()
        free = coefficients[: assembly.unknowns]
        # Where a Laplacian meets its inverse, both act, and so drop the constant.
        inverses = max(-derivative.power, derivative.drops_mean)
        for _ in range(inverses):
            free = -assembly.solve_stiffness(assembly.mass @ free)
        for _ in range(inverses + derivative.power + derivative.orders[0] // 2):
            free = -assembly.solve_mass(assembly.stiffness @ free)
        return padded(free, self._space.rows)

    def require(self, key: str, derivative: Derivative, faces: str = "") -> None:
        if self._domain.dimension > 1:
            if faces and (len(faces) > 1 or derivative.axes not in ("", faces)):
                raise InputError(
                    key,
                    "elements cannot take the values on the boundary that over two derivatives of "
                    "a formula need. Write the inner ones out by the chain rule.",
                    code="derivative-not-in-space",
                )
            if sum(derivative.orders) > 1:
                cause = f"elements have no derivative along {derivative.axes}."
                raise InputError(
                    key,
                    f"{cause} Use first derivatives, or laplacian(...).",
                    code="derivative-not-in-space",
                )
        if not derivative.has_even_part:
            return
        assembly = self._assembly()
        if assembly.conditions.has_plain_laplacian:
            return
        if derivative.order >= 0:
            raise InputError(
                key,
                "a second derivative would need boundary conditions of its own beside a value, a "
                "flux, `robin` or a varying `diffusivity`. Write it with u_x, u_y and u_z.",
                code="derivative-beside-conditions",
            )
        if assembly.conditions.diffusivity or not assembly.has_one_stiffness:
            raise InputError(
                key,
                "inverse_laplacian needs a diffusivity that is constant, and beside `robin` the "
                "same for all fields. Give it as one number.",
                code="derivative-beside-conditions",
            )

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        axis, assembly = self._space.grid.axes.index(axes), self._assembly()
        fixed, free = assembly.fixed_facets, assembly.free_facets
        if test.odd:
            return self._on_fixed_facets(fixed, axis) if len(fixed) else None
        return self._on_free_facets(free, axis) if len(free) else None

    def _on_free_facets(self, facets: Indices, axis: int) -> Faces:
        """Return the means to take ∮ F·n·h, where n is that axis's part of the outer normal."""
        nodes = _FreeFacets(self._space, self._assembly(), self._lifted, facets, axis)
        return Faces(nodes, lambda values: nodes.solution.analyse(np.ascontiguousarray(values)))

    def _on_fixed_facets(self, facets: Indices, axis: int) -> Faces:
        """Return the means to take ∮ F·n·∂h along that axis, which is ∮ n²·F·∂h/∂n as h is 0 there.

        The term within the domain is the Laplacian of F's projection, which is 0 on these facets.
        This one adds the Laplacian of what gives that projection F's values there. The derivatives
        of h itself would not match the discrete Laplacian, and the sum would not converge.
        """
        import skfem

        assembly = self._assembly()
        mesh = assembly.mesh
        basis = mesh.facet_basis(facets, 2 * mesh.degree)
        along_axis = skfem.LinearForm(lambda v, w: (w.n[axis] * v) ** 2).assemble(basis)
        along_all_axes = skfem.LinearForm(lambda v, _: v**2).assemble(basis)
        rows, points = mesh.on_facets(facets), mesh.points_in_cells
        shares = (along_axis[rows] / along_all_axes[rows])[:, None]
        nodes = CellNodes(
            points.nodes[rows], shares[:, 0], cells=points.cells[rows], local=points.local[:, rows]
        )

        def integrate(values: Array) -> Array:
            on_boundary = np.zeros((mesh.count, values.shape[1]))
            on_boundary[rows] = shares * values
            projected = self._from_loads(assembly.whole_mass @ on_boundary)
            remainder = on_boundary - self._space.interpolated(projected)
            return self._from_loads(assembly.diffusion_matrix @ remainder)

        return Faces(self._space.quadrature((nodes,)), integrate)


class EigenvectorDifferentiation(ElementDifferentiation):
    """The rows are eigenvectors, so an even derivative is a factor for each."""

    def even_factors(self, derivative: Derivative) -> Array:
        """Return the factors, with 0 for the rows of the liftings, of which K leaves nothing."""
        of_unknowns = super().even_factors(derivative)[: self._assembly().unknowns]
        return padded(of_unknowns, self._space.rows)

    even_part = Differentiation.even_part


class _FreeFacets(Quadrature):
    """Nodes on the facets without a fixed value, where the flux is what the condition says.

    The gradient in the cell beside a facet meets the condition only in the limit, and so would let
    mass through a wall.
    """

    def __init__(
        self,
        space: Space,
        assembly: Assembly,
        lifted: BoundaryFunctions,
        facets: Indices,
        axis: int,
    ) -> None:
        mesh, conditions = assembly.mesh, assembly.conditions
        basis = mesh.facet_basis(facets, conventions.least_degree_of_a_cell_rule(mesh.degree) + 2)
        self._normals = np.asarray(basis.normals).reshape(mesh.dimension, -1, 1)
        points = np.asarray(basis.global_coordinates()).reshape(mesh.dimension, -1).T
        per_facet = basis.dx.shape[1]
        weights = basis.dx.ravel() * self._normals[axis, :, 0]
        rules = (mesh.simplices.within(np.repeat(basis.tind, per_facet), points, weights),)
        super().__init__(space.grid, rules, space.size, space.quadrature(rules).functions)
        self._conditions, self._unknowns = conditions, assembly.unknowns
        self._robin = np.zeros((len(points), 1))
        self._steady_fluxes = np.zeros((len(points), len(conditions.components_with_data)))
        for condition, its_facets in assembly.facets_by_condition:
            if not condition.is_fixed:
                holds = np.isin(facets, its_facets).repeat(per_facet)
                self._evaluate(condition, np.flatnonzero(holds))
        self._fluxes_in_time = lifted.fluxes_in_time(basis, facets)
        self._conormals = self._normals
        if diffusion := conditions.diffusivity:
            tensor = diffusion.tensor(self.points) / conditions.mean_diffusivity
            self._conormals = np.einsum("npij,jnp->inp", tensor, self._normals)

    def _evaluate(self, condition: Condition, nodes: Indices) -> None:
        """Evaluate the data of a condition at the nodes where it holds."""
        points = {axis: column[nodes, 0] for axis, column in self.points.items()}
        key = f"boundary.{condition.part}"
        if condition.robin:
            self._robin[nodes, 0] = checked_in_space(f"{key}.robin", condition.robin, points)
        for column, component in enumerate(self._conditions.components_with_data):
            if flux := condition.steady_data(component):
                self._steady_fluxes[nodes, column] = checked_in_space(f"{key}.flux", flux, points)

    def derivative_values(self, axes: str, coefficients: Array, component: int | None) -> Array:
        values = self.solution.synthesise(coefficients)
        if not axes:
            return values
        gradient = np.array(
            [self.differentiated(axis).synthesise(coefficients) for axis in self.domain.axes]
        )
        if component is None:  # a potential, whose Robin condition is that of the one stiffness
            kappa = self._conditions.distinct_flux_factors[0]
        else:
            kappa = self._conditions.flux_factor(component)
        # The row of a steady lifting is 1 in the component whose data it carries, and else 0.
        data = coefficients[self._unknowns :]
        flux = self._steady_fluxes @ data[: self._steady_fluxes.shape[1]]
        flux = flux + self._fluxes_in_time @ data - self._robin * values
        excess = (self._conormals * gradient).sum(axis=0) - flux / kappa
        excess /= (self._conormals * self._normals).sum(axis=0)
        along = self.domain.axes.index(axes)
        return np.asarray(gradient[along] - self._normals[along] * excess)
