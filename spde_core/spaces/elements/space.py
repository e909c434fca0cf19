"""Finite elements, in two forms with the same functions.

In `Elements` a state has the values at the free points, and the matrices stay sparse. In
`_InEigenvectors` it has the coefficients of the eigenvectors of M⁻¹K, so that A is diagonal.

After those come the rows of the liftings, which hold the boundary's data. So the way from a state
to its function stays linear, and needs no time.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np

from spde_core import conventions, limits
from spde_core.arrays import Array, padded
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product, transposed_product
from spde_core.spaces.assembler import Assembler
from spde_core.spaces.base import (
    Lifting,
    Liftings,
    Matrices,
    Need,
    NoiseResolution,
    PartInTime,
    Space,
    sobolev_factors,
)
from spde_core.spaces.conditions import Conditions
from spde_core.spaces.differentiation import Differentiation
from spde_core.spaces.domains.base import Domain, require_kind_of_size
from spde_core.spaces.domains.box import Box
from spde_core.spaces.elements.assembler import ElementAssembler
from spde_core.spaces.elements.assembly import Assembly, AssemblyInput, assembled
from spde_core.spaces.elements.coefficient_errors import errors_of_data_in_time
from spde_core.spaces.elements.differentiation import (
    EigenvectorDifferentiation,
    ElementDifferentiation,
)
from spde_core.spaces.elements.integration import ElementIntegration, LumpedIntegration
from spde_core.spaces.elements.interpolants import Interpolants, element_quadrature
from spde_core.spaces.elements.liftings import boundary_functions
from spde_core.spaces.elements.memory import require_room
from spde_core.spaces.integrands import Datum
from spde_core.spaces.meshes.domain import bounding_box, shape_of
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.rule_errors import random_signs
from spde_core.spaces.sizes import Size, side_by_side


class Elements(Space):
    """Linear Lagrange elements. J counts the cells along an edge."""

    name = "elements"
    mesh: NodalMesh
    _degree, _is_lumped = 1, False

    def __init__(self, domain: Domain, J: Size, conditions: Conditions) -> None:
        box = bounding_box(domain)
        if box is None:
            cause = "elements need an interval, a box, a disc, an L-shape or a `mesh`."
            raise InputError("spatial", f"{cause} Use spectral.", code="wrong-domain")
        require_kind_of_size(domain, J.refinements is not None)
        domain.require_size("J", J)
        shape = shape_of(domain)
        require_room(shape, J, self._degree, self._is_lumped)
        self._box = box
        self._input = AssemblyInput(shape, conditions, J, self._degree, self._is_lumped)
        self._latest_assembly = weakref.ref(assembled(self._input))
        self.mesh, self._unknowns = self._assembly().mesh, self._assembly().unknowns
        if not self._unknowns:
            raise InputError(
                J.key,
                "this mesh has all of its nodes on the boundary. Raise it.",
                code="no-unknowns",
            )
        self._lifted = boundary_functions(self._input)
        super().__init__(domain, Size(self._unknowns + self._lifted.rows))

    def _assembly(self) -> Assembly:
        """Return the matrices. They are held weakly, lest a study of many meshes keep them all."""
        assembly = self._latest_assembly()
        if assembly is None:
            assembly = assembled(self._input)
            self._latest_assembly = weakref.ref(assembly)
        return assembly

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        first_mesh = shape_of(domain).mesh(Size(1))
        has_inner_points = len(np.unique(first_mesh.boundary_corners)) < len(first_mesh.points)
        least = 1 if has_inner_points else 2
        if not domain.is_refined:
            nearest = side_by_side(partial(max, least), J)
            return nearest, nearest
        below, above = 1 << (J.count.bit_length() - 1), conventions.power_of_two(J.count)
        return Size.with_pieces(max(least, below)), Size.with_pieces(max(least, above))

    # --- From a state to its function, and back

    @cached_property
    def interpolants(self) -> Interpolants:
        return Interpolants(self.domain, self.mesh)

    def interpolated(self, state: Array) -> Array:
        assembly, free_values = self._assembly(), self._free_values(state[: self._unknowns])
        values = fastest(sparse_product)(assembly.spread, free_values)
        if self.rows == self._unknowns:
            return values
        return np.asarray(values + self._lifted.values(state[self._unknowns :]))

    def _from_loads(self, loads: Array) -> Array:
        """Return the projection whose integrals against the points' functions are these."""
        free = fastest(transposed_product)(self._assembly().spread, np.ones(len(loads)), loads)
        return padded(self._from_free_loads(free), self.rows)

    def _free_values(self, rows: Array) -> Array:
        return rows

    def _from_free_loads(self, loads: Array) -> Array:
        return self._assembly().solve_mass(loads)

    def quadrature(self, rules: Rules) -> Quadrature:
        return element_quadrature(self, self.mesh, rules, self.interpolated, self._from_loads)

    def project(self, datum: Datum) -> Array:
        return self.integration.projection(datum)

    def residual(self, nodes: Quadrature) -> float:
        """Check that the way to the nodes and back inverts scikit-fem's mass matrix."""
        state = padded(random_signs(self._unknowns, 8, 0), self.rows)
        return float(abs(nodes.solution.analyse(nodes.solution.synthesise(state)) - state).max())

    # --- The norms

    def embed(self, coarser: Space, state: Array) -> Array:
        raise NotImplementedError("states on different meshes meet in `interpolants`")

    def orthonormal(self, state: Array) -> Array:
        values = self.interpolated(state)
        if self._is_lumped:
            return np.asarray(np.sqrt(self._assembly().whole_mass.diagonal())[:, None] * values)
        return self.interpolants.orthonormal(values)

    @property
    def has_fixed_values(self) -> bool:
        return self._assembly().has_fixed_values

    def sobolev(self, order: float) -> Callable[[Array], Array]:
        functions = self.interpolants
        if order == 0:
            return functions.orthonormal
        if order == 1 and self.has_fixed_values:
            return functions.gradients
        if order == 1:
            return lambda values: np.vstack([functions.gradients(values), functions.mean(values)])
        need = Need("sobolev", f"the order {order:g}", "Use 0 or 1, or a coarser reference.")
        modal = self.diagonalised(need)
        factors = cache(partial(sobolev_factors, modal, order))  # planning needs no eigenpairs
        return lambda values: factors() * modal._from_loads(self._assembly().whole_mass @ values)

    # --- The Laplacian

    @property
    def matrices(self) -> Matrices | None:
        return self._assembly()

    def laplacian(self) -> Array:
        remedy = "Use `step.solve`, or `step.apply` with a rational function."
        return self.diagonalised(Need("integrator", "`step.eigenvalues`", remedy)).laplacian()

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> "Elements":
        has_eigenvectors = self._assembly().has_one_stiffness
        if need is None:
            is_small = self._unknowns <= min(wished_up_to, limits.EIGENPAIRS)
            return self._in_eigenvectors if has_eigenvectors and is_small else self
        if not has_eigenvectors:
            cause = "beside `robin`, fields with different diffusivities share no eigenvectors"
            raise InputError(
                need.key,
                f"{cause}, which {need.what} needs. {need.remedy}",
                code="no-shared-eigenvectors",
            )
        if self._unknowns > limits.EIGENPAIRS:
            raise InputError(
                need.key,
                f"{need.what} needs all eigenpairs of the mesh, which can be had for up to "
                f"{limits.EIGENPAIRS:,} unknowns, and it has {self._unknowns:,}. {need.remedy}",
                code="too-many-eigenpairs",
            )
        return self._in_eigenvectors

    @cached_property
    def _in_eigenvectors(self) -> "Elements":
        return _InEigenvectors(self)

    def spectral_bounds(self, tight: bool = False) -> Space:
        return self._tight_bounds if tight else self._quick_bounds

    @cached_property
    def _quick_bounds(self) -> Space:
        return _SpectralBounds(self.domain, self.size, 0, self._assembly().eigenvalue_bound)

    @cached_property
    def _tight_bounds(self) -> Space:
        return _SpectralBounds(self.domain, self.size, *self._assembly().extreme_eigenvalues)

    # --- The parts

    @cached_property
    def derivatives(self) -> Differentiation:
        return ElementDifferentiation(self, self._assembly, self._from_loads, self._lifted)

    @cached_property
    def integration(self) -> ElementIntegration:
        kind = LumpedIntegration if self._is_lumped else ElementIntegration
        return kind(self, self._assembly)

    @cached_property
    def assembler(self) -> Assembler:
        return ElementAssembler(self._assembly, self.grid.region, self._from_loads)

    @cached_property
    def levels(self) -> NoiseResolution:
        cells = self._input.shape.cells_per_side(self._input.J)
        kind = _LevelsAtVertices if self._is_lumped else _LevelsOnAMesh
        return kind(self._box, cells)

    @cached_property
    def liftings(self) -> Liftings:
        components = self._input.conditions.components_with_data
        if not components:
            return Liftings(self.rows)
        have_sources = self._assembly().is_nearly_singular
        moving = _MovingLiftings(self) if self._lifted.parts_in_time else None
        return Liftings(self.rows, components, cache(self._lifting), have_sources, moving)

    def _lifting(self, index: int) -> Lifting:
        assembly = self._assembly()
        state = (np.arange(self.rows) == self._unknowns + index).astype(float)
        values, sources = self._lifted.steady
        projection = self._from_loads(assembly.whole_mass @ values[:, [index]])[:, 0]
        return Lifting(state, state - projection, float(sources[index]))


