"""The derivative of a formula, as a formula. Jumps count as flat."""

import math
from functools import cache

from spde_core.model.parsing import Parser
from spde_core.model.simplification import simplified
from spde_core.model.trees import Call, Tree, names_in

# Of each operation of (a, b), by a and by b.
_PARTIALS = {
    **{"Add": ("1", "1"), "Sub": ("1", "-1"), "USub": ("-1",), "Mult": ("b", "a")},
    **{"Div": ("1/b", "-a/b**2"), "Mod": ("1", "-(a//b)"), "Pow": ("b*a**(b - 1)", "a**b*log(a)")},
    **{"min": ("a <= b", "a > b"), "max": ("a > b", "a <= b"), "abs": ("sign(a)",)},
    **{"square": ("2*a",), "cube": ("3*a**2",), "sqrt": ("0.5/sqrt(a)",)},
    **{"cbrt": ("1/(3*cbrt(a)**2)",), "exp": ("exp(a)",), "expm1": ("exp(a)",)},
    **{"log": ("1/a",), "log1p": ("1/(1 + a)",)},
    **{"log2": (f"{1 / math.log(2)}/a",), "log10": (f"{1 / math.log(10)}/a",)},
    **{"sin": ("cos(a)",), "cos": ("-sin(a)",), "tan": ("1 + tan(a)**2",)},
    **{"sinh": ("cosh(a)",), "cosh": ("sinh(a)",), "tanh": ("1 - tanh(a)**2",)},
    **{"arcsin": ("1/sqrt(1 - a**2)",), "arccos": ("-1/sqrt(1 - a**2)",)},
    "arctan": ("1/(1 + a**2)",),
}


def derivative(tree: Tree, variable: str) -> Tree:
    return simplified(_derivative(tree, variable))


def _derivative(tree: Tree, variable: str) -> Tree:
    if not isinstance(tree, Call) or variable not in names_in(tree):
        return float(tree == variable)
    inner = [derivative(argument, variable) for argument in tree.arguments]
    if tree.name == "where":
        return Call("where", (tree.arguments[0], *inner[1:]))
    total: Tree = 0.0
    for partial, slope in zip(_PARTIALS.get(tree.name, ()), inner, strict=False):
        outer = _substituted(_parsed(partial), dict(zip("ab", tree.arguments, strict=False)))
        term = outer if slope == 1 else Call("Mult", (slope, outer))
        if slope != 0:
            total = term if total == 0 else Call("Add", (total, term))
    return total


@cache
def _parsed(text: str) -> Tree:
    return Parser("derivative", "ab", {}).parse(text)[1]


def _substituted(tree: Tree, values: dict[str, Tree]) -> Tree:
    if isinstance(tree, Call):
        return Call(tree.name, tuple(_substituted(item, values) for item in tree.arguments))
    return values[tree] if isinstance(tree, str) else tree
