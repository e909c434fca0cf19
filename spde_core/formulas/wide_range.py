"""A formula's value where its parts overflow and it does not, as in 2**l/3**l.

Each part is carried as its sign and the logarithm of its size.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spde_core.formulas.trees import OPERATIONS, Call, Tree

_Wide = tuple[Any, Any]
_POWERS = {"square": 2.0, "cube": 3.0, "sqrt": 0.5}


def evaluate_widely(tree: Tree, values: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return _narrowed(_part(tree, values))


def _widened(value: Any) -> _Wide:
    return np.sign(value), np.log(np.abs(value))


def _narrowed(wide: _Wide) -> Any:
    return wide[0] * np.exp(wide[1])


def _part(tree: Tree, values: Mapping[str, Any]) -> _Wide:
    if not isinstance(tree, Call):
        return _widened(values[tree] if isinstance(tree, str) else tree)
    parts = [_part(item, values) for item in tree.arguments]
    sign, size = _operate(tree.name, parts)
    for index in tree.guards:
        off = parts[index][0] == 0
        sign, size = np.where(off, 0, sign), np.where(off, -np.inf, size)
    return sign, size


def _operate(name: str, parts: list[_Wide]) -> _Wide:
    (sign, size), (other_sign, other_size) = parts[0], parts[-1]
    if name in ("Mult", "Div"):
        return sign * other_sign, size + (other_size if name == "Mult" else -other_size)
    if name in ("Add", "Sub"):
        larger = np.nan_to_num(np.maximum(size, other_size))
        total = OPERATIONS[name](
            sign * np.exp(size - larger), other_sign * np.exp(other_size - larger)
        )
        return np.sign(total), larger + np.log(np.abs(total))
    if name == "Pow" or name in _POWERS:
        exponent = _POWERS.get(name) or _narrowed(parts[1])
        # The logarithm has blurred a whole exponent, which a negative base needs.
        whole = np.where(abs(exponent - np.round(exponent)) < 1e-6, np.round(exponent), exponent)
        return sign**whole, size * exponent
    if name in ("USub", "abs"):
        return OPERATIONS[name](sign), size
    if name == "exp":
        return 1.0, _narrowed(parts[0])
    if name in ("sinh", "cosh"):
        magnitude, parity = np.exp(size), 1 if name == "cosh" else -1
        return sign if parity < 0 else 1.0, magnitude + np.log(
            (1 + parity * np.exp(-2 * magnitude)) / 2
        )
    if name == "where":
        return np.where(sign, parts[1][0], other_sign), np.where(sign, parts[1][1], other_size)
    return _widened(OPERATIONS[name](*map(_narrowed, parts)))
