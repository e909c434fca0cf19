"""What integration by parts leaves on the boundary of a derivative such as laplacian(F).

Along one axis, ∫ ∂ᵐF·h = (−1)ᵐ ∫ F·∂ᵐh + Σ_{i<m} (−1)ⁱ [∂ᵐ⁻¹⁻ⁱF·∂ⁱh]. Derivatives along several
axes multiply these out, which gives terms on faces, edges and corners.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.terms import Term, merged
from spde_core.equation.fields.values import DiscreteField, state_inputs
from spde_core.errors import InputError
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Tree, evaluate, names_in, substituted, subtrees, times, total
from spde_core.spaces.conditions import FieldConditions
from spde_core.spaces.derivatives import AXES, Derivative
from spde_core.spaces.domains.base import Domain

_SAMPLES, _ROUNDING = 16, 1e-12


def boundary_terms(
    key: str, terms: Iterable[Term], domain: Domain, conditions: FieldConditions
) -> list[Term]:
    """Return the terms on the boundary that belong to these terms within the domain."""
    if not domain.has_walls:
        return []
    return merged(part for term in terms for part in _of_term(key, term, domain, conditions))


def _of_term(key: str, term: Term, domain: Domain, conditions: FieldConditions) -> Iterator[Term]:
    domains = [domain.with_boundary(of_field.kind) for of_field in conditions.by_component]
    of_tests, fixed_axes = domains[term.component], ""
    if not domain.needs_a_mesh or conditions.by_component[term.component].is_fixed_everywhere:
        fixed_axes = of_tests.axes_with("dirichlet")
    for orders, count in _monomials(term.outer, domain.dimension).items():
        choices = (
            _test_orders(order, axis, of_tests, axis in fixed_axes, axis in term.midway)
            for axis, order in zip(AXES, orders, strict=True)
        )
        for test_orders in product(*choices):
            tree, faces = term.tree, ""
            for axis, order, test_order in zip(AXES, orders, test_orders, strict=True):
                if test_order < order:
                    faces += axis
                    for _ in range(order - 1 - test_order):
                        tree = _chain_rule(tree, axis)
            if faces:
                tree = times(float(count), _with_conditions(key, tree, faces, domains))
                yield Term(term.component, Derivative(test_orders), tree, faces, term.midway)


def _monomials(outer: Derivative, dimension: int) -> Counter[tuple[int, ...]]:
    """Multiply out the power of the Laplacian, and count the orders along the axes that occur."""
    return Counter(
        tuple(order + 2 * chosen.count(axis) for axis, order in enumerate(outer.orders))
        for chosen in product(range(dimension), repeat=outer.power)
    )


def _test_orders(
    order: int, axis: str, domain: Domain, is_fixed: bool, is_midway: bool
) -> list[int]:
    """List the derivatives of h that count at the ends, and then `order` for the integral."""
    at_ends = list(range(order))
    if axis not in domain.walled_axes:
        return [order]
    if domain.boundary_along(axis) == "neumann":
        return [*at_ends[::2], order]
    if not is_fixed:
        return [*at_ends, order]
    if order % 2 and not is_midway:
        # Here h is 0 at the ends, but a central difference beside an end still reaches F there.
        return [*at_ends[1::2], order - 1, order]
    return [*at_ends[1::2], order]


def _chain_rule(tree: Tree, axis: str) -> Tree:
    step = Derivative.along(axis)
    through_fields = (
        times(derivative(tree, name), name.with_derivative(name.derivative.then(step)))
        for name in state_inputs(tree)
        if isinstance(name, DiscreteField)
    )
    return total(derivative(tree, axis), *through_fields)


def _with_conditions(key: str, tree: Tree, faces: str, domains: Sequence[Domain]) -> Tree:
    """Put 0 for what the conditions of a box make 0. On a mesh, the elements see to that.

    `domains` has the box with the conditions of each component.
    """
    fields = [name for name in state_inputs(tree) if isinstance(name, DiscreteField)]
    if any(_is_unknown_on_faces(field, faces, domains[field.home]) for field in fields):
        raise InputError(
            key,
            "it needs a high derivative of inverse_laplacian(F) on the boundary, where that has no "
            "values. Cancel the inverse against a Laplacian by hand.",
            code="high-derivative-on-boundary",
        )
    if domains[0].needs_a_mesh:
        return tree
    zeros: dict[str, Tree] = {
        field: 0.0 for field in fields if _is_zero_on_faces(field, faces, domains[field.home])
    }
    at_zero = simplified(substituted(tree, zeros))
    if _is_defined(at_zero):
        return at_zero
    # A formula such as u*log(u) has only a limit at 0.
    near, nearer = (simplified(substituted(tree, dict.fromkeys(zeros, u))) for u in (1e-99, 1e-199))
    anywhere = dict.fromkeys(names_in(tree), 0.37)
    with np.errstate(all="ignore"):
        has_limit = np.isclose(evaluate(near, anywhere), evaluate(nearer, anywhere), atol=_ROUNDING)
    if not has_limit:
        raise InputError(
            key,
            "a formula under dx or laplacian is not finite on the boundary, where the derivative "
            "needs its value. Define it there, as in where(u > 0, log(u), 0).",
            code="not-finite-on-boundary",
        )
    return nearer


def _is_unknown_on_faces(field: DiscreteField, faces: str, domain: Domain) -> bool:
    """Tell a potential's high derivative, which is as large as a source that meets no condition."""
    are_neumann = set(faces) <= set(domain.axes_with("neumann")) and not domain.needs_a_mesh
    return isinstance(field, Potential) and field.derivative.order > (0 if are_neumann else -1)


def _is_zero_on_faces(field: DiscreteField, faces: str, domain: Domain) -> bool:
    """Tell whether a field has an odd derivative across a Neumann end, or else an even one."""
    for axis in faces:
        is_odd = axis in field.derivative.odd
        if is_odd == (domain.boundary_along(axis) == "neumann"):
            return True
    return False


def _is_defined(tree: Tree) -> bool:
    return not any(isinstance(part, float) and math.isnan(part) for part in subtrees(tree))


def vanishes_on_its_faces(term: Term, domain: Domain, end_time: float) -> bool:
    """Tell whether a term on the faces of a box is only rounding, as sin(πx) is at x = 1."""
    generator, ends = np.random.default_rng(0), {**domain.spatial.region.ends, "t": end_time}
    inside = {
        name: generator.uniform(0, ends.get(name, 1), _SAMPLES)
        for name in sorted(names_in(term.tree))
    }
    on_faces = inside | {axis: generator.choice([0, ends[axis]], _SAMPLES) for axis in term.faces}
    with np.errstate(all="ignore"):
        there, typical = (np.max(np.abs(evaluate(term.tree, at))) for at in (on_faces, inside))
    return bool(there <= _ROUNDING * typical)
