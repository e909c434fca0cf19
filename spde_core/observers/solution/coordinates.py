"""Coordinates of one real component of a state and of a formula, whose difference has its norm.

The norm is an integral over the domain, and so includes what the space cannot represent.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from spde_core import limits
from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.errors import InputError
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Tree
from spde_core.observers.integrands import FormulaIntegrands
from spde_core.observers.solution.instants import Instant, at_nodes, snapshots, trial_instant
from spde_core.scheme.problem import Problem
from spde_core.spaces.base import Space
from spde_core.spaces.fine_rules import FineNodes, fine_nodes
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.registry import DEFAULT_SPACE
from spde_core.spaces.sizes import Size, side_by_side

ROUNDING = 1e-13
"""The share of the solution's size by which two rules may differ through rounding alone."""
_MOST_ROWS_OF_A_FINER_SPACE = {"modes": 4096, "mesh": min(1200, limits.EIGENPAIRS)}
_MOST_REFINEMENTS = 5


class Coordinates(NamedTuple):
    of_state: Callable[[Array], Array]
    """From one component of a state of the scheme's `interpolants`."""
    of_formula: Callable[[Tree, Instant], Array]
    """From a formula. It may have further rows at the end, which are 0 for every state."""


def by_values(nodes: Quadrature) -> Coordinates:
    """Return the plain values at some nodes, for the L^q norm and the maximum norm."""
    return Coordinates(nodes.solution.synthesise, lambda tree, now: at_nodes(tree, nodes, now))


def by_weighted_values(nodes: Quadrature) -> Coordinates:
    """Return coordinates for the L² norm."""
    roots = np.sqrt(nodes.weights)[:, None]
    return Coordinates(
        lambda state: roots * nodes.solution.synthesise(state),
        lambda tree, instant: roots * at_nodes(tree, nodes, instant),
    )


def by_gradients(nodes: Quadrature, with_mean: bool) -> Coordinates:
    """Return coordinates for ∫|∇v|², perhaps plus the squared coefficient of the constant mode."""
    roots, axes = np.sqrt(nodes.weights)[:, None], nodes.domain.axes
    slope_of = cache(derivative)
    constant_mode = nodes.weights / math.sqrt(nodes.weights.sum())

    def of_state(state: Array) -> Array:
        rows = [roots * nodes.differentiated(axis).synthesise(state) for axis in axes]
        if with_mean:
            rows.append(constant_mode @ nodes.solution.synthesise(state))
        return np.vstack(rows)

    def of_formula(tree: Tree, instant: Instant) -> Array:
        values = at_nodes(tree, nodes, instant)
        slopes = (at_nodes(slope_of(tree, axis), nodes, instant) for axis in axes)
        rows = [roots * np.broadcast_to(slope, values.shape) for slope in slopes]
        if with_mean:
            rows.append(constant_mode @ values)
        return np.vstack(rows)

    return Coordinates(of_state, of_formula)


def by_projection(
    space: Space, nodes: Quadrature, order: float, by_nodes: Coordinates
) -> Coordinates:
    """Return coordinates for the norm of `by_nodes` that take no state to the nodes.

    They split a formula by Pythagoras, into its projection and the rest. The order is 0 or 1.
    """
    functions, within_the_space = space.interpolants, space.sobolev(order)

    def of_formula(tree: Tree, instant: Instant) -> Array:
        values = at_nodes(tree, nodes, instant)
        if order == 0:
            nearest = functions.nearest(nodes, values)
        else:
            slopes = [
                at_nodes(derivative(tree, axis), nodes, instant) for axis in nodes.domain.axes
            ]
            nearest = functions.nearest_in_h1(nodes, values, slopes)
        rest = by_nodes.of_formula(tree, instant) - by_nodes.of_state(nearest)
        return np.vstack([within_the_space(nearest), rest])

    return Coordinates(within_the_space, of_formula)


