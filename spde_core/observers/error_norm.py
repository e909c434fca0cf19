"""The norm in which a convergence study measures its errors."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import track_distances
from spde_core.observers.in_space import nodes_for_peaks
from spde_core.observers.integrands import FormulaIntegrands
from spde_core.scheme.problem import Problem
from spde_core.spaces.fine_rules import FineNodes, fine_nodes
from spde_core.spaces.nodes import Quadrature

Sobolev = float | Mapping[str, float] | None
"""The order of every field, or of those that count. None is the L² norm."""

_TRIAL_STATES = 8


def sobolev_orders(fields: Fields, sobolev: Sobolev) -> list[float | None]:
    """Return the order of each field, or None for one that does not count."""
    if sobolev == {}:
        raise InputError("sobolev", "it names no field. Give one, as in {u: 1}.")
    given = 0.0 if sobolev is None else sobolev
    return [order for _, order in fields.each("sobolev", given, None)]


def squared_lebesgue_norm(values: Array, weights: Array, exponent: float) -> Array:
    """Return (∫|v|^q)^{2/q} from the values (…, component and node, path) of v.

    |v| is the Euclidean length of all components at a point, so that q = 2 gives the L² norm.
    """
    *others, _, paths = values.shape
    squares = np.square(values)
    if values.shape[-2] > len(weights):
        squares = squares.reshape(*others, -1, len(weights), paths).sum(axis=-3)
    unit: Array | float = 1.0
    if exponent > 4:  # higher powers would soon leave the range of floats
        unit = squares.max(axis=-2)
        squares /= np.where(unit > 0, unit, 1)[..., None, :]
    squares **= exponent / 2
    return np.asarray(unit * (weights @ squares) ** (2 / exponent))


def tolerance_of_a_rule(exponent: float) -> float:
    """Return how closely a rule must give an L^q norm. |v|^q has kinks unless q is even."""
    return 1e-8 if exponent % 2 == 0 else 2e-4


class ErrorNorm:
    """Σ μ_j^s·X_j² over the fields, with 1 in place of μ = 0, or else the L^q norm.

    It is taken in the space of the reference, which holds those of the coarser schemes.
    """

    def __init__(
        self, equation: Equation, spaces: FieldSpaces, sobolev: Sobolev = None, lebesgue: float = 2
    ) -> None:
        self.spaces, self.fields = spaces.interpolants, equation.fields
        self._first = self.spaces.first
        self.orders, self.lebesgue = sobolev_orders(self.fields, sobolev), lebesgue
        self._node_options, self._track = equation.node_options, fastest(track_distances)
        orders = (order for order in self.orders for _ in range(self.fields.parts))
        self._by_component = [
            None if order is None else space.sobolev(order)
            for order, space in zip(orders, spaces.by_component, strict=True)
        ]
        self._keeps_coefficients = (
            self._first.eigenmodes is not None and set(self.orders) == {0} and lebesgue == 2
        )

    def embedded(self, problem: Problem, state: Array) -> Array:
        """Return a problem's state as one of the reference's space."""
        return self.spaces.embed(problem.spaces, state)

    def coordinates(self, embedded: Array) -> Array:
        """Return the linear image of a state that `squared` takes."""
        if self._keeps_coefficients:
            return embedded
        if self.lebesgue == 2:
            blocks = zip(self._by_component, self.spaces.split(embedded), strict=True)
            parts = [coordinates_of(block) for coordinates_of, block in blocks if coordinates_of]
        else:
            parts = self._counted_values(self._fine_nodes.nodes, embedded)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def squared(self, coordinates: Array) -> Array:
        """Return the squared norm of each path, from its coordinates (…, coordinate, path)."""
        if self.lebesgue == 2:
            return np.asarray((coordinates**2).sum(axis=-2))
        return squared_lebesgue_norm(coordinates, self._fine_nodes.nodes.weights, self.lebesgue)

    def track(
        self, origin: Array, others: Array, length: float, latest: Array, integrated: Array
    ) -> None:
        """Integrate the `latest` squared distances over a length of time, and then renew them."""
        if self.lebesgue == 2:
            self._track(origin, others, length, latest, integrated)
            return
        integrated += length * latest
        for place, other in enumerate(others):
            latest[place] = self.squared(other - origin)

    def accuracy(self, embedded: Array) -> float:
        """Return the relative error of these paths' norm by another rule, if it takes a rule."""
        if self.lebesgue == 2:
            return 0.0
        ours, other = (
            math.sqrt(self._by_rule(nodes, self._counted_values(nodes, embedded)).sum())
            for nodes in (self._fine_nodes.nodes, self._fine_nodes.to_compare)
        )
        return abs(ours - other) / ours if 0 < ours < math.inf else 0.0

    def _counted_values(self, nodes: Quadrature, embedded: Array) -> list[Array]:
        """Return the values at some nodes of each component that counts."""
        spaces = self.spaces
        blocks = zip(self._by_component, spaces.by_component, spaces.split(embedded), strict=True)
        return [
            spaces.on(space, nodes).solution.synthesise(block)
            for counts, space, block in blocks
            if counts
        ]

    def _by_rule(self, nodes: Quadrature, values: Sequence[Array]) -> Array:
        return squared_lebesgue_norm(np.vstack(values), nodes.weights, self.lebesgue)

    def squared_maximum(self, embedded: Array, plain: bool = False) -> Array:
        """Return each path's squared maximum norm. With `plain`, no compiled kernel is used."""
        nodes = self._nodes_for_peaks.plain() if plain else self._nodes_for_peaks
        at_nodes = self.spaces.at_nodes(nodes, embedded)
        return largest_modulus(self.fields, self.orders, at_nodes) ** 2

    @cached_property
    def _nodes_for_peaks(self) -> Quadrature:
        return nodes_for_peaks(self._first, self._node_options)

    @cached_property
    def _fine_nodes(self) -> FineNodes:
        """Nodes that give the L^q norm of the roughest functions of the space."""
        trial = np.random.default_rng(0).standard_normal((self._first.rows, _TRIAL_STATES))

        def norms(nodes: Quadrature) -> Array:
            return np.sqrt(self._by_rule(nodes, [nodes.solution.synthesise(trial)]))

        no_formulas = FormulaIntegrands("lebesgue", self._first.domain)
        tolerance = tolerance_of_a_rule(self.lebesgue)
        return fine_nodes(self._first, no_formulas, norms, tolerance, allows_midpoints=True)


def largest_modulus(fields: Fields, orders: list[float | None], at_nodes: Array) -> Array:
    """Return each path's largest modulus at any node, among the fields that have an order."""
    peaks = [
        abs(field).max(axis=0)
        for field, order in zip(fields.by_field(at_nodes), orders, strict=True)
        if order is not None
    ]
    return np.asarray(np.max(peaks, axis=0))
