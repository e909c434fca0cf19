"""A space's functions, and the domain's eigenfunctions, at the nodes of a quadrature."""

import math
from collections.abc import Callable, Collection, Hashable
from functools import cached_property
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from spde_core.arrays import Array, Indices, as_rows, union
from spde_core.spaces.domains.base import Basis, SpatialDomain
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Cloud, JoinedRule, Rules, node_weights
from spde_core.spaces.quadrature.survey import SLOPES
from spde_core.spaces.sizes import Size

_MOST_MODES_CHECKED, _MODES_AT_ONCE = 24, 256
_Value = TypeVar("_Value")


class Quadrature:
    """The solution has the domain's eigenfunctions of that `size`, unless `functions` is given.

    That gives a space's own functions for None, and their derivatives for the name of an axis.
    """

    is_plain = False
    """True for the replay's nodes, at which nothing may use a compiled kernel."""

    def __init__(
        self,
        domain: SpatialDomain,
        rules: Rules,
        size: Size,
        functions: Callable[[str | None], Basis] | None = None,
    ) -> None:
        self.domain, self.rules, self.size, self.functions = domain, rules, size, functions
        self.rows = size.count
        self.count = math.prod(len(rule.nodes) for rule in rules)
        self._bases_by_modes: dict[bytes, Basis] = {}
        self._derivatives: dict[str, Basis] = {}
        self._derived: dict[Hashable, Any] = {}

    @cached_property
    def points(self) -> Points:
        return self.domain.points(self.rules)

    @cached_property
    def weights(self) -> Array:
        return node_weights(self.rules)

    def counted(self, values: Array) -> Array:
        """Put 0 at the points of other fields' grids, where a formula need not be defined."""
        if not self._has_joined_grids:
            return values
        return np.where(self.weights[:, None] != 0, values, 0)

    @cached_property
    def _has_joined_grids(self) -> bool:
        return any(isinstance(rule, JoinedRule) for rule in self.rules)

    @cached_property
    def modes(self) -> Indices:
        return self.domain.modes(self.size)

    @cached_property
    def solution(self) -> Basis:
        """The transforms between a state and its values."""
        return self.functions(None) if self.functions else self.basis(self.modes)

    def points_with(self, slopes: Collection[str], state: Array) -> Points:
        """Return the points, and those of u_x, u_y and u_z that are named, for a state."""
        if not slopes:
            return self.points
        return {**self.points, **{name: self.slope(name).synthesise(state) for name in slopes}}

    def slope(self, name: str) -> Basis:
        """Return the transforms of u_x, u_y or u_z."""
        return self.differentiated(SLOPES[name])

    def differentiated(self, axes: str) -> Basis:
        """Return the solution's functions, with one derivative along each of these axes."""
        if not axes:
            return self.solution
        if axes not in self._derivatives:
            if self.functions:
                basis = self.functions(axes)
            else:
                basis = self.domain.derivative_basis(self.rules, self.modes, axes, self.is_plain)
            self._derivatives[axes] = basis
        return self._derivatives[axes]

    def derivative_values(self, axes: str, coefficients: Array, component: int | None) -> Array:
        """Return the values of a function's derivative along these axes.

        On the boundary they depend on the `component` whose conditions the function meets.
        """
        return self.differentiated(axes).synthesise(coefficients)

    def basis(self, modes: Indices) -> Basis:
        """Return the transforms of some of the domain's eigenfunctions."""
        are_the_first = len(modes) > modes[-1]
        are_many_levels = self.functions is not None and len(modes) > _MODES_AT_ONCE
        if not (are_the_first or are_many_levels or np.array_equal(modes, self.modes)):
            return self.domain.basis(self.rules, modes)  # it is unlikely to be asked for again
        key = modes.tobytes()
        if key not in self._bases_by_modes:
            self._bases_by_modes[key] = self.domain.basis(self.rules, modes)
        return self._bases_by_modes[key]

    def matrix(self, modes: Indices) -> Array:
        """Return the values of some of the domain's eigenfunctions, as (node, mode)."""
        if isinstance(self.rules[0], Cloud):
            return self.domain.eigenfunctions(self.points, modes)
        values = np.empty((len(self.weights), len(modes)))
        for first in range(0, len(modes), _MODES_AT_ONCE):
            chunk = slice(first, first + _MODES_AT_ONCE)
            values[:, chunk] = self.basis(modes[chunk]).synthesise(np.eye(len(modes[chunk])))
        return values

    @cached_property
    def solution_matrix(self) -> Array:
        """The values of the solution's functions, as (node, row)."""
        if self.functions:
            return self.solution.synthesise(np.eye(self.rows))
        return self.matrix(self.modes)

    def plain(self, L: Size | None = None) -> "PlainQuadrature":
        """Return these nodes with no compiled kernel, for the solution and L eigenfunctions."""

        def make() -> PlainQuadrature:
            of_solution = np.zeros(1, dtype=np.intp) if self.functions else self.modes
            return PlainQuadrature(self, union(of_solution, self.domain.modes(L or Size(0))))

        return self.derived(L, make)

    def alike(self, other: "Quadrature") -> "Quadrature":
        """Return other nodes, with no compiled kernel if these have none."""
        return other.plain() if self.is_plain else other

    def derived(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Make something from these nodes once, and keep it for as long as they live."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast(_Value, self._derived[key])


class PlainQuadrature(Quadrature):
    """The replay's nodes. All their bases are parts of one, which `residual` checks."""

    is_plain = True

    def __init__(self, nodes: Quadrature, modes: Indices) -> None:
        super().__init__(nodes.domain, nodes.rules, nodes.size, nodes.functions)
        self._all_modes = modes

    @cached_property
    def _whole_basis(self) -> Basis:
        return self.domain.basis(self.rules, self._all_modes, plain=True)

    def basis(self, modes: Indices) -> Basis:
        if len(modes) == len(self._all_modes):
            return self._whole_basis
        rows = np.searchsorted(self._all_modes, modes)
        return _PartOfABasis(self._whole_basis, rows, len(self._all_modes))

    def residual(self, slopes: Collection[str]) -> float:
        """Compare the transforms of some modes, and those of their `slopes`, with the formula."""
        count = max(2, min(_MOST_MODES_CHECKED, 2**22 // len(self.weights)))
        evenly_spread = np.linspace(0, len(self._all_modes) - 1, count).round().astype(np.intp)
        modes = np.unique(self._all_modes[evenly_spread])
        literal, basis = self.domain.eigenfunctions(self.points, modes), self.basis(modes)
        residuals = [abs(basis.synthesise(np.eye(len(modes))) - literal).max() / abs(literal).max()]
        if not self.functions:  # with functions of its own, a space only synthesises the noise
            gram = (literal.T * self.weights) @ literal / self.domain.squared_norms(modes)[:, None]
            residuals.append(abs(basis.analyse(literal) - gram).max())
            of_solution = np.intersect1d(modes, self.modes)
            residuals += [self._residual_of_slope(name, of_solution) for name in slopes]
        return float(np.max(residuals))  # np.max keeps a NaN

    def _residual_of_slope(self, name: str, modes: Indices) -> float:
        literal = self.domain.eigenfunction_derivatives(self.points, modes, SLOPES[name])
        transformed = self.slope(name).synthesise((self.modes[:, None] == modes).astype(float))
        scale = abs(literal).max() + 1e-4 / min(self.domain.region.ends.values())
        return float(abs(transformed - literal).max() / scale)


class _PartOfABasis:
    """Some `rows` of a basis that has `count` modes."""

    def __init__(self, basis: Basis, rows: Indices, count: int) -> None:
        self._basis, self._rows, self._count = basis, as_rows(rows), count

    def synthesise(self, coefficients: Array) -> Array:
        whole = np.zeros((self._count, coefficients.shape[1]))
        whole[self._rows] = coefficients
        return self._basis.synthesise(whole)

    def analyse(self, values: Array) -> Array:
        return self._basis.analyse(values)[self._rows]


class PerQuadrature(Generic[_Value]):
    """A value that is made once for each quadrature, and dropped with it."""

    def __init__(self, make: Callable[[Quadrature], _Value]) -> None:
        self._make, self._values = make, WeakKeyDictionary[Quadrature, _Value]()

    def __call__(self, nodes: Quadrature) -> _Value:
        if nodes not in self._values:
            self._values[nodes] = self._make(nodes)
        return self._values[nodes]
