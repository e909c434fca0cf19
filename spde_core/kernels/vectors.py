"""Arithmetic on several values at once, written down as LLVM instructions.

A `Vector` stands for the value that the instructions so far will have. The elementary functions
are within a few units in the last place, and tests/core/test_formula_kernels.py measures that.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from llvmlite import ir

WIDTH = 8
_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680009")
_ROUNDER = 1.5 * 2**52
"""Adding it rounds to a whole number, and leaves that number in the lowest bits."""
_LARGEST_REDUCED_ANGLE = 1e4
_PIECE_BITS = 40
"""Times the half turns of such an angle, a number of so many bits gives an exact product."""


class Vector:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.width = builder, value, value.type.count

    @classmethod
    def joined(cls, parts: Sequence["Vector"]) -> "Vector":
        """End to end, for a power of two of them."""
        if len(parts) == 1:
            return parts[0]
        first, second = cls.joined(parts[: len(parts) // 2]), cls.joined(parts[len(parts) // 2 :])
        return first._lanes(range(2 * first.width), second)

    def split(self, count: int) -> list["Vector"]:
        size = self.width // count
        return [self._lanes(range(at, at + size), self) for at in range(0, self.width, size)]

    def _lanes(self, lanes: range, following: "Vector") -> "Vector":
        mask = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, following.value, mask))

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, self.value.type([float(other)] * self.width))

    def _apply(self, instruction: str, other: "Vector | float") -> "Vector":
        value = getattr(self.builder, instruction)(self.value, self.like(other).value)
        return Vector(self.builder, value)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._apply("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def call(self, name: str, *others: "Vector | float") -> "Vector":
        """One of LLVM's own functions."""
        module, name = self.builder.module, f"llvm.{name}.v{self.width}f64"
        signature = ir.FunctionType(self.value.type, [self.value.type] * (1 + len(others)))
        function = module.globals.get(name) or ir.Function(module, signature, name)
        values = [self.value, *(self.like(other).value for other in others)]
        return Vector(self.builder, self.builder.call(function, values))

    def times_plus(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        return self.call("fmuladd", factor, term)

    def compared(self, comparison: str, other: "Vector | float") -> Any:
        """False where either is NaN, but for `uno`, which is true just there."""
        return self.builder.fcmp_ordered(comparison, self.value, self.like(other).value)

    def unless(self, condition: Any, other: "Vector | float") -> "Vector":
        chosen = self.builder.select(condition, self.like(other).value, self.value)
        return Vector(self.builder, chosen)

    def undefined_with(self, *others: "Vector") -> "Vector":
        return self.unless(others[0].compared("uno", others[-1]), math.nan)

    def clipped(self, low: float, high: float) -> "Vector":
        raised = self.unless(self.compared("<", low), low)
        return raised.unless(raised.compared(">", high), high)

    def bits(self, instruction: str, other: "Vector | int") -> "Vector":
        """An integer operation on the bits."""
        builder, integers = self.builder, ir.VectorType(ir.IntType(64), self.width)
        theirs = (
            builder.bitcast(other.value, integers)
            if isinstance(other, Vector)
            else integers([other] * self.width)
        )
        result = getattr(builder, instruction)(builder.bitcast(self.value, integers), theirs)
        return Vector(builder, builder.bitcast(result, self.value.type))


def doubles(width: int = WIDTH) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


def spread_value(builder: Any, number: Any, width: int = WIDTH) -> Any:
    first = builder.insert_element(doubles(width)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


def sin(x: Vector) -> Vector:
    def near() -> Vector:
        rounded = x.times_plus(1 / math.pi, _ROUNDER)
        return _sine_from(x, rounded - _ROUNDER, rounded)

    return _by_size(x, _LARGEST_REDUCED_ANGLE, near, lambda: x.call("sin"))


def cos(x: Vector) -> Vector:
    def near() -> Vector:
        count = (x * (1 / math.pi)).call("floor")
        return _sine_from(x, count + 0.5, count + (_ROUNDER + 1))

    return _by_size(x, _LARGEST_REDUCED_ANGLE, near, lambda: x.call("cos"))


def exp(x: Vector) -> Vector:
    def near() -> Vector:
        rounded, rest = _exponent_and_rest(x)
        return rest.bits("add", rounded.bits("shl", 52))

    return _by_size(x, 700, near, lambda: _extreme_exp(x))


def _extreme_exp(x: Vector) -> Vector:
    rounded, rest = _exponent_and_rest(x.clipped(-750, 710))
    # In two factors, so that the result may be subnormal or infinite.
    half = (rounded - _ROUNDER).times_plus(0.5, _ROUNDER)
    return rest * _power_of_two(half) * _power_of_two(rounded - (half - _ROUNDER))


def tanh(x: Vector) -> Vector:
    """By the rule for a sum, from |x| = k·log √2 + r with r ≥ 0, so that nothing cancels."""
    size = abs(x).unless(abs(x).compared(">", 20), 20)
    count = (size * (2 / math.log(2))).call("floor")
    r = count.times_plus(-math.log(2) / 2, size)
    square, shift = r * r, (count + (_ROUNDER + 1022)).bits("shl", 52) - 0.5  # (2^k − 1)/2
    # Lambert's continued fraction: tanh r = odd / even.
    odd = (r * square).times_plus(_horner(square, [5 / 39, 2 / 715, 1 / 135135]), r)
    even = _horner(square, [1, 6 / 13, 10 / 429, 4 / 19305])
    above, below = (shift.times_plus(even + odd, own) for own in (odd, even))
    return (above / below).bits("xor", x.bits("xor", abs(x)))


def _sine_from(x: Vector, half_turns: Vector, parity: Vector) -> Vector:
    """±sin r for r = x − half_turns·π, with the sign from the lowest bit of `parity`."""
    r = _reduced(x, half_turns, _PI, pieces=3)
    square = r * r
    near = (r * square).times_plus(_polynomial(square, _SINE), r)
    return near.bits("xor", parity.bits("shl", 63))


def _by_size(
    x: Vector, limit: float, near: Callable[[], Vector], far: Callable[[], Vector]
) -> Vector:
    """`far` gives the lanes that are beyond the limit or undefined. It seldom has to run."""
    builder, sums, results = x.builder, abs(x), []
    while sums.width > 4:  # fewer to compare, and each is at least its terms
        first, second = sums.split(2)
        sums = first + second
    are_near = builder.bitcast(sums.compared("<=", limit), ir.IntType(sums.width))
    all_near = builder.icmp_unsigned("==", are_near, are_near.type(-1))
    with builder.if_else(all_near, likely=True) as (usually, otherwise):
        with usually:
            results.append((near().value, builder.block))
        with otherwise:
            mixed = far().unless(abs(x).compared("<=", limit), near())
            results.append((mixed.value, builder.block))
    result = builder.phi(x.value.type)
    for own in results:
        result.add_incoming(*own)
    return Vector(builder, result)


def _exponent_and_rest(x: Vector) -> tuple[Vector, Vector]:
    """k, still with the rounder added, and e^r, where x = k·log 2 + r."""
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    r = _reduced(x, rounded - _ROUNDER, _LOG_2, pieces=2)
    return rounded, _polynomial(r, [1, 1, *_EXPONENTIAL])


def _power_of_two(rounded: Vector) -> Vector:
    return rounded.bits("shl", 52).bits("add", 1023 << 52)


def _reduced(x: Vector, count: Vector, period: Fraction, pieces: int) -> Vector:
    """x − count·period. All pieces but the last are short, so that their products are exact."""
    for index in range(pieces):
        mantissa, exponent = math.frexp(period)
        short = math.ldexp(round(mantissa * 2**_PIECE_BITS), exponent - _PIECE_BITS)
        piece = short if index < pieces - 1 else float(period)
        x, period = count.times_plus(-piece, x), period - Fraction(piece)
    return x


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The even and the odd powers apart, so that fewer instructions wait for each other."""
    even, odd = (_horner(x * x, own) for own in (coefficients[0::2], coefficients[1::2]))
    return odd.times_plus(x, even)


def _horner(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.times_plus(x, coefficient)
    return total


def _economised(series: list[Fraction], low: float, high: float, terms: int) -> list[float]:
    """Fewer terms that do as well on (low, high), by removing Chebyshev polynomials."""
    scale, shift = 2 / Fraction(high - low), -Fraction(high + low) / Fraction(high - low)
    chebyshev, zero = [[Fraction(1)], [shift, scale]], Fraction(0)
    while len(chebyshev) < len(series):
        last, before = chebyshev[-1], chebyshev[-2]
        columns = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (shift * a + scale * b) - c for a, b, c in columns])
    while len(series) > terms:
        top = chebyshev[len(series) - 1]
        series = [a - series[-1] / top[-1] * b for a, b in zip(series[:-1], top, strict=False)]
    return list(map(float, series))


# (sin r − r)/r³ in r², and (e^r − 1 − r)/r² in r.
_SINE = _economised(
    [Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)) for k in range(12)], 0, 2.47, 8
)
_EXPONENTIAL = _economised(
    [Fraction(1, math.factorial(k + 2)) for k in range(15)], -0.347, 0.347, 10
)
