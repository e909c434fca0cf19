"""A formula as a tree of whitelisted operations, and its value."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special


class Call(NamedTuple):
    """An operation on some trees. Operators have the names that Python's `ast` gives them."""

    name: str
    arguments: tuple["Tree", ...]
    guards: tuple[int, ...] = ()
    """The arguments that make the result 0 where they are 0, even if the other is undefined."""


class Subtotal(Call):
    """A part of a long sum that we have collected. Unlike a user's sum, its zeros mean nothing."""


Tree: TypeAlias = float | str | Call
"""A number, the name of a variable, or an operation."""


class Motion(str):
    """The variable brownian(ℓ, m), which is the Brownian motion m of the level ℓ at the time t."""

    level: int
    """The place of its level among the noise's modes, from 0."""
    motion: int
    """Its place among the motions of that level, from 0."""

    @classmethod
    def of(cls, level: int, motion: int = 0) -> Self:
        arguments = f"{level + 1}, {motion + 1}" if motion else f"{level + 1}"
        name = cls(f"brownian({arguments})")
        name.level, name.motion = level, motion
        return name


class Indicator(str):
    """The name of an operation on the coordinates that is 1 within a region, and 0 elsewhere."""

    written: str
    """The region's name, as the formula has it."""

    def __call__(self, *coordinates: Any) -> Any:
        raise NotImplementedError

    def interfaces(self) -> Any:
        """Return points (axis, point) at which the region borders on another."""
        raise NotImplementedError


class _Operations(dict[str, Callable[..., Any]]):
    def __missing__(self, name: str) -> Callable[..., Any]:
        if isinstance(name, Indicator):
            return name
        raise KeyError(name)


def _as_float(comparison: np.ufunc) -> Callable[..., Any]:
    # An undefined side must stay undefined, not turn into "false".
    return lambda left, right: np.where(np.isnan(left + right), np.nan, comparison(left, right))


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, if_true, if_false))


def _scaled_besselk(order: Any, z: Any) -> Any:
    """Return z^ν·K_ν(z), with its limit near 0, where K_ν overflows."""
    values = np.power(z, order) * special.kv(order, z)
    has_limit = (order > 0) & (z >= 0) & (z < 1) & ~np.isfinite(values)
    return np.where(has_limit, np.power(2.0, order - 1) * special.gamma(order), values)


CONSTANTS = {"pi": math.pi, "e": math.e}
_OF_ONE_ARGUMENT = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square"),
    *("abs", "sign", "floor", "ceil"),
)
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _OF_ONE_ARGUMENT}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "heaviside": np.heaviside, "where": _where}
BESSEL_FUNCTIONS = {"besselj": special.jv, "besselk": special.kv}
SPECIAL_FUNCTIONS = {"erf": special.erf, "gamma": special.gamma, "arctan2": np.arctan2}
SPECIAL_FUNCTIONS |= BESSEL_FUNCTIONS
"""Parameters and fields may have these names too, so only a call means the function."""
FUNCTIONS |= SPECIAL_FUNCTIONS
INTEGRAL, AT, IMAGINARY_UNIT = "integral", "at", "i"
DERIVATIVES = ("dx", "dy", "dz", "laplacian", "inverse_laplacian")
COMPLEX_FUNCTIONS = ("conj", "real", "imag")
ON_OFFER = (INTEGRAL, AT, *DERIVATIVES, *COMPLEX_FUNCTIONS)
"""Functions that a formula may call only if they are among its variables."""
BROWNIAN = "brownian(…)"
"""Among a formula's variables, this offers every `Motion`. No field can have it as its name."""
COMPARISONS = {
    "Lt": _as_float(np.less),
    "LtE": _as_float(np.less_equal),
    "Gt": _as_float(np.greater),
    "GtE": _as_float(np.greater_equal),
    "Eq": _as_float(np.equal),
    "NotEq": _as_float(np.not_equal),
}
OPERATIONS = _Operations(FUNCTIONS)
OPERATIONS |= {
    **COMPARISONS,
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.remainder,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "cube": lambda base: base * base * base,
    "polygamma": special.polygamma,
    "scaled_besselk": _scaled_besselk,
    "finite": lambda value: np.where(np.isfinite(value), value, 0.0),
}

