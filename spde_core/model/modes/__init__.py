"""Noise with modes of its own: W = Σ_ℓ √q_ℓ φ_ℓ β_ℓ, where the φ_ℓ are not A's eigenfunctions."""

from abc import ABC, abstractmethod

from spde_core.arrays import Array, Indices
from spde_core.model.domains.rules import Rules
from spde_core.model.functions import PointFunction


class NoiseModes(ABC):
    key: str
    count: int | None
    """How many there are. None if they never end."""

    @abstractmethod
    def identity(self) -> object:
        """Plain data with all that determines them."""

    @abstractmethod
    def values(self, rules: Rules, levels: Indices) -> Array:
        """(node, level)."""

    def formulas(self, L: int) -> list[PointFunction]:
        """Some of the first L, whose jumps and waves the quadrature should follow."""
        return []

    def error(self, L: int) -> float:
        """Of the covariance that the first L make, relative to its norm."""
        return 0.0
