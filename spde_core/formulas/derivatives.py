"""The derivative of a formula, as a formula. Jumps count as flat."""

import math
from functools import cache

from spde_core.formulas.parsing import Parser
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Call, Tree, names_in, substituted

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
}


def derivative(tree: Tree, variable: str) -> Tree:
    """Differentiate a formula by the chain rule."""
    return simplified(_derivative(tree, variable))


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
        outer = substituted(partial, dict(zip("ab", tree.arguments, strict=False)))
        term = outer if of_argument == 1 else Call("Mult", (of_argument, outer))
        total = term if total == 0 else Call("Add", (total, term))
    return total


@cache
def partial_derivatives(operation: str) -> tuple[Tree, ...]:
    """Differentiate an operation of (a, b) by a and by b. One that only jumps gives nothing."""
    texts = _PARTIAL_DERIVATIVES.get(operation, ())
    return tuple(Parser("derivative", "ab", {}).parse(text)[1] for text in texts)