class FinerSpaces:
    """Spaces of the scheme's kind that are far finer, for what cannot be had from point values."""

    def __init__(self, problem: Problem, spaces: FieldSpaces) -> None:
        self._coarse, self._spaces = problem.spaces.interpolants, spaces
        self._functions = spaces.interpolants
        self._nodes = nodes_for_the_solution(problem.equation, self._functions).nodes

    def embedded(self, state: Array) -> Array:
        """Return a state of the scheme's `interpolants` in the finer spaces."""
        return self._functions.embed(self._coarse, state)

    def projected(self, component: int, tree: Tree, instant: Instant) -> Array:
        functions = self._functions.by_component[component]
        nodes = self._functions.on(functions, self._nodes)
        return functions.nearest(nodes, at_nodes(tree, nodes, instant))

    def by_modes(self, component: int, order: float) -> Coordinates:
        """Return coordinates for Σ μ_j^order·v_j² over the modes of a component's finer space."""
        weighted = self._spaces.by_component[component].sobolev(order)
        fine, coarse = self._functions.by_component[component], self._coarse.by_component[component]
        return Coordinates(
            lambda state: weighted(fine.embed(coarse, state)),
            lambda tree, instant: weighted(self.projected(component, tree, instant)),
        )


def finer_spaces(problem: Problem) -> Iterator[FieldSpaces]:
    """Yield ever finer spaces that hold the problem's: two, and more while they are small."""
    space, scheme = problem.space, problem.scheme
    spatial, size = scheme.spatial, scheme.solution_size
    if not space.mesh:
        sizes = (functions.size for functions in problem.spaces.interpolants.distinct)
        spatial, size = DEFAULT_SPACE, max(sizes, key=lambda size: size.count)
    # A plain count of modes is shared by all directions.
    factor = 2 if space.mesh or size.sides else 2**space.domain.dimension
    most_rows = _MOST_ROWS_OF_A_FINER_SPACE["mesh" if space.mesh else "modes"]
    rows = space.rows
    for refinement in range(_MOST_REFINEMENTS):
        rows *= 2**space.domain.dimension
        if refinement >= 2 and rows > most_rows:
            return
        size = side_by_side(lambda count: factor * count + (0 if space.mesh else 1), size)
        try:
            yield problem.equation.operator.spaces(spatial, space.domain.sized(size))
        except InputError as error:
            raise _without_a_finer_space(error, size) from None


def _without_a_finer_space(error: InputError, size: Size) -> InputError:
    origin = f"`solution` has to be expanded in a finer space here, with {size.in_words}, but "
    return error.with_key("reference", origin)


def nodes_for_the_solution(
    equation: Equation,
    functions: FieldSpaces,
    squared_error: Callable[[Quadrature, Array, Instant], Array] | None = None,
    tolerance: float = 1e-8,
) -> FineNodes:
    """Return nodes that give the distance from the solution to its best approximation in a space.

    `squared_error` takes the nodes, that approximation and an instant. By default it is in L².
    """
    assert equation.solution is not None
    trees, trial = equation.solution.trees, trial_instant(equation)
    paths, nearest = len(trial["t"]), list[Array]()

    def values(nodes: Quadrature) -> list[Array]:
        return [
            np.broadcast_to(at_nodes(tree, nodes, trial), (nodes.count, paths)) for tree in trees
        ]

    def in_l2(nodes: Quadrature, state: Array, _: Instant) -> Array:
        discrete = np.split(functions.at_nodes(nodes, state), len(trees))
        squares = [(known - ours) ** 2 for known, ours in zip(values(nodes), discrete, strict=True)]
        return np.asarray(nodes.weights @ sum(squares))

    def distance(nodes: Quadrature) -> Array:
        if not nearest:  # the finest nodes come first
            nearest.append(functions.nearest(nodes, values(nodes)))
        # Each rule must also give the norm of a state, if the solution lies within the space.
        states = nearest[0], 0 * nearest[0]
        error, size = (np.sqrt((squared_error or in_l2)(nodes, state, trial)) for state in states)
        return np.array([error, ROUNDING / tolerance * size])

    integrands = FormulaIntegrands("solution", equation.domain, snapshots(trees, equation))
    return fine_nodes(functions.first, integrands, distance, tolerance)
