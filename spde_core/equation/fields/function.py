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
from spde_core.equation.fields.terms import Term, merged
from spde_core.equation.fields.values import (
    INCREMENT,
    DiscreteField,
    Increment,
    Input,
    Integral,
    Quantity,
    state_inputs,
)
from spde_core.equation.functions import PointFunction
from spde_core.formulas.complex_parts import Pair, complex_parts
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import (
    AT,
    COMPLEX_FUNCTIONS,
    IMAGINARY_UNIT,
    INTEGRAL,
    ON_OFFER,
    Tree,
    names_in,
    substituted,
    times,
    total,
)
from spde_core.spaces.base import Space
from spde_core.spaces.conditions import Conditions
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
    """As it is written, and as its real and imaginary part. It may have these `others` too."""
    derivatives = {
        f"{name}{'_' * bool(axes)}{axes}": (place, Derivative.along(axes))
        for place, name in enumerate(fields.names)
        for axes in _written_axes(name, source, domain, highest_order)
    }
    # A parameter may have had such a name before it meant a derivative, or the imaginary unit.
    variables = [own for own in (*others, *derivatives, IMAGINARY_UNIT) if own not in named]
    functions = [own for own in ON_OFFER if own != AT and (domain.coordinates or own != INTEGRAL)]
    formula = Expression(key, source, [*variables, *functions], named)
    pairs = {}
    for text, (place, derivative) in derivatives.items():
        components = range(place * fields.parts, (place + 1) * fields.parts)
        pairs[text] = Pair(*(Quantity.of(fields.label(own), own, derivative) for own in components))
    return formula, complex_parts(key, formula.tree, pairs)


def formula_in_space(
    key: str, source: object, variables: Sequence[str], named: Parameters
) -> tuple[Expression, list[Expression]]:
    """One without fields: as it is written, and its real and imaginary part."""
    unit = [IMAGINARY_UNIT] * (IMAGINARY_UNIT not in named)
    formula = Expression(key, source, [*variables, *unit, *COMPLEX_FUNCTIONS], named)
    return formula, list(map(formula.with_tree, complex_parts(key, formula.tree, {})))


def _written_axes(name: str, source: object, domain: Domain, highest_order: int) -> list[str]:
    first = [axis for axis in AXES if axis in domain.coordinates]
    pattern = rf"{re.escape(name)}_([{AXES}]{{2,{max(highest_order, 2)}}})"
    found = (re.fullmatch(pattern, word) for word in sorted(words(str(source))))
    return ["", *first, *(own[1] for own in found if own and highest_order > 1)]


class FieldFunction:
    """With `takes_derivatives`, a term may be the derivative of any formula."""

    def __init__(
        self,
        key: str,
        source: object,
        fields: Fields,
        domain: Domain,
        conditions: Conditions,
        named: Parameters,
        takes_derivatives: bool = False,
    ) -> None:
        self.key, self._fields, self._domain = key, fields, domain
        self.sources: list[Expression | UsersFunction] = []
        """One for each field."""
        terms, others = list[Term](), ["t", *domain.coordinates]
        for place, (own_key, item) in enumerate(fields.each(key, source)):
            if callable(item):
                self.sources.append(function := UsersFunction.of(own_key, item, fields))
                pair = Pair(Output.of(function, 0), Output.of(function, 1))
            else:
                formula, pair = read_formula(own_key, item, fields, domain, named, others)
                self.sources.append(formula)
            resolver = Resolver(own_key, domain, conditions)
            for component, tree in enumerate(pair[: fields.parts], start=place * fields.parts):
                if takes_derivatives:
                    terms += resolver.terms(component, tree)
                else:
                    advice = "use `noise_form: divergence` for the derivative of g·dW"
                    terms.append(Term(component, IDENTITY, resolver.pointwise(tree, advice)))
        self.terms = merged(terms)
        self.boundary_terms = boundary_terms(key, self.terms, domain, conditions)
        """What integration by parts leaves of the `terms` on the boundary."""
        self.has_code = any(isinstance(own, UsersFunction) for own in self.sources)
        everything = frozenset([*others, *fields.names])
        self.written_names = frozenset[str]().union(
            *(getattr(own, "written_names", everything) for own in self.sources)
        )
        """These include the variables that a factor of 0 has switched off."""

    def identity(self) -> object:
        each = [own.identity() if isinstance(own, Expression) else None for own in self.sources]
        return each[0] if len(each) == 1 else each

    def tree_of(self, component: int) -> Tree:
        """Without the terms that have an outer derivative."""
        own = (term for term in self.terms if (term.component, term.outer) == (component, IDENTITY))
        return total(*(term.tree for term in own))

    @property
    def is_zero(self) -> bool:
        return not self.terms

    @cached_property
    def inputs(self) -> list[Input]:
        """What it takes of the state, within its integrals too."""
        return sorted({name for term in self.terms for name in all_inputs(term.tree)})

    @cached_property
    def all_terms(self) -> list[Term]:
        """Its terms within the domain and on the boundary, and those of its potentials' sources."""
        return with_sources(self.terms + self.boundary_terms)

    @property
    def odd_axes(self) -> set[str]:
        """The axes along which an integrand over the domain has an odd derivative."""
        inner = [name.derivative for name in self.inputs if isinstance(name, DiscreteField)]
        outer = [term.outer for term in self.all_terms if not term.faces]
        return {axis for derivative in inner + outer for axis in derivative.odd}

    def has_values_on_faces(self, end_time: float) -> bool:
        """Tell whether it has a term on the faces of a box that is more than rounding."""
        return not self._domain.needs_a_mesh and not all(
            vanishes_on_its_faces(term, self._domain, end_time)
            for term in self.all_terms
            if term.faces
        )

    @cached_property
    def scalar(self) -> PointFunction | None:
        """For one real field, if it is a function of t, x, u and u's first derivatives."""
        (source, *_), coordinates = self.sources, self._domain.coordinates
        if isinstance(source, UsersFunction) and self._fields.components == 1:
            return PointFunction(self.key, source.function, coordinates, {})
        if (tree := scalar_tree(self.terms, self._fields.components)) is None:
            return None
        return self.of_one_field(tree)

    @cached_property
    def stand_ins(self) -> list[PointFunction]:
        """Functions of t, x and one u, which depend on t and x as it does."""
        if self.scalar:
            return [] if self.is_zero else [self.scalar]
        functions = [
            self.of_one_field(with_one_unknown(tree))
            for term in self.terms
            for tree in integrands(term.tree)
            if not any(isinstance(name, Output) for name in names_in(tree))
        ]
        unknown = PointFunction(self.key, _unseen, self._domain.coordinates, {})
        return functions + [unknown] * self.has_code

    def of_one_field(self, tree: Tree) -> PointFunction:
        source = next((own for own in self.sources if isinstance(own, Expression)), None)
        assert source is not None
        return PointFunction(self.key, source.with_tree(tree), self._domain.coordinates, {})


def _unseen(t: float, x: Array, u: Array) -> Array:
    """A callable shows nothing of its form."""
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
    """Each input is a multiple of u, such that no ordinary formula cancels them."""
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


def require_derivatives(key: str, terms: Sequence[Term], space: Space) -> None:
    """Refuse a space that lacks one of the derivatives that these terms take."""
    for term in with_sources(terms):
        space.derivatives.require(key, term.outer, term.faces)
        for name in all_inputs(term.tree):
            if isinstance(name, Potential):
                space.derivatives.require(key, INVERSE_LAPLACIAN)
            if isinstance(name, DiscreteField):
                space.derivatives.require(key, name.derivative)
