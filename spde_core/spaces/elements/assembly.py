"""The matrices of a mesh under its boundary conditions, with what is solved from them once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.formulas.expression import Expression
from spde_core.formulas.trees import Tree, names_in
from spde_core.kernels import fastest
from spde_core.kernels.sparse_solves import SparseSolver
from spde_core.spaces.conditions import WHOLE_BOUNDARY, Condition, Conditions, checked_in_space
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.forms import Form, diffusion_terms, named_by_axis
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.nodal import nodal_mesh
from spde_core.spaces.meshes.shapes import Shape
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.sizes import Size

FACET_DEGREE = 10
_FURTHER_DEGREES_FOR_A_COEFFICIENT = {1: 16, 2: 4, 3: 4}
_WEAK_ROBIN = 1e-5
"""Below this λ₁·diameter², a steady state is so large that its rounding swamps the solution."""
_Solver = Callable[[Array], Array]


@dataclass(frozen=True)
class AssemblyInput:
    """All that the matrices depend on."""

    shape: Shape
    conditions: Conditions
    J: Size
    degree: int
    is_lumped: bool


class Assembly:
    """The mass matrix M and the stiffness matrix K of −div(κ∇u), divided by the mean of κ.

    κ may be a tensor.

    A Robin condition adds ∮ r·u·v/κ to K. If the components differ in κ, each has its own K, and
    `stiffness` is the largest of them. Construction only numbers the unknowns.
    """

    def __init__(self, given: AssemblyInput) -> None:
        self._shape, self.conditions, self.is_lumped = (
            given.shape,
            given.conditions,
            given.is_lumped,
        )
        self.mesh = nodal_mesh(given.shape, given.J, given.degree)
        self.facets_by_condition = self._assign_facets()
        """Each condition that holds somewhere, with its facets. A value may hold on inner ones."""
        unknown_of_point = self._label_points()
        free_points = np.flatnonzero(unknown_of_point >= 0)
        labels, columns = np.unique(unknown_of_point[free_points], return_inverse=True)
        self.unknowns = len(labels)
        entries = np.ones(len(free_points)), (free_points, columns)
        self.spread: Any = scipy.sparse.csr_array(entries, (self.mesh.count, self.unknowns))
        """The matrix that takes the unknowns to the values at all points."""
        self.is_fixed = unknown_of_point < 0
        """For each point, whether it has a given value."""
        self.has_fixed_values = len(free_points) < self.mesh.count
        self._robins = [
            (f"boundary.{condition.part}.robin", condition.robin, facets)
            for condition, facets in self.facets_by_condition
            if condition.robin
        ]
        self.kappas = self.conditions.distinct_flux_factors
        self._stiffness_by_kappa: dict[float, Any] = {}

    def _assign_facets(self) -> list[tuple[Condition, Indices]]:
        simplices, conditions = self.mesh.simplices, self.conditions.parts
        facets_of_part = {}
        if any(condition.part != WHOLE_BOUNDARY for condition in conditions):
            facets_of_part = dict(self._shape.parts(simplices))
        facets_of_part[WHOLE_BOUNDARY] = simplices.boundary
        condition_of_facet = np.full(simplices.skfem.nfacets, -1)
        for index, condition in enumerate(conditions):
            condition_of_facet[facets_of_part[condition.part]] = index
        assigned = []
        for index, condition in enumerate(conditions):
            if len(facets := np.flatnonzero(condition_of_facet == index)):
                assigned.append((condition, facets))
        return assigned

    def _label_points(self) -> Indices:
        """Give periodic images one label, and label the points with a fixed value by −1."""
        labels = np.arange(self.mesh.count)
        if any(is_periodic := self.conditions.are_periodic(self.mesh.dimension)):
            shares = (self.mesh.points / self._shape.lengths).round(10)
            wrapped = np.where(is_periodic, shares % 1, shares)
            labels = np.unique(wrapped, axis=0, return_inverse=True)[1].ravel()
        for condition, facets in self.facets_by_condition:
            if condition.is_fixed:
                labels[self.mesh.on_facets(facets)] = -1
        return labels

    @cached_property
    def fixed_facets(self) -> Indices:
        """The facets that have a value."""
        fixed = [facets for condition, facets in self.facets_by_condition if condition.is_fixed]
        return np.concatenate([np.empty(0, dtype=np.intp), *fixed])

    @cached_property
    def free_facets(self) -> Indices:
        """The facets of the boundary that have no value, those of periodic sides among them."""
        return np.setdiff1d(self.mesh.simplices.boundary, self.fixed_facets)

    @cached_property
    def periodic_facets(self) -> Indices:
        mesh = self.mesh.simplices
        shares = mesh.midpoints(mesh.boundary) / self._shape.lengths
        is_at_an_end = np.minimum(shares, 1 - shares) < 1e-9
        return mesh.boundary[(is_at_an_end & self.conditions.are_periodic(mesh.dimension)).any(1)]

    # --- The matrices

    @cached_property
    def mass(self) -> Any:
        return self._on_unknowns(self.whole_mass)

    @property
    def stiffness(self) -> Any:
        return self.stiffness_for(self.kappas[0])

    def stiffness_of(self, component: int) -> Any:
        return self.stiffness_for(self.robin_divisor(component))

    @property
    def has_one_stiffness(self) -> bool:
        """True if all components have the same K, and so the same eigenvectors."""
        return len(self.kappas) == 1 or not self._robin_per_volume

    @cached_property
    def whole_mass(self) -> Any:
        """M for all points, with those that have a fixed value."""
        from skfem.models.poisson import mass

        dimension, degree = self.mesh.dimension, self.mesh.degree
        rule = vertex_rule(dimension) if self.is_lumped else cell_rule(dimension, 2 * degree)
        return scipy.sparse.csr_array(mass.assemble(self.mesh.cell_basis(rule)))

    def rule_for(self, form: Form) -> CellRule:
        """Return the rule in each cell for a form whose terms all have one order."""
        dimension, order = self.mesh.dimension, form.terms[0].order
        if self.is_lumped and order < 2:
            return vertex_rule(dimension)
        degree = 2 * self.mesh.degree - order
        if any(names_in(term.coefficient) for term in form.terms):
            degree += _FURTHER_DEGREES_FOR_A_COEFFICIENT[dimension]
        return cell_rule(dimension, degree)

    def matrix_within(self, form: Form, is_stiffness: bool = False) -> Any:
        """Return the integrals of a form over the cells, for all points and with the sign of K."""
        matrix = scipy.sparse.csr_array((self.mesh.count, self.mesh.count))
        for order in {term.order for term in form.terms}:
            part = form.of_order(order)
            basis = self.mesh.cell_basis(self.rule_for(part))
            part.require_elliptic(points_of(basis), strictly=is_stiffness)
            # At a vertex with a value, a lumped term enters only the row that the value replaces.
            is_spared = self.is_fixed[self.mesh.cells] if self.is_lumped and order == 0 else False
            matrix = matrix + _integrated(part, basis, is_spared)
        return matrix

    @cached_property
    def diffusion_matrix(self) -> Any:
        """K for all points, without the terms of Robin conditions."""
        if diffusion := self.conditions.diffusivity:
            matrix = self.matrix_within(diffusion, is_stiffness=True)
            return matrix / self.conditions.mean_diffusivity
        return self.matrix_within(Form("linear", diffusion_terms(1.0, AXES[: self.mesh.dimension])))

    @cached_property
    def _robin_matrix(self) -> Any:
        """The integrals ∮ r·u·v for all points."""
        import skfem

        matrix = scipy.sparse.csr_array((self.mesh.count, self.mesh.count))
        form = skfem.BilinearForm(lambda u, v, w: w.robin * u * v)
        for key, formula, facets in self._robins:
            basis = self.mesh.facet_basis(facets, FACET_DEGREE)
            robin = at_nodes_of(basis, key, formula, least=0)
            matrix = matrix + scipy.sparse.csr_array(form.assemble(basis, robin=robin))
        return matrix

    @cached_property
    def _robin_per_volume(self) -> float:
        """The integral of r over the boundary, divided by the volume."""
        if not self._robins:
            return 0.0
        volume = self.mesh.simplices.jacobians.sum() / math.factorial(self.mesh.dimension)
        return float(self._robin_matrix.sum() / volume)

    def robin_divisor(self, component: int) -> float:
        if self.has_one_stiffness:
            return self.kappas[0]
        return dict(self.conditions.flux_factors).get(component, self.kappas[0])

    def stiffness_for(self, kappa: float) -> Any:
        if kappa not in self._stiffness_by_kappa:
            self._stiffness_by_kappa[kappa] = self._on_unknowns(self.whole_stiffness(kappa))
        return self._stiffness_by_kappa[kappa]

    def whole_stiffness(self, kappa: float) -> Any:
        if not self._robins:
            return self.diffusion_matrix
        return self.diffusion_matrix + self._robin_matrix / kappa

    def _on_unknowns(self, matrix: Any) -> Any:
        restricted = scipy.sparse.csr_array(self.spread.T @ matrix @ self.spread)
        restricted.eliminate_zeros()
        return restricted

    # --- The solvers

    @cached_property
    def is_singular(self) -> bool:
        """True if K has the eigenvalue 0, whose eigenvector is the constant."""
        return not (self.has_fixed_values or self._robin_per_volume)

    @cached_property
    def is_nearly_singular(self) -> bool:
        """True if the boundary holds the constants too weakly for K to be inverted."""
        lowest = self._robin_per_volume / self.kappas[-1]
        diameter = float(np.linalg.norm(self._shape.lengths))
        return not self.has_fixed_values and lowest * diameter**2 < _WEAK_ROBIN

    @cached_property
    def solve_mass(self) -> _Solver:
        if self.is_lumped:
            diagonal = self.mass.diagonal()[:, None]
            return lambda loads: loads / diagonal
        return fastest(SparseSolver)(self.mass, is_definite=True)

    def solve_stiffness(self, loads: Array) -> Array:
        """Solve K·x = loads. If K is singular, drop the mean of the loads and of the solution."""
        if not self.is_singular:
            return self._stiffness_solver(loads)
        shares = self.mass.sum(axis=1) / self.mass.sum()
        solution = self._stiffness_solver(loads - np.outer(shares, loads.sum(axis=0)))
        return np.asarray(solution - shares @ solution)

    @cached_property
    def _stiffness_solver(self) -> _Solver:
        return factorised_stiffness(self.stiffness, holds_first_value=self.is_singular)

    # --- The eigenvalues of M⁻¹K

    @cached_property
    def eigenpairs(self) -> tuple[Array, Array]:
        """All eigenvalues, and eigenvectors that are orthonormal in the product of M."""
        dense = self.stiffness.toarray(order="F"), self.mass.toarray(order="F")
        _, vectors = scipy.linalg.eigh(*dense, overwrite_a=True, overwrite_b=True)
        # The solver's eigenvalues are accurate only against the largest. Rayleigh quotients do
        # better.
        values = np.maximum(np.einsum("ij,ij->j", vectors, self.stiffness @ vectors), 0)
        if self.is_singular:
            values[0] = 0
        return values, np.ascontiguousarray(vectors)

    @cached_property
    def eigenvalue_bound(self) -> float:
        """A number that is above the largest eigenvalue as a rule, and needs nothing assembled."""
        simplices = self.mesh.simplices
        steepest = (simplices.inverse_edges**2).sum(axis=(1, 2)).max()
        kappa, robin = 1.0, 0.0
        if diffusivity := self.conditions.diffusivity:
            centres = named_by_axis(simplices.points[simplices.cells].mean(axis=1).T)
            kappa = abs(diffusivity.tensor(centres)).sum(axis=2).max()
            kappa /= self.conditions.mean_diffusivity
        for _, formula, facets in self._robins:
            values = formula(named_by_axis(simplices.midpoints(facets).T))
            robin = max(robin, np.nanmax(values) / self.kappas[0])
        factor = 20 * (simplices.dimension + 1) * self.mesh.degree**4
        return float(factor * (kappa * steepest + robin * steepest**0.5))

    @cached_property
    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The lowest and the highest eigenvalue, by Lanczos's method."""
        if self.is_nearly_singular:  # the lowest eigenvector is then all but constant
            lowest = self._robin_per_volume / self.kappas[0]
        else:
            lowest = 1 / _largest_eigenvalue(self.mass, self.stiffness, self.solve_stiffness)
        return lowest, _largest_eigenvalue(self.stiffness, self.mass, self.solve_mass)


