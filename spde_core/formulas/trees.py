"""A formula as a tree of whitelisted operations, and its value."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class Call(NamedTuple):
    name: str
    arguments: tuple["Tree", ...]
    guards: tuple[int, ...] = ()
    """The arguments that make the result 0 where they are 0, even if the other is undefined."""


Tree: TypeAlias = float | str | Call


def _as_float(comparison: np.ufunc) -> Callable[..., Any]:
    # An undefined side must stay undefined, not turn into "false".
    return lambda left, right: np.where(np.isnan(left + right), np.nan, comparison(left, right))


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, if_true, if_false))


CONSTANTS = {"pi": math.pi, "e": math.e}
_OF_ONE_ARGUMENT = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square"),
    *("abs", "sign", "floor", "ceil"),
)
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _OF_ONE_ARGUMENT}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "heaviside": np.heaviside, "where": _where}
INTEGRAL, AT, IMAGINARY_UNIT = "integral", "at", "i"
DERIVATIVES = ("dx", "dy", "dz", "laplacian", "inverse_laplacian")
COMPLEX_FUNCTIONS = ("conj", "real", "imag")
ON_OFFER = (INTEGRAL, AT, *DERIVATIVES, *COMPLEX_FUNCTIONS)
"""Functions that a formula may call only if they are among its variables."""
COMPARISONS = {
    "Lt": _as_float(np.less),
    "LtE": _as_float(np.less_equal),
    "Gt": _as_float(np.greater),
    "GtE": _as_float(np.greater_equal),
    "Eq": _as_float(np.equal),
    "NotEq": _as_float(np.not_equal),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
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
    "arctan2": np.arctan2,
    "finite": lambda value: np.where(np.isfinite(value), value, 0.0),
}

_SPELLINGS = {
    **{"Add": "{} + {}", "Sub": "{} - {}", "Mult": "{}*{}", "Div": "{}/{}", "USub": "-{}"},
    **{"FloorDiv": "{}//{}", "Mod": "{} % {}", "Pow": "{}**{}", "square": "{}**2", "cube": "{}**3"},
    **{"Lt": "{} < {}", "LtE": "{} <= {}", "Gt": "{} > {}", "GtE": "{} >= {}"},
    **{"Eq": "{} == {}", "NotEq": "{} != {}"},
}


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Call):
        return values[tree] if isinstance(tree, str) else tree
    name, operands, guards = tree
    arguments = [evaluate(item, values) for item in operands]
    operation: Callable[..., Any] = values[name] if name == INTEGRAL else OPERATIONS[name]
    if guards:
        result = operation(*arguments)
        for index in () if np.isfinite(result).all() else guards:
            result = np.where(arguments[index] == 0, 0.0, result)
        return result
    if type(operation) is np.ufunc:
        # Overwriting an intermediate result keeps the work in the cache.
        for index, value in enumerate(arguments):
            other = arguments[-1 - index]
            ours = type(operands[index]) is Call and type(value) is np.ndarray
            if ours and getattr(other, "shape", ()) in ((), value.shape):
                return operation(*arguments, out=value)
    return operation(*arguments)


def subtrees(tree: Tree) -> Iterator[Tree]:
    """Every part of the tree, each after its own parts."""
    for argument in tree.arguments if isinstance(tree, Call) else ():
        yield from subtrees(argument)
    yield tree


def names_in(tree: Tree) -> frozenset[str]:
    """Its variables, and `integral` if it has one."""
    parts = list(subtrees(tree))
    has_integral = any(isinstance(part, Call) and part.name == INTEGRAL for part in parts)
    return frozenset([part for part in parts if isinstance(part, str)] + [INTEGRAL] * has_integral)


def substituted(tree: Tree, values: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Call):
        return tree._replace(arguments=tuple(substituted(item, values) for item in tree.arguments))
    return values.get(tree, tree) if isinstance(tree, str) else tree


def total(*terms: Tree) -> Tree:
    """Their sum, without the zeros."""
    first, *rest = [term for term in terms if term != 0] or [0.0]
    return reduce(lambda left, right: Call("Add", (left, right)), rest, first)


def times(first: Tree, second: Tree) -> Tree:
    if first == 0 or second == 0:
        return 0.0
    if isinstance(first, float) and isinstance(second, float):
        return first * second
    return second if first == 1 else first if second == 1 else Call("Mult", (first, second))


def degree(tree: Tree, variable: str) -> int:
    """0 if free of the variable, 1 if affine in it, more otherwise."""
    if not isinstance(tree, Call):
        return int(tree == variable)
    degrees = [degree(item, variable) for item in tree.arguments]
    if tree.name in ("Add", "Sub", "USub") or (tree.name == "where" and degrees[0] == 0):
        return max(degrees)
    if tree.name == "Mult":
        return sum(degrees)
    if tree.name == "Div" and degrees[1] == 0:
        return degrees[0]
    return 2 if any(degrees) else 0


def as_text(tree: Tree) -> str:
    """For messages. Parameters have their values."""
    if not isinstance(tree, Call):
        return tree if isinstance(tree, str) else f"{tree:.10g}"
    if tree.name not in _SPELLINGS:
        return f"{tree.name}({', '.join(map(as_text, tree.arguments))})"
    parts = (
        f"({as_text(item)})" if getattr(item, "name", None) in _SPELLINGS else as_text(item)
        for item in tree.arguments
    )
    return _SPELLINGS[tree.name].format(*parts)
