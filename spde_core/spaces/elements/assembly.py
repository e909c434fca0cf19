"""The matrices of a mesh under its boundary conditions, with what is solved from them once.

A function is Σ c_j·ψ_j + s. The ψ_j vanish where the boundary has a value. The *lifting* s has the
boundary's values and fluxes and is steady, so the c_j see homogeneous conditions.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.formulas.expression import Expression
from spde_core.kernels import fastest
from spde_core.kernels.sparse_solves import SparseSolver
from spde_core.spaces.elements.lagrange import Lagrange
from spde_core.spaces.meshes.cell_rules import cell_rule, vertex_rule
from spde_core.spaces.meshes.domain import MeshedDomain, checked_in_space

_FACET_DEGREE, _DEGREE_FOR_A_DIFFUSIVITY = 10, 4
_Solver = Callable[[Array], Array]


class Assembly:
    """Making it only numbers the unknowns. K is that of −div(κ∇u), over the mean of κ."""

    def __init__(self, domain: MeshedDomain, J: int, degree: int, is_lumped: bool) -> None:
        self.domain, self.is_lumped = domain, is_lumped
        self.lagrange = lagrange = Lagrange(domain.shape.mesh(J), degree)
        pairs = zip(domain.conditions, domain.facets_by_condition(lagrange.mesh), strict=True)
        self._conditions = [(own, facets) for own, facets in pairs if len(facets)]
        unknown_of = np.arange(lagrange.count)
        if domain.boundary == "periodic":
            wrapped = (lagrange.places.nodes / domain.shape.lengths).round(10) % 1
            unknown_of = np.unique(wrapped, axis=0, return_inverse=True)[1].ravel()
        for own, facets in self._conditions:
            unknown_of[lagrange.on_facets(facets) if own.is_fixed else []] = -1
        free = np.flatnonzero(unknown_of >= 0)
        distinct, columns = np.unique(unknown_of[free], return_inverse=True)
        self.unknowns = len(distinct)
        entries = np.ones(len(free)), (free, columns)
        self.spread: Any = scipy.sparse.csr_array(entries, (lagrange.count, self.unknowns))
        """From the unknowns to all degrees of freedom."""
        self.has_fixed_values = len(free) < lagrange.count
        self.has_constants = not (
            self.has_fixed_values or any(own.robin for own, _ in self._conditions)
        )
        """Whether K has the eigenvalue 0."""

    @cached_property
    def mass(self) -> Any:
        return self._restricted(self.whole_mass)

    @cached_property
    def stiffness(self) -> Any:
        return self._restricted(self._whole_stiffness)

    @cached_property
    def whole_mass(self) -> Any:
        from skfem.models.poisson import mass

        dimension, degree = self.domain.dimension, self.lagrange.degree
        rule = vertex_rule(dimension) if self.is_lumped else cell_rule(dimension, 2 * degree)
        return scipy.sparse.csr_array(mass.assemble(self.lagrange.cell_basis(rule)))

    @cached_property
    def _whole_stiffness(self) -> Any:
        import skfem
        from skfem.helpers import dot, grad

        domain, degree = self.domain, 2 * self.lagrange.degree - 2
        degree += (
            _DEGREE_FOR_A_DIFFUSIVITY
            * (4 if domain.dimension == 1 else 1)
            * bool(domain.diffusivity)
        )
        basis, kappa = self.lagrange.cell_basis(cell_rule(domain.dimension, degree)), np.ones(1)
        if domain.diffusivity:
            kappa = self._sampled("diffusivity", domain.diffusivity, basis, least=1e-300)
        form = skfem.BilinearForm(lambda u, v, _: kappa * dot(grad(u), grad(v)))
        matrix = form.assemble(basis)
        for own, facets in self._conditions:
            if own.robin:
                basis = self.lagrange.facet_basis(facets, _FACET_DEGREE)
                robin = self._sampled(f"boundary.{own.part}.robin", own.robin, basis, least=0)
                form = skfem.BilinearForm(lambda u, v, w: w.robin * u * v)
                matrix = matrix + form.assemble(basis, robin=robin)
        return scipy.sparse.csr_array(matrix)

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
        # Holding the first value changes no solution but for a constant.
        entry = [self.has_constants * (self.stiffness.diagonal().max() or 1)], ([0], [0])
        held = scipy.sparse.csr_array(entry, self.stiffness.shape)
        return fastest(SparseSolver)(self.stiffness + held, is_definite=True)

    @cached_property
    def liftings(self) -> tuple[Array, Array]:
        """(degree of freedom, component with data). Where no steady state balances the fluxes,
        the second is the even source that is left of them."""
        import skfem

        components, places = self.domain.components_with_data, self.lagrange.places.nodes
        values, loads = np.zeros((2, self.lagrange.count, len(components)))
        for (own, facets), (column, component) in product(self._conditions, enumerate(components)):
            key = f"boundary.{own.part}.{'value' if own.is_fixed else 'flux'}"
            if own.is_fixed:
                rows = self.lagrange.on_facets(facets)
                values[rows, column] = (
                    self._at(key, own.data[component], places[rows].T) if own.data else 0
                )
            elif own.data:
                basis = self.lagrange.facet_basis(facets, _FACET_DEGREE)
                flux = self._sampled(key, own.data[component], basis)
                loads[:, column] += skfem.LinearForm(lambda v, w: w.flux * v).assemble(
                    basis, flux=flux
                )
        steady = self.solve_stiffness(self.spread.T @ (loads - self._whole_stiffness @ values))
        return values + self.spread @ steady, self.has_constants * loads.sum(
            axis=0
        ) / self.mass.sum()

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
        mesh, robins = self.lagrange.mesh, [own.robin for own, _ in self._conditions if own.robin]
        steepest = (mesh.inverse_edges**2).sum(axis=(1, 2)).max()
        given = [self.domain.diffusivity] if self.domain.diffusivity else []
        points = dict(zip(self.domain.axes, mesh.points[mesh.cells].mean(axis=1).T, strict=True))
        kappa, robin = (
            max((np.nanmax(f(points)) / self.domain.scale for f in own), default=otherwise)
            for own, otherwise in ((given, 1), (robins, 0))
        )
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

        lowest = (
            0
            if self.has_constants
            else 1 / largest(self.mass, self.stiffness, self.solve_stiffness)
        )
        return lowest, largest(self.stiffness, self.mass, self.solve_mass)

    def _restricted(self, matrix: Any) -> Any:
        own = scipy.sparse.csr_array(self.spread.T @ matrix @ self.spread)
        own.eliminate_zeros()
        return own

    def _sampled(self, key: str, formula: Expression, basis: Any, least: float = -np.inf) -> Array:
        """At the nodes of a scikit-fem basis, and over the mean of κ."""
        return (
            self._at(key, formula, np.asarray(basis.global_coordinates()), least)
            / self.domain.scale
        )

    def _at(self, key: str, formula: Expression, points: Array, least: float = -np.inf) -> Array:
        return checked_in_space(
            key, formula, dict(zip(self.domain.axes, points, strict=True)), least
        )


_latest: dict[str, Assembly] = {}
_KEPT = 12


def assembly(key: str, domain: MeshedDomain, J: int, degree: int, is_lumped: bool) -> Assembly:
    """A worker gets a copy of the domain with every case, so the latest are kept by a key."""
    known = _latest.pop(key, None)
    found = _latest[key] = known or Assembly(domain, J, degree, is_lumped)
    for stale in list(_latest)[:-_KEPT]:
        _latest.pop(stale, None)
    return found
