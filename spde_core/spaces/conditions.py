"""The boundary conditions and the diffusivity of the fields that share a space.

The operator of an equation owns them. A space is built for them, since its functions and its
matrices are those of −div(κ∇u) under these conditions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression
from spde_core.notes import Note
from spde_core.spaces.quadrature.region import Points

WHOLE_BOUNDARY = "all"


@dataclass(frozen=True)
class Condition:
    """On one part, u = value if it `is_fixed`, and else κ·∂u/∂n + robin·u = flux."""

    part: str
    is_fixed: bool
    data: tuple[Expression, ...] = ()
    """The value or the flux of each component. It is empty if all of them are 0."""
    robin: Expression | None = None

    @property
    def components_in_time(self) -> list[int]:
        """The components whose value or flux depends on t."""
        return [component for component, formula in enumerate(self.data) if "t" in formula.names]

    def steady_data(self, component: int) -> Expression | None:
        """Return a component's value or flux, unless there is none or it depends on t."""
        if not self.data or component in self.components_in_time:
            return None
        return self.data[component]

    def identity(self) -> list[object]:
        """Return plain data with all that determines the numbers. The part's name comes first."""
        data = [formula.tree for formula in self.data]
        return [self.part, self.is_fixed, data, self.robin and self.robin.tree]


@dataclass(frozen=True)
class Conditions:
    """All that a space must know of the operator. Equal conditions give equal matrices."""

    kind: str | None
    """It is "dirichlet" if any part has a value, and else "neumann" or "periodic". The sphere and
    a bare spectrum have None."""
    parts: tuple[Condition, ...] = ()
    """A later one overrides an earlier one. Where none holds, the flux is 0."""
    diffusivity: Expression | None = None
    """κ, if it varies in space."""
    mean_diffusivity: float = 1.0
    flux_factors: tuple[tuple[int, float], ...] = ()
    """Pairs of a component and the κ of its `flux` and `robin`, where `linear` sets that."""
    notes: tuple[Note, ...] = field(default=(), compare=False)
    """They say how each ambiguity among the parts was settled."""

    @classmethod
    def homogeneous(cls, kind: str | None) -> "Conditions":
        """Return the conditions that one word stands for on the whole boundary."""
        if kind == "dirichlet":
            return cls(kind, (Condition(WHOLE_BOUNDARY, is_fixed=True),))
        return cls(kind)

    def of_components(self, components: Sequence[int]) -> "Conditions":
        """Return the conditions of some components alone, which are then numbered from 0."""
        parts = []
        for condition in self.parts:
            data = tuple(condition.data[component] for component in components if condition.data)
            if all(formula.tree == 0 for formula in data):
                data = ()
            parts.append(replace(condition, data=data))
        factors = dict(self.flux_factors)
        renumbered = [(new, factors[old]) for new, old in enumerate(components) if old in factors]
        return replace(self, parts=tuple(parts), flux_factors=tuple(renumbered))

    @property
    def has_data(self) -> bool:
        """True if a value or a flux is not 0."""
        return any(condition.data for condition in self.parts)

    @property
    def components_with_data(self) -> list[int]:
        components = set()
        for condition in self.parts:
            for component, formula in enumerate(condition.data):
                if formula.tree != 0:
                    components.add(component)
        return sorted(components)

    @property
    def has_plain_laplacian(self) -> bool:
        """True if Δ is one linear operator for all formulas, which no diffusivity enters."""
        has_robin = any(condition.robin for condition in self.parts)
        return not (self.diffusivity or self.has_data or has_robin)

    @property
    def is_fixed_everywhere(self) -> bool:
        is_covered = any(condition.part == WHOLE_BOUNDARY for condition in self.parts)
        return is_covered and all(condition.is_fixed for condition in self.parts)

    def flux_factor(self, component: int) -> float:
        """Return the κ in a component's κ·∂u/∂n, or its mean if it varies."""
        return dict(self.flux_factors).get(component, self.mean_diffusivity)

    @property
    def distinct_flux_factors(self) -> list[float]:
        """The values of κ that the components have, in increasing order."""
        return sorted({kappa for _, kappa in self.flux_factors}) or [self.mean_diffusivity]


def checked_in_space(
    key: str, formula: Expression, points: Points, least: float = -np.inf
) -> Array:
    """Evaluate a coefficient at some points, and refuse a value that is infinite or too small."""
    values = np.broadcast_to(formula(points), points["x"].shape)
    is_wrong = ~(np.isfinite(values) & (values >= least))
    if not is_wrong.any():
        return values
    place = ", ".join(f"{axis} = {column[is_wrong][0]:.4g}" for axis, column in points.items())
    if least > 0:
        wanted = "positive"
    elif least == 0:
        wanted = "0 or more"
    else:
        wanted = "finite"
    raise InputError(
        key,
        f"it is {values[is_wrong][0]:.4g} at {place}. Make it {wanted} there.",
        code="out-of-range",
    )
