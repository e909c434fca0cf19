"""The drift, or the noise's g, for all fields: real formulas in the state's quantities."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from spde_core.arrays import Array
from spde_core.equation.fields.boundary_terms import boundary_terms, vanishes_on_its_faces
from spde_core.equation.fields.callables import Output, UsersFunction
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.operators import Resolver
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term, merged
from spde_core.equation.fields.values import (
    INCREMENT,
    DiscreteField,
    Increment,
    Input,
    Integral,
    Quantity,
    motion_values,
    state_inputs,
)
from spde_core.equation.functions import PointFunction
from spde_core.formulas.complex_parts import Pair, complex_parts
from spde_core.formulas.derivatives import no_derivative_by_order
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import (
    AT,
    BESSEL_FUNCTIONS,
    BROWNIAN,
    COMPLEX_FUNCTIONS,
    IMAGINARY_UNIT,
    INTEGRAL,
    ON_OFFER,
    Call,
    Motion,
    Tree,
    motions_in,
    names_in,
    substituted,
    subtrees,
    times,
    total,
)
from spde_core.spaces.conditions import FieldConditions
from spde_core.spaces.derivatives import AXES, IDENTITY, INVERSE_LAPLACIAN, Derivative
from spde_core.spaces.domains.base import Domain


def read_formula(
    key: str,
    source: object,
    fields: Fields,
    domain: Domain,
    named: Parameters,
    others: Sequence[str],
    highest_order: int = 1,
) -> tuple[Expression, Pair]:
    """Read a formula in the fields and the `others`, as written and as real and imaginary part."""
    derivatives = {
        f"{name}_{axes}" if axes else name: (place, Derivative.along(axes))
        for place, name in enumerate(fields.names)
        for axes in _written_axes(name, source, domain, highest_order)
    }
    # A parameter may have had such a name before it meant a derivative, or the imaginary unit.
    variables = [name for name in (*others, *derivatives, IMAGINARY_UNIT) if name not in named]
    functions = [
        name for name in ON_OFFER if name != AT and (domain.coordinates or name != INTEGRAL)
    ]
    formula = Expression(key, source, [*variables, *functions], named)
    pairs = {name: Pair(value) for name, value in motion_values(formula.tree).items()}
    for text, (place, derivative) in derivatives.items():
        components = range(place * fields.parts, (place + 1) * fields.parts)
        pairs[text] = Pair(
            *(Quantity.of(fields.label(part), part, derivative) for part in components)
        )
    return formula, complex_parts(key, formula.tree, pairs)


def formula_in_space(
    key: str, source: object, variables: Sequence[str], named: Parameters
) -> tuple[Expression, list[Expression]]:
    """Read a formula without fields, as it is written and as its real and imaginary part."""
    unit = [] if IMAGINARY_UNIT in named else [IMAGINARY_UNIT]
    formula = Expression(key, source, [*variables, *unit, *COMPLEX_FUNCTIONS], named)
    return formula, list(map(formula.with_tree, complex_parts(key, formula.tree, {})))


def _written_axes(name: str, source: object, domain: Domain, highest_order: int) -> list[str]:
    first = [axis for axis in AXES if axis in domain.coordinates]
    pattern = rf"{re.escape(name)}_([{AXES}]{{2,{max(highest_order, 2)}}})"
    matches = (re.fullmatch(pattern, word) for word in sorted(words(str(source))))
    return ["", *first, *(match[1] for match in matches if match and highest_order > 1)]


class FieldFunction:
    """f or g as a list of terms. With `takes_derivatives`, a term may be any derivative.

    `added` has a manufactured source for each component, which is no part of the identity.
    """

    def __init__(
        self,
        key: str,
        source: object,
        fields: Fields,
        domain: Domain,
        conditions: FieldConditions,
        named: Parameters,
        takes_derivatives: bool = False,
        added: Sequence[Tree] = (),
    ) -> None:
        self.key, self._fields, self._domain = key, fields, domain
        self.sources: list[Expression | UsersFunction] = []
        """The formula or the callable of each field."""
        terms, others = list[Term](), ["t", *domain.coordinates]
        for place, (key_of_field, item) in enumerate(fields.each(key, source)):
            if callable(item):
                self.sources.append(function := UsersFunction.of(key_of_field, item, fields))
                pair = Pair(Output.of(function, 0), Output.of(function, 1))
            else:
                formula, pair = read_formula(
                    key_of_field, item, fields, domain, named, [*others, BROWNIAN]
                )
                self.sources.append(formula)
                _require_steady_orders(key_of_field, formula.tree, others)
            resolver = Resolver(key_of_field, domain, conditions, place * fields.parts)
            for component, tree in enumerate(pair[: fields.parts], start=place * fields.parts):
                if takes_derivatives:
                    terms += resolver.terms(component, tree)
                else:
                    advice = "use `noise_form: divergence` for the derivative of g·dW"
                    terms.append(Term(component, IDENTITY, resolver.pointwise(tree, advice)))
        terms += [Term(component, IDENTITY, tree) for component, tree in enumerate(added)]
        self.terms = merged(terms)
        self.boundary_terms = boundary_terms(key, self.terms, domain, conditions)
        """What integration by parts leaves of the `terms` on the boundary."""
        self.has_code = any(isinstance(item, UsersFunction) for item in self.sources)
        everything = frozenset([*others, *fields.names])
        self.written_names = frozenset[str]().union(
            *(getattr(item, "written_names", everything) for item in self.sources)
        )
        """The variables that the user wrote, also those that a factor of 0 has switched off."""

    def identity(self) -> object:
        by_field = [
            item.identity() if isinstance(item, Expression) else None for item in self.sources
        ]
        return by_field[0] if len(by_field) == 1 else by_field

    def tree_of(self, component: int) -> Tree:
        """Return a component's formula, without the terms that have an outer derivative."""
        terms = (term for term in self.terms if term.component == component)
        return total(*(term.tree for term in terms if term.outer == IDENTITY))

    @property
    def is_zero(self) -> bool:
        return not self.terms

    @cached_property
    def inputs(self) -> list[Input]:
        """The variables that come from the state, within integrals too."""
        return sorted({name for term in self.terms for name in all_inputs(term.tree)})

    @cached_property
    def motions(self) -> list[Motion]:
        """The Brownian motions that the formulas name."""
        return motions_in(*self.inputs)

    @cached_property
    def all_terms(self) -> list[Term]:
        """The terms within the domain and on the boundary, and those of potentials' sources."""
        return with_sources(self.terms + self.boundary_terms)

    @property
    def odd_axes(self) -> set[str]:
        """The axes along which an integrand over the domain has an odd derivative."""
        inner = [name.derivative for name in self.inputs if isinstance(name, DiscreteField)]
        outer = [term.outer for term in self.all_terms if not term.faces]
        return {axis for derivative in inner + outer for axis in derivative.odd}

    def has_values_on_faces(self, end_time: float) -> bool:
        """Tell whether a term on the faces of a box is more than rounding."""
        return not self._domain.needs_a_mesh and not all(
            vanishes_on_its_faces(term, self._domain, end_time)
            for term in self.all_terms
            if term.faces
        )

    @cached_property
    def scalar(self) -> PointFunction | None:
        """The function of t, x, u and u's first derivatives, if that is all that there is."""
        (source, *_), coordinates = self.sources, self._domain.coordinates
        if isinstance(source, UsersFunction) and self._fields.components == 1:
            return PointFunction(self.key, source.function, coordinates, {})
        if (tree := scalar_tree(self.terms, self._fields.components)) is None:
            return None
        return self.of_one_field(tree)

    @cached_property
    def scalar_surrogates(self) -> list[PointFunction]:
        """Functions of t, x and one u with the same features in t and x, for the surveys."""
        if self.scalar:
            return [] if self.is_zero else [self.scalar]
        functions = [
            self.of_one_field(with_one_unknown(tree))
            for term in self.terms
            for tree in integrands(term.tree)
            if not any(isinstance(name, Output) for name in names_in(tree))
        ]
        if self.has_code:
            functions.append(PointFunction(self.key, _unseen, self._domain.coordinates, {}))
        return functions

    def of_one_field(self, tree: Tree) -> PointFunction:
        source = next((item for item in self.sources if isinstance(item, Expression)), None)
        assert source is not None
        return PointFunction(self.key, source.with_tree(tree), self._domain.coordinates, {})


