"""Short discrete Fourier transforms of values that stay in the registers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from spde_core.kernels.compiled.codegen.llvm_functions import PART, Pointer
from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector


class Complex(NamedTuple):
    """A complex value of eight paths. In memory, the real parts come before the imaginary ones."""

    real: Vector
    imaginary: Vector

    @classmethod
    def at(cls, place: Pointer) -> "Complex":
        return cls(place.load(PART), (place + WIDTH).load(PART))

    def store(self, place: Pointer) -> None:
        place.store(self.real)
        (place + WIDTH).store(self.imaginary)

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imaginary + other.imaginary)

    def minus(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imaginary - other.imaginary)

    def negated(self) -> "Complex":
        return Complex(-self.real, -self.imaginary)

    def times(self, cos: Vector | float, sin: Vector | float) -> "Complex":
        return Complex(
            self.real.times_plus(cos, -(self.imaginary * sin)),
            self.imaginary.times_plus(cos, self.real * sin),
        )

    def turned(self, turns: float) -> "Complex":
        """Multiply by e^{2πi·turns}. Quarter turns cost nothing."""
        if turns == 0:
            return self
        if turns == 0.25:
            return Complex(-self.imaginary, self.real)
        if turns == -0.25:
            return Complex(self.imaginary, -self.real)
        return self.times(math.cos(math.tau * turns), math.sin(math.tau * turns))


Twiddles = Sequence[tuple[Vector, Vector]]
"""The cosine and the sine for each result of a transform but the first."""


def twiddles_at(place: Pointer) -> Twiddles:
    return [
        ((place + 2 * index).spread(PART), (place + 2 * index + 1).spread(PART))
        for index in range(3)
    ]


def forward(z: Sequence[Complex]) -> list[Complex]:
    """Return Σ_k z_k e^{−2πijk/n}, with the j in bit-reversed order."""
    if len(z) == 1:
        return list(z)
    pairs = list(zip(z[: len(z) // 2], z[len(z) // 2 :], strict=True))
    differences = [a.minus(b).turned(-k / len(z)) for k, (a, b) in enumerate(pairs)]
    return forward([a.plus(b) for a, b in pairs]) + forward(differences)


def backward(z: Sequence[Complex]) -> list[Complex]:
    """Apply the transpose of `forward`."""
    if len(z) == 1:
        return list(z)
    odd = [b.turned(k / len(z)) for k, b in enumerate(backward(z[len(z) // 2 :]))]
    pairs = list(zip(backward(z[: len(z) // 2]), odd, strict=True))
    return [a.plus(b) for a, b in pairs] + [a.minus(b) for a, b in pairs]


def twiddled_forward(z: Sequence[Complex], twiddles: Twiddles) -> list[Complex]:
    first, *others = forward(z)
    return [
        first,
        *(value.times(cos, sin) for value, (cos, sin) in zip(others, twiddles, strict=True)),
    ]


def twiddled_backward(z: Sequence[Complex], twiddles: Twiddles) -> list[Complex]:
    others = (value.times(cos, -sin) for value, (cos, sin) in zip(z[1:], twiddles, strict=True))
    return backward([z[0], *others])
