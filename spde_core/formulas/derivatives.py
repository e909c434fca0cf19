"""The derivative of a formula, as a formula. Jumps count as flat."""

import math
from functools import cache

from spde_core.errors import InputError
from spde_core.formulas.parsing import Parser
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Call, Tree, as_text, names_in, substituted, subtrees, times

# The partial derivatives of each operation of (a, b), by a and by b.
_PARTIAL_DERIVATIVES = {
    "Add": ("1", "1"),
    "Sub": ("1", "-1"),
    "USub": ("-1",),
    "Mult": ("b", "a"),
    "Div": ("1/b", "-a/b**2"),
    "Mod": ("1", "-(a//b)"),
    "Pow": ("b*a**(b - 1)", "a**b*log(a)"),
    "min": ("a <= b", "a > b"),
    "max": ("a > b", "a <= b"),
    "abs": ("sign(a)",),
    "square": ("2*a",),
    "cube": ("3*a**2",),
    "sqrt": ("0.5/sqrt(a)",),
    "cbrt": ("1/(3*cbrt(a)**2)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "log2": (f"{1 / math.log(2)}/a",),
    "log10": (f"{1 / math.log(10)}/a",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + tan(a)**2",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)**2",),
    "arcsin": ("1/sqrt(1 - a**2)",),
    "arccos": ("-1/sqrt(1 - a**2)",),
    "arctan": ("1/(1 + a**2)",),
    "arctan2": ("b/(a**2 + b**2)", "-a/(a**2 + b**2)"),
    "finite": ("1",),
    "erf": (f"{2 / math.sqrt(math.pi)}*exp(-a**2)",),
}
_UNKNOWN = math.nan
"""This stands for the derivative of a Bessel function by its order, which SciPy lacks."""


def _shifted(name: str, shift: float) -> Call:
    """Return a function of an order a and an argument b, at the order a + shift."""
    return Call(name, (Call("Add", ("a", shift)), "b"))


# No user's formula can spell all of these.
_OF_SPECIAL_FUNCTIONS: dict[str, tuple[Tree, ...]] = {
    "gamma": (times(Call("gamma", ("a",)), Call("polygamma", (0.0, "a"))),),
    "polygamma": (_UNKNOWN, _shifted("polygamma", 1.0)),
    "besselj": (
        _UNKNOWN,
        times(0.5, Call("Sub", (_shifted("besselj", -1.0), _shifted("besselj", 1.0)))),
    ),
    "besselk": (
        _UNKNOWN,
        times(-0.5, Call("Add", (_shifted("besselk", -1.0), _shifted("besselk", 1.0)))),
    ),
    "scaled_besselk": (_UNKNOWN, times(Call("USub", ("b",)), _shifted("scaled_besselk", -1.0))),
}


def derivative(tree: Tree, variable: str) -> Tree:
    """Differentiate a formula by the chain rule."""
    return simplified(_derivative(tree, variable))


def may_jump(tree: Tree, variable: str) -> bool:
    """Tell whether a formula has a switch along a variable, which `derivative` takes as flat."""
    return any(
        isinstance(part, Call) and _is_a_switch(part.name) and variable in names_in(part)
        for part in subtrees(tree)
    )


def _is_a_switch(name: str) -> bool:
    has_derivative = name in _PARTIAL_DERIVATIVES or name in _OF_SPECIAL_FUNCTIONS
    return name == "Mod" or not has_derivative


def _derivative(tree: Tree, variable: str) -> Tree:
    if not isinstance(tree, Call) or variable not in names_in(tree):
        return float(tree == variable)
    inner = [derivative(argument, variable) for argument in tree.arguments]
    if tree.name == "where":
        return Call("where", (tree.arguments[0], *inner[1:]))
    total: Tree = 0.0
    for partial, of_argument in zip(partial_derivatives(tree.name), inner, strict=False):
        if of_argument == 0:
            continue
        if partial is _UNKNOWN:
            raise no_derivative_by_order("equation", tree)
        outer = substituted(partial, dict(zip("ab", tree.arguments, strict=False)))
        term = outer if of_argument == 1 else Call("Mult", (of_argument, outer))
        total = term if total == 0 else Call("Add", (total, term))
    return total


def no_derivative_by_order(key: str, call: Call) -> InputError:
    """Return the refusal of a Bessel function whose order varies where its derivative is needed."""
    return InputError(
        key,
        f"'{as_text(call)}' has no derivative by its order that we could take. Give a number or a "
        "parameter as the order, which is the first argument.",
        code="no-derivative",
    )


@cache
def partial_derivatives(operation: str) -> tuple[Tree, ...]:
    """Differentiate an operation of (a, b) by a and by b. One that only jumps gives nothing."""
    if operation in _OF_SPECIAL_FUNCTIONS:
        return _OF_SPECIAL_FUNCTIONS[operation]
    texts = _PARTIAL_DERIVATIVES.get(operation, ())
    return tuple(Parser("derivative", "ab", {}).parse(text)[1] for text in texts)
