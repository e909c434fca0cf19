"""A user's formula as LaTeX. It comes from the parsed tree, so no text passes through as it is."""

import re

from spde_core.equation.fields.values import Integral
from spde_core.errors import InputError
from spde_core.formulas.parsing import Parser
from spde_core.formulas.regions import CoordinateWithRegions
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import (
    BROWNIAN,
    IMAGINARY_UNIT,
    INTEGRAL,
    Call,
    Indicator,
    Motion,
    Tree,
)

_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "mu"),
    *("lambda", "nu", "xi", "pi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega"),
}
_NAMES = {"l": r"\ell", "lam": r"\lambda_{\ell}", "x2": "x'", "y2": "y'", "z2": "z'"}
_COMPARISONS = {
    "Lt": r"\lt",
    "LtE": r"\le",
    "Gt": r"\gt",
    "GtE": r"\ge",
    "Eq": "=",
    "NotEq": r"\ne",
}
_AROUND = {
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\lfloor ", r"\rfloor "),
    "ceil": (r"\lceil ", r"\rceil "),
    "sqrt": (r"\sqrt{", "}"),
    "conj": (r"\overline{", "}"),
    "cbrt": (r"\sqrt[3]{", "}"),
}
_OPERATORS = {f"d{axis}": rf"\partial_{{{axis}}} " for axis in "xyz"}
_OPERATORS |= {"laplacian": r"\Delta ", "inverse_laplacian": r"\Delta^{-1} "}
_OPERATORS |= {"real": r"\operatorname{Re} ", "imag": r"\operatorname{Im} "}
SUM, PRODUCT, _POWER, _ATOM = range(4)
"""How tightly a piece of LaTeX binds, from the loosest on."""
_MOST_LISTED = 6


class _AnyRegion(CoordinateWithRegions):
    """A coordinate that takes every name for a region, since typesetting needs no mesh."""

    def indicator(self, key: str, name: str) -> Indicator:
        indicator = Indicator("region")
        indicator.written = name
        return indicator


def typeset(source: object, at_least: int = SUM, otherwise: str = r"\cdots") -> str:
    """Return a formula as LaTeX, in brackets if it binds less tightly than `at_least`.

    `otherwise` stands in for what is no formula, such as Python code.
    """
    if isinstance(source, list):
        items = [typeset(item) for item in source[:_MOST_LISTED]]
        if len(source) > _MOST_LISTED:
            items.append(r"\ldots")
        return r",\ ".join(items)
    try:
        variables = [_AnyRegion("x"), *words(str(source)), IMAGINARY_UNIT, BROWNIAN]
        written, _ = Parser("", variables, {}).parse(str(source))
    except InputError:
        return otherwise
    return _within(written, at_least)


def typeset_tree(tree: Tree) -> str:
    """Return a formula that we have worked out as LaTeX."""
    return _within(_as_written(tree), SUM)


def _as_written(tree: Tree) -> Tree:
    """Spell a tree with the operations that a user would write, and with signs outside products."""
    if isinstance(tree, Integral):
        return Call(INTEGRAL, (_as_written(tree.tree),))
    if isinstance(tree, float) and tree < 0:
        return Call("USub", (-tree,))
    if not isinstance(tree, Call):
        return tree
    arguments = tuple(map(_as_written, tree.arguments))
    match tree.name, arguments:
        case "square" | "cube" as name, (base,):
            return Call("Pow", (base, 2.0 if name == "square" else 3.0))
        case "scaled_besselk", (order, z):
            return Call("Mult", (Call("Pow", (z, order)), Call("besselk", (order, z))))
        case "Mult", (first, second):
            return _product(first, second)
    return Call(tree.name, arguments)


def _product(first: Tree, second: Tree) -> Tree:
    """Multiply two written formulas, with any sign and then any number in front."""
    match first, second:
        case Call("USub", (inner,)), _:
            return Call("USub", (_product(inner, second),))
        case _, Call("Mult", (left, right)):
            return _product(_product(first, left), right)
        case _, Call("USub", (inner,)):
            return Call("USub", (_product(first, inner),))
        case 1.0, _:
            return second
        case Call("Mult", (left, right)), float():
            return Call("Mult", (_product(left, second), right))
        case str() | Call(), float():
            return _product(second, first)
    return Call("Mult", (first, second))