class _MovingLiftings:
    """The lifting of the data in t, as states of one form of elements."""

    def __init__(self, space: Elements) -> None:
        self._space, self._lifted, self._first = space, space._lifted, space._unknowns
        self.parts: Sequence[PartInTime] = [
            PartInTime(component, slice(self._first + rows.start, self._first + rows.stop))
            for component, rows in self._lifted.parts_in_time
        ]

    def data_at(self, component: int, time: float) -> Array:
        column = np.zeros((self._space.rows, 1))
        column[self._first :, 0] = self._lifted.data_at(component, time)
        return column

    def require_finite(self, times: Array) -> None:
        self._lifted.require_finite(times)

    def missed_features(self, end_time: float) -> dict[str, float]:
        return errors_of_data_in_time(self._space._assembly(), self._space.grid.region, end_time)

    def beyond_its_projection(self, data: Array) -> Array:
        loads = self._space._assembly().whole_mass @ self._lifted.moving(data[self._first :]).values
        return data - self._space._from_loads(loads)

    def source(self, data: Array) -> Array:
        return self._lifted.moving(data[self._first :]).sources


class QuadraticElements(Elements):
    name, _degree = "quadratic-elements", 2


class LumpedElements(Elements):
    """Linear elements whose integrals take the values at the vertices."""

    name, _is_lumped = "lumped-elements", True


