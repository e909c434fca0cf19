"""A derivative in space, as a product of those along the axes and a power of the Laplacian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array

AXES = "xyz"


class Derivative(NamedTuple):
    """Its even part is a factor per mode. What is left is one derivative along each `odd` axis."""

    orders: tuple[int, ...] = (0, 0, 0)
    power: int = 0

    @classmethod
    def along(cls, axes: str) -> "Derivative":
        return cls(tuple(map(axes.count, AXES)))

    @classmethod
    def named(cls, function: str) -> "Derivative":
        powers = {"laplacian": 1, "inverse_laplacian": -1}
        return cls(power=powers[function]) if function in powers else cls.along(function[1:])

    def then(self, other: "Derivative") -> "Derivative":
        orders = tuple(a + b for a, b in zip(self.orders, other.orders, strict=True))
        return Derivative(orders, self.power + other.power)

    @property
    def axes(self) -> str:
        """Each as often as it is differentiated along."""
        return "".join(axis * order for axis, order in zip(AXES, self.orders, strict=True))

    @property
    def odd(self) -> str:
        x, y, z = self.orders
        return "x" * (x % 2) + "y" * (y % 2) + "z" * (z % 2)

    @property
    def has_even_part(self) -> bool:
        return bool(self.power) or max(self.orders) > 1


IDENTITY = Derivative()


def even_factors(derivative: Derivative, laplacian: Array, by_axis: Callable[[], Array]) -> Array:
    """From the eigenvalues of −Δ, and of −∂² along each axis. The inverse sends 0 to 0."""
    with np.errstate(divide="ignore", over="ignore"):
        factors = np.where(laplacian == 0, derivative.power == 0, (-laplacian) ** derivative.power)
        for axis, order in enumerate(derivative.orders):
            if order > 1:
                factors *= (-by_axis()[axis]) ** (order // 2)
    return factors
