"""Functions on a mesh by their values at its points: what users see, and where errors are taken."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product, transposed_product
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.differentiation import Differentiation
from spde_core.spaces.domains.base import Basis, Domain
from spde_core.spaces.elements.integration import CellIntegration
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size

_Map = Callable[[Array], Array]


class Interpolants(Space):
    """All continuous piecewise polynomials on a mesh, whatever their values on the boundary."""

    name = "elements"
    mesh: NodalMesh

    def __init__(self, domain: Domain, mesh: NodalMesh) -> None:
        super().__init__(domain, Size(mesh.count))
        self.mesh = mesh
        self._interpolation_from = WeakKeyDictionary[NodalMesh, Any]()

    def laplacian(self) -> Array:
        raise NotImplementedError("interpolants have no boundary condition")

    @cached_property
    def derivatives(self) -> Differentiation:
        return _FirstDerivatives(self.name, self.domain, self.laplacian, self.quadrature)

    @cached_property
    def integration(self) -> CellIntegration:
        return CellIntegration(self.grid, self.size, self.mesh)

    def quadrature(self, rules: Rules) -> Quadrature:
        return element_quadrature(self, self.mesh, rules, _unchanged, _unchanged)

    def nearest(self, nodes: Quadrature, values: Array) -> Array:
        return np.asarray(self._factored_mass.solve(super().nearest(nodes, values)))

    def nearest_in_h1(self, nodes: Quadrature, values: Array, slopes: Sequence[Array]) -> Array:
        by_axis = zip(self.grid.axes, slopes, strict=True)
        loads = sum(nodes.differentiated(axis).analyse(np.array(slope)) for axis, slope in by_axis)
        stiffness = self._root_of_stiffness.T @ self._root_of_stiffness
        # Constants have no gradient, so the matrix is shifted, and iteration undoes the shift.
        shift = scipy.sparse.diags_array(1e-12 * stiffness.diagonal())
        solve = scipy.sparse.linalg.splu((stiffness + shift).tocsc()).solve
        state = solve(loads)
        for _ in range(2):
            state += solve(loads - stiffness @ state)
        lacking = nodes.weights @ (values - nodes.solution.synthesise(state))
        return np.asarray(state + lacking / nodes.weights.sum())

    def embed(self, coarser: Space, state: Array) -> Array:
        """Interpolate a state of elements on another mesh, which is exact where the meshes nest."""
        source, values = coarser.mesh, coarser.interpolated(state)
        assert source is not None
        if source.simplices is self.mesh.simplices:
            return values
        if source not in self._interpolation_from:
            points = source.simplices.located(self.mesh.points, np.ones(self.rows))
            self._interpolation_from[source] = source.matrix(points)
        return fastest(sparse_product)(self._interpolation_from[source], values)

    def orthonormal(self, state: Array) -> Array:
        return fastest(sparse_product)(self._root_of_mass, state)

    def gradients(self, state: Array) -> Array:
        """Return coordinates whose squares sum to ∫|∇u|²."""
        return fastest(sparse_product)(self._root_of_stiffness, state)

    def mean(self, state: Array) -> Array:
        """Return the coefficient of the constant function with the norm 1."""
        ones = self.orthonormal(np.ones((self.rows, 1)))
        return np.asarray((self._root_of_mass.T @ ones).T @ state / np.linalg.norm(ones))

    @cached_property
    def _factored_mass(self) -> Any:
        return scipy.sparse.linalg.splu((self._root_of_mass.T @ self._root_of_mass).tocsc())

    @cached_property
    def _root_of_mass(self) -> Any:
        return self._weighted_values(2 * self.mesh.degree, [None])

    @cached_property
    def _root_of_stiffness(self) -> Any:
        return self._weighted_values(2 * self.mesh.degree - 2, range(self.mesh.dimension))

    def _weighted_values(self, degree: int, axes: Iterable[int | None]) -> Any:
        """Stack √weight times the derivatives along these axes, or the values for None."""
        nodes = self.mesh.simplices.nodes(cell_rule(self.mesh.dimension, degree))
        roots = scipy.sparse.diags_array(np.sqrt(nodes.weights))
        matrices = [roots @ self.mesh.matrix(nodes, axis) for axis in axes]
        return scipy.sparse.vstack(matrices, format="csr")


class _FirstDerivatives(Differentiation):
    def require(self, key: str, derivative: Derivative, faces: str = "") -> None:
        if derivative.has_even_part or len(derivative.axes) > 1:
            raise InputError(
                key,
                "with elements it takes only first derivatives. Use u_x, say.",
                code="derivative-not-in-space",
            )


class ElementBasis:
    """The functions of a space at some nodes, by way of their values at the mesh's points."""

    def __init__(self, matrix: Any, weights: Array, to_values: _Map, from_loads: _Map) -> None:
        self._matrix, self._weights = matrix, weights
        self._to_values, self._from_loads = to_values, from_loads

    def synthesise(self, coefficients: Array) -> Array:
        return fastest(sparse_product)(self._matrix, self._to_values(coefficients))

    def analyse(self, values: Array) -> Array:
        return self._from_loads(fastest(transposed_product)(self._matrix, self._weights, values))


def element_quadrature(
    space: Space, mesh: NodalMesh, rules: Rules, to_values: _Map, from_loads: _Map
) -> Quadrature:
    """Return a space's functions at some nodes.

    `to_values` takes a state to its values at the mesh's points, and `from_loads` takes integrals
    against the points' functions to a state.
    """
    domain = space.grid

    @cache
    def functions(axis: str | None) -> Basis:
        nodes = mesh.located(rules, domain)
        matrix = mesh.matrix(nodes, domain.axes.index(axis) if axis else None)
        return ElementBasis(matrix, nodes.weights, to_values, from_loads)

    return Quadrature(domain, rules, space.size, functions)


def _unchanged(values: Array) -> Array:
    return values
