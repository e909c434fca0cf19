"""A drift or a noise as a sum of terms in weak form, which are integrals against test functions."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import Values
from spde_core.formulas.trees import Tree, total
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.nodes import Quadrature


class Term(NamedTuple):
    """±∫ tree·outer(h) for each test function h of one component.

    The sign is that of integration by parts: it is negative if `outer` has an odd order. Such a
    term is the derivative outer(tree), apart from what integration by parts leaves on the boundary.
    Those remainders are terms too, and have `faces`.
    """

    component: int
    outer: Derivative
    tree: Tree
    faces: str = ""
    """The axes along which it is taken at the two ends, with the outer normal as the weight."""
    midway: str = ""
    """The axes along which finite differences take the formula midway between their points."""

    @property
    def is_pointwise(self) -> bool:
        """True if the term is the formula itself, with no derivative around it."""
        return self.outer == IDENTITY and not self.faces


def merged(terms: Iterable[Term]) -> list[Term]:
    """Add up the formulas of the terms that are integrated in the same way."""
    trees: dict[Term, list[Tree]] = {}
    for term in terms:
        if term.tree != 0:
            trees.setdefault(term._replace(tree=0.0), []).append(term.tree)
    return [term._replace(tree=total(*summands)) for term, summands in trees.items()]


def term_coefficients(
    term: Term, values: Values, evaluate: Callable[[Tree, Values], Array]
) -> Array | None:
    """Integrate a term against its test functions. None means that their space has no such term.

    `values` has the state at the nodes of the domain, and `evaluate` gives a formula's values.
    """
    space, nodes = values.spaces.by_component[term.component], values.nodes_of(term.component)
    if term.faces:
        place = term.faces, term.outer, term.midway
        if (
            faces := nodes.derived(place, partial(space.derivatives.on_faces, nodes, *place))
        ) is None:
            return None
        integrals = faces.integrate(values.moved_to(faces.nodes, space).formula(term.tree))
        return _with_even_part(term.outer, space, integrals)
    if midway := space.derivatives.midway_axes(term.midway):
        nodes = nodes.derived(midway, partial(space.derivatives.midway_nodes, nodes, midway))
        values = values.moved_to(nodes, space)
    return analysed(term, space, nodes, evaluate(term.tree, values))


def analysed(term: Term, space: Space, nodes: Quadrature, at_nodes: Array) -> Array:
    """Integrate a term over the domain, from the values of its formula at the nodes."""
    counted = np.ascontiguousarray(nodes.counted(at_nodes))
    integrals = nodes.differentiated(term.outer.odd).analyse(counted)
    return integrals if term.outer == IDENTITY else _with_even_part(term.outer, space, integrals)


def _with_even_part(outer: Derivative, space: Space, integrals: Array) -> Array:
    if outer.has_even_part:
        integrals = space.derivatives.even_part(outer, integrals)
    return np.negative(integrals, out=integrals) if len(outer.odd) % 2 else integrals
