"""A complex formula as two real ones, so that all that follows needs real arithmetic alone."""

from collections.abc import Mapping
from typing import NamedTuple

from spde_core.errors import InputError
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import (
    AT,
    COMPLEX_FUNCTIONS,
    DERIVATIVES,
    IMAGINARY_UNIT,
    INTEGRAL,
    Call,
    Tree,
    as_text,
    times,
    total,
)

_MOST_PARTS, _HIGHEST_POWER = 20_000, 8
_LINEAR_OPERATORS = (INTEGRAL, AT, *DERIVATIVES)


class Pair(NamedTuple):
    """The real and the imaginary part of a formula."""

    real: Tree
    imag: Tree = 0.0

    def plus(self, other: "Pair") -> "Pair":
        return Pair(total(self.real, other.real), total(self.imag, other.imag))

    def times(self, other: "Pair") -> "Pair":
        (a, b), (c, d) = self, other
        return Pair(total(times(a, c), _minus(times(b, d))), total(times(a, d), times(b, c)))

    def over(self, other: "Pair") -> "Pair":
        if other.imag != 0:
            return self.times(other.conjugate).over(Pair(other.squared_modulus))
        return self.linearly("Div", other.real)

    def linearly(self, operation: str, *further: Tree) -> "Pair":
        """Apply to both parts an operation that is linear in its first argument."""
        return Pair(*(part if part == 0 else Call(operation, (part, *further)) for part in self))

    @property
    def conjugate(self) -> "Pair":
        return Pair(self.real, _minus(self.imag))

    @property
    def squared_modulus(self) -> Tree:
        return total(*(Call("square", (part,)) for part in self if part != 0))


def complex_parts(key: str, tree: Tree, variables: Mapping[str, Pair]) -> Pair:
    """Split a formula, given the parts of its complex `variables`. All others are real.

    A real formula stays as it is, but for those variables.
    """
    splitter = _Splitter(key, {IMAGINARY_UNIT: Pair(0.0, 1.0), **variables})
    pair = splitter.split(tree)
    if not splitter.has_rewritten:
        return pair
    if sum(_written_length(part, {}) for part in pair) > _MOST_PARTS:
        cause = "its real and imaginary parts are too long to write out."
        raise InputError(key, f"{cause} Use fewer products of complex values.", code="past-limit")
    return Pair(*map(simplified, pair))


class _Splitter:
    def __init__(self, key: str, variables: Mapping[str, Pair]) -> None:
        self._key, self._variables, self.has_rewritten = key, variables, False

    def split(self, tree: Tree) -> Pair:
        if not isinstance(tree, Call):
            return self._variables.get(tree, Pair(tree)) if isinstance(tree, str) else Pair(tree)
        pairs = list(map(self.split, tree.arguments))
        if tree.name in COMPLEX_FUNCTIONS or any(pair.imag != 0 for pair in pairs):
            self.has_rewritten = True
            return self._operation(tree, *pairs)
        match tree.name, tree.arguments, pairs[0].real:
            # The root of |z|² has no derivative at 0, and would cost its time for nothing.
            case "square", (Call("abs"),), Call("sqrt", (square,)) if self.has_rewritten:
                return Pair(square)
            case "Pow", (Call("abs"), float(power)), Call("sqrt", (square,)) if self.has_rewritten:
                return Pair(Call("Pow", (square, power / 2)))
        return Pair(tree._replace(arguments=tuple(pair.real for pair in pairs)))

    def _operation(self, tree: Call, z: Pair, *others: Pair) -> Pair:
        (a, b), name = z, tree.name
        match name, others:
            case "Add", (other,):
                return z.plus(other)
            case "Sub", (other,):
                return z.plus(other.times(Pair(-1.0)))
            case "USub", _:
                return z.times(Pair(-1.0))
            case "Mult", (other,):
                return z.times(other)
            case "Div", (other,):
                return z.over(other)
            case "square" | "cube", _:
                return _power(z, Pair(2.0 if name == "square" else 3.0))
            case "Pow", (exponent,):
                return _power(z, exponent)
            case "sqrt", _:
                return _power(z, Pair(0.5))
            case "conj" | "real" | "imag", _:
                return {"conj": z.conjugate, "real": Pair(a), "imag": Pair(b)}[name]
            case "abs", _:
                return Pair(_of("sqrt", z.squared_modulus))
            case "exp" | "log", _:
                return _exp(z) if name == "exp" else _log(z)
            case "sin" | "cos" | "tan" | "sinh" | "cosh" | "tanh", _:
                return _trigonometric(name, z)
            case "where", (first, second) if b == 0:
                real = Call(name, (a, first.real, second.real))
                return Pair(real, Call(name, (a, first.imag, second.imag)))
            case _ if name in _LINEAR_OPERATORS and all(other.imag == 0 for other in others):
                return z.linearly(name, *(coordinate.real for coordinate in others))
        cause = f"'{as_text(tree)}' is not defined for complex values."
        raise InputError(
            self._key,
            f"{cause} Take abs(...), real(...) or imag(...) first.",
            code="not-for-complex",
        )


def _power(z: Pair, exponent: Pair) -> Pair:
    power = exponent.real
    if exponent.imag == 0 and power in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1):
        assert isinstance(power, float)
        result = Pair(1.0)
        for digit in f"{int(abs(power)):b}":  # by repeated squaring
            result = result.times(result).times(z if digit == "1" else Pair(1.0))
        return result if power > 0 else Pair(1.0).over(result)
    if exponent.imag != 0:
        return _exp(exponent.times(_log(z)))
    modulus = Call("Pow", (z.squared_modulus, times(0.5, power)))
    return Pair(modulus).times(_exp(Pair(0.0, times(power, _log(z).imag))))


def _exp(z: Pair) -> Pair:
    return Pair(_of("exp", z.real)).times(Pair(_of("cos", z.imag), _of("sin", z.imag)))


def _log(z: Pair) -> Pair:
    return Pair(times(0.5, _of("log", z.squared_modulus)), Call("arctan2", (z.imag, z.real)))


def _trigonometric(name: str, z: Pair) -> Pair:
    if name.startswith("tan"):
        sine, cosine = ("sin", "cos") if name == "tan" else ("sinh", "cosh")
        return _trigonometric(sine, z).over(_trigonometric(cosine, z))
    a, b = z
    # Each part is a function of a times a function of b.
    of_real, of_imag, sign = {
        "sin": (("sin", "cosh"), ("cos", "sinh"), 1.0),
        "cos": (("cos", "cosh"), ("sin", "sinh"), -1.0),
        "sinh": (("sinh", "cos"), ("cosh", "sin"), 1.0),
        "cosh": (("cosh", "cos"), ("sinh", "sin"), 1.0),
    }[name]
    real, imag = (times(_of(of_a, a), _of(of_b, b)) for of_a, of_b in (of_real, of_imag))
    return Pair(real, times(sign, imag))


def _of(name: str, argument: Tree) -> Tree:
    return Call(name, (argument,))


def _minus(tree: Tree) -> Tree:
    return times(-1.0, tree)


def _written_length(tree: Tree, known: dict[int, int]) -> int:
    """Count the nodes that a tree would have if it shared none, without walking them all."""
    if isinstance(tree, Call) and id(tree) not in known:
        known[id(tree)] = 1 + sum(_written_length(part, known) for part in tree.arguments)
    return known.get(id(tree), 1)
