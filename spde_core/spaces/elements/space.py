"""Finite elements, whose state has the values at the free nodes and whose matrices stay sparse.

After those come the rows of the liftings: each component with boundary data has 1 in a row of its
own, which no step changes. So the way from a state to its function stays linear.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, padded
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product, transposed_product
from spde_core.spaces.base import (
    Datum,
    Faces,
    Lifting,
    Matrices,
    Need,
    Space,
    Task,
    sobolev_factors,
)
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Domain, require_kind_of_size
from spde_core.spaces.domains.box import Box
from spde_core.spaces.elements.assembly import Assembly, assembly
from spde_core.spaces.elements.faces import fixed_faces, free_faces
from spde_core.spaces.elements.given_data import errors_of_given_data
from spde_core.spaces.elements.interpolants import Interpolants, element_quadrature
from spde_core.spaces.elements.memory import factor_entries, table_floats_per_node
from spde_core.spaces.elements.outline import Outline
from spde_core.spaces.elements.rule_choice import (
    CellRuleChoice,
    cut_for,
    least_degree,
    rule_for_one_function,
)
from spde_core.spaces.meshes.cell_rules import cell_rule, vertex_rule
from spde_core.spaces.meshes.cut_cells import cut, nodes_with_pieces
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.meshes.mesh import Mesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules, node_weights, power_of_two
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_choice import ACCURACY, Demands, Integrand, random_signs
from spde_core.spaces.sampling import sampling_errors
from spde_core.spaces.sizes import Size, side_by_side


class Elements(Space):
    name, spellings = "elements", "fem?|p1|(linear[ _-]|finite[ _-])?elements?"
    counts_cells, has_modes = True, False
    degree: ClassVar[int] = 1

    def __init__(self, domain: Domain, J: Size) -> None:
        if not isinstance(domain, Box):
            problem = "elements need an interval, a box, a disc, an L-shape or a `mesh`."
            raise InputError("spatial", f"{problem} Use spectral.")
        require_kind_of_size(domain, J.refinements is not None)
        domain.require_size("J", J)
        self._J, self._meshed = J, MeshedDomain.of(domain)
        self._key = repr([self._meshed.identity(), self._meshed.flux_factors, J, self.name])
        self._with_data = self._meshed.components_with_data
        self.unknowns = self._assembly.unknowns
        if not self.unknowns:
            key = "refinements" if domain.is_refined else "J"
            raise InputError(key, "this mesh has all of its nodes on the boundary. Raise it.")
        super().__init__(domain, Size(self.unknowns + len(self._with_data)))

    @property
    def _assembly(self) -> Assembly:
        return assembly(self._key, self._meshed, self._J, self.degree, not self.integrates)

    @property
    def _mesh(self) -> Mesh:
        return self._assembly.lagrange.mesh

    @classmethod
    def why_not(cls, task: Task) -> str | None:
        if task == "convolutions":
            return "needs the true eigenfunctions. With elements, use etd."
        return "chooses among spectral schemes. Give n and the mesh's sizes instead."

    @property
    def resolution(self) -> Size:
        return self._J

    @property
    def matrices(self) -> Matrices | None:
        return self._assembly

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> Space:
        if not self._assembly.has_one_stiffness:
            if need:
                cause = "beside `robin`, fields with different diffusivities share no eigenvectors"
                raise InputError(need.key, f"{cause}, which {need.what} needs. {need.remedy}")
            return self
        if need and self.unknowns > limits.EIGENPAIRS:
            raise InputError(
                need.key,
                f"{need.what} needs all eigenpairs of the mesh, which can be had for up to "
                f"{limits.EIGENPAIRS:,} unknowns, and it has {self.unknowns:,}. {need.remedy}",
            )
        if need or self.unknowns <= min(wished_up_to, limits.EIGENPAIRS):
            return self._by_eigenvectors
        return self

    @cached_property
    def _by_eigenvectors(self) -> "Elements":
        from spde_core.spaces.elements.eigenvectors import (
            in_eigenvectors,  # it builds on this class
        )

        return in_eigenvectors(type(self))(self.domain, self._J)

    def laplacian(self) -> Array:
        remedy = "Use `step.solve`, or `step.apply` with a rational function."
        return self.diagonalised(Need("integrator", "`step.eigenvalues`", remedy)).laplacian()

    @cached_property
    def outline(self) -> Space:
        return Outline(self.domain, self.size, 0, self._assembly.eigenvalue_bound)

    @cached_property
    def exact_outline(self) -> Space:
        return Outline(self.domain, self.size, *self._assembly.extreme_eigenvalues)

    def even_part(self, derivative: Derivative, coefficients: Array) -> Array:
        assembly, free = self._assembly, coefficients[: self.unknowns]
        # Where a Laplacian meets its inverse, both act, and so drop the constant.
        inverses = max(-derivative.power, derivative.drops_mean)
        for _ in range(inverses):
            free = -assembly.solve_stiffness(assembly.mass @ free)
        for _ in range(inverses + derivative.power + derivative.orders[0] // 2):
            free = -assembly.solve_mass(assembly.stiffness @ free)
        return padded(free, self.rows)

    def require_derivative(self, key: str, derivative: Derivative, faces: str = "") -> None:
        if (
            self.domain.dimension > 1
            and faces
            and (derivative.axes not in ("", faces) or faces[1:])
        ):
            raise InputError(
                key,
                "elements cannot take the values on the boundary that over two derivatives of a "
                "formula need. Write the inner ones out by the chain rule.",
            )
        if self.domain.dimension > 1 and sum(derivative.orders) > 1:
            problem = f"elements have no derivative along {derivative.axes}."
            raise InputError(key, f"{problem} Use first derivatives, or laplacian(...).")
        if not derivative.has_even_part or self._meshed.has_plain_laplacian:
            return
        if derivative.order >= 0:
            raise InputError(
                key,
                "a second derivative would need boundary conditions of its own beside a value, a "
                "flux, `robin` or a varying `diffusivity`. Write it with u_x, u_y and u_z.",
            )
        if self._meshed.diffusivity or not self._assembly.has_one_stiffness:
            raise InputError(
                key,
                "inverse_laplacian needs a diffusivity that is constant, and beside `robin` the "
                "same for all fields. Give it as one number.",
            )

    def interpolated(self, state: Array) -> Array:
        own = self._assembly
        values = fastest(sparse_product)(own.spread, self._free_values(state[: self.unknowns]))
        return values + own.liftings[0] @ state[self.unknowns :] if self._with_data else values

    def _free_values(self, rows: Array) -> Array:
        return rows

    def _from_free_loads(self, loads: Array) -> Array:
        return self._assembly.solve_mass(loads)

    def _from_loads(self, loads: Array) -> Array:
        free = fastest(transposed_product)(self._assembly.spread, np.ones(len(loads)), loads)
        return padded(self._from_free_loads(free), self.rows)

    @cached_property
    def interpolants(self) -> Interpolants:
        return Interpolants(self.domain, self._assembly.lagrange)

    def quadrature(self, rules: Rules) -> Quadrature:
        lagrange = self._assembly.lagrange
        return element_quadrature(self, lagrange, rules, self.interpolated, self._from_loads)

    def rule_choice(self, demands: Demands) -> CellRuleChoice:
        return CellRuleChoice(self._assembly.lagrange, self.grid, demands, not self.integrates)

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        axis = self.grid.axes.index(axes)
        if test.odd:
            return fixed_faces(self, self._assembly, axis, self._from_loads)
        return free_faces(self, self._assembly, axis)

    def embed(self, coarser: Space, state: Array) -> Array:
        raise NotImplementedError("meshes meet in `interpolants`")

    def orthonormal(self, state: Array) -> Array:
        if self.integrates:
            return self.interpolants.orthonormal(self.interpolated(state))
        return np.asarray(
            np.sqrt(self._assembly.whole_mass.diagonal())[:, None] * self.interpolated(state)
        )

    def sobolev(self, order: float) -> Callable[[Array], Array]:
        own = self.interpolants
        if order == 0:
            return own.orthonormal
        if order == 1 and self._assembly.has_fixed_values:
            return own.gradients
        if order == 1:
            return lambda values: np.vstack([own.gradients(values), own.mean(values)])
        need = Need("sobolev", f"the order {order:g}", "Use 0 or 1, or a coarser reference.")
        modes = cast(Elements, self.diagonalised(need))
        factors = cache(partial(sobolev_factors, modes, order))
        return lambda values: factors() * modes._from_loads(self._assembly.whole_mass @ values)

    def project(self, datum: Datum, finer: bool = False) -> Array:
        def on(rules: Rules) -> Array:
            return self.quadrature(rules).solution.analyse(datum.values(rules))

        if not self.integrates:
            return on(self._vertices)[:, 0]
        rule = rule_for_one_function(self._mesh, self.degree, finer)
        standard = on((self._mesh.nodes(rule),))
        pieces = cut_for([datum.survey] if datum.survey else [], self._mesh, self.grid)
        if not len(pieces.owners):
            return standard[:, 0]
        of_pieces = pieces.rule(further_degrees=6 if finer else 2)
        better = on((nodes_with_pieces(self._mesh, rule, pieces, of_pieces),))
        gap, size = (np.linalg.norm(self.orthonormal(f)) for f in (better - standard, better))
        return (better if gap > ACCURACY * size else standard)[:, 0]

    @property
    def _vertices(self) -> Rules:
        return (self._mesh.nodes(vertex_rule(self.domain.dimension)),)

    def unseen_errors(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        errors, spacing = errors_of_given_data(self._assembly), float(self._mesh.diameters.max())
        if not self.integrates:
            errors |= sampling_errors(
                integrands, self.grid, self._vertices, spacing, self.rules_that_follow
            )
        return errors

    def rules_that_follow(self, survey: Survey, planes: list[Array]) -> Rules:
        mesh = self._mesh
        pieces, rule = cut(mesh.points[mesh.cells], planes), cell_rule(mesh.dimension, 4)
        return (nodes_with_pieces(mesh, rule, pieces, pieces.rule()),)

    def projection_error(self, datum: Datum) -> float:
        ours, better = (self.project(datum, finer)[:, None] for finer in (False, True))
        rules = (self._mesh.nodes(rule_for_one_function(self._mesh, self.degree)),)
        whole = math.sqrt(node_weights(rules) @ datum.values(rules)[:, 0] ** 2)
        size = max(float(np.linalg.norm(self.orthonormal(better))), 1e-2 * whole)
        return float(np.linalg.norm(self.orthonormal(ours - better))) / (size or 1)

    @property
    def fixed_rows(self) -> slice:
        return slice(self.unknowns, None)

    def lifting(self, component: int) -> Lifting | None:
        if component not in self._with_data:
            return None
        place = self._with_data.index(component)
        state = (np.arange(self.rows) == self.unknowns + place).astype(float)
        values, sources = self._assembly.liftings
        projection = self._from_loads(self._assembly.whole_mass @ values[:, [place]])[:, 0]
        return Lifting(state, state - projection, float(sources[place]))

    @property
    def has_constants(self) -> bool:
        """A Robin condition that is too weak to give the liftings a steady state counts as none."""
        return self._assembly.is_nearly_singular

    def misfit(self, nodes: Quadrature) -> float:
        """The way to the nodes and back must invert scikit-fem's mass matrix."""
        state = padded(random_signs(self.unknowns, 8, 0), self.rows)
        return float(abs(nodes.solution.analyse(nodes.solution.synthesise(state)) - state).max())

    def default_levels(self) -> Size:
        """The modes with at most one half wave per cell along each side."""
        counts, boundary = self._meshed.shape.cells_per_side(self._J), self._meshed.boundary
        counts = [own + {"dirichlet": 0, "neumann": 1}.get(boundary, 1 - own % 2) for own in counts]
        return Size.per_side(counts) if len(counts) > 1 else Size(int(counts[0]))

    def node_count(self, L: Size, requested: int | None) -> int:
        rule = cell_rule(self.domain.dimension, least_degree(self.degree))
        return len(self._mesh.cells) * len(rule.weights)

    @property
    def factor_entries(self) -> int:
        return factor_entries(self.unknowns, self.domain.dimension, self.degree)

    @property
    def setup_cost(self) -> float:
        return 1e5 * len(self._mesh.cells) + 30 * self.factor_entries**2 / self.unknowns

    def transform_cost(self, nodes: int) -> float:
        # An entry of a sparse matrix takes about as long as eight of a dense one.
        per_node = len(self._assembly.lagrange.of_cells[0]) + (1 << self.domain.dimension)
        return 8.0 * (nodes * per_node + self.factor_entries)

    def table_entries(self, nodes: int, L: Size) -> int:
        per_node = table_floats_per_node(self.domain.dimension, self.degree)
        return nodes * per_node + 8 * self.factor_entries

    @cached_property
    def columns(self) -> dict[str, Any]:
        refinements = {"refinements": self._J.refinements} if self.domain.is_refined else {}
        return refinements | {"h": float(self._mesh.diameters.max()), "unknowns": self.unknowns}

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        meshed = MeshedDomain.of(cast(Box, domain))
        first = meshed.shape.mesh(Size(1))
        least = 1 + (len(np.unique(first.boundary_corners)) == len(first.points))
        if not domain.is_refined:
            return (side_by_side(partial(max, least), J),) * 2
        below, above = 1 << J.count.bit_length() - 1, power_of_two(J.count)
        return Size.with_pieces(max(least, below)), Size.with_pieces(max(least, above))

    @classmethod
    def side_of_level(cls, domain: Domain, per_direction: int, level: int) -> int:
        first = max(MeshedDomain.of(cast(Box, domain)).shape.cells_per_side(Size(1)))
        return (
            cls.sizes_around(domain, Size(math.ceil(max(4, per_direction) / first)))[1].count
            << level
        )


class QuadraticElements(Elements):
    name, spellings, degree = "quadratic-elements", "p2|quadratic[ _-]elements?", 2


class LumpedElements(Elements):
    """All integrals take the values at the vertices, as finite differences do."""

    name, spellings = "lumped-elements", "lumped[ _-]elements?"
    integrates = False

    def variance_shares(self, size: Size) -> Array:
        """At the vertices, a finer mode would pass for a coarse one. A cosine with one half wave
        per cell has twice its norm there."""
        box = self._meshed
        half_waves = box.sides[0].half_waves * box.waves_of(box.modes(size))
        cells = np.array(box.shape.cells_per_side(self._J))[:, None]
        return np.asarray((np.sign(cells - half_waves) + 1).prod(axis=0) / 2**box.dimension)
