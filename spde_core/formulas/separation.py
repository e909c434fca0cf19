"""A formula as a short sum of products, each with one factor in space and one free of it."""

from collections.abc import Collection
from itertools import product
from typing import NamedTuple

from spde_core.formulas.trees import Call, Tree, names_in, times, total

_MOST_PRODUCTS = 24


class Product(NamedTuple):
    in_time: Tree
    """The factor without the coordinates."""
    in_space: Tree
    """The factor in the coordinates alone."""


class _InseparableError(Exception):
    """The formula is no short sum of such products, as far as its form shows."""


def separated(tree: Tree, coordinates: Collection[str]) -> list[Product] | None:
    """Write a formula as Σ a_r·φ_r, or return None. A travelling wave gives two products."""
    try:
        return _products(tree, frozenset(coordinates))
    except _InseparableError:
        return None


def _products(tree: Tree, coordinates: frozenset[str]) -> list[Product]:
    names = names_in(tree)
    if names.isdisjoint(coordinates):
        return [Product(tree, 1.0)]
    if names <= coordinates:
        return [Product(1.0, tree)]
    assert isinstance(tree, Call)
    first, *others = (_products(argument, coordinates) for argument in tree.arguments)
    minus_one = [Product(-1.0, 1.0)]
    match tree.name, others:
        case "Add", [second]:
            return first + second
        case "Sub", [second]:
            return first + _multiplied(minus_one, second)
        case "USub", []:
            return _multiplied(minus_one, first)
        case "Mult", [second]:
            return _multiplied(first, second)
        case "Div", [[divisor]]:
            return _multiplied(first, [Product(*(Call("Div", (1.0, part)) for part in divisor))])
        case "square", []:
            return _multiplied(first, first)
        case "cube", []:
            return _multiplied(first, _multiplied(first, first))
        case "exp" | "sin" | "cos", []:
            return _by_addition_theorem(tree.name, first)
    raise _InseparableError


def _multiplied(first: list[Product], second: list[Product]) -> list[Product]:
    if len(first) * len(second) > _MOST_PRODUCTS:
        raise _InseparableError
    return [Product(*map(times, left, right)) for left, right in product(first, second)]


def _by_addition_theorem(function: str, argument: list[Product]) -> list[Product]:
    """Expand exp, sin or cos of a + φ."""
    if any(names_in(in_time) and names_in(in_space) for in_time, in_space in argument):
        raise _InseparableError
    a = total(*(times(*term) for term in argument if not names_in(term.in_space)))
    phi = total(*(times(*term) for term in argument if names_in(term.in_space)))
    if function == "exp":
        return [Product(Call("exp", (a,)), Call("exp", (phi,)))]
    (sin_a, sin_phi), (cos_a, cos_phi) = (
        (Call(name, (a,)), Call(name, (phi,))) for name in ("sin", "cos")
    )
    if function == "sin":
        return [Product(sin_a, cos_phi), Product(cos_a, sin_phi)]
    return [Product(cos_a, cos_phi), Product(Call("USub", (sin_a,)), sin_phi)]
