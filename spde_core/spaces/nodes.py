"""A space's functions, and the domain's eigenfunctions, at the nodes of a quadrature."""

import math
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from spde_core.arrays import Array, Indices, as_rows, union
from spde_core.spaces.domains.base import Basis, SpatialDomain
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Cloud, Rules, node_weights
from spde_core.spaces.quadrature.survey import SLOPES
from spde_core.spaces.sizes import Size

_MODES_TRIED, _MODES_AT_ONCE = 24, 256
_Value = TypeVar("_Value")


class Quadrature:
    """The solution has `size` functions, which are those eigenfunctions unless `own` is given.

    That gives a space's own functions from None, and their derivatives from the name of an axis.
    """

    is_plain = False

    def __init__(
        self,
        domain: SpatialDomain,
        rules: Rules,
        size: Size,
        own: Callable[[str | None], Basis] | None = None,
    ) -> None:
        self.domain, self.rules, self.size, self.own = domain, rules, size, own
        self.rows = size.count
        self.count = math.prod(len(rule.nodes) for rule in rules)
        self._kept: dict[bytes, Basis] = {}
        self._slopes: dict[str, Basis] = {}
        self._derived: dict[object, Any] = {}

    @cached_property
    def points(self) -> Points:
        return self.domain.points(self.rules)

    @cached_property
    def weights(self) -> Array:
        return node_weights(self.rules)

    @cached_property
    def modes(self) -> Indices:
        return self.domain.modes(self.size)

    @cached_property
    def solution(self) -> Basis:
        return self.own(None) if self.own else self.basis(self.modes)

    def points_with(self, slopes: Collection[str], state: Array) -> Points:
        """The points, and those of u_x, u_y and u_z that are named, for a state (row, path)."""
        if not slopes:
            return self.points
        return {**self.points, **{name: self.slope(name).synthesise(state) for name in slopes}}

    def slope(self, name: str) -> Basis:
        return self.differentiated(SLOPES[name])

    def differentiated(self, axes: str) -> Basis:
        """The solution's functions, with one derivative along each of these axes."""
        if axes and axes not in self._slopes:
            of_modes = partial(self.domain.slope_basis, self.rules, self.modes, plain=self.is_plain)
            self._slopes[axes] = (self.own or of_modes)(axes)
        return self._slopes[axes] if axes else self.solution

    def derivative_values(self, axes: str, coefficients: Array, component: int | None) -> Array:
        """Return the values of a function's derivative along these axes.

        On the boundary they depend on the `component` whose conditions the function meets.
        """
        return self.differentiated(axes).synthesise(coefficients)

    def basis(self, modes: Indices) -> Basis:
        """Of some eigenfunctions."""
        is_kept = len(modes) > modes[-1] or np.array_equal(modes, self.modes)
        if not is_kept and not (self.own and len(modes) > _MODES_AT_ONCE):
            return self.domain.basis(self.rules, modes)
        if (key := modes.tobytes()) not in self._kept:
            self._kept[key] = self.domain.basis(self.rules, modes)
        return self._kept[key]

    def matrix(self, modes: Indices) -> Array:
        """The same as (node, mode)."""
        if isinstance(self.rules[0], Cloud):
            return self.domain.eigenfunctions(self.points, modes)
        values = np.empty((len(self.weights), len(modes)))
        for first in range(0, len(modes), _MODES_AT_ONCE):
            chunk = modes[own := slice(first, first + _MODES_AT_ONCE)]
            values[:, own] = self.basis(chunk).synthesise(np.eye(len(chunk)))
        return values

    @cached_property
    def solution_matrix(self) -> Array:
        if self.own:
            return self.solution.synthesise(np.eye(self.rows))
        return self.matrix(self.modes)

    def plain(self, L: Size | None = None) -> "PlainQuadrature":
        """The same with no compiled kernel, for the solution and those L eigenfunctions."""

        def make() -> PlainQuadrature:
            of_solution = np.zeros(1, dtype=np.intp) if self.own else self.modes
            return PlainQuadrature(self, union(of_solution, self.domain.modes(L or Size(0))))

        return self.derived(L, make)

    def derived(self, key: object, make: Callable[[], _Value]) -> _Value:
        """Make something from these nodes once, and keep it for as long as they live."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast(_Value, self._derived[key])


class PlainQuadrature(Quadrature):
    """For the replay. All its bases come from one, which `misfit` holds to the formula."""

    is_plain = True

    def __init__(self, nodes: Quadrature, modes: Indices) -> None:
        super().__init__(nodes.domain, nodes.rules, nodes.size, nodes.own)
        self._all = modes

    @cached_property
    def _whole(self) -> Basis:
        return self.domain.basis(self.rules, self._all, plain=True)

    def basis(self, modes: Indices) -> Basis:
        if len(modes) == len(self._all):
            return self._whole
        return _Part(self._whole, np.searchsorted(self._all, modes), len(self._all))

    def projected(self, values: Array) -> tuple[Array, Array]:
        """With the size of what was summed, which sets the rounding."""
        return self.solution.analyse(values), np.sqrt(self.weights @ values**2)

    def misfit(self, slopes: Collection[str]) -> float:
        """For some of the modes."""
        count = max(2, min(_MODES_TRIED, 2**22 // len(self.weights)))
        some = np.unique(
            self._all[np.linspace(0, len(self._all) - 1, count).round().astype(np.intp)]
        )
        values, basis = self.domain.eigenfunctions(self.points, some), self.basis(some)
        misfit = float(abs(basis.synthesise(np.eye(len(some))) - values).max() / abs(values).max())
        if self.own:  # then they serve the noise alone
            return misfit
        gram = (values.T * self.weights) @ values / self.domain.squared_norms(some)[:, None]
        of_slopes = (self._slope_misfit(name, np.intersect1d(some, self.modes)) for name in slopes)
        return float(np.max([misfit, abs(basis.analyse(values) - gram).max(), *of_slopes]))

    def _slope_misfit(self, name: str, modes: Indices) -> float:
        slopes = self.domain.eigenfunction_slopes(self.points, modes, SLOPES[name])
        ours = self.slope(name).synthesise((self.modes[:, None] == modes).astype(float))
        size = abs(slopes).max() + 1e-4 / min(self.domain.region.ends.values())
        return float(abs(ours - slopes).max() / size)


class _Part:
    """Some modes of a larger basis."""

    def __init__(self, basis: Basis, modes: Indices, count: int) -> None:
        self._basis, self._rows, self._count = basis, as_rows(modes), count

    def synthesise(self, coefficients: Array) -> Array:
        whole = np.zeros((self._count, coefficients.shape[1]))
        whole[self._rows] = coefficients
        return self._basis.synthesise(whole)

    def analyse(self, values: Array) -> Array:
        return self._basis.analyse(values)[self._rows]


class PerQuadrature(Generic[_Value]):
    """Made once for each quadrature, and dropped with it."""

    def __init__(self, make: Callable[[Quadrature], _Value]) -> None:
        self._make, self._made = make, WeakKeyDictionary[Quadrature, _Value]()

    def __call__(self, nodes: Quadrature) -> _Value:
        if nodes not in self._made:
            self._made[nodes] = self._make(nodes)
        return self._made[nodes]
