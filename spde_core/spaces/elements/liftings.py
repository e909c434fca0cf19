"""The functions that carry the values and fluxes of a boundary.

A function is Σ c_j·ψ_j + s. The ψ_j vanish where the boundary has a value. The *lifting* s has the
boundary's values and fluxes and K leaves nothing of it, so the c_j see homogeneous conditions.

Each component with data has one row for those that are steady, which holds 1. A value or a flux in
t has a row for each point of its part, which holds its value there. So any formula is as good as
one that separates, and the number of rows is known from the mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.kernels.sparse_solves import SparseSolver
from spde_core.spaces.base import Lifted, PartInTime
from spde_core.spaces.conditions import Condition, checked_in_space
from spde_core.spaces.elements.assembly import (
    FACET_DEGREE,
    Assembly,
    AssemblyInput,
    assembled,
    at_nodes_of,
    factorised_stiffness,
)
from spde_core.spaces.forms import named_by_axis
from spde_core.spaces.quadrature.region import Points

_KEPT_COLUMNS = 8
_VALUES_AT_ONCE = 2**20


class BoundaryFunctions:
    """The liftings of a mesh as values at its points. Construction only counts their rows."""

    def __init__(self, given: AssemblyInput) -> None:
        self._input = given
        self._components = given.conditions.components_with_data
        self._in_time = list(_data_in_time(given))
        counts = (len(data.points) for data in self._in_time)
        ends = list(accumulate(counts, initial=len(self._components)))
        self.rows = ends[-1]
        self.parts_in_time = [
            PartInTime(data.component, slice(*first_and_last))
            for data, first_and_last in zip(self._in_time, pairwise(ends), strict=True)
        ]
        self._solvers: dict[float, Callable[[Array], Array]] = {}
        self._of_a_column = lru_cache(maxsize=_KEPT_COLUMNS)(self._from_bytes)

    def values(self, rows: Array) -> Array:
        """Return the function (point, path) that the liftings' rows of a state stand for."""
        steady = self.steady.values @ rows[: len(self._components)]
        if not rows[len(self._components) :].any():
            return np.asarray(steady)
        return np.asarray(steady + self.moving(rows).values)

    @cached_property
    def steady(self) -> Lifted:
        """The lifting of each component's steady data, as one column for each."""
        assembly = assembled(self._input)
        return _side_by_side(
            [self._extended(index, *_steady_data(assembly, index)) for index in self._components]
        )

    def moving(self, rows: Array) -> Lifted:
        """Return the lifting of the data in t alone. It has one column if all paths agree."""
        if (rows == rows[:, :1]).all():
            return self._of_a_column(rows[:, 0].tobytes())
        return self._moving(rows)

    def _from_bytes(self, column: bytes) -> Lifted:
        return self._moving(np.frombuffer(column)[:, None])

    def _moving(self, rows: Array) -> Lifted:
        assembly = assembled(self._input)
        shape = assembly.mesh.count, rows.shape[1]
        by_component: dict[int, Array] = {}
        for data, (component, places) in zip(self._in_time, self.parts_in_time, strict=True):
            if rows[places].any():  # a block of a state has the data of its own component alone
                values, fluxes = by_component.setdefault(component, np.zeros((2, *shape)))
                data.add_to(values, fluxes, rows[places])
        total = Lifted(np.zeros(shape), np.zeros(shape[1]))
        for component, (values, fluxes) in by_component.items():
            lifted = self._extended(component, values, fluxes)
            total = Lifted(total.values + lifted.values, total.sources + lifted.sources)
        return total

    def data_at(self, component: int, time: float) -> Array:
        """Return the liftings' rows with one component's data in t at a time, and else 0."""
        rows = np.zeros(self.rows)
        for data, part in zip(self._in_time, self.parts_in_time, strict=True):
            if part.component == component:
                rows[part.rows] = data.at(time)
        return rows

    def require_finite(self, times: Array) -> None:
        for data in self._in_time:
            data.require_finite(times)

    def fluxes_in_time(self, basis: Any, facets: Indices) -> Any:
        """Return the matrix from the liftings' rows to the fluxes in t at some facets' nodes."""
        traces = _traces(basis)
        blocks = [scipy.sparse.csr_array((traces.shape[0], len(self._components)))]
        for data in self._in_time:
            # These facets have no fixed value, so only a flux holds on them.
            holds = np.isin(facets, data.facets).repeat(basis.dx.shape[1])
            blocks.append(scipy.sparse.diags_array(1.0 * holds) @ traces[:, data.points])
        return scipy.sparse.hstack(blocks, format="csr")

    def _extended(self, component: int, values: Array, fluxes: Array) -> Lifted:
        """Extend fixed values and the loads of flux/κ, both as (point, column), into the domain.

        The source is 0 unless K is nearly singular. A steady state then balances the fluxes only at
        a huge height, if at all.
        """
        assembly = assembled(self._input)
        kappa, sources = assembly.robin_divisor(component), np.zeros(values.shape[1])
        loads = assembly.spread.T @ (fluxes - assembly.whole_stiffness(kappa) @ values)
        if assembly.is_singular:
            free, sources = (
                assembly.solve_stiffness(loads),
                fluxes.sum(axis=0) / assembly.mass.sum(),
            )
        elif assembly.is_nearly_singular:
            # The source is the one that makes the first value 0, so that holding it has no effect.
            solve = self._solver(assembly, kappa)
            of_loads, of_source = solve(loads), solve(assembly.mass @ np.ones((len(loads), 1)))
            sources = of_loads[0] / of_source[0]
            free = of_loads - sources * of_source
        elif kappa == assembly.kappas[0]:
            free = assembly.solve_stiffness(loads)
        else:
            free = self._solver(assembly, kappa)(loads)
        return Lifted(values + assembly.spread @ free, sources)

    def _solver(self, assembly: Assembly, kappa: float) -> Callable[[Array], Array]:
        """Factorise the K of a κ. Only data in t need it again."""
        solve = self._solvers.get(kappa) or factorised_stiffness(
            assembly.stiffness_for(kappa), holds_first_value=assembly.is_nearly_singular
        )
        if self._in_time:
            self._solvers[kappa] = solve
        return solve


