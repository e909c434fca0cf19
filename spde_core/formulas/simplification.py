"""What is left of a formula once its parameters have their values."""

import math
from collections import defaultdict

import numpy as np

from spde_core.formulas.trees import COMPARISONS, ON_OFFER, Call, Tree, evaluate, times

_FAST_POWERS: dict[Tree, str] = {2.0: "square", 3.0: "cube"}


def simplified(tree: Tree) -> Tree:
    """Work out the constant parts, with NaN for one that is infinite or undefined."""
    if not isinstance(tree, Call):
        return tree
    name, arguments = tree.name, tuple(map(simplified, tree.arguments))
    zeroing = {"Mult": (0, 1), "Div": (0,)}.get(name, ())
    guards = tuple(index for index in zeroing if _is_guard(tree.arguments[index]))
    is_constant = name not in ON_OFFER and all(isinstance(part, float) for part in arguments)
    # A factor of 0 switches a formula off, but hides an undefined constant only if it is a guard.
    if any(arguments[index] == 0 for index in (guards if is_constant else zeroing)):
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
    call = Call(name, arguments, guards)
    return _with_scaled_besselk(call) if _has_besselk_as_a_factor(call) else call


def _has_besselk_as_a_factor(tree: Tree) -> bool:
    match tree:
        case Call("Mult" | "Div" | "USub", arguments):
            return any(map(_has_besselk_as_a_factor, arguments))
    return isinstance(tree, Call) and tree.name == "besselk"


def _with_scaled_besselk(product: Call) -> Tree:
    """Join z^ν and K_ν(z) in a product, since apart they give 0·∞ at z = 0."""
    constant, powers = factors(product)
    for factor, power in powers.items():
        match factor:
            case Call("besselk", (float(order), z)) if power == 1 and order > 0:
                scale, of_z = factors(z)
                if scale > 0 and all(
                    powers.get(base, 0) >= order * share > 0 for base, share in of_z.items()
                ):
                    powers[factor] = 0
                    for base, share in of_z.items():
                        powers[base] -= order * share
                    joined = times(
                        constant * _power(scale, -order), Call("scaled_besselk", (order, z))
                    )
                    for base, left in powers.items():
                        joined = times(joined, simplified(Call("Pow", (base, float(left)))))
                    return joined
    return product


def factors(tree: Tree) -> tuple[float, dict[Tree, float]]:
    """Split a product into a constant and the powers of its other factors."""
    match tree:
        case float():
            return tree, {}
        case Call("USub", (only,)):
            constant, powers = factors(only)
            return -constant, powers
        case Call("Mult" | "Div" as name, (first, second), ()):
            (constant, powers), (other, further) = factors(first), factors(second)
            if other != 0:
                sign, powers = 1 if name == "Mult" else -1, defaultdict(float, powers)
                for base, power in further.items():
                    powers[base] += sign * power
                return constant * _power(other, sign), dict(powers)
        case Call("Pow", (base, float(exponent))):
            return _factors_of_a_power(tree, base, exponent)
        case Call("square" | "cube" as name, (base,)):
            return _factors_of_a_power(tree, base, 2.0 if name == "square" else 3.0)
    return 1.0, {tree: 1.0}


def _factors_of_a_power(
    power: Tree, base: Tree, exponent: float
) -> tuple[float, dict[Tree, float]]:
    constant, powers = factors(base)
    # A root cannot be taken factor by factor, since two of them may be negative.
    if exponent.is_integer() or (constant > 0 and list(powers.values()) == [1.0]):
        raised = {factor: share * exponent for factor, share in powers.items()}
        return _power(constant, exponent), raised
    return 1.0, {power: 1.0}


def _power(base: float, exponent: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.power(base, exponent))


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
