"""sin, cos, exp and tanh of a vector, to a few units in the last place.

tests/kernels/test_formula_kernels.py measures that.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from llvmlite import ir

from spde_core.kernels.compiled.codegen.llvm_vectors import Vector

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680009")
_ROUNDER = 1.5 * 2**52
"""Adding this number rounds to a whole one, and leaves that in the lowest bits."""
_LARGEST_REDUCED_ANGLE = 1e4
_PIECE_BITS = 40
"""Times the half turns of such an angle, a number of so many bits gives an exact product."""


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
    """Use the addition theorem for |x| = k·log √2 + r with r ≥ 0, so that nothing cancels."""
    size = abs(x).unless(abs(x).compared(">", 20), 20)
    count = (size * (2 / math.log(2))).call("floor")
    r = count.times_plus(-math.log(2) / 2, size)
    square, shift = r * r, (count + (_ROUNDER + 1022)).bits("shl", 52) - 0.5  # (2^k − 1)/2
    # Lambert's continued fraction: tanh r = odd / even.
    odd = (r * square).times_plus(_horner(square, [5 / 39, 2 / 715, 1 / 135135]), r)
    even = _horner(square, [1, 6 / 13, 10 / 429, 4 / 19305])
    above, below = (shift.times_plus(even + odd, part) for part in (odd, even))
    return (above / below).bits("xor", x.bits("xor", abs(x)))


def _sine_from(x: Vector, half_turns: Vector, parity: Vector) -> Vector:
    """Return ±sin r for r = x − half_turns·π, with the sign from the lowest bit of `parity`."""
    r = _reduced(x, half_turns, _PI, pieces=3)
    square = r * r
    near = (r * square).times_plus(_polynomial(square, _SINE), r)
    return near.bits("xor", parity.bits("shl", 63))


def _by_size(
    x: Vector, limit: float, near: Callable[[], Vector], far: Callable[[], Vector]
) -> Vector:
    """Take `near` for the lanes within the limit, and `far` for the rare others and for NaN."""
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
    for value, block in results:
        result.add_incoming(value, block)
    return Vector(builder, result)


def _exponent_and_rest(x: Vector) -> tuple[Vector, Vector]:
    """Return k, still with the rounder added, and e^r, where x = k·log 2 + r."""
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    r = _reduced(x, rounded - _ROUNDER, _LOG_2, pieces=2)
    return rounded, _polynomial(r, [1, 1, *_EXPONENTIAL])


def _power_of_two(rounded: Vector) -> Vector:
    return rounded.bits("shl", 52).bits("add", 1023 << 52)


def _reduced(x: Vector, count: Vector, period: Fraction, pieces: int) -> Vector:
    """Return x − count·period. The period's leading pieces are short, for exact products."""
    for index in range(pieces):
        mantissa, exponent = math.frexp(period)
        short = math.ldexp(round(mantissa * 2**_PIECE_BITS), exponent - _PIECE_BITS)
        piece = short if index < pieces - 1 else float(period)
        x, period = count.times_plus(-piece, x), period - Fraction(piece)
    return x


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Sum the even and the odd powers apart, so that fewer instructions wait for each other."""
    even, odd = (_horner(x * x, half) for half in (coefficients[0::2], coefficients[1::2]))
    return odd.times_plus(x, even)


def _horner(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.times_plus(x, coefficient)
    return total


def _economised(series: list[Fraction], low: float, high: float, terms: int) -> list[float]:
    """Shorten a series for the interval (low, high), by removing Chebyshev polynomials."""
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
