"""The coefficients of a sum of terms on a space."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.callables import Output
from spde_core.equation.fields.function import scalar_tree
from spde_core.equation.fields.terms import Term, merged, term_coefficients
from spde_core.equation.fields.values import Quantity, Values, state_inputs
from spde_core.equation.functions import finite_or_zero
from spde_core.formulas.rounding import rounding_scale
from spde_core.formulas.trees import Tree
from spde_core.kernels import are_compiled
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

if TYPE_CHECKING:
    from spde_core.equation.compiled_formula import ElementwiseFormula

Seer = Callable[[Term, Quadrature, Array], Array]
"""It is shown each term's values at its nodes in the domain, and gives those that count."""
_MOST_MAGNIFIED = 1e5
_LEAST_COMPILED = 4096
"""Values in an array. Fewer would not repay the compilation."""


class Projection:
    def __init__(self, terms: Iterable[Term], space: Space, components: int) -> None:
        self._space, self._components = space, components
        self.terms = merged(term._replace(midway=space.midway_axes(term.midway)) for term in terms)
        self.is_zero = not self.terms
        self.tree = scalar_tree(self.terms, components)
        self._compiled: dict[Tree, ElementwiseFormula] = {}

    @property
    def is_local(self) -> bool:
        """Whether it takes no derivative and no integral."""
        return all(term.is_pointwise and is_local(term.tree) for term in self.terms)

    def __call__(self, values: Values, see: Seer | None = None) -> Array:
        """A new array (row, path)."""
        blocks: list[Array | None] = [None] * self._components
        shape = (self._space.rows, values.paths)
        for term in self.terms:
            evaluate = partial(self._seen, see, term) if see else self.evaluated
            if (part := term_coefficients(term, self._space, values, evaluate)) is not None:
                before = blocks[term.component]
                blocks[term.component] = part if before is None else before + part
        if self._components == 1 and blocks[0] is not None and blocks[0].shape == shape:
            return np.ascontiguousarray(blocks[0])
        result = np.empty((self._components, *shape))
        for target, block in zip(result, blocks, strict=True):
            target[:] = 0 if block is None else block
        return result.reshape(-1, values.paths)

    def with_size(self, values: Values) -> tuple[Array, Array]:
        """With the size of what was summed, which sets the rounding."""
        sizes = np.zeros(values.paths)

        def see(term: Term, nodes: Quadrature, at_nodes: Array) -> Array:
            sizes[:] += self.size_of(term, nodes, at_nodes)
            return at_nodes

        return self(values, see), sizes

    def on_trial(
        self, values_at: Callable[[Quadrature], Values], nodes: Quadrature
    ) -> tuple[Array, float]:
        """The coefficients, and a size below which they are only cancellation or rounding."""
        values = values_at(nodes)
        sizes = np.zeros(values.paths)

        def see(term: Term, nodes: Quadrature, at_nodes: Array) -> Array:
            at_nodes = finite_or_zero(at_nodes)
            sizes[:] += np.einsum("n,np->p", nodes.weights, abs(at_nodes))  # too small for BLAS
            return at_nodes

        coefficients, volume = self(values, see), nodes.weights.sum()
        floor = 1e-4 * np.linalg.norm(sizes) / volume**0.5 + 1e-10 * np.linalg.norm(values.state)
        return coefficients, float(floor)

    def rounding_scales(self, values: Values) -> Array:
        """Return the norm of what is summed in each component, as (component, path).

        The coefficients have about the machine's ε times this as their rounding error.
        """
        nodes, steepest = values.nodes, self._space.outline.laplacian().max() ** 0.5

        def scale_of(name: str) -> Array:
            if isinstance(name, Quantity) and name.derivative.order == 1:
                # The slope of a constant is not 0, but what rounding leaves of its values.
                return np.asarray(steepest * abs(values.of_component(name.component)))
            return np.asarray(abs(values[name]))

        scales = np.zeros((self._components, values.paths))
        for term in self.terms:
            if not term.faces:
                at_nodes = rounding_scale(term.tree, values, scale_of)
                at_nodes = at_nodes + np.zeros((nodes.count, values.paths))
                norms = np.linalg.norm(nodes.solution.analyse(at_nodes), axis=0)
                scales[term.component] += norms * self._magnification(term)
        return scales

    def size_of(self, term: Term, nodes: Quadrature, at_nodes: Array) -> Array:
        return np.asarray(np.sqrt(nodes.weights @ at_nodes**2) * self._largest_factor(term.outer))

    def _largest_factor(self, outer: Derivative) -> float:
        """Return about the most that a derivative multiplies a function of the space by."""
        if outer == IDENTITY:
            return 1.0
        outline = self._space.outline
        steepest = outline.laplacian().max() ** (len(outer.odd) / 2)
        return float(steepest * abs(outline.even_factors(outer)).max())

    def _magnification(self, term: Term) -> float:
        """Return the same up to a limit, so that the finest modes cannot hide the coarsest."""
        if term.outer.order <= 0:
            return self._largest_factor(term.outer)
        coarsest = self._space.domain.laplacian(Size(2))[-1] ** (term.outer.order / 2)
        return float(min(self._largest_factor(term.outer), _MOST_MAGNIFIED * coarsest))

    def at_nodes(self, values: Values) -> Array:
        """A term with an outer derivative has the values of its projection."""
        result = np.zeros((self._components, values.nodes.count, values.paths))
        for term in self.terms:
            if term.is_pointwise:
                result[term.component] += self.evaluated(term.tree, values)
            elif (part := term_coefficients(term, self._space, values, self.evaluated)) is not None:
                result[term.component] += values.nodes.solution.synthesise(part)
        return result.reshape(-1, values.paths)

    def evaluated(self, tree: Tree, values: Values) -> Array:
        nodes = values.nodes
        if nodes.is_plain or nodes.count * values.paths < _LEAST_COMPILED or not are_compiled():
            return values.formula(tree)
        if tree not in self._compiled:
            from spde_core.equation.compiled_formula import ElementwiseFormula  # it needs Numba

            self._compiled[tree] = ElementwiseFormula(tree)
        return self._compiled[tree](values)

    def _seen(self, see: Seer, term: Term, tree: Tree, values: Values) -> Array:
        return see(term, values.nodes, self.evaluated(tree, values))


def is_local(tree: Tree) -> bool:
    """Whether it takes the state at the same point alone."""
    return all(
        isinstance(name, Output) or (isinstance(name, Quantity) and name.derivative == IDENTITY)
        for name in state_inputs(tree)
    )