boundary_functions = lru_cache(maxsize=12)(BoundaryFunctions)
"""A worker gets a copy of the equation with every task, and should not solve for them anew."""


def _side_by_side(columns: list[Lifted]) -> Lifted:
    values, sources = zip(*columns, strict=True)
    return Lifted(np.hstack(values), np.concatenate(sources))


def _steady_data(assembly: Assembly, component: int) -> tuple[Array, Array]:
    """Return the fixed values and the loads of flux/κ that have no t, as columns by point."""
    import skfem

    values, loads = np.zeros((2, assembly.mesh.count, 1))
    form = skfem.LinearForm(lambda v, w: w.flux * v)
    for condition, facets in assembly.facets_by_condition:
        key, formula = f"boundary.{condition.part}", condition.steady_data(component)
        if condition.is_fixed:
            rows = assembly.mesh.on_facets(facets)
            values[rows, 0] = 0  # at a corner, this overrides an earlier part
            if formula:
                points = named_by_axis(assembly.mesh.points[rows].T)
                values[rows, 0] = checked_in_space(f"{key}.value", formula, points)
        elif formula:
            basis = assembly.mesh.facet_basis(facets, FACET_DEGREE)
            flux = at_nodes_of(basis, f"{key}.flux", formula)
            flux = flux / assembly.conditions.flux_factor(component)
            loads[:, 0] += form.assemble(basis, flux=flux)
    return values, loads


