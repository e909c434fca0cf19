"""Formulas as data: their values on arrays, and how they depend on a variable."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.parsing import INTEGRAL, OPERATIONS, Call, Parser, Tree

Parameters = Mapping[str, float]
_NONLINEAR = 2


class Expression:
    """A formula in `variables`, with named parameters replaced by their values."""

    def __init__(
        self,
        key: str,
        source: object,
        variables: Collection[str] = (),
        parameters: Parameters | None = None,
    ) -> None:
        if isinstance(source, bool) or not isinstance(source, str | Real):
            raise InputError(key, f"{source!r} is not allowed here. Give a number or a formula.")
        text = source if isinstance(source, str) else repr(float(source))
        self.tree = Parser(key, variables, parameters or {}).parse(text)
        self.names = _names(self.tree)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """The value, broadcast only as far as the variables that occur."""
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate(self.tree, values), dtype=float)

    def is_affine_in(self, variable: str) -> bool:
        return _degree(self.tree, variable) < _NONLINEAR

    def __repr__(self) -> str:
        return f"Expression({self.tree!r})"


def number(key: str, source: object, parameters: Parameters | None = None) -> float:
    """A finite number, given as such or as a formula without variables."""
    return float(Expression(key, source, (), parameters)({})) + 0.0


def _evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Call):
        return values[tree] if isinstance(tree, str) else tree
    name, operands = tree
    arguments = [_evaluate(item, values) for item in operands]
    operation: Callable[..., Any] = values[name] if name == INTEGRAL else OPERATIONS[name]
    if type(operation) is np.ufunc:
        # Overwriting an intermediate result keeps the work in the cache.
        for index, value in enumerate(arguments):
            other = arguments[-1 - index]
            ours = type(operands[index]) is Call and type(value) is np.ndarray
            if ours and getattr(other, "shape", ()) in ((), value.shape):
                return operation(*arguments, out=value)
    return operation(*arguments)


def _names(tree: Tree) -> frozenset[str]:
    if not isinstance(tree, Call):
        return frozenset([tree] if isinstance(tree, str) else [])
    own = frozenset([INTEGRAL] if tree.name == INTEGRAL else [])
    return own.union(*map(_names, tree.arguments))


def _degree(tree: Tree, variable: str) -> int:
    """0 if free of the variable, 1 if affine in it, more otherwise."""
    if not isinstance(tree, Call):
        return int(tree == variable)
    degrees = [_degree(item, variable) for item in tree.arguments]
    if tree.name in ("Add", "Sub", "USub", "UAdd"):
        return max(degrees)
    if tree.name == "Mult":
        return sum(degrees)
    if tree.name == "Div" and degrees[1] == 0:
        return degrees[0]
    return _NONLINEAR if any(degrees) else 0
