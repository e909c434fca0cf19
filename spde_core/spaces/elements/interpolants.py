"""Functions on a mesh by their values at its nodes: what users see, and where errors are taken."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product
from spde_core.spaces.base import Cells, Space
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Basis, Domain
from spde_core.spaces.elements.lagrange import ElementBasis, Lagrange
from spde_core.spaces.elements.rule_choice import CellRuleChoice, rule_for_one_function
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.mesh import Mesh, are_inside
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.rule_choice import Demands
from spde_core.spaces.sizes import Size

_MOST_MODES = 256


class Interpolants(Space):
    name = "elements"
    has_modes = False

    def __init__(self, domain: Domain, lagrange: Lagrange) -> None:
        super().__init__(domain, Size(lagrange.count))
        self._lagrange = lagrange
        self._embeddings = WeakKeyDictionary[Mesh, Any]()

    def laplacian(self) -> Array:
        raise NotImplementedError("they have no boundary condition")

    def require_derivative(self, key: str, derivative: Derivative, faces: str = "") -> None:
        if derivative.has_even_part or len(derivative.axes) > 1:
            raise InputError(key, "with elements it takes only first derivatives. Use u_x, say.")

    def quadrature(self, rules: Rules) -> Quadrature:
        return element_quadrature(self, self._lagrange, rules, _same, _same)

    def rule_choice(self, demands: Demands) -> CellRuleChoice:
        return CellRuleChoice(self._lagrange, self.grid, demands, is_lumped=False)

    def nodes_for_peaks(self) -> Quadrature:
        return self.quadrature((self._lagrange.places,))

    def contains(self, rules: Rules) -> bool:
        return bool(are_inside(self._lagrange.located(rules, self.grid)).all())

    def spectrum(self) -> tuple[Array, Callable[[Array], Array]]:
        """In the first modes of the bounding box, as far as they fill whole wave numbers."""
        count = max(8, min(self.rows, _MOST_MODES, 2**23 // self.rows))
        numbers = self.domain.wave_numbers(Size(4 * count))
        # On a thin domain, the first whole wave number alone has more modes than that count.
        whole = numbers.round()
        modes = np.flatnonzero(whole < max(whole[count:].min(), whole.min() + 1, 2))
        mesh, degree = self._lagrange.mesh, self._lagrange.degree
        nodes = self.quadrature((mesh.nodes(rule_for_one_function(mesh, degree)),))
        chunks = np.split(modes, range(8, len(modes), 8))
        loads = np.hstack([nodes.solution.analyse(nodes.matrix(some)) for some in chunks])
        return numbers[modes], partial(np.dot, loads.T)

    def embed(self, coarser: Space, state: Array) -> Array:
        """By interpolation, which is exact where the meshes nest."""
        theirs, values = cast(Interpolants, coarser.interpolants), coarser.interpolated(state)
        if (mesh := theirs._lagrange.mesh) is self._lagrange.mesh:
            return values
        if mesh not in self._embeddings:
            places = self._lagrange.places
            self._embeddings[mesh] = theirs._lagrange.matrix(
                mesh.located(places.nodes, places.weights)
            )
        return fastest(sparse_product)(self._embeddings[mesh], values)

    def orthonormal(self, state: Array) -> Array:
        return fastest(sparse_product)(self._root_of_mass, state)

    def gradients(self, state: Array) -> Array:
        """Coordinates whose squares sum to ∫|∇u|²."""
        return fastest(sparse_product)(self._root_of_stiffness, state)

    def mean(self, state: Array) -> Array:
        """The coefficient of the constant function with the norm 1."""
        ones = self.orthonormal(np.ones((self.rows, 1)))
        return np.asarray((self._root_of_mass.T @ ones).T @ state / np.linalg.norm(ones))

    def evaluate(self, states: Array, points: Size) -> tuple[Rules, Array]:
        rules = self.grid.plot_rules(points)
        nodes = self._lagrange.located(rules, self.grid)
        values = np.where(are_inside(nodes), (self._lagrange.matrix(nodes) @ states).T, np.nan)
        return rules, values.reshape(-1, *(len(rule.nodes) for rule in rules))

    @property
    def cells(self) -> Cells:
        mesh = self._lagrange.mesh
        return Cells(self._lagrange.places.nodes, self._lagrange.of_cells, mesh.boundary_corners)

    @cached_property
    def _root_of_mass(self) -> Any:
        return self._weighted(2 * self._lagrange.degree, [None])

    @cached_property
    def _root_of_stiffness(self) -> Any:
        return self._weighted(2 * self._lagrange.degree - 2, range(self.domain.dimension))

    def _weighted(self, degree: int, axes: Iterable[int | None]) -> Any:
        nodes = self._lagrange.mesh.nodes(cell_rule(self.domain.dimension, degree))
        roots = scipy.sparse.diags_array(np.sqrt(nodes.weights))
        matrices = [roots @ self._lagrange.matrix(nodes, axis) for axis in axes]
        return scipy.sparse.vstack(matrices, format="csr")


def _same(values: Array) -> Array:
    return values


def element_quadrature(
    space: Space,
    lagrange: Lagrange,
    rules: Rules,
    to_values: Callable[[Array], Array],
    from_loads: Callable[[Array], Array],
) -> Quadrature:
    domain = space.grid

    @cache
    def functions(axes: str | None) -> Basis:
        nodes = lagrange.located(rules, domain)
        matrix = lagrange.matrix(nodes, domain.axes.index(axes) if axes else None)
        return ElementBasis(matrix, nodes.weights, to_values, from_loads)

    return Quadrature(domain, rules, space.size, functions)
