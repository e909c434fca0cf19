"""A formula's value where its parts overflow and it does not, as in 2**l/3**l.

Each part is carried as its sign and the logarithm of its modulus.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from spde_core.formulas.trees import OPERATIONS, Call, Tree

_Wide = tuple[Any, Any]
"""A sign, and the logarithm of a modulus."""
_POWERS = {"square": 2.0, "cube": 3.0, "sqrt": 0.5}


def evaluate_widely(tree: Tree, values: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        return _narrowed(_wide_value(tree, values))


def _widened(value: Any) -> _Wide:
    return np.sign(value), np.log(np.abs(value))


def _narrowed(wide: _Wide) -> Any:
    return wide[0] * np.exp(wide[1])


def _wide_value(tree: Tree, values: Mapping[str, Any]) -> _Wide:
    if not isinstance(tree, Call):
        return _widened(values[tree] if isinstance(tree, str) else tree)
    parts = [_wide_value(argument, values) for argument in tree.arguments]
    sign, log = _operate(tree.name, parts)
    for index in tree.guards:
        is_off = parts[index][0] == 0
        sign, log = np.where(is_off, 0, sign), np.where(is_off, -np.inf, log)
    return sign, log


def _operate(name: str, parts: list[_Wide]) -> _Wide:
    (sign, log), (other_sign, other_log) = parts[0], parts[-1]
    if name in ("Mult", "Div"):
        return sign * other_sign, log + (other_log if name == "Mult" else -other_log)
    if name in ("Add", "Sub"):
        larger = np.nan_to_num(np.maximum(log, other_log))
        total = OPERATIONS[name](
            sign * np.exp(log - larger), other_sign * np.exp(other_log - larger)
        )
        return np.sign(total), larger + np.log(np.abs(total))
    if name == "Pow" or name in _POWERS:
        exponent = _POWERS.get(name) or _narrowed(parts[1])
        # The logarithm has blurred a whole exponent, which a negative base needs.
        whole = np.where(abs(exponent - np.round(exponent)) < 1e-6, np.round(exponent), exponent)
        return sign**whole, log * exponent
    if name in ("USub", "abs"):
        return OPERATIONS[name](sign), log
    if name == "exp":
        return 1.0, _narrowed(parts[0])
    if name == "gamma":
        return special.gammasgn(_narrowed(parts[0])), special.gammaln(_narrowed(parts[0]))
    if name in ("sinh", "cosh"):
        modulus = np.exp(log)
        if name == "cosh":
            return 1.0, modulus + np.log((1 + np.exp(-2 * modulus)) / 2)
        return sign, modulus + np.log((1 - np.exp(-2 * modulus)) / 2)
    if name == "where":
        return np.where(sign, parts[1][0], other_sign), np.where(sign, parts[1][1], other_log)
    return _widened(OPERATIONS[name](*map(_narrowed, parts)))