class _InEigenvectors(Elements):
    """Finite elements whose rows are the eigenvectors of M⁻¹K."""

    def __init__(self, nodal: Elements) -> None:
        self.name, self._degree, self._is_lumped = nodal.name, nodal._degree, nodal._is_lumped
        super().__init__(nodal.domain, nodal._input.J, nodal._input.conditions)
        self.integration.share_choices_with(nodal.integration)

    @property
    def matrices(self) -> None:
        return None

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> Elements:
        return self

    def laplacian(self) -> Array:
        return padded(self._assembly().eigenpairs[0], self.rows)

    @cached_property
    def derivatives(self) -> Differentiation:
        return EigenvectorDifferentiation(self, self._assembly, self._from_loads, self._lifted)

    def orthonormal(self, state: Array) -> Array:
        has_liftings = self.rows > self._unknowns  # which are not orthogonal to the eigenvectors
        return super().orthonormal(state) if has_liftings else state

    def _free_values(self, rows: Array) -> Array:
        return np.asarray(self._assembly().eigenpairs[1] @ rows)

    def _from_free_loads(self, loads: Array) -> Array:
        return np.asarray(self._assembly().eigenpairs[1].T @ loads)

    def residual(self, nodes: Quadrature) -> float:
        """Check also that K acts on the rows by the eigenvalues."""
        assembly, state = self._assembly(), random_signs(self._unknowns, 8, 1)
        images = self._from_free_loads(assembly.stiffness @ self._free_values(state))
        eigenvalues = assembly.eigenpairs[0][:, None]
        of_eigenpairs = abs(images - eigenvalues * state).max() / (eigenvalues.max() or 1)
        return float(np.max([super().residual(nodes), of_eigenpairs]))  # np.max keeps a NaN


class _SpectralBounds(Space):
    """A surrogate with no functions, whose eigenvalues only span the range of the true ones.

    It serves what needs no single eigenvalue: stability, costs, and whether A has a sign.
    """

    name = "elements"

    def __init__(self, domain: Domain, size: Size, lowest: float, highest: float) -> None:
        super().__init__(domain, size)
        self._eigenvalues = np.geomspace(max(lowest, 1e-12 * highest), highest, size.count)
        self._eigenvalues[0] = lowest

    def laplacian(self) -> Array:
        return self._eigenvalues

    def quadrature(self, rules: Rules) -> Quadrature:
        raise NotImplementedError

    def embed(self, coarser: Space, state: Array) -> Array:
        raise NotImplementedError


class _LevelsOnAMesh(NoiseResolution):
    """The noise has the modes of the bounding box, each of whose sides so many cells span."""

    def __init__(self, box: Box, cells: list[int]) -> None:
        self._box, self._cells = box, cells
        counts = [
            conventions.default_levels_along_a_side(count, side.boundary)
            for count, side in zip(cells, box.sides, strict=True)
        ]
        self.default = Size.per_side(counts) if len(counts) > 1 else Size(int(counts[0]))


class _LevelsAtVertices(_LevelsOnAMesh):
    def variance_shares(self, size: Size) -> Array:
        """Drop the modes that would pass for coarser ones at the vertices.

        A cosine with one half wave per cell has twice its squared norm there, and so keeps a half.
        """
        box = self._box
        half_waves = box.half_waves_of(box.modes(size))
        cells = np.array(self._cells)[:, None]
        return np.asarray((np.sign(cells - half_waves) + 1).prod(axis=0) / 2**box.dimension)
