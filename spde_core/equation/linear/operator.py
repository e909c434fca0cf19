"""The operator A of an equation, before a space is chosen."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.sparse import ComponentMatrices, SparsePair
from spde_core.errors import InputError
from spde_core.formulas.sequences import ModeSequence
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.sizes import Size

MODE_VARIABLES = ("l", "k", "lam")
"""What a formula for a value per mode may use."""
_HIGHEST_POWER = 6


class Operator(ABC):
    domain: Domain
    is_diagonal = True
    """Whether it is a real number for each mode of each component."""
    has_eigenvalues = True
    """Whether all components have the same numbers too."""

    def on(self, space: Space) -> LinearPart:
        if space.matrices is None:
            return self._on_modes(space)
        assert self.polynomial is not None
        matrices = cast(ComponentMatrices, space.matrices)
        return SparsePair(
            matrices, space.rows, self.polynomial, lambda: self._on_modes(space.exact_outline)
        )

    @abstractmethod
    def _on_modes(self, space: Space) -> LinearPart: ...

    @property
    @abstractmethod
    def polynomial(self) -> Array | None:
        """−A by whole powers of −Δ, as (power, target, source), if it is that."""

    @abstractmethod
    def by_field(self, space: Space) -> MaybeComplex | None:
        """The eigenvalues of −A as (field, row), if it is a real or complex number for each."""

    @abstractmethod
    def of_component(self, component: int) -> "Operator":
        """For one real field, if it `is_diagonal`."""

    @abstractmethod
    def eigenvalues(self, size: Size) -> Array:
        """λ_1, …, λ_count."""

    @abstractmethod
    def _smoothed(self, laplacian: Array) -> Array:
        """The eigenvalues of far modes, from those of −Δ."""

    @abstractmethod
    def identity(self) -> tuple[list[float], list[object]]:
        """Plain data with all that determines it: the released part, and the rest."""

    @property
    def or_laplacian(self) -> "Operator":
        """For what needs eigenvalues only to tell the stiff modes from the others."""
        return self if self.has_eigenvalues else Diffusion(self.domain, 1, 1, 0, Fields())

    def far_modes(self, index: Array) -> dict[str, Array]:
        """The variables of a sequence at large mode indices, with the spectrum smoothed."""
        laplacian, k = self.domain.far_spectrum(index)
        return {"l": index, "k": k, "lam": self._smoothed(laplacian)}

    def _indices(self, size: Size) -> Array:
        """Return the variable l for the modes of that size."""
        return (self.domain.modes(size) + 1).astype(float)

    def sequence_values(self, sequence: ModeSequence, size: Size) -> Array:
        """Evaluate a list, or a formula in l, k and lam, for the modes of that size."""
        indices = self._indices(size)

        def variable(name: str) -> Array:
            if name == "lam":
                return self.eigenvalues(size)
            return self.domain.wave_numbers(size) if name == "k" else indices

        return sequence.values(indices, variable)

    def variances(self, sequence: ModeSequence, size: Size) -> Array:
        """Evaluate a sequence for the modes of that size, and refuse a negative value."""
        values = self.sequence_values(sequence, size)
        indices, remedy = self._indices(size), "Give variances, 0 or more."
        sequence.require(values >= 0, values, "is negative", remedy, indices)
        return values


@dataclass(frozen=True)
class Diffusion(Operator):
    """−A = diffusivity·(−Δ)^power + damping, for every field."""

    domain: Domain
    diffusivity: float
    power: float
    damping: float
    fields: Fields

    @property
    def polynomial(self) -> Array | None:
        if self.power % 1 or self.power > _HIGHEST_POWER:
            return None
        factors = np.zeros(int(self.power) + 1)
        factors[[0, -1]] = self.damping, self.diffusivity
        return np.multiply.outer(factors, np.eye(self.fields.components))

    def _on_modes(self, space: Space) -> LinearPart:
        eigenvalues = self.by_field(space)[0]
        if eigenvalues[0] < 0:
            raise InputError("damping", "it makes an eigenvalue of the grid negative. Raise it.")
        return PerMode(np.tile(eigenvalues, self.fields.components))

    def by_field(self, space: Space) -> Array:
        eigenvalues = self._smoothed(space.laplacian()) * space.even_factors(IDENTITY)
        return np.tile(eigenvalues, (len(self.fields.names), 1))

    def of_component(self, component: int) -> Operator:
        return replace(self, fields=Fields())

    def eigenvalues(self, size: Size) -> Array:
        values = self._smoothed(self.domain.laplacian(size))
        if values[0] < 0:
            raise InputError(
                "damping",
                f"the first eigenvalue of −A is {values[0]:g}, and none may be negative. Set "
                f"`damping` to {self.damping - values[0]:g} or more, and put the rest in `drift`.",
            )
        if not np.isfinite(values[-1]):
            raise InputError("power", "the eigenvalues overflow. Lower `power` or `diffusivity`.")
        return values

    def identity(self) -> tuple[list[float], list[object]]:
        return [self.diffusivity, self.power, self.damping], []

    def _smoothed(self, laplacian: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.diffusivity * laplacian**self.power + self.damping)
