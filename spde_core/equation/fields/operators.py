"""What dx, laplacian and their like mean in a real formula.

They act in the order in which they are written. Of a field they have values at the points, and so
has the inverse Laplacian of any formula. Any other derivative of a formula is taken by parts, and
so must be outermost.
"""

from collections.abc import Iterator

from spde_core.equation.fields.boundary_terms import boundary_terms
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.terms import Term, merged
from spde_core.equation.fields.values import DiscreteField, Integral, Quantity, state_inputs
from spde_core.errors import InputError
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import (
    AT,
    DERIVATIVES,
    INTEGRAL,
    Call,
    Motion,
    Tree,
    as_text,
    subtrees,
    times,
    total,
)
from spde_core.spaces.conditions import FieldConditions
from spde_core.spaces.derivatives import IDENTITY, INVERSE_LAPLACIAN, Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.sizes import Size


class _NotPointwise(Exception):
    pass


def is_constant_in_space(tree: Tree) -> bool:
    if isinstance(tree, Call):
        return tree.name == INTEGRAL or all(map(is_constant_in_space, tree.arguments))
    return isinstance(tree, float | Integral | Motion) or tree in ("t", "norm")


def linear_form(tree: Tree) -> dict[DiscreteField | None, Tree] | None:
    """Return each field's factor, and under None the rest, if all are constant in space."""
    if is_constant_in_space(tree):
        return {None: tree}
    if isinstance(tree, DiscreteField):
        return {tree: 1.0}
    factors: dict[DiscreteField | None, Tree] = {}
    for factor, part in (summands := _summands(tree)):
        if (form := linear_form(part)) is None:
            return None
        for name, inner_factor in form.items():
            factors[name] = total(factors.get(name, 0.0), times(factor, inner_factor))
    return factors if summands else None


def _summands(tree: Tree) -> list[tuple[Tree, Tree]]:
    """Split a sum, or a product with a factor that is constant in space, into (factor, part)."""
    match tree:
        case Call("Add" | "Sub" as name, (first, second)):
            return [(1.0, first), (1.0 if name == "Add" else -1.0, second)]
        case Call("USub", (only,)):
            return [(-1.0, only)]
        case Call("Mult", (factor, part)) if is_constant_in_space(factor):
            return [(factor, part)]
        case Call("Mult", (part, factor)) if is_constant_in_space(factor):
            return [(factor, part)]
        case Call("Div", (part, divisor)) if is_constant_in_space(divisor):
            return [(simplified(Call("Div", (1.0, divisor))), part)]
    return []


def _with_midway_axes(term: Term) -> Iterator[Term]:
    """Split a term into the summands that have a derivative along its odd axes, and the others.

    Two central differences would leave the checkerboard undamped, so differences take the former
    midway between their points. Going by summands makes dx(F + G) the same as dx(F) + dx(G).
    """
    fields = [name for name in state_inputs(term.tree) if isinstance(name, DiscreteField)]
    midway = "".join(
        axis
        for axis in term.outer.odd
        if any(axis in field.derivative.axes or field.derivative.power > 0 for field in fields)
    )
    if not midway or not (summands := _summands(term.tree)):
        yield term._replace(midway=midway)
        return
    for factor, summand in summands:
        for part in _with_midway_axes(term._replace(tree=summand)):
            yield part._replace(tree=times(factor, part.tree))