assembled = lru_cache(maxsize=12)(Assembly)
"""A worker gets a copy of the equation with every task, and should not assemble it anew."""


def _largest_eigenvalue(matrix: Any, product: Any, solve_product: _Solver) -> float:
    inverse = scipy.sparse.linalg.LinearOperator(
        matrix.shape, lambda vector: solve_product(vector.reshape(-1, 1)), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    values = scipy.sparse.linalg.eigsh(
        matrix, 1, product, Minv=inverse, v0=start, tol=1e-4, return_eigenvectors=False
    )
    return float(values[0])


def points_of(basis: Any) -> Points:
    """Return the nodes of a scikit-fem basis."""
    return named_by_axis(np.asarray(basis.global_coordinates()))


def _integrated(form: Form, basis: Any, is_spared: Any) -> Any:
    """Return −⟨form(u), v⟩ over the cells of a basis, with each outer derivative moved onto v."""
    import skfem

    points, weights = points_of(basis), dict[Tree, Array]()
    for term in form.terms:
        if term.coefficient not in weights:
            weights[term.coefficient] = form.values(term, points, is_spared)

    def integrand(u: Any, v: Any, _: Any) -> Any:
        products: dict[Tree, Any] = dict.fromkeys(weights, 0)
        for outer, inner, coefficient in form.terms:
            trial = u.grad[AXES.index(inner)] if inner else u
            products[coefficient] += trial * (v.grad[AXES.index(outer)] if outer else -1 * v)
        return sum(weights[coefficient] * product for coefficient, product in products.items())

    return scipy.sparse.csr_array(skfem.BilinearForm(integrand).assemble(basis))


def at_nodes_of(basis: Any, key: str, formula: Expression, least: float = -np.inf) -> Array:
    """Evaluate a coefficient at the nodes of a scikit-fem basis, and refuse a wrong value."""
    return checked_in_space(key, formula, points_of(basis), least)


def factorised_stiffness(stiffness: Any, holds_first_value: bool) -> _Solver:
    """Factorise K, perhaps with a spring on the first value.

    The spring makes a singular K definite, and changes no solution that is 0 there.
    """
    if holds_first_value:
        entry = [stiffness.diagonal().max() or 1], ([0], [0])
        stiffness = stiffness + scipy.sparse.csr_array(entry, stiffness.shape)
    return fastest(SparseSolver)(stiffness, is_definite=True)
