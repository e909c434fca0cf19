"""The norm of the error of one scheme against the known solution."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.errors import InputError
from spde_core.formulas.separation import Product, separated
from spde_core.formulas.trees import Tree, evaluate
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import split_along
from spde_core.observers.error_norm import (
    Sobolev,
    largest_modulus,
    sobolev_orders,
    squared_lebesgue_norm,
    tolerance_of_a_rule,
)
from spde_core.observers.in_space import nodes_between_the_points
from spde_core.observers.measures import Measures
from spde_core.observers.solution.coordinates import (
    Coordinates,
    FinerSpaces,
    by_gradients,
    by_projection,
    by_values,
    by_weighted_values,
    finer_spaces,
    nodes_for_the_solution,
)
from spde_core.observers.solution.instants import Instant, at_nodes, trial_instant
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import Quadrature

_SETTLED_WITHIN = 1e-5


class ErrorAtNodes:
    """The definition of the error, which takes the solution at all nodes whenever it is measured.

    `by_component` has the coordinates of the components that count. With `weights` they are plain
    values at the nodes, and the norm is that of L^q.
    """

    def __init__(
        self,
        trees: Sequence[Tree],
        functions: FieldSpaces,
        by_component: dict[int, Coordinates],
        weights: Array | None = None,
        exponent: float = 2,
    ) -> None:
        self._trees, self._functions, self._by_component = trees, functions, by_component
        self._weights, self._exponent = weights, exponent

    def held(self, state: Array) -> list[Array]:
        """Return what `squared` needs of a state of the scheme's `interpolants`."""
        blocks = self._functions.split(state)
        return [np.array(of.of_state(blocks[index])) for index, of in self._by_component.items()]

    def squared(self, held: list[Array], instant: Instant) -> Array:
        """Return the squared error of each path at one instant."""
        parts = [
            coordinates.of_formula(self._trees[index], instant) - of_state
            for (index, coordinates), of_state in zip(self._by_component.items(), held, strict=True)
        ]
        differences = parts[0] if len(parts) == 1 else np.vstack(parts)
        if self._weights is None:
            return np.asarray(np.einsum("ij,ij->j", differences, differences))
        return squared_lebesgue_norm(differences, self._weights, self._exponent)

    def squared_in_pieces(self, held: Sequence[list[Array]], instants: Instant) -> Array:
        """Return the squared errors (piece, node, path) at instants in that shape."""
        pieces, nodes, _ = instants["t"].shape
        squares = [
            self.squared(held[piece], {name: at[piece, node] for name, at in instants.items()})
            for piece in range(pieces)
            for node in range(nodes)
        ]
        return np.reshape(squares, (pieces, nodes, -1))


class SeparatedError:
    """The same error for a solution Σ a_r(t, β)·φ_r(x), in a norm that is a sum of squares.

    The φ_r are taken at the nodes once. A state then counts only through its part along them, and
    through the length of its rest, so that an instant costs a few operations for each path.
    """

    def __init__(
        self,
        products: dict[int, list[Product]],
        coordinates: dict[int, Coordinates],
        functions: FieldSpaces,
    ) -> None:
        self._by_component, self._functions = coordinates, functions
        self._amplitudes = [in_time for terms in products.values() for in_time, _ in terms]
        within, beyond = [], []
        for index, terms in products.items():
            shapes = np.hstack([coordinates[index].of_formula(shape, {}) for _, shape in terms])
            rows = functions.by_component[index].rows
            count = len(coordinates[index].of_state(np.zeros((rows, 1))))
            within.append(shapes[:count])
            beyond.append(shapes[count:])
        directions, self._along = np.linalg.qr(scipy.linalg.block_diag(*within))
        self._across = np.linalg.qr(scipy.linalg.block_diag(*beyond), mode="r")
        self._directions, self._split = np.ascontiguousarray(directions), fastest(split_along)

    def held(self, state: Array) -> list[Array]:
        """Return a state's coordinates along the φ_r, and the squared length of its rest."""
        if self._functions.components == 1:
            coordinates = self._by_component[0].of_state(state)
        else:
            blocks = self._functions.split(state)
            coordinates = np.vstack(
                [of.of_state(blocks[i]) for i, of in self._by_component.items()]
            )
        return [self._split(coordinates, self._directions)]

    def squared(self, held: list[Array], instant: Instant) -> Array:
        """Return the squared error of each path at one instant."""
        instants = {name: np.reshape(value, (1, 1, -1)) for name, value in instant.items()}
        return np.asarray(self.squared_in_pieces([held], instants)[0, 0])

    def squared_in_pieces(self, held: Sequence[list[Array]], instants: Instant) -> Array:
        """Return the squared errors (piece, node, path) at instants in that shape."""
        parts = np.array(held)
        along, rest = parts[:, :, :-1], parts[:, :, -1]
        values = [evaluate(tree, instants) for tree in self._amplitudes]
        amplitudes = np.stack(np.broadcast_arrays(instants["t"], *values)[1:], axis=2)
        within, beyond = self._along @ amplitudes - along, self._across @ amplitudes
        return np.asarray((within * within).sum(axis=2) + (beyond * beyond).sum(axis=2) + rest)