class _DataInTime(ABC):
    """One component's value or flux on one part, which has a row for each of the `points`."""

    def __init__(
        self,
        given: AssemblyInput,
        condition: Condition,
        component: int,
        facets: Indices,
        points: Indices,
    ) -> None:
        self._input, self._formula = given, condition.data[component]
        self._key = f"boundary.{condition.part}.{'value' if condition.is_fixed else 'flux'}"
        self.component, self.facets, self.points = component, facets, points

    @property
    @abstractmethod
    def _nodes(self) -> Points:
        """The places at which the formula is evaluated."""

    @abstractmethod
    def at(self, time: float) -> Array:
        """Return the rows at a time."""

    @abstractmethod
    def add_to(self, values: Array, fluxes: Array, rows: Array) -> None:
        """Add some rows to the fixed values or to the loads of flux/κ, all by point and path."""

    def _at_nodes(self, time: float) -> Array:
        times = np.full(self._nodes["x"].shape, time)
        return checked_in_space(self._key, self._formula, {"t": times, **self._nodes})

    def require_finite(self, times: Array) -> None:
        chunks = 1 + len(times) * len(self._nodes["x"]) // _VALUES_AT_ONCE
        for chunk in np.array_split(times, chunks):
            values = self._formula({"t": chunk[:, None], **self._nodes})
            for time in chunk[~np.isfinite(values).all(axis=1)]:
                self._at_nodes(time)  # which names the place


class _ValueInTime(_DataInTime):
    """The rows are the values at the points."""

    @cached_property
    def _nodes(self) -> Points:
        return named_by_axis(assembled(self._input).mesh.points[self.points].T)

    def at(self, time: float) -> Array:
        return self._at_nodes(time)

    def add_to(self, values: Array, fluxes: Array, rows: Array) -> None:
        values[self.points] += rows


class _FluxInTime(_DataInTime):
    """The rows are the values of the flux's projection on the facets, which has the same loads."""

    @cached_property
    def _basis(self) -> Any:
        return assembled(self._input).mesh.facet_basis(self.facets, FACET_DEGREE)

    @cached_property
    def _nodes(self) -> Points:
        coordinates = np.asarray(self._basis.global_coordinates())
        return named_by_axis(coordinates.reshape(len(coordinates), -1))

    @cached_property
    def _to_loads(self) -> Any:
        weights = scipy.sparse.diags_array(self._basis.dx.ravel())
        return scipy.sparse.csr_array(_traces(self._basis)[:, self.points].T @ weights)

    @cached_property
    def _mass(self) -> Any:
        return self._to_loads @ _traces(self._basis)[:, self.points]

    @cached_property
    def _solve_mass(self) -> SparseSolver:
        return SparseSolver(self._mass, is_definite=True)

    def at(self, time: float) -> Array:
        return self._solve_mass(self._to_loads @ self._at_nodes(time))

    def add_to(self, values: Array, fluxes: Array, rows: Array) -> None:
        fluxes[self.points] += (
            self._mass @ rows / self._input.conditions.flux_factor(self.component)
        )


def _data_in_time(given: AssemblyInput) -> Iterator[_DataInTime]:
    assembly = assembled(given)
    assigned, on_facets = assembly.facets_by_condition, assembly.mesh.on_facets
    for place, (condition, facets) in enumerate(assigned):
        if not condition.components_in_time:
            continue
        points = np.unique(on_facets(facets))
        for later, its_facets in assigned[place + 1 :]:
            if condition.is_fixed and later.is_fixed:  # at a corner, the later value holds
                points = np.setdiff1d(points, on_facets(its_facets))
        kind = _ValueInTime if condition.is_fixed else _FluxInTime
        for component in condition.components_in_time if len(points) else ():
            yield kind(given, condition, component, facets, points)


def _traces(basis: Any) -> Any:
    """Return the matrix from values at all points to those at the nodes of a basis on facets."""
    per_facet = basis.dx.shape[1]
    entries = np.concatenate([np.asarray(functions[0]).ravel() for functions in basis.basis])
    nodes = np.tile(np.arange(basis.dx.size), len(basis.basis))
    points = np.repeat(basis.element_dofs, per_facet, axis=1).ravel()
    return scipy.sparse.csr_array((entries, (nodes, points)), shape=(basis.dx.size, basis.N))
