"""What the functions that carry the boundary's data add to the drift."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Input, Values
from spde_core.equation.linear.operator import Operator
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.nodes import PerQuadrature, Quadrature


class _SourceOfTheLiftings(Input):
    """The image under A of the steady functions that carry the boundary's data."""

    follows_the_state = False
    values: Callable[[Quadrature], Array]

    def at(self, values: Values) -> Array:
        return self.values(values.nodes)


def lifting_terms(operator: Operator, spaces: FieldSpaces) -> list[Term]:
    """Return the terms that boundary data add to the drift, as A acts on homogeneous conditions."""
    if not operator.conditions.has_data:
        return []
    assert operator.polynomial is not None
    damping, diffusion = operator.polynomial
    components = range(len(damping))

    under_forms = {target for target, _ in operator.forms_on(spaces)}
    of_the_forms = cache(lambda: operator.image_under_the_forms(spaces, steady_liftings(spaces)))

    def at_nodes(target: int, nodes: Quadrature) -> Array:
        total = np.zeros((nodes.count, 1))
        for source, space in enumerate(spaces.by_component):
            if lifting := space.liftings.of(source):
                basis = spaces.on(space, nodes).solution
                total -= damping[target, source] * basis.synthesise(lifting.state[:, None])
                total += diffusion[target, source] * lifting.source
        if target in under_forms:
            basis = spaces.on(spaces.by_component[target], nodes).solution
            total += basis.synthesise(of_the_forms()[spaces.blocks[target]])
        return total

    terms, have_sources = [], any(space.liftings.have_sources for space in spaces.distinct)
    for target in components:
        if (
            target in under_forms
            or damping[target].any()
            or (have_sources and diffusion[target].any())
        ):
            variable = _SourceOfTheLiftings(f"what is left of the lifting in {target}")
            variable.values = PerQuadrature(partial(at_nodes, target))
            terms.append(Term(target, IDENTITY, variable))
    return terms


def steady_liftings(spaces: FieldSpaces) -> Array:
    """Return the state (row, 1) that is the lifting of all steady data."""
    state = np.zeros((spaces.rows, 1))
    for component, space in enumerate(spaces.by_component):
        if lifting := space.liftings.of(component):
            state[spaces.blocks[component], 0] = lifting.state
    return state


def source_of_moving_data(
    operator: Operator, spaces: FieldSpaces, nodes: Quadrature, data: Array
) -> Array:
    """Return, as a state, the image under A of the lifting of a column of data in t."""
    assert operator.polynomial is not None
    damping, diffusion = operator.polynomial
    constants = np.zeros((spaces.components, 1))
    for component, (space, rows) in enumerate(zip(spaces.by_component, spaces.blocks, strict=True)):
        if moving := space.liftings.moving:
            constants[component] = moving.source(data[rows])
    of_the_forms = operator.image_under_the_forms(spaces, data)
    if not (damping.any() or constants.any()):
        return of_the_forms
    at_nodes = spaces.at_nodes(nodes, data).reshape(spaces.components, -1)
    source = (diffusion @ constants - damping @ at_nodes).reshape(-1, 1)
    return spaces.projected(nodes, source) + of_the_forms