def _orders_that_need_modes(equation: Equation, sobolev: Sobolev) -> list[float]:
    """List the orders that are no integrals of values or of gradients, which the sphere lacks."""
    at_nodes = (None, 0, 1) if equation.domain.boundary else (None, 0)
    orders = sobolev_orders(equation.fields, sobolev)
    return [order for order in orders if order and order not in at_nodes]


def require_a_norm(problem: Problem, sobolev: Sobolev) -> None:
    """Refuse an order whose norm is infinite, or needs a finer space that cannot be had."""
    for order in _orders_that_need_modes(problem.equation, sobolev):
        if problem.space.mesh and order >= 1.5:
            cause = "elements have kinks, so from the order 3/2 on their true error is infinite."
            raise InputError("sobolev", f"{cause} Lower it, or use spectral.", code="infinite")
        for spaces in finer_spaces(problem):
            try:
                for space in spaces.distinct:
                    space.sobolev(order)
            except InputError as error:
                raise InputError(
                    "sobolev",
                    f"against `solution`, the order {order:g} needs all eigenpairs of a mesh that "
                    "is four times as fine, and those cannot be had. Use 0 or 1, coarser meshes, "
                    "or `reference: next`.",
                    code=error.code,
                ) from None


class SolutionNorm:
    """The ways to measure one scheme's error in a study's norm, and how accurate they are."""

    def __init__(self, problem: Problem, measures: Measures) -> None:
        equation = problem.equation
        assert equation.solution is not None
        self._problem, self._functions = problem, problem.spaces.interpolants
        self._trees, self._exponent = equation.solution.trees, measures.lebesgue
        self._orders_of_fields = sobolev_orders(equation.fields, measures.sobolev)
        by_component = np.repeat(np.array(self._orders_of_fields), equation.fields.parts)
        self._orders: dict[int, float] = {
            index: float(order) for index, order in enumerate(by_component) if order is not None
        }
        needs_modes = bool(_orders_that_need_modes(equation, measures.sobolev))
        self.nodes, self._other_nodes = nodes_for_the_solution(
            equation,
            self._functions,
            None if needs_modes else self._trial_error,
            tolerance_of_a_rule(self._exponent),
        )
        self._finer_spaces = self._two_finer_spaces() if needs_modes else []
        self._finer = self._finer_spaces[-1] if needs_modes else None

    def accuracy(self, state: Array, instant: Instant) -> float:
        """Return the relative error of a state's error, by another rule or a less fine space."""
        other = self._at_nodes(self._other_nodes, next(iter(self._finer_spaces), None))
        change = _change(other, self._at_nodes(self.nodes, self._finer), state, instant)
        return change if math.isfinite(change) else 0.0

    @cached_property
    def literal(self) -> ErrorAtNodes:
        """The error by its definition and with no compiled kernel, for the replay."""
        return self._at_nodes(self.nodes.plain(), self._finer)

    @cached_property
    def quick(self) -> ErrorAtNodes | SeparatedError:
        """The error as a run takes it."""
        by_definition = self._at_nodes(self.nodes, self._finer)
        coordinates = self._problem.equation.domain.coordinates
        products = {index: separated(self._trees[index], coordinates) for index in self._orders}
        if self._exponent != 2 or None in products.values():
            return by_definition
        by_component = self._coordinates(self.nodes, self._finer)
        for index, order in self._orders.items():
            if order == 0 or self._finer is None:
                space, by_nodes = self._problem.spaces.by_component[index], by_component[index]
                nodes = self._nodes_of(index, self.nodes)
                by_component[index] = by_projection(space, nodes, order, by_nodes)
        terms = {index: terms or [] for index, terms in products.items()}
        with np.errstate(all="ignore"):
            quick = SeparatedError(terms, by_component, self._functions)
            # Factors may overflow or cancel where their products do not.
            trial = trial_instant(self._problem.equation)
            zero = np.zeros((self._functions.rows, len(trial["t"])))
            ours, theirs = (
                error.squared(error.held(zero), trial) for error in (quick, by_definition)
            )
        return quick if np.allclose(ours, theirs, rtol=1e-11, atol=0) else by_definition

    def squared_maximum(self, state: Array, instant: Instant, plain: bool = False) -> Array:
        """Return the squared error of each path in the maximum norm.

        It is taken on a lattice, and at the nodes of the rule, which follow the solution's peaks.
        """
        fields, peaks = self._problem.equation.fields, []
        for nodes in (self._lattice, self.nodes):
            known = [at_nodes(tree, nodes, instant) for tree in self._trees]
            discrete = self._functions.at_nodes(nodes.plain() if plain else nodes, state)
            pairs = zip(known, np.split(discrete, len(known)), strict=True)
            errors = np.vstack([values - ours for values, ours in pairs])
            peaks.append(largest_modulus(fields, self._orders_of_fields, errors))
        return np.asarray(np.max(peaks, axis=0) ** 2)

    @cached_property
    def _lattice(self) -> Quadrature:
        return nodes_between_the_points(self._functions.first, self._problem.equation.node_options)

    def _nodes_of(self, component: int, nodes: Quadrature) -> Quadrature:
        return self._functions.on(self._functions.by_component[component], nodes)

    def _coordinates(self, nodes: Quadrature, finer: FinerSpaces | None) -> dict[int, Coordinates]:
        by_component = {}
        for index, order in self._orders.items():
            ours = self._nodes_of(index, nodes)
            if self._exponent != 2:
                by_component[index] = by_values(ours)
            elif order == 0:
                by_component[index] = by_weighted_values(ours)
            elif finer:
                by_component[index] = finer.by_modes(index, order)
            else:
                has_fixed_values = self._problem.spaces.by_component[index].has_fixed_values
                by_component[index] = by_gradients(ours, with_mean=not has_fixed_values)
        return by_component

    def _at_nodes(self, nodes: Quadrature, finer: FinerSpaces | None) -> ErrorAtNodes:
        weights = None if self._exponent == 2 else nodes.weights
        by_component = self._coordinates(nodes, finer)
        return ErrorAtNodes(self._trees, self._functions, by_component, weights, self._exponent)

    def _trial_error(self, nodes: Quadrature, state: Array, instant: Instant) -> Array:
        error = self._at_nodes(nodes, None)
        return error.squared(error.held(state), instant)

    def _two_finer_spaces(self) -> list[FinerSpaces]:
        """Refine the space until the norm of a projection's error stands still."""
        problem, trial = self._problem, trial_instant(self._problem.equation)
        # The projection must meet the boundary's conditions, as the scheme's states do.
        spaces = problem.spaces if problem.space.mesh else self._functions
        nodes, paths = spaces.first.quadrature(self.nodes.rules), len(trial["t"])
        known = [at_nodes(tree, nodes, trial) + np.zeros(paths) for tree in self._trees]
        state = spaces.nearest(nodes, known)
        state = problem.spaces.interpolated(problem.spaces.with_boundary_values(state, trial["t"]))
        finer: list[FinerSpaces] = []
        for spaces in finer_spaces(problem):
            finer = [*finer[-1:], FinerSpaces(problem, spaces)]
            errors = [self._at_nodes(self.nodes, in_space) for in_space in finer]
            if errors[1:] and _change(errors[0], errors[1], state, trial) < _SETTLED_WITHIN:
                break
        return finer


def _change(first: ErrorAtNodes, second: ErrorAtNodes, state: Array, instant: Instant) -> float:
    """Return by which share a state's error differs between two ways of taking it."""
    old, new = (np.sqrt(way.squared(way.held(state), instant).sum()) for way in (first, second))
    size = np.sqrt(second.squared(second.held(0 * state), instant).sum())
    return float(abs(new - old) / (new + 1e-6 * size or 1))