_SPELLINGS = {
    "Add": "{} + {}",
    "Sub": "{} - {}",
    "Mult": "{}*{}",
    "Div": "{}/{}",
    "USub": "-{}",
    "FloorDiv": "{}//{}",
    "Mod": "{} % {}",
    "Pow": "{}**{}",
    "square": "{}**2",
    "cube": "{}**3",
    "scaled_besselk": "{1}**{0}*besselk({0}, {1})",
    "Lt": "{} < {}",
    "LtE": "{} <= {}",
    "Gt": "{} > {}",
    "GtE": "{} >= {}",
    "Eq": "{} == {}",
    "NotEq": "{} != {}",
}


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """Evaluate a tree with NumPy. If it has an integral, `values` gives that function too."""
    if not isinstance(tree, Call):
        return values[tree] if isinstance(tree, str) else tree
    name, operands, guards = tree
    arguments = [evaluate(operand, values) for operand in operands]
    operation: Callable[..., Any] = values[name] if name == INTEGRAL else OPERATIONS[name]
    if guards:
        result = operation(*arguments)
        if not np.isfinite(result).all():
            for index in guards:
                result = np.where(arguments[index] == 0, 0.0, result)
        return result
    if type(operation) is np.ufunc:
        # Overwriting an intermediate result keeps the work in the cache.
        for index, value in enumerate(arguments):
            other = arguments[-1 - index]
            is_intermediate = type(operands[index]) is Call and type(value) is np.ndarray
            if is_intermediate and getattr(other, "shape", ()) in ((), value.shape):
                return operation(*arguments, out=value)
    return operation(*arguments)


def subtrees(tree: Tree) -> Iterator[Tree]:
    """Yield every part of a tree, each after its own parts."""
    if isinstance(tree, Call):
        for argument in tree.arguments:
            yield from subtrees(argument)
    yield tree


def names_in(tree: Tree) -> frozenset[str]:
    """Return a tree's variables, and `integral` if it has one."""
    names = set()
    for part in subtrees(tree):
        if isinstance(part, str):
            names.add(part)
        elif isinstance(part, Call) and part.name == INTEGRAL:
            names.add(INTEGRAL)
    return frozenset(names)


def motions_in(*trees: Tree) -> list[Motion]:
    """List the distinct Brownian motions in some trees, by level and then by motion."""
    motions = {name for tree in trees for name in names_in(tree) if isinstance(name, Motion)}
    return sorted(motions, key=lambda name: (name.level, name.motion))


def substituted(tree: Tree, values: Mapping[str, Tree]) -> Tree:
    """Replace some variables by trees."""
    if isinstance(tree, Call):
        return tree._replace(arguments=tuple(substituted(part, values) for part in tree.arguments))
    return values.get(tree, tree) if isinstance(tree, str) else tree


def total(*terms: Tree) -> Tree:
    """Add some trees, and leave out the zeros."""
    first, *rest = [term for term in terms if term != 0] or [0.0]
    return reduce(lambda left, right: Call("Add", (left, right)), rest, first)


def times(first: Tree, second: Tree) -> Tree:
    """Multiply two trees, and work out the factors 0 and 1 and a product of numbers."""
    if first == 0 or second == 0:
        return 0.0
    if isinstance(first, float) and isinstance(second, float):
        return first * second
    if first == 1:
        return second
    if second == 1:
        return first
    return Call("Mult", (first, second))


def degree(tree: Tree, variable: str) -> int:
    """Return 0 if a tree is free of a variable, 1 if it is affine in it, and otherwise more."""
    if not isinstance(tree, Call):
        return int(tree == variable)
    degrees = [degree(part, variable) for part in tree.arguments]
    if tree.name in ("Add", "Sub", "USub") or (tree.name == "where" and degrees[0] == 0):
        return max(degrees)
    if tree.name == "Mult":
        return sum(degrees)
    if tree.name == "Div" and degrees[1] == 0:
        return degrees[0]
    return 2 if any(degrees) else 0


def as_text(tree: Tree) -> str:
    """Write a tree as a formula for a message. Its parameters appear by their values."""
    if not isinstance(tree, Call):
        return tree if isinstance(tree, str) else f"{tree:.10g}"
    if isinstance(tree.name, Indicator):
        return f"region({tree.name.written})"
    if tree.name not in _SPELLINGS:
        return f"{tree.name}({', '.join(map(as_text, tree.arguments))})"
    parts = (
        f"({as_text(part)})" if getattr(part, "name", None) in _SPELLINGS else as_text(part)
        for part in tree.arguments
    )
    return _SPELLINGS[tree.name].format(*parts)
