"""What a shortcut for the integrand of RHS offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from spde_core.arrays import Array
from spde_core.equation.noise.base import LevelLayout
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import Quadrature

Sum = Callable[[Array], Array]
"""From g, in the shortcut's basis, to the energy (ι, path) of one group.

Each ι has its own products, so that its digits do not depend on the other values of ι.
"""


class Shortcut(ABC):
    """An exact form of the energies that takes one transform of g for all levels."""

    name: ClassVar[str]

    def __init__(self, nodes: Quadrature, layout: LevelLayout, variances: Array) -> None:
        self.nodes, self.layout, self.variances = nodes, layout, variances

    @abstractmethod
    def applies(self) -> bool:
        """Tell whether the domain and the levels have the structure that this form needs."""

    @property
    def basis(self) -> Basis | None:
        """The basis in which the sums take g. With None they take its values at the nodes."""
        return None

    @abstractmethod
    def sums(self, mode_weights: Array) -> list[Sum | None]:
        """Return the sum of each group for weights (ι, row), or None where it would not pay."""