def _within(tree: Tree, at_least: int) -> str:
    latex, binding = _part(tree)
    return latex if binding >= at_least else rf"\left({latex}\right)"


def _part(tree: Tree) -> tuple[str, int]:
    """Return a tree's LaTeX, and how tightly that binds."""
    if isinstance(tree, Motion):
        index = f"{tree.level + 1}, {tree.motion + 1}" if tree.motion else tree.level + 1
        return rf"\beta_{{{index}}}(t)", _ATOM
    if isinstance(tree, str):
        return _name(tree), _ATOM
    if not isinstance(tree, Call):
        digits, _, exponent = f"{tree:.10g}".partition("e")
        if not exponent:
            return digits, _ATOM
        power = f"10^{{{int(exponent)}}}"
        return power if digits == "1" else rf"{digits}\cdot {power}", PRODUCT
    return _operation(tree.name, *tree.arguments)


def _operation(name: str, *arguments: Tree) -> tuple[str, int]:
    first, last = arguments[0], arguments[-1]
    left, right = _within(first, SUM), _within(last, SUM)
    match name:
        case Indicator():
            plain = re.sub(r"[\W_]+", " ", name.written)
            return rf"\mathbf{{1}}_{{\text{{{plain}}}}}", _ATOM
        case "Add":
            return added(left, right), SUM
        case "Sub":
            return f"{left} - {_within(last, PRODUCT)}", SUM
        case "USub" | "UAdd":
            return f"{'-' if name == 'USub' else '+'}{_within(first, PRODUCT)}", SUM
        case "Mult":
            right = _within(last, PRODUCT)
            is_signed = isinstance(first, Call) and first.name in ("USub", "Mult")
            left = left if is_signed else _within(first, PRODUCT)
            if _ends_in_an_operator(first):  # which would seem to act on the next factor too
                left = rf"\left({left}\right)"
            joint = r" \cdot " if re.match(r"\d", right) else r"\, "
            return left + joint + right, SUM if left.startswith("-") else PRODUCT
        case "Div":
            return rf"\frac{{{left}}}{{{right}}}", PRODUCT
        case "FloorDiv":
            return rf"\left\lfloor \frac{{{left}}}{{{right}}} \right\rfloor ", _ATOM
        case "Mod":
            return rf"\operatorname{{mod}}\left({left},\ {right}\right)", _POWER
        case "Pow":
            return f"{{{_within(first, _ATOM)}}}^{{{right}}}", _POWER
        case "gamma":
            return rf"\Gamma\left({left}\right)", _POWER
        case "besselj" | "besselk":
            return rf"{name[-1].upper()}_{{{left}}}\left({right}\right)", _POWER
        case "integral":
            return rf"\int {_within(first, PRODUCT)}\, \mathrm{{d}}x", PRODUCT
        case _ if name in _OPERATORS:
            is_operator = isinstance(first, Call) and first.name in _OPERATORS
            return _OPERATORS[name] + _within(first, _POWER if is_operator else _ATOM), _POWER
        case _ if name in _COMPARISONS:
            return rf"\mathbf{{1}}_{{{left} {_COMPARISONS[name]} {right}}}", _ATOM
        case _ if name in _AROUND:
            return left.join(_AROUND[name]), _ATOM
    inner = r",\ ".join(_within(item, SUM) for item in arguments)
    return rf"\operatorname{{{name}}}\left({inner}\right)", _POWER


def _ends_in_an_operator(tree: Tree) -> bool:
    if isinstance(tree, Call) and tree.name in ("USub", "Mult"):
        return _ends_in_an_operator(tree.arguments[-1])
    return isinstance(tree, Call) and tree.name in _OPERATORS


def added(left: str, right: str) -> str:
    """Join two terms in LaTeX, with no plus before a minus."""
    return f"{left} {right}" if right.startswith("-") else f"{left} + {right}"


def _name(name: str) -> str:
    """Typeset a name, with Greek letters as such, and with its last digits as an index."""
    if name in _NAMES:
        return _NAMES[name]
    stem, *indices = [part for part in re.split(r"_|(?<=\D)(?=\d+$)", name) if part] or ["?"]
    if stem in _GREEK:
        shown = rf"\{stem} "
    elif len(stem) == 1:
        shown = stem
    else:
        shown = rf"\text{{{stem}}}"
    return f"{{{shown}}}_{{{','.join(indices)}}}" if indices else shown
