"""What is left of a formula once its parameters have their values."""

import math

import numpy as np

from spde_core.formulas.trees import COMPARISONS, ON_OFFER, Call, Tree, evaluate

_FAST_POWERS: dict[Tree, str] = {2.0: "square", 3.0: "cube"}


def simplified(tree: Tree) -> Tree:
    """Work out the constant parts, with NaN for one that is infinite or undefined."""
    if not isinstance(tree, Call):
        return tree
    name, arguments = tree.name, tuple(map(simplified, tree.arguments))
    factors = {"Mult": (0, 1), "Div": (0,)}.get(name, ())
    guards = tuple(index for index in factors if _is_guard(tree.arguments[index]))
    is_constant = name not in ON_OFFER and all(isinstance(part, float) for part in arguments)
    # A factor of 0 switches a formula off, but hides an undefined constant only if it is a guard.
    if any(arguments[index] == 0 for index in (guards if is_constant else factors)):
        return 0.0
    if is_constant:
        with np.errstate(all="ignore"):
            value = float(evaluate(Call(name, arguments), {}))
        return value if math.isfinite(value) else math.nan
    match name, arguments:
        case "where", (float(condition), if_true, if_false) if not math.isnan(condition):
            return if_true if condition else if_false
        case ("UAdd", (same,)) | ("Pow", (same, 1.0)):
            return same
        case "Pow", (_, 0.0):
            return 1.0
        case "Pow", (base, exponent) if exponent in _FAST_POWERS:
            return Call(_FAST_POWERS[exponent], (base,))
    return Call(name, arguments, guards)


def _is_guard(tree: Tree) -> bool:
    """Tell whether a formula has a factor that switches, as `2*(k > 0)` and `1 - (k == 0)` do."""
    if not isinstance(tree, Call):
        return False
    if tree.name in ("Mult", "USub", "UAdd"):
        return any(map(_is_guard, tree.arguments))
    if tree.name == "Div":
        return _is_guard(tree.arguments[0])
    if tree.name in ("Add", "Sub", "min", "max"):
        varying = [part for part in tree.arguments if not isinstance(part, float)]
        return bool(varying) and all(map(_is_guard, varying))
    return tree.name in (*COMPARISONS, "heaviside", "where")
