"""Formula text to a tree of whitelisted operations. Nothing is ever run as code."""

import ast
import keyword
import math
import re
from collections.abc import Collection, Mapping

from spde_core import limits
from spde_core.errors import InputError, suggestion
from spde_core.formulas.regions import CoordinateWithRegions
from spde_core.formulas.simplification import simplified
from spde_core.formulas.spelling import plain_text
from spde_core.formulas.trees import (
    AT,
    BESSEL_FUNCTIONS,
    BROWNIAN,
    CONSTANTS,
    FUNCTIONS,
    IMAGINARY_UNIT,
    ON_OFFER,
    OPERATIONS,
    Call,
    Motion,
    Tree,
    subtrees,
)

ALIASES = {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
ALIASES |= {"minimum": "min", "maximum": "max"}
_ARGUMENT_COUNTS = {"min": (2,), "max": (2,), "heaviside": (1, 2), "where": (3,), AT: (2, 3, 4)}
_ARGUMENT_COUNTS |= dict.fromkeys(["arctan2", *BESSEL_FUNCTIONS], (2,))
_KEYWORD_MARK = "_keyword_"
_LEADING_ZERO = re.compile(r"(?<![\w.])(?<![\d.][eE][+-])0\d+(?![\d.eE])")
# This matches a comment, and the text that Python's parser would warn of, such as "1if". Silencing
# the warning would silence the other threads too.
_NOT_FOR_PYTHON = re.compile(r"[#\\]|(?<!\w)\d[\w.]*?(and|else|for|if|in|is|not|or)")


class FollowsTheScheme(float):
    """The mark of a parameter that has no value yet, since it depends on a scheme's sizes."""


class Parser:
    """A reader for the formulas of one key, with its variables and the named parameters."""

    def __init__(
        self, key: str, variables: Collection[str], parameters: Mapping[str, float]
    ) -> None:
        self._key = key
        self._variables = variables
        self._constants = {**CONSTANTS, **parameters}
        self._text = ""

    def parse(self, text: str) -> tuple[Tree, Tree]:
        """Return the formula's tree as it is written, and simplified."""
        if len(text) > limits.EXPRESSION_CHARACTERS:
            cause = f"the formula is past the limit of {limits.EXPRESSION_CHARACTERS} characters."
            raise InputError(self._key, f"{cause} Shorten it.", code="past-limit")
        self._text = text
        plain = plain_text(text)
        if _LEADING_ZERO.search(plain):
            raise self._refusal(
                "has a leading zero, which can mean octal. Leave the zero out.", code="leading-zero"
            )
        try:
            if _NOT_FOR_PYTHON.search(plain):
                raise SyntaxError
            root = ast.parse(re.sub(r"\w+", self._marked, plain), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal_of_syntax(plain) from None
        written = self._convert(root, depth=0)
        tree = simplified(written)
        if any(isinstance(part, float) and not math.isfinite(part) for part in subtrees(tree)):
            raise self._refusal(
                "has a part that is infinite or undefined. Keep every part finite.",
                code="not-finite",
            )
        return written, tree

    def _marked(self, word: re.Match[str]) -> str:
        """Hide a name such as `lambda` from Python's parser, for which it is a keyword."""
        is_name = word[0] in (*self._constants, "lambda") and ":" not in word.string
        return _KEYWORD_MARK + word[0] if is_name and keyword.iskeyword(word[0]) else word[0]

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise self._refusal(
                f"nests more than {limits.EXPRESSION_DEPTH} deep. Simplify it.", code="past-limit"
            )
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                number = float(str(value))
                return number if math.isfinite(number) else math.nan
            case ast.Constant(value=complex() as value) if IMAGINARY_UNIT in self._variables:
                return Call("Mult", (value.imag, IMAGINARY_UNIT))
            case ast.Name(id=name):
                return self._name(name.removeprefix(_KEYWORD_MARK))
            case ast.UnaryOp(op=op, operand=operand):
                name, operands = type(op).__name__, [operand]
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ):
                name, operands = type(op).__name__, [left, right]
            case ast.Call(func=ast.Name(id="brownian"), args=operands, keywords=[]):
                return self._motion([self._convert(operand, depth + 1) for operand in operands])
            case ast.Call(func=ast.Name(id="region"), args=operands, keywords=[]):
                return self._region(operands)
            case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
                if name == AT and operands and isinstance(operands[-1], ast.Tuple | ast.List):
                    operands = [*operands[:-1], *operands[-1].elts]
                name = self._function(name.removeprefix(_KEYWORD_MARK), len(operands))
                if name == "heaviside" and len(operands) == 1:
                    operands = [*operands, ast.Constant(1)]
            case ast.Tuple():
                raise self._refusal(
                    "has a comma. Write decimals with a point, thousands with no separator, "
                    "and a list in [brackets].",
                    code="comma",
                )
            case ast.Compare() | ast.BoolOp() | ast.IfExp():
                raise self._refusal(
                    "is not plain arithmetic. Use one comparison at a time, as in "
                    "(0 < x)*(x < 1), and write a choice as where(condition, this, that).",
                    code="not-arithmetic",
                )
            case _:
                name, operands = "", []
        if name not in OPERATIONS and name not in ON_OFFER:
            raise self._refusal(
                "is not plain arithmetic. Use numbers, + - * / ^, one comparison at a time, "
                "and functions such as sin(u). Write every product with *.",
                code="not-arithmetic",
            )
        return Call(name, tuple(self._convert(operand, depth + 1) for operand in operands))

    def _motion(self, arguments: list[Tree]) -> Motion:
        if BROWNIAN not in self._variables:
            raise self._refusal(
                "has a Brownian motion, which only `solution`, `drift` and `noise` can have. "
                "Leave it out.",
                code="no-brownian-here",
            )
        numbers = [value for value in map(simplified, arguments) if isinstance(value, float)]
        are_counts = all(value.is_integer() and 1 <= value <= limits.MODES for value in numbers)
        if len(arguments) not in (1, 2) or len(numbers) < len(arguments) or not are_counts:
            raise self._refusal(
                "must give 'brownian' the number of a level, from 1. Write brownian(1), with no t, "
                "or brownian(1, 2) for the second motion of that level.",
                code="wrong-arguments",
            )
        return Motion.of(*(int(value) - 1 for value in numbers))

    def _region(self, arguments: list[ast.expr]) -> Call:
        match arguments:
            case [ast.Name(id=name)]:
                name = name.removeprefix(_KEYWORD_MARK)
            case [ast.Constant(value=str() | int() as value)]:
                name = str(value)
            case _:
                raise self._refusal(
                    "must give 'region' the name or the number of a group of cells. Write "
                    "region(steel), region(2) or region('upper layer').",
                    code="wrong-arguments",
                )
        for variable in self._variables:
            if isinstance(variable, CoordinateWithRegions):
                axes = tuple(axis for axis in "xyz" if axis in self._variables)
                return Call(variable.indicator(self._key, name), axes)
        raise self._refusal(
            "has a region, which only a formula in the coordinates of a `mesh` from a file can "
            "have. Describe the place by comparisons, as in (x < 0.5)*(y > 0.2).",
            code="no-regions",
        )

    def _name(self, name: str) -> Tree:
        if name in self._variables and name not in ON_OFFER:
            return name
        if isinstance(self._constants.get(name), FollowsTheScheme):
            raise self._refusal(
                f"uses '{name}', which follows each scheme's J, L and n. This formula must be the "
                "same for all schemes, or is needed to make them. Use a number.",
                code="follows-the-scheme",
            )
        if name in self._constants:
            return float(self._constants[name])
        is_a_motion = name == "brownian" and BROWNIAN in self._variables
        is_a_function = name in FUNCTIONS and name != "gamma"  # which is more often a parameter
        if is_a_function or is_a_motion or name in self._variables:
            raise self._refusal(
                f"gives '{name}' no argument. Write {name}(...), or {name}(...)^2.",
                code="wrong-arguments",
            )
        offered = (*self._variables, *self._constants)
        known = [word for word in offered if word not in (*ON_OFFER, BROWNIAN)]
        remedy = " Or give it a value under `parameters`." if self._variables else ""
        raise self._refusal(
            f"uses the unknown name '{name}'. {suggestion(name, known)}{remedy}",
            code="unknown-name",
        )

    def _function(self, name: str, arguments: int) -> str:
        """Return a function's standard name, if it is known and takes so many arguments."""
        name = ALIASES.get(name, name)
        if name not in FUNCTIONS and not (name in ON_OFFER and name in self._variables):
            if name in self._variables or name in self._constants:
                raise self._refusal(
                    f"calls '{name}'. Write a product as {name}*(...).", code="not-a-function"
                )
            known = [*FUNCTIONS, *(word for word in ON_OFFER if word in self._variables)]
            if BROWNIAN in self._variables:
                known.append("brownian")
            raise self._refusal(
                f"uses the unknown function '{name}'. {suggestion(name, known)}",
                code="unknown-function",
            )
        expected = _ARGUMENT_COUNTS.get(name, (1,))
        if arguments not in expected:
            raise self._refusal(
                f"gives '{name}' {arguments} arguments. Give it {expected[0]}.",
                code="wrong-arguments",
            )
        return name

    def _refusal_of_syntax(self, plain: str) -> InputError:
        for character in plain:
            if not (character.isascii() or character.isalpha()):
                cause = f"has the character '{character}', which could mean several things here."
                return self._refusal(
                    f"{cause} Write it out with + - * / ^ or sqrt.", code="ambiguous-character"
                )
        return self._refusal(
            "is not a number or a formula. Write every product with *, match the brackets, "
            "and put quotes around a formula that has a comma.",
            code="syntax",
        )

    def _refusal(self, cause: str, code: str) -> InputError:
        shown = self._text if len(self._text) <= 80 else self._text[:77] + "..."
        return InputError(self._key, f"'{shown}' {cause}", code=code)
