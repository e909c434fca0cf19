"""f or g on the spaces: a sum of terms, evaluated at the nodes and projected back.

`Projection.summed` is the definition. For large batches two compiled forms accelerate it: one
evaluates a formula in a single pass over memory, and one fuses that with the transforms.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.callables import Output
from spde_core.equation.fields.function import scalar_tree
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term, merged, term_coefficients
from spde_core.equation.fields.values import Quantity, Values, state_inputs
from spde_core.equation.functions import finite_or_zero
from spde_core.formulas.rounding import rounding_scale
from spde_core.formulas.trees import Motion, Tree, names_in
from spde_core.kernels import are_compiled
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Cloud
from spde_core.spaces.sizes import Size

if TYPE_CHECKING:
    from spde_core.equation.fields.compiled import ElementwiseFormula, FusedFormula

Filter = Callable[[Term, Quadrature, Array], Array]
"""From a term, its nodes in the domain and its values there, to the values that count."""
_MOST_MAGNIFIED = 1e5
_LEAST_COMPILED = 4096
"""An array with fewer values would not repay the compilation of its formula."""


class Projection:
    """The map from a state to the coefficients of a sum of terms, such as P f."""

    def __init__(self, terms: Iterable[Term], spaces: FieldSpaces) -> None:
        self.spaces = spaces
        self.terms = merged(
            term._replace(
                midway=spaces.by_component[term.component].derivatives.midway_axes(term.midway)
            )
            for term in terms
        )
        self.is_zero = not self.terms
        self._scalar_tree = scalar_tree(self.terms, spaces.components)
        self._elementwise: dict[Tree, ElementwiseFormula] = {}
        self._fused: dict[tuple[Quadrature, bool], FusedFormula | None] = {}

    @cached_property
    def follows_the_state(self) -> bool:
        """False for a source, which depends on t and x alone."""
        return any(state_inputs(term.tree) for term in self.terms)

    @property
    def is_local(self) -> bool:
        """True if the terms take no derivative and no integral."""
        return all(term.is_pointwise and is_local(term.tree) for term in self.terms)

    def __call__(self, values: Values) -> Array:
        """Return the coefficients as a new array (row, path)."""
        if formula := self.fused(values):
            return formula.projected(values.time, values.state)
        return self.summed(values)

    def summed(self, values: Values, filtered: Filter | None = None) -> Array:
        """Evaluate each term at its nodes, integrate it against the test functions, and add."""
        parts = []
        for term in self.terms:
            evaluate = partial(_filtered, filtered, term) if filtered else self.evaluated
            if (coefficients := term_coefficients(term, values, evaluate)) is not None:
                parts.append((term.component, coefficients))
        return stacked(self.spaces, parts, values.paths)

    def at_nodes(self, values: Values) -> Array:
        """Return the values at the nodes. A term under a derivative has those of its projection."""
        if formula := self.fused(values):
            return formula.at_nodes(values.time, values.state)
        result = np.zeros((self.spaces.components, values.nodes.count, values.paths))
        for term in self.terms:
            if term.is_pointwise:
                result[term.component] += self.evaluated(term.tree, values)
            elif (coefficients := term_coefficients(term, values, self.evaluated)) is not None:
                basis = values.nodes_of(term.component).solution
                result[term.component] += basis.synthesise(coefficients)
        return result.reshape(-1, values.paths)

    def at_shared_nodes(self, values: Values) -> Array:
        """Return `at_nodes` for reading only, by a transform of u that other formulas share."""
        if len(self.terms) == 1 and self.fused(values):
            return self.evaluated(self.terms[0].tree, values)
        return self.at_nodes(values)

    def evaluated(self, tree: Tree, values: Values) -> Array:
        """Return `values.formula(tree)`, by a compiled loop where that pays."""
        nodes = values.nodes
        if nodes.is_plain or nodes.count * values.paths < _LEAST_COMPILED or not are_compiled():
            return values.formula(tree)
        if tree not in self._elementwise:
            from spde_core.equation.fields.compiled import ElementwiseFormula  # it needs Numba

            self._elementwise[tree] = ElementwiseFormula(tree)
        return self._elementwise[tree](values)

    def fused(self, values: Values) -> "FusedFormula | None":
        """Return the kernel that goes from coefficients to coefficients at once, if there is one.

        It needs one formula in one real u, nodes on grid lines, and one path or eights of them.
        """
        if self._scalar_tree is None or values.is_given_at_nodes:
            return None
        if (paths := values.paths) > 1 and paths % 8:
            return None
        key = values.nodes, paths == 1
        if key not in self._fused:
            self._fused[key] = _fused_formula(self._scalar_tree, *key)
        return self._fused[key]

    def with_size(self, values: Values) -> tuple[Array, Array]:
        """Return the coefficients, and for each path the size of what was summed for them."""
        sizes = np.zeros(values.paths)

        def measured(term: Term, nodes: Quadrature, at_nodes: Array) -> Array:
            sizes[:] += size_of(term, self.spaces.by_component[term.component], nodes, at_nodes)
            return at_nodes

        return self.summed(values, measured), sizes

    def on_trial(self, values: Values, unit: float = 1.0) -> tuple[Array, float]:
        """Return the coefficients, and a size below which they are cancellation or rounding.

        Values that are not finite count as 0. `unit` is the size of any factor that the terms have
        beside their formula in the state.
        """
        integrals = np.zeros(values.paths)

        def measured(term: Term, nodes: Quadrature, at_nodes: Array) -> Array:
            at_nodes = finite_or_zero(at_nodes)
            integrals[:] += np.einsum("n,np->p", nodes.weights, abs(at_nodes))  # too small for BLAS
            return at_nodes

        coefficients, volume = self.summed(values, measured), values.nodes.weights.sum()
        cancellation = 1e-4 * np.linalg.norm(integrals) / volume**0.5
        # The row of a lifting is 1 whatever the size of its function, so that has to be added in.
        has_liftings = any(space.liftings.count for space in self.spaces.by_component)
        state = self.spaces.interpolated(values.state) if has_liftings else values.state
        return coefficients, float(cancellation + 1e-10 * unit * np.linalg.norm(state))

    def rounding_scales(self, values: Values) -> Array:
        """Return the norm of what is summed in each component, as (component, path).

        The coefficients have about the machine's ε times this as their rounding error.
        """
        bounds = (space.spectral_bounds() for space in self.spaces.distinct)
        steepest = max(space.laplacian().max() for space in bounds) ** 0.5

        def scale_of(name: str) -> Array:
            if isinstance(name, Quantity) and name.derivative.order == 1:
                # The slope of a constant is not 0, but what rounding leaves of its values.
                return np.asarray(steepest * abs(values.of_component(name.component)))
            return np.asarray(abs(values[name]))

        scales = np.zeros((self.spaces.components, values.paths))
        for term in self.terms:
            if not term.faces:
                nodes = values.nodes_of(term.component)
                at_nodes = rounding_scale(term.tree, values, scale_of)
                at_nodes = at_nodes + np.zeros((nodes.count, values.paths))
                norms = np.linalg.norm(nodes.solution.analyse(at_nodes), axis=0)
                scales[term.component] += norms * self._magnification(term)
        return scales

    def _magnification(self, term: Term) -> float:
        """Return `_largest_factor`, capped so that the finest modes cannot hide the coarsest."""
        space = self.spaces.by_component[term.component]
        if term.outer.order <= 0:
            return _largest_factor(term, space)
        coarsest = space.domain.laplacian(Size(2))[-1] ** (term.outer.order / 2)
        return float(min(_largest_factor(term, space), _MOST_MAGNIFIED * coarsest))


def stacked(spaces: FieldSpaces, parts: list[tuple[int, Array]], paths: int) -> Array:
    """Add up coefficients, each with its component, into a state. One column serves all paths."""
    if spaces.components == len(parts) == 1 and parts[0][1].shape[1] == paths:
        return np.ascontiguousarray(parts[0][1])
    state, unfilled = np.empty((spaces.rows, paths)), set(range(spaces.components))
    for component, coefficients in parts:
        if component in unfilled:
            state[spaces.blocks[component]] = coefficients
            unfilled.remove(component)
        else:
            state[spaces.blocks[component]] += coefficients
    for component in unfilled:
        state[spaces.blocks[component]] = 0
    return state


def size_of(term: Term, space: Space, nodes: Quadrature, at_nodes: Array) -> Array:
    """Return for each path about the largest norm that a term with these values can have."""
    return np.asarray(np.sqrt(nodes.weights @ at_nodes**2) * _largest_factor(term, space))


def _largest_factor(term: Term, space: Space) -> float:
    """Return about the most that a term's outer derivative multiplies a function by."""
    if term.outer == IDENTITY:
        return 1.0
    bounds = space.spectral_bounds()
    steepest = bounds.laplacian().max() ** (len(term.outer.odd) / 2)
    return float(steepest * abs(bounds.derivatives.even_factors(term.outer)).max())


def is_local(tree: Tree) -> bool:
    """Tell whether a formula takes the state at the same point alone."""
    return all(
        isinstance(name, Output | Motion)
        or (isinstance(name, Quantity) and name.derivative == IDENTITY)
        for name in state_inputs(tree)
    )


def _fused_formula(tree: Tree, nodes: Quadrature, is_one_path: bool) -> "FusedFormula | None":
    lie_on_lines = not isinstance(nodes.rules[0], Cloud)
    if "u" not in names_in(tree) or not lie_on_lines or nodes.is_plain or not are_compiled():
        return None
    from spde_core.equation.fields.compiled import FusedFormula  # it needs Numba

    return FusedFormula.of(tree, nodes, is_one_path)


def _filtered(filtered: Filter, term: Term, tree: Tree, values: Values) -> Array:
    return filtered(term, values.nodes, values.formula(tree))
