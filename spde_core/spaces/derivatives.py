"""A derivative in space, as a product of those along the axes and a power of the Laplacian."""

from collections.abc import Callable
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array

AXES = "xyz"
_ODD_AXES = {is_odd: "".join(compress(AXES, is_odd)) for is_odd in product((0, 1), repeat=3)}


class Derivative(NamedTuple):
    """A power of the Laplacian, which acts first, and then derivatives of these `orders`.

    Its even part is a factor per mode. What is left is one derivative along each `odd` axis.
    """

    orders: tuple[int, ...] = (0, 0, 0)
    power: int = 0
    drops_mean: bool = False
    """True if it is what a Laplacian and its inverse leave: all but the constant mode."""

    @classmethod
    def along(cls, axes: str) -> "Derivative":
        """Return the derivative that a text such as "xxy" stands for."""
        return cls(tuple(map(axes.count, AXES)))

    @classmethod
    def named(cls, function: str) -> "Derivative":
        """Return the derivative that a formula calls by a name such as dx or laplacian."""
        powers = {"laplacian": 1, "inverse_laplacian": -1}
        return cls(power=powers[function]) if function in powers else cls.along(function[1:])

    def then(self, other: "Derivative") -> "Derivative":
        """Compose two derivatives. The caller sees to it that an inverse Laplacian commutes."""
        orders = tuple(a + b for a, b in zip(self.orders, other.orders, strict=True))
        both = Derivative(orders, self.power + other.power)
        return both._replace(drops_mean=both == IDENTITY and {self, other} != {IDENTITY})

    @property
    def order(self) -> int:
        return sum(self.orders) + 2 * self.power

    @property
    def axes(self) -> str:
        """The axes, each as often as the derivative is taken along it."""
        return "".join(axis * order for axis, order in zip(AXES, self.orders, strict=True))

    @property
    def odd(self) -> str:
        """The axes along which the order is odd."""
        x, y, z = self.orders
        return _ODD_AXES[x % 2, y % 2, z % 2]

    @property
    def has_even_part(self) -> bool:
        return bool(self.power) or max(self.orders) > 1 or self.drops_mean


IDENTITY, INVERSE_LAPLACIAN = Derivative(), Derivative(power=-1)


def even_factors(derivative: Derivative, laplacian: Array, by_axis: Callable[[], Array]) -> Array:
    """Return the factor of a derivative's even part for each mode.

    It takes the eigenvalues of −Δ, and if need be those of −∂² along each axis. The inverse
    Laplacian sends the constant to 0.
    """
    with np.errstate(divide="ignore", over="ignore"):
        keeps_constants = not (derivative.power or derivative.drops_mean)
        factors = np.where(laplacian == 0, keeps_constants, (-laplacian) ** derivative.power)
        for axis, order in enumerate(derivative.orders):
            if order > 1:
                factors *= (-by_axis()[axis]) ** (order // 2)
    return factors
