"""The boundary conditions and the diffusivity of the fields that share a space.

The operator of an equation owns them. A space is built for them, since its functions and its
matrices are those of −div(κ∇u) under these conditions.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression
from spde_core.notes import Note
from spde_core.spaces.domains.sides import Boundary, along_axes
from spde_core.spaces.forms import Form
from spde_core.spaces.quadrature.region import Points

WHOLE_BOUNDARY = "all"
ENDS_OF_THE_AXES = (("left", "right"), ("bottom", "top"), ("back", "front"))
"""The names of the sides of a box, as parts of its boundary."""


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

    def has_data_for(self, component: int) -> bool:
        """Tell whether a component's value or flux is not 0."""
        return bool(self.data) and self.data[component].tree != 0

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

    kind: Boundary | None
    """The homogeneous conditions of the noise's modes. Parts count as "dirichlet" if any has a
    value, and else as "neumann". The sphere and a bare spectrum have None."""
    parts: tuple[Condition, ...] = ()
    """A later one overrides an earlier one. Where none holds, the flux is 0."""
    diffusivity: Form | None = None
    """div(κ∇u), if κ varies in space or is a tensor. Only elements build it into their K."""
    mean_diffusivity: float = 1.0
    flux_factors: tuple[tuple[int, float], ...] = ()
    """Pairs of a component and the κ of its `flux` and `robin`, where `linear` sets that."""
    notes: tuple[Note, ...] = field(default=(), compare=False)
    """They say how each ambiguity among the parts was settled."""

    @classmethod
    def homogeneous(cls, kind: Boundary | None) -> "Conditions":
        """Return the conditions that one word, or one for each axis, stands for."""
        fixed_parts = [WHOLE_BOUNDARY] if kind == "dirichlet" else []
        if isinstance(kind, tuple):
            for ends, word in zip(ENDS_OF_THE_AXES, kind, strict=False):
                if word == "dirichlet":
                    fixed_parts += ends
        return cls(kind, tuple(Condition(part, is_fixed=True) for part in fixed_parts))

    def are_periodic(self, dimension: int) -> list[bool]:
        """Tell for each axis whether its two ends are the same place."""
        assert self.kind is not None
        return [word == "periodic" for word in along_axes(self.kind, dimension)]

    def on(self, part: str) -> Condition | None:
        """Return the condition that names a part, or else that of the whole boundary, if any."""
        by_name = {condition.part: condition for condition in self.parts}
        return by_name.get(part) or by_name.get(WHOLE_BOUNDARY)

    @property
    def without_data(self) -> "Conditions":
        """The same conditions with 0 for all values and fluxes."""
        return replace(self, parts=tuple(replace(part, data=()) for part in self.parts))

    def with_data_of(self, components: Collection[int]) -> "Conditions":
        """Return the conditions with 0 for the values and fluxes of all other components."""
        parts = []
        for part in self.parts:
            data = tuple(
                formula if component in components else formula.with_tree(0.0)
                for component, formula in enumerate(part.data)
            )
            parts.append(replace(part, data=data if any(item.tree != 0 for item in data) else ()))
        return replace(self, parts=tuple(parts))

    @property
    def fixed_parts(self) -> Hashable:
        """A value that is equal for conditions under which elements have the same unknowns."""
        parts = [(condition.part, condition.is_fixed) for condition in self.parts]
        parts = list(dropwhile(lambda part: not part[1], parts))  # which override nothing
        names = {part for part, _ in parts}
        are_disjoint = names <= {end for ends in ENDS_OF_THE_AXES for end in ends}
        if are_disjoint or all(is_fixed for _, is_fixed in parts):
            return frozenset(part for part, is_fixed in parts if is_fixed)
        return tuple(parts)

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


@dataclass(frozen=True)
class FieldConditions:
    """The conditions of each real component of the fields.

    Components that differ only in their data and in their fluxes' κ have one `Conditions`, and so
    share a space. Within it, they keep the numbers that they have among all components.
    """

    by_component: tuple[Conditions, ...]

    @classmethod
    def alike(cls, conditions: Conditions, components: int) -> "FieldConditions":
        return cls((conditions,) * components)

    @property
    def distinct(self) -> list[Conditions]:
        return list(dict.fromkeys(self.by_component))

    @property
    def are_alike(self) -> bool:
        return self.by_component.count(self.by_component[0]) == len(self.by_component)

    @property
    def share_their_modes(self) -> bool:
        """True if the domain has the same eigenfunctions for all fields."""
        return len({conditions.kind for conditions in self.by_component}) == 1

    def changed(self, **changes: Any) -> "FieldConditions":
        """Return the conditions with the same changes for every component."""
        return FieldConditions(tuple(replace(old, **changes) for old in self.by_component))

    def with_flux_factors(self, factors: Sequence[tuple[int, float]]) -> "FieldConditions":
        """Give each `Conditions` the pairs of a component and its κ that concern it."""
        changed = []
        for conditions in self.by_component:
            concerned = (pair for pair in factors if self.by_component[pair[0]] == conditions)
            changed.append(replace(conditions, flux_factors=tuple(concerned)))
        return FieldConditions(tuple(changed))

    @property
    def has_data(self) -> bool:
        """True if a value or a flux of any field is not 0."""
        return any(conditions.has_data for conditions in self.by_component)

    @property
    def has_robin(self) -> bool:
        return any(part.robin for conditions in self.by_component for part in conditions.parts)

    @property
    def has_plain_laplacian(self) -> bool:
        return all(conditions.has_plain_laplacian for conditions in self.by_component)

    @property
    def has_diffusivity(self) -> bool:
        """True if the K of some field's elements is not that of the Laplacian."""
        return any(conditions.diffusivity for conditions in self.by_component)

    @property
    def notes(self) -> list[Note]:
        notes = (note for conditions in self.by_component for note in conditions.notes)
        return list(dict.fromkeys(notes))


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
