"""The functional of a weak error, for the known solution and for one scheme that is held to it."""

from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import Quantity, state_inputs
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import INTEGRAL, Call, Tree, evaluate, substituted, subtrees, total
from spde_core.observers.functional_values import Reading
from spde_core.observers.functionals import FormulaFunctional, Functional, Source, make_functional
from spde_core.observers.integrands import FormulaIntegrands
from spde_core.observers.point_values import AtPoint, coordinates_of
from spde_core.observers.solution.coordinates import ROUNDING, FinerSpaces, finer_spaces
from spde_core.observers.solution.instants import Instant, snapshots, trial_instant
from spde_core.scheme.problem import Problem
from spde_core.spaces.fine_rules import fine_nodes
from spde_core.spaces.nodes import Quadrature

_TOLERANCE = 1e-11
"""A weak error may be far smaller than the two values whose difference it is."""


class SolutionFunctional:
    """φ(u*) at any instant, and the `reading` that gives φ of the scheme with the same rule.

    A formula is taken of the solution's formula. A callable, an inverse Laplacian and a Laplacian
    on the sphere need coefficients, and so get the solution's projection on a far finer space.
    """

    def __init__(self, problem: Problem, index: int, source: Source) -> None:
        equation, functions = problem.equation, problem.spaces.interpolants
        assert equation.solution is not None
        self._trees, self._finer = equation.solution.trees, None
        formula = (
            FormulaFunctional(equation, source, functions) if isinstance(source, str) else None
        )
        self._tree = _of_the_solution(formula, problem) if formula else None
        self._functional: Functional
        if formula and self._tree is not None:
            self._nodes = self._fine_nodes(self._tree, problem)
            self._functional = formula.with_nodes(self._nodes)
        else:
            *_, spaces = finer_spaces(problem)
            self._finer = FinerSpaces(problem, spaces)
            self._functional = make_functional(equation, source, spaces)
        self.reading = Reading(index, self._functional, partial(self._embedded, problem))

    def __call__(self, instant: Instant, paths: int) -> Array:
        """Return the functional of the solution for each path."""
        if self._finer is None:
            assert self._tree is not None
            return _value(self._tree, self._nodes, instant, paths)
        blocks = (self._finer.projected(*pair, instant) for pair in enumerate(self._trees))
        state = np.vstack([np.broadcast_to(block, (len(block), paths)) for block in blocks])
        return self._functional(state, float(instant["t"]))

    def _embedded(self, problem: Problem, state: Array) -> Array:
        shown = problem.spaces.interpolated(state)
        return self._finer.embedded(shown) if self._finer else shown

    def _fine_nodes(self, tree: Tree, problem: Problem) -> Quadrature:
        equation, trial = problem.equation, trial_instant(problem.equation)
        calls = (part for part in subtrees(tree) if isinstance(part, Call))
        inner = [call.arguments[0] for call in calls if call.name == INTEGRAL]

        def integrals(nodes: Quadrature) -> Array:
            """Return each integral, and its size so that one that vanishes has no misfit."""
            signed = [Call(INTEGRAL, (part,)) for part in inner]
            squares = [Call(INTEGRAL, (Call("square", (part,)),)) for part in inner]
            values = [_value(part, nodes, trial, len(trial["t"])) for part in signed + squares]
            by_kind = np.nan_to_num(np.reshape(values, (2, -1)), posinf=0, neginf=0)
            return np.array([by_kind[0], ROUNDING / _TOLERANCE * np.sqrt(by_kind[1])])

        integrands = FormulaIntegrands("functional", equation.domain, snapshots(inner, equation))
        return fine_nodes(problem.space.interpolants, integrands, integrals, _TOLERANCE).nodes


def _value(tree: Tree, nodes: Quadrature, instant: Instant, paths: int) -> Array:
    def integral(values: Array) -> Array:
        return np.asarray(nodes.weights @ np.broadcast_to(values, (nodes.count, paths)))

    with np.errstate(all="ignore"):
        value = evaluate(tree, {**nodes.points, **instant, INTEGRAL: integral})
    return np.broadcast_to(value, paths)


def _of_the_solution(functional: FormulaFunctional, problem: Problem) -> Tree | None:
    """Put the solution's formulas into a functional, or return None if it needs coefficients."""
    equation, domain = problem.equation, problem.equation.domain.spatial
    assert equation.solution is not None
    trees = equation.solution.trees
    squared_norm = Call(INTEGRAL, (total(*(Call("square", (tree,)) for tree in trees)),))
    formulas: dict[str, Tree] = {"norm": Call("sqrt", (squared_norm,))}
    for name in state_inputs(functional.tree):
        quantity = name.quantity if isinstance(name, AtPoint) else name
        if not isinstance(quantity, Quantity):
            return None
        _, power, drops_mean = quantity.derivative
        if power < 0 or drops_mean or (power and not domain.boundary):
            return None
        tree = trees[quantity.component]
        for _ in range(power):
            tree = total(*(derivative(derivative(tree, axis), axis) for axis in domain.axes))
        for axis in quantity.derivative.axes:
            tree = derivative(tree, axis)
        if isinstance(name, AtPoint):
            tree = substituted(tree, coordinates_of(name.place, domain))
        formulas[name] = tree
    return substituted(functional.tree, formulas)