class Resolver:
    """Turns the operators in one key's formulas into variables and terms.

    The formulas are in the equation of the component `target`, whose conditions an inverse
    Laplacian then meets. Without one, it meets those of the fields that it acts on. With
    `keeps_integrals`, an integral stays a call within the formula.
    """

    def __init__(
        self,
        key: str,
        domain: Domain,
        conditions: FieldConditions,
        target: int | None = None,
        keeps_integrals: bool = False,
    ) -> None:
        self._conditions, self._target = conditions, target
        self._key, self._domain, self._keeps_integrals = key, domain, keeps_integrals

    def pointwise(self, tree: Tree, advice: str = "") -> Tree:
        try:
            return self._pointwise(tree)
        except _NotPointwise as error:
            raise self._refusal(error, advice) from None

    def terms(self, component: int, tree: Tree) -> list[Term]:
        """Return the terms within the domain. `boundary_terms` gives those that go with them."""
        terms = self._by_parts(component, tree)
        return merged(part for term in terms for part in _with_midway_axes(term))

    def _by_parts(self, component: int, tree: Tree) -> list[Term]:
        try:
            # Without walls an inverse commutes with the other derivatives, and joins them.
            return [Term(component, IDENTITY, self._pointwise(tree, self._domain.has_walls))]
        except _NotPointwise:
            assert isinstance(tree, Call)
        if tree.name in DERIVATIVES:
            outer, inner = self.derivative(tree.name), self._by_parts(component, tree.arguments[0])
            return [
                term._replace(outer=self._composed(term.outer, outer, component)) for term in inner
            ]
        if not (summands := _summands(tree)):
            advice = "make it a term of its own, with a constant factor"
            return [Term(component, IDENTITY, self.pointwise(tree, advice))]
        return [
            term._replace(tree=times(self.pointwise(factor), term.tree))
            for factor, part in summands
            for term in self._by_parts(component, part)
        ]

    def derivative(self, function: str) -> Derivative:
        derivative = Derivative.named(function)
        self.require_axes(derivative, function)
        return derivative

    def require_axes(self, derivative: Derivative, typed: str) -> None:
        domain = self._domain
        if not derivative.axes:
            return
        if not domain.boundary:
            place = "the sphere" if domain.coordinates else "a bare spectrum"
            raise InputError(
                self._key, f"{typed} is not supported on {place}. Use a box.", code="wrong-domain"
            )
        for axis in sorted(set(derivative.axes) - set(domain.coordinates)):
            cause = f"it has {typed}, but the domain has no direction {axis}."
            raise InputError(
                self._key,
                f"{cause} Give `domain` or `length` more sides.",
                code="no-such-direction",
            )

    def _pointwise(self, tree: Tree, with_potentials: bool = True) -> Tree:
        if not isinstance(tree, Call):
            if isinstance(tree, Quantity):
                self.require_axes(tree.derivative, tree)
            return tree
        if tree.name in DERIVATIVES:
            try:
                return self._of_fields(tree, self._pointwise(tree.arguments[0], with_potentials))
            except _NotPointwise:
                if self.derivative(tree.name) != INVERSE_LAPLACIAN or not with_potentials:
                    raise
            return self._potential(tree)
        arguments = tuple(self._pointwise(item, with_potentials) for item in tree.arguments)
        if tree.name == INTEGRAL and not self._keeps_integrals:
            return Integral.of(arguments[0])
        return tree._replace(arguments=arguments)

    def _of_fields(self, call: Call, argument: Tree) -> Tree:
        """Apply an operator to a sum of fields with constant factors."""
        outer, form = self.derivative(call.name), linear_form(argument)
        if form is None or (outer == INVERSE_LAPLACIAN and not self._inverts_by_modes(call, form)):
            raise _NotPointwise(call)
        parts = []
        for field, factor in form.items():
            if field is not None:
                derivative = self._composed(field.derivative, outer, field.home)
                if isinstance(field, Potential) and derivative.order > 0 and self._domain.has_walls:
                    raise _NotPointwise(call)  # the series of a source's derivative diverges
                parts.append(times(factor, field.with_derivative(derivative)))
        return total(*parts)

    def _inverts_by_modes(self, call: Call, form: dict[DiscreteField | None, Tree]) -> bool:
        """Tell whether a sum of fields meets the conditions, so that Δ⁻¹ is a factor per mode."""
        home, fields = self._home_of(call), [field for field in form if field is not None]
        if not self._conditions.by_component[home].has_plain_laplacian:
            return False
        if form.get(None, 0.0) != 0 and not self._has_constants(home):
            return False
        if any(self._first_alike(field.home) != home for field in fields):
            return False
        return all(
            set(field.derivative.odd).isdisjoint(self._domain.walled_axes) for field in fields
        )

    def _home_of(self, call: Call) -> int:
        """Return the first component that has the conditions which an inverse Laplacian meets."""
        if self._target is not None:
            return self._first_alike(self._target)
        fields = [name for name in state_inputs(call) if isinstance(name, DiscreteField)]
        homes = {self._first_alike(field.home) for field in fields}
        if len(homes) > 1 or not (homes or self._conditions.are_alike):
            raise InputError(
                self._key,
                f"'{as_text(call)}' needs boundary conditions, and the fields have different ones. "
                "Let it act on fields that share theirs.",
                code="whose-conditions",
            )
        return min(homes, default=0)

    def _first_alike(self, component: int) -> int:
        by_component = self._conditions.by_component
        return by_component.index(by_component[component])

    def _potential(self, call: Call) -> Potential:
        if any(isinstance(part, Call) and part.name == AT for part in subtrees(call)):
            advice = "Take at(...) out of it, as a factor."
            raise InputError(self._key, f"'{as_text(call)}' cannot have at(...) inside. {advice}")
        home = self._home_of(call)
        source = Resolver(self._key, self._domain, self._conditions, home).terms(
            home, call.arguments[0]
        )
        on_boundary = boundary_terms(self._key, source, self._domain, self._conditions)
        return Potential.of(source + on_boundary, INVERSE_LAPLACIAN, home)

    def _composed(self, inner: Derivative, outer: Derivative, component: int) -> Derivative:
        both = inner.then(outer)
        return IDENTITY if both.drops_mean and not self._has_constants(component) else both

    def _has_constants(self, component: int) -> bool:
        domain = self._domain.with_boundary(self._conditions.by_component[component].kind)
        return bool(domain.laplacian(Size(1))[0] == 0)

    def _refusal(self, error: _NotPointwise, advice: str) -> InputError:
        (call,) = error.args
        return InputError(
            self._key,
            f"'{as_text(call)}' has no values at the points, since it is not {call.name}(...) of a "
            f"field. Write it out by the chain rule{f', or {advice}' if advice else ''}.",
            code="no-point-values",
        )
