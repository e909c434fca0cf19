"""What dx, laplacian and their like mean in a real formula.

Of a field they are values at the points. Of any other formula they act on its projection, and so
must be outermost.
"""

from collections.abc import Iterable
from typing import NamedTuple

from spde_core.equation.fields.values import Integral, Quantity
from spde_core.errors import InputError
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import DERIVATIVES, INTEGRAL, Call, Tree, as_text, times, total
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.domains.base import Domain


class Term(NamedTuple):
    """outer(P tree), for one component."""

    component: int
    outer: Derivative
    tree: Tree
    is_flux: bool = False
    """Whether nothing of it passes the boundary. Otherwise `outer` is the true derivative."""


class _NotPointwise(Exception):
    pass


def merged(terms: Iterable[Term]) -> list[Term]:
    """One for each projection that they need."""
    trees: dict[Term, list[Tree]] = {}
    for term in terms:
        if term.tree != 0:
            trees.setdefault(term._replace(tree=0.0), []).append(term.tree)
    return [term._replace(tree=total(*own)) for term, own in trees.items()]


def is_constant_in_space(tree: Tree) -> bool:
    if isinstance(tree, Call):
        return tree.name == INTEGRAL or all(map(is_constant_in_space, tree.arguments))
    return isinstance(tree, float | Integral) or tree in ("t", "norm")


def linear_form(tree: Tree) -> dict[Quantity | None, Tree] | None:
    """The factor of each quantity, and under None the rest, if all are constant in space."""
    if is_constant_in_space(tree):
        return {None: tree}
    if isinstance(tree, Quantity):
        return {tree: 1.0}
    found: dict[Quantity | None, Tree] = {}
    for factor, part in (summands := _summands(tree)):
        if (form := linear_form(part)) is None:
            return None
        for name, own in form.items():
            found[name] = total(found.get(name, 0.0), times(factor, own))
    return found if summands else None


def _summands(tree: Tree) -> list[tuple[Tree, Tree]]:
    """Its parts with their factors, if it is a sum or has a factor that is constant in space."""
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


class Resolver:
    """For the formulas of one key. If it `keeps_integrals`, they stay calls."""

    def __init__(self, key: str, domain: Domain, keeps_integrals: bool = False) -> None:
        self._key, self._domain, self._keeps_integrals = key, domain, keeps_integrals

    def pointwise(self, tree: Tree, advice: str = "") -> Tree:
        try:
            return self._pointwise(tree)
        except _NotPointwise as error:
            raise self._refusal(error, advice) from None

    def terms(self, component: int, tree: Tree) -> list[Term]:
        try:
            return [Term(component, IDENTITY, self._pointwise(tree))]
        except _NotPointwise as error:
            assert isinstance(tree, Call)
            if tree.name in DERIVATIVES:
                own, inner = self.derivative(tree.name), self.terms(component, tree.arguments[0])
                return [term._replace(outer=term.outer.then(own)) for term in inner]
            if not (summands := _summands(tree)):
                advice = "make it a term of its own, with a constant factor"
                raise self._refusal(error, advice) from None
        return [
            term._replace(tree=times(self.pointwise(factor), term.tree))
            for factor, part in summands
            for term in self.terms(component, part)
        ]

    def derivative(self, function: str) -> Derivative:
        self.require_axes(own := Derivative.named(function), function)
        return own

    def require_axes(self, derivative: Derivative, typed: str) -> None:
        domain = self._domain
        if not derivative.axes:
            return
        if not domain.boundary:
            place = "the sphere" if domain.coordinates else "a bare spectrum"
            raise InputError(self._key, f"{typed} is not supported on {place}. Use a box.")
        for axis in sorted(set(derivative.axes) - set(domain.coordinates)):
            problem = f"it has {typed}, but the domain has no direction {axis}."
            raise InputError(self._key, f"{problem} Give `domain` or `length` more sides.")

    def _pointwise(self, tree: Tree) -> Tree:
        if not isinstance(tree, Call):
            if isinstance(tree, Quantity):
                self.require_axes(tree.derivative, tree)
            return tree
        arguments = tuple(map(self._pointwise, tree.arguments))
        if tree.name == INTEGRAL and not self._keeps_integrals:
            return Integral.of(arguments[0])
        if tree.name not in DERIVATIVES:
            return tree._replace(arguments=arguments)
        own, form = self.derivative(tree.name), linear_form(arguments[0])
        has_constant_mode = self._domain.laplacian(1)[0] == 0
        if form is None or (form.get(None, 0.0) != 0 and not (own.axes or has_constant_mode)):
            raise _NotPointwise(tree)
        parts = (times(factor, name.differentiated(own)) for name, factor in form.items() if name)
        return total(*parts)

    def _refusal(self, error: _NotPointwise, advice: str) -> InputError:
        (call,) = error.args
        ways = ["write it out by the chain rule"] * (call.name != "inverse_laplacian")
        remedy = ", or ".join([*ways, *filter(None, [advice])]) or "apply it to a field"
        return InputError(
            self._key,
            f"'{as_text(call)}' has no values at the points, since it is not {call.name}(...) of a "
            f"field. {remedy[0].upper()}{remedy[1:]}.",
        )
