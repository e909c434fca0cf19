"""A domain that only finite elements can take. Its modes are those of its bounding box."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression
from spde_core.notes import Note
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.mesh import Mesh
from spde_core.spaces.meshes.shapes import BoxShape, Shape
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size

WHOLE_BOUNDARY = "all"
_SAMPLED_CELLS, _SAMPLED_DEGREE = 96, 4


class Condition(NamedTuple):
    """On one part: u = value, or else κ·∂u/∂n + robin·u = flux. `data` has that value or that
    flux for each component, and is empty for 0."""

    part: str
    is_fixed: bool
    data: Sequence[Expression] = ()
    robin: Expression | None = None

    def identity(self) -> object:
        return [*self[:2], [own.tree for own in self.data], self.robin and self.robin.tree]


class MeshedDomain(Box):
    """A later condition overrides an earlier one. With none, `boundary` holds everywhere."""

    def __init__(self, shape: Shape, boundary: str, reason: str | None) -> None:
        super().__init__(len(shape.lengths), boundary, shape.lengths.tolist())
        self.shape, self.needs_a_mesh, self.is_refined = shape, reason, shape.is_refined
        self.region = replace(
            self.region, origin=dict(zip(self.axes, shape.origin.tolist(), strict=True))
        )
        self.conditions = [Condition(WHOLE_BOUNDARY, True)] * (boundary == "dirichlet")
        self.diffusivity: Expression | None = None
        """If it varies."""
        self.scale = 1.0
        """The diffusivity, or its mean."""
        self.notes = list(shape.notes)
        """What a user should know of its mesh and its conditions."""
        self.flux_factors: dict[int, float] = {}
        """The κ of `flux` and `robin` for each component whose Laplacian `linear` has. They follow
        from A, which has an identity of its own."""

    @classmethod
    def of(cls, box: Box, reason: str | None = None) -> "MeshedDomain":
        if isinstance(box, MeshedDomain):
            return box
        return cls(BoxShape([side.length for side in box.sides]), box.boundary, reason)

    def identity(self) -> object:
        conditions = [own.identity() for own in self.conditions]
        parts = (
            condition.part for condition in self.conditions if condition.part != WHOLE_BOUNDARY
        )
        conditions += filter(None, map(self.shape.inner_identity, parts))
        diffusivity = self.diffusivity and self.diffusivity.tree
        return [self.shape.identity(), self.boundary, conditions, diffusivity, self.scale]

    def set_conditions(self, conditions: list[Condition]) -> None:
        self.conditions, self.has_boundary_data = conditions, any(own.data for own in conditions)

    def flux_factor(self, component: int) -> float:
        """Return the κ in κ·∂u/∂n for that component, or its mean if it varies."""
        return self.flux_factors.get(component, self.scale)

    @property
    def components_with_data(self) -> list[int]:
        data = (enumerate(own.data) for own in self.conditions)
        return sorted({component for own in data for component, f in own if f.tree != 0})

    @property
    def has_plain_laplacian(self) -> bool:
        """Whether Δ is one linear operator for all formulas, which no diffusivity enters."""
        has_robin = any(own.robin for own in self.conditions)
        return not (self.diffusivity or self.has_boundary_data or has_robin)

    def facets_by_condition(self, mesh: Mesh) -> list[Indices]:
        """Return the facets on which each condition holds. Those of a value may be inner ones."""
        owners = np.full(mesh.skfem.nfacets, -1)
        is_by_part = any(condition.part != WHOLE_BOUNDARY for condition in self.conditions)
        parts = {**(self.shape.parts(mesh) if is_by_part else {}), WHOLE_BOUNDARY: mesh.boundary}
        for place, condition in enumerate(self.conditions):
            owners[parts[condition.part]] = place
        return [np.flatnonzero(owners == place) for place in range(len(self.conditions))]

    def size_with_cells(self, cells: int) -> Size:
        """The least that has so many."""
        J = Size(1)
        while len(self.shape.mesh(J).cells) < cells:
            J = Size(2 * J.count)
        return self.sized(J)

    def rules(self, J: Size, L: Size, requested: int | None) -> Rules:
        """Those of a coarse mesh, for what only needs some points of the domain."""
        mesh = self.shape.mesh(self.size_with_cells(_SAMPLED_CELLS))
        rule = cell_rule(self.dimension, _SAMPLED_DEGREE if len(mesh.cells) < 2**12 else 1)
        return (mesh.nodes(rule),)


def mesh_notes(domain: Domain) -> list[Note]:
    """Return what a user should know of the domain's mesh, if it has one."""
    return domain.notes if isinstance(domain, MeshedDomain) else []


def checked_in_space(
    key: str, formula: Expression, points: Points, least: float = -np.inf
) -> Array:
    values = np.broadcast_to(formula(points), points["x"].shape)
    if (wrong := ~(np.isfinite(values) & (values >= least))).any():
        place = ", ".join(f"{axis} = {own[wrong][0]:.4g}" for axis, own in points.items())
        wanted = "positive" if least > 0 else "0 or more" if least == 0 else "finite"
        raise InputError(key, f"it is {values[wrong][0]:.4g} at {place}. Make it {wanted} there.")
    return values


def sample_size(domain: Domain) -> Size:
    """Of a mesh that shows the features of an equation, and is still quick."""
    assert isinstance(domain, MeshedDomain)
    return domain.size_with_cells(256 * domain.dimension)
