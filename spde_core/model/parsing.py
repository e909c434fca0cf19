"""Formula text to a tree of whitelisted operations. Nothing is ever run as code."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spde_core import limits
from spde_core.errors import InputError, suggestion


class Call(NamedTuple):
    name: str
    arguments: tuple["Tree", ...]


Tree: TypeAlias = float | str | Call

CONSTANTS = {"pi": math.pi, "e": math.e}
_OF_ONE_ARGUMENT = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square"),
    *("abs", "sign", "floor", "ceil"),
)
FUNCTIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in _OF_ONE_ARGUMENT}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum}
ALIASES = {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
ALIASES |= {"minimum": "min", "maximum": "max"}
INTEGRAL = "integral"


def _as_float(comparison: np.ufunc) -> Callable[..., Any]:
    # An undefined side must stay undefined, not turn into "false".
    return lambda left, right: np.where(np.isnan(left + right), np.nan, comparison(left, right))


OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.remainder,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Lt": _as_float(np.less),
    "LtE": _as_float(np.less_equal),
    "Gt": _as_float(np.greater),
    "GtE": _as_float(np.greater_equal),
    "Eq": _as_float(np.equal),
    "cube": lambda base: base * base * base,
}
_FAST_POWERS: dict[Tree, str] = {1.0: "UAdd", 2.0: "square", 3.0: "cube"}

_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "×": "*", "⋅": "*", "÷": "/", "⁄": "/", "^": "**"}
    | {"π": "pi", "λ": "lam", "θ": "theta", "φ": "phi", "≤": "<=", "≥": ">="}
)


def plain_text(text: str) -> str:
    """The formula in Python's spelling, from the ways that people type it."""
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"**\g<0>", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS)
    return " ".join(re.sub(r"\b(np|numpy|math)\.", "", text).split())


def words(text: str) -> set[str]:
    """The names that occur in a formula, valid or not."""
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*", plain_text(text)))


class Parser:
    """Reads the formulas of one key, with its variables and the named parameters."""

    def __init__(
        self, key: str, variables: Collection[str], parameters: Mapping[str, float]
    ) -> None:
        self._key = key
        self._variables = variables
        self._constants = {**CONSTANTS, **parameters}
        self._text = ""

    def parse(self, text: str) -> Tree:
        if len(text) > limits.EXPRESSION_CHARACTERS:
            problem = f"the formula is past the limit of {limits.EXPRESSION_CHARACTERS} characters."
            raise InputError(self._key, f"{problem} Shorten it.")
        self._text = text
        plain = plain_text(text)
        if re.search(r"(?<![\w.])(?<![\d.][eE][+-])0\d+(?![\d.eE])", plain):
            raise self._refusal("has a leading zero, which can mean octal. Leave the zero out.")
        try:
            if "#" in plain:
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                root = ast.parse(plain, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(
                "is not a number or a formula. Write every product with *, match the brackets, "
                "and put quotes around a formula that has a comma."
            ) from None
        return self._convert(root, depth=0)

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise self._refusal(f"nests more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self._finite(float(str(value)))
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=op, operand=operand):
                name, operands = type(op).__name__, [operand]
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ):
                name, operands = type(op).__name__, [left, right]
            case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
                name = self._function(name, len(operands))
            case ast.Tuple():
                raise self._refusal(
                    "has a comma. Write decimals with a point, thousands with no separator, "
                    "and a list in [brackets]."
                )
            case _:
                name, operands = "", []
        if name not in OPERATIONS and name != INTEGRAL:
            raise self._refusal(
                "is not plain arithmetic. Use numbers, + - * / ^, one comparison at a time, "
                "and functions such as sin(u)."
            )
        return self._simplify(name, tuple(self._convert(item, depth + 1) for item in operands))

    def _name(self, name: str) -> Tree:
        if name in self._variables and name != INTEGRAL:
            return name
        if name in self._constants:
            return float(self._constants[name])
        known = [*self._variables, *self._constants]
        other = " Or give it a value under `parameters`." if self._variables else ""
        raise self._refusal(f"uses the unknown name '{name}'. {suggestion(name, known)}{other}")

    def _function(self, name: str, arguments: int) -> str:
        name = ALIASES.get(name, name)
        if name in self._variables and name != INTEGRAL:
            raise self._refusal(f"calls the variable '{name}'. Write a product as {name}*(...).")
        if name not in FUNCTIONS and name not in self._variables:
            raise self._refusal(
                f"uses the unknown function '{name}'. {suggestion(name, FUNCTIONS)}"
            )
        expected = FUNCTIONS[name].nin if name in FUNCTIONS else 1
        if arguments != expected:
            raise self._refusal(f"gives '{name}' {arguments} arguments. Give it {expected}.")
        return name

    def _simplify(self, name: str, arguments: tuple[Tree, ...]) -> Tree:
        if name != INTEGRAL and all(isinstance(item, float) for item in arguments):
            with np.errstate(all="ignore"):
                return self._finite(float(OPERATIONS[name](*arguments)))
        if name == "Pow" and arguments[1] in _FAST_POWERS:
            return Call(_FAST_POWERS[arguments[1]], arguments[:1])
        return Call(name, arguments)

    def _finite(self, value: float) -> float:
        if not math.isfinite(value):
            raise self._refusal("has a part that is infinite or undefined. Keep every part finite.")
        return value

    def _refusal(self, problem: str) -> InputError:
        shown = self._text if len(self._text) <= 80 else self._text[:77] + "..."
        return InputError(self._key, f"'{shown}' {problem}")