def _require_steady_orders(key: str, tree: Tree, allowed: Sequence[str]) -> None:
    """Refuse a Bessel function whose order follows the state, by which we differentiate f and g."""
    for part in subtrees(tree):
        match part:
            case Call(name, (order, _)) if name in BESSEL_FUNCTIONS:
                if not names_in(order) <= set(allowed):
                    raise no_derivative_by_order(key, part)


def _unseen(t: float, x: Array, u: Array) -> Array:
    """Stand for a callable, which shows nothing of its form."""
    return u


def scalar_tree(terms: Sequence[Term], components: int) -> Tree | None:
    """Return the terms as one formula in u, u_x, u_y and u_z, if they take no more than that."""
    if components > 1 or any(term.outer != IDENTITY for term in terms):
        return None
    names: dict[str, Tree] = {}
    for name in state_inputs(tree := total(*(term.tree for term in terms))):
        if isinstance(name, Increment):
            names[name] = INCREMENT
            continue
        if not isinstance(name, Quantity) or name.derivative.has_even_part:
            return None
        if len(axes := name.derivative.axes) > 1:
            return None
        names[name] = f"u_{axes}" if axes else "u"
    return substituted(tree, names)


def with_one_unknown(tree: Tree) -> Tree:
    """Put a multiple of u for each input, such that no ordinary formula cancels them."""
    inputs = enumerate(state_inputs(tree))
    return substituted(tree, {name: times(0.83**place, "u") for place, name in inputs})


def integrands(tree: Tree) -> Iterator[Tree]:
    """Yield the formula, and all within it that are integrated over the domain."""
    yield tree
    for name in state_inputs(tree):
        if isinstance(name, Integral):
            yield from integrands(name.tree)
        elif isinstance(name, Potential):
            for term in name.source:
                if not term.faces:
                    yield from integrands(term.tree)


def all_inputs(tree: Tree) -> Iterator[Input]:
    """Yield what a formula takes of the state, within its integrals and potentials too."""
    for integrand in integrands(tree):
        yield from state_inputs(integrand)


def with_sources(terms: Sequence[Term]) -> list[Term]:
    """Return these terms, and those of the sources of all potentials within them."""
    inputs = dict.fromkeys(name for term in terms for name in all_inputs(term.tree))
    potentials = (name for name in inputs if isinstance(name, Potential))
    return [*terms, *(term for potential in potentials for term in potential.source)]


def require_derivatives(key: str, terms: Sequence[Term], spaces: FieldSpaces) -> None:
    """Refuse spaces that lack one of the derivatives that these terms take."""
    derivatives = [space.derivatives for space in spaces.by_component]
    for term in with_sources(terms):
        derivatives[term.component].require(key, term.outer, term.faces)
        for name in all_inputs(term.tree):
            if isinstance(name, Potential):
                derivatives[name.home].require(key, INVERSE_LAPLACIAN)
            if isinstance(name, DiscreteField):
                derivatives[name.home].require(key, name.derivative)
