"""The matrices of a mesh under its boundary conditions, with what is solved from them once.

A function is Σ c_j·ψ_j + s. The ψ_j vanish where the boundary has a value. The *lifting* s has the
boundary's values and fluxes and is steady, so the c_j see homogeneous conditions.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.formulas.expression import Expression
from spde_core.kernels import fastest
from spde_core.kernels.sparse_solves import SparseSolver
from spde_core.spaces.elements.lagrange import Lagrange
from spde_core.spaces.elements.memory import require_room
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.domain import MeshedDomain, checked_in_space
from spde_core.spaces.sizes import Size

FACET_DEGREE, _DEGREE_FOR_A_DIFFUSIVITY = 10, 4
_WEAK_ROBIN = 1e-5
"""Below this λ₁·diameter², a steady state is so large that its rounding swamps the solution."""
_Solver = Callable[[Array], Array]


class Assembly:
    """Making it only numbers the unknowns. K is that of −div(κ∇u), over the mean of κ.

    A Robin condition adds ∮ r·u·v/κ to K. If the components differ in κ, each has its own K, and
    `stiffness` is the largest of them.
    """

    def __init__(self, domain: MeshedDomain, J: Size, degree: int, is_lumped: bool) -> None:
        require_room(domain.shape, J, degree, is_lumped)
        self.domain, self.is_lumped = domain, is_lumped
        self.lagrange = lagrange = Lagrange(domain.shape.mesh(J), degree)
        pairs = zip(domain.conditions, domain.facets_by_condition(lagrange.mesh), strict=True)
        self.conditions = [(own, facets) for own, facets in pairs if len(facets)]
        unknown_of = np.arange(lagrange.count)
        if domain.boundary == "periodic":
            wrapped = (lagrange.places.nodes / domain.shape.lengths).round(10) % 1
            unknown_of = np.unique(wrapped, axis=0, return_inverse=True)[1].ravel()
        for own, facets in self.conditions:
            unknown_of[lagrange.on_facets(facets) if own.is_fixed else []] = -1
        free = np.flatnonzero(unknown_of >= 0)
        distinct, columns = np.unique(unknown_of[free], return_inverse=True)
        self.unknowns = len(distinct)
        entries = np.ones(len(free)), (free, columns)
        self.spread: Any = scipy.sparse.csr_array(entries, (lagrange.count, self.unknowns))
        """From the unknowns to all degrees of freedom."""
        self.has_fixed_values = len(free) < lagrange.count
        self._robins = [(own, facets) for own, facets in self.conditions if own.robin]
        self._kappas = sorted(set(domain.flux_factors.values())) or [domain.scale]
        self._stiffnesses: dict[float, Any] = {}

    @cached_property
    def has_constants(self) -> bool:
        """Whether K has the eigenvalue 0."""
        return not (self.has_fixed_values or self._robin_per_volume)

    @cached_property
    def is_nearly_singular(self) -> bool:
        """Whether the boundary holds the constants too weakly for K to be inverted."""
        lowest = self._robin_per_volume / self._kappas[-1]
        diameter = float(np.linalg.norm(self.domain.shape.lengths))
        return not self.has_fixed_values and lowest * diameter**2 < _WEAK_ROBIN

    @property
    def has_one_stiffness(self) -> bool:
        """Whether all components have the same K, and so the same eigenvectors."""
        return len(self._kappas) == 1 or not self._robin_per_volume

    @cached_property
    def _robin_per_volume(self) -> float:
        """The integral of r over the boundary, divided by the volume."""
        if not self._robins:
            return 0.0
        volume = self.lagrange.mesh.jacobians.sum() / math.factorial(self.domain.dimension)
        return float(self._robin_matrix.sum() / volume)

    @cached_property
    def mass(self) -> Any:
        return self._restricted(self.whole_mass)

    @property
    def stiffness(self) -> Any:
        return self._stiffness_for(self._kappas[0])

    def stiffness_of(self, component: int) -> Any:
        return self._stiffness_for(self._robin_divisor(component))

    def _robin_divisor(self, component: int) -> float:
        if self.has_one_stiffness:
            return self._kappas[0]
        return self.domain.flux_factors.get(component, self._kappas[0])

    def _stiffness_for(self, kappa: float) -> Any:
        if kappa not in self._stiffnesses:
            self._stiffnesses[kappa] = self._restricted(self._whole_stiffness(kappa))
        return self._stiffnesses[kappa]

    def _whole_stiffness(self, kappa: float) -> Any:
        if not self._robins:
            return self.diffusion_matrix
        return self.diffusion_matrix + self._robin_matrix / kappa

    @cached_property
    def whole_mass(self) -> Any:
        from skfem.models.poisson import mass

        dimension, degree = self.domain.dimension, self.lagrange.degree
        rule = vertex_rule(dimension) if self.is_lumped else cell_rule(dimension, 2 * degree)
        return scipy.sparse.csr_array(mass.assemble(self.lagrange.cell_basis(rule)))

    @property
    def diffusion_rule(self) -> CellRule:
        dimension, degree = self.domain.dimension, 2 * self.lagrange.degree - 2
        if self.domain.diffusivity:
            degree += _DEGREE_FOR_A_DIFFUSIVITY * (4 if dimension == 1 else 1)
        return cell_rule(dimension, degree)

    @cached_property
    def diffusion_matrix(self) -> Any:
        import skfem
        from skfem.helpers import dot, grad

        domain, basis, kappa = (
            self.domain,
            self.lagrange.cell_basis(self.diffusion_rule),
            np.ones(1),
        )
        if domain.diffusivity:
            kappa = self._sampled("diffusivity", domain.diffusivity, basis, least=1e-300)
            kappa = kappa / domain.scale
        form = skfem.BilinearForm(lambda u, v, _: kappa * dot(grad(u), grad(v)))
        return scipy.sparse.csr_array(form.assemble(basis))

    @cached_property
    def _robin_matrix(self) -> Any:
        """The integrals ∮ r·u·v for all degrees of freedom."""
        import skfem

        matrix = scipy.sparse.csr_array((self.lagrange.count,) * 2)
        form = skfem.BilinearForm(lambda u, v, w: w.robin * u * v)
        for condition, facets in self._robins:
            assert condition.robin
            basis = self.lagrange.facet_basis(facets, FACET_DEGREE)
            key = f"boundary.{condition.part}.robin"
            robin = self._sampled(key, condition.robin, basis, least=0)
            matrix = matrix + scipy.sparse.csr_array(form.assemble(basis, robin=robin))
        return matrix

    @cached_property
    def solve_mass(self) -> _Solver:
        if self.is_lumped:
            diagonal = self.mass.diagonal()[:, None]
            return lambda loads: loads / diagonal
        return fastest(SparseSolver)(self.mass, is_definite=True)

    def solve_stiffness(self, loads: Array) -> Array:
        """If K has the eigenvalue 0, neither the loads' mean counts, nor has the result one."""
        if not self.has_constants:
            return self._stiffness_solver(loads)
        shares = self.mass.sum(axis=1) / self.mass.sum()
        found = self._stiffness_solver(loads - np.outer(shares, loads.sum(axis=0)))
        return np.asarray(found - shares @ found)

    @cached_property
    def _stiffness_solver(self) -> _Solver:
        return _factorised(self.stiffness, holds_first_value=self.has_constants)

    @cached_property
    def liftings(self) -> tuple[Array, Array]:
        """The liftings as (degree of freedom, component with data), and the constant Δs of each.

        That source is 0 unless K is nearly singular. A steady state then balances the fluxes only
        at a huge height, if at all.
        """
        pairs = list(map(self._lifting, self.domain.components_with_data))
        return np.hstack([values for values, _ in pairs]), np.array([source for _, source in pairs])

    def _lifting(self, component: int) -> tuple[Array, float]:
        values, fluxes = self._boundary_data(component)
        kappa = self._robin_divisor(component)
        loads = self.spread.T @ (fluxes - self._whole_stiffness(kappa) @ values)
        if self.has_constants:
            free, source = self.solve_stiffness(loads), fluxes.sum() / self.mass.sum()
        elif self.is_nearly_singular:
            # The source is the one that makes the first value 0, so that holding it has no effect.
            solve = _factorised(self._stiffness_for(kappa), holds_first_value=True)
            of_loads, of_source = solve(loads), solve(self.mass @ np.ones_like(loads))
            source = of_loads[0, 0] / of_source[0, 0]
            free = of_loads - source * of_source
        elif kappa == self._kappas[0]:
            free, source = self.solve_stiffness(loads), 0.0
        else:
            solve = _factorised(self._stiffness_for(kappa), holds_first_value=False)
            free, source = solve(loads), 0.0
        return values + self.spread @ free, float(source)

    def _boundary_data(self, component: int) -> tuple[Array, Array]:
        """Return the fixed values and the loads of flux/κ, as columns by degree of freedom."""
        import skfem

        values, loads = np.zeros((2, self.lagrange.count, 1))
        form = skfem.LinearForm(lambda v, w: w.flux * v)
        for condition, facets in self.conditions:
            key = f"boundary.{condition.part}.{'value' if condition.is_fixed else 'flux'}"
            if condition.is_fixed:
                rows = self.lagrange.on_facets(facets)
                places = self.lagrange.places.nodes[rows].T
                values[rows, 0] = (
                    self._at(key, condition.data[component], places) if condition.data else 0
                )
            elif condition.data:
                basis = self.lagrange.facet_basis(facets, FACET_DEGREE)
                flux = self._sampled(key, condition.data[component], basis)
                loads[:, 0] += form.assemble(basis, flux=flux / self.domain.flux_factor(component))
        return values, loads

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """The vectors are orthonormal in the product of M."""
        given = self.stiffness.toarray(order="F"), self.mass.toarray(order="F")
        _, vectors = scipy.linalg.eigh(*given, overwrite_a=True, overwrite_b=True)
        # The solver's own values are accurate only against the largest.
        values = np.maximum(np.einsum("ij,ij->j", vectors, self.stiffness @ vectors), 0)
        values[: self.has_constants] = 0
        return values, np.ascontiguousarray(vectors)

    @cached_property
    def eigenvalue_bound(self) -> float:
        """At least the largest, as a rule, with nothing assembled."""
        mesh, domain = self.lagrange.mesh, self.domain
        steepest = (mesh.inverse_edges**2).sum(axis=(1, 2)).max()
        kappa, robin = 1.0, 0.0
        if domain.diffusivity:
            centres = dict(zip(domain.axes, mesh.points[mesh.cells].mean(axis=1).T, strict=True))
            kappa = np.nanmax(domain.diffusivity(centres)) / domain.scale
        for condition, facets in self._robins:
            assert condition.robin
            midpoints = mesh.midpoints(facets).T
            values = condition.robin(dict(zip(domain.axes, midpoints, strict=True)))
            robin = max(robin, np.nanmax(values) / self._kappas[0])
        factor = 20 * (mesh.dimension + 1) * self.lagrange.degree**4
        return float(factor * (kappa * steepest + robin * steepest**0.5))

    @cached_property
    def extreme_eigenvalues(self) -> tuple[float, float]:
        def largest(matrix: Any, product: Any, solve: _Solver) -> float:
            inverse = scipy.sparse.linalg.LinearOperator(
                matrix.shape, lambda v: solve(v.reshape(-1, 1)), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(self.unknowns)
            options = {"Minv": inverse, "v0": start, "tol": 1e-4, "return_eigenvectors": False}
            return float(scipy.sparse.linalg.eigsh(matrix, 1, product, **options)[0])

        if self.is_nearly_singular:  # the lowest eigenvector is then all but constant
            lowest = self._robin_per_volume / self._kappas[0]
        else:
            lowest = 1 / largest(self.mass, self.stiffness, self.solve_stiffness)
        return lowest, largest(self.stiffness, self.mass, self.solve_mass)

    def _restricted(self, matrix: Any) -> Any:
        own = scipy.sparse.csr_array(self.spread.T @ matrix @ self.spread)
        own.eliminate_zeros()
        return own

    def _sampled(self, key: str, formula: Expression, basis: Any, least: float = -np.inf) -> Array:
        """Evaluate a formula at the nodes of a scikit-fem basis."""
        return self._at(key, formula, np.asarray(basis.global_coordinates()), least)

    def _at(self, key: str, formula: Expression, points: Array, least: float = -np.inf) -> Array:
        return checked_in_space(
            key, formula, dict(zip(self.domain.axes, points, strict=True)), least
        )


def _factorised(stiffness: Any, holds_first_value: bool) -> _Solver:
    """A spring on the first value makes K definite, and changes no solution that is 0 there."""
    if holds_first_value:
        entry = [stiffness.diagonal().max() or 1], ([0], [0])
        stiffness = stiffness + scipy.sparse.csr_array(entry, stiffness.shape)
    return fastest(SparseSolver)(stiffness, is_definite=True)


_latest: dict[str, Assembly] = {}
_KEPT = 12


def assembly(key: str, domain: MeshedDomain, J: Size, degree: int, is_lumped: bool) -> Assembly:
    """A worker gets a copy of the domain with every case, so the latest are kept by a key."""
    known = _latest.pop(key, None)
    found = _latest[key] = known or Assembly(domain, J, degree, is_lumped)
    for stale in list(_latest)[:-_KEPT]:
        _latest.pop(stale, None)
    return found
