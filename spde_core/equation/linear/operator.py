"""The operator A of an equation, with its coefficients and conditions, before a space is chosen."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex, padded
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.pencil import Block, Matrices, Pencil, SparsePencil, joined
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.sparse import SparsePair
from spde_core.equation.linear.terms import Forms
from spde_core.errors import InputError
from spde_core.formulas.sequences import ModeSequence
from spde_core.notes import Note
from spde_core.spaces.base import Space
from spde_core.spaces.conditions import WHOLE_BOUNDARY, Conditions, FieldConditions
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.meshes.domain import MeshedDomain, as_meshed
from spde_core.spaces.registry import Spaces
from spde_core.spaces.sizes import Size

MODE_VARIABLES = ("l", "k", "lam")
"""The variables of a formula that gives a value for each mode."""
_HIGHEST_POWER = 6


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    domain: Domain
    """The domain, with the modes of the first field."""
    conditions: FieldConditions
    fields: Fields
    forms: Forms = dataclasses.field(default_factory=dict, kw_only=True)
    """The terms that mix the modes: those whose coefficients vary, and advection between walls."""

    # --- By field

    def conditions_of(self, field: int) -> Conditions:
        return self.conditions.by_component[field * self.fields.parts]

    def with_conditions_of(self, field: int) -> Self:
        """Return the operator that gives one field's conditions, and so its modes, to all."""
        if self.conditions.are_alike:
            return self
        conditions = self.conditions_of(field)
        return replace(
            self,
            domain=self.domain.with_boundary(conditions.kind),
            conditions=FieldConditions.alike(conditions, self.fields.components),
        )

    # --- On a space

    def space(self, name: str, J: Size, field: int = 0) -> Space:
        """Return a kind of space for one field. Fields with equal conditions share it."""
        return self._spaces.get(name, J, self.conditions_of(field))

    def spaces(self, name: str, J: Size) -> FieldSpaces:
        """Return a kind of space for each component."""
        fields = (component // self.fields.parts for component in range(self.fields.components))
        return FieldSpaces([self.space(name, J, field) for field in fields])

    @cached_property
    def _spaces(self) -> Spaces:
        return Spaces(self.domain)

    def on(self, spaces: FieldSpaces, wants_eigenvectors: int = 0) -> LinearPart:
        """Return the discrete operator on the spaces of the components.

        Where it `is_assembled_on` them, it is diagonalised up to `wants_eigenvectors` unknowns.
        """
        if spaces.first.matrices is None:
            return self._on_eigenvectors(spaces)
        return SparsePair(
            self.pencil_of_elements(spaces),
            lambda: self._on_eigenvectors(spaces.mapped(lambda space: space.spectral_bounds(True))),
        )

    def pencil_of_elements(self, spaces: FieldSpaces, further: Matrices | None = None) -> Pencil:
        """Return the matrices of its `polynomial`, with any further blocks of S."""
        assert self.polynomial is not None
        blocks = []
        for component, of_component in enumerate(spaces.by_component):
            matrices = of_component.matrices
            assert matrices is not None
            stiffness = matrices.stiffness_of(component)
            blocks.append(Block(of_component.rows, matrices.mass, stiffness, matrices.solve_mass))
        remainder = joined(further, [block.mass.shape[0] for block in blocks]) if further else None
        return SparsePencil(blocks, self.polynomial, remainder, not self.why_not_self_adjoint)

    def forms_on(self, spaces: FieldSpaces) -> Forms:
        """Return the terms that are no function of the spaces' own Laplacians."""
        return {}

    def is_assembled_on(self, spaces: FieldSpaces) -> bool:
        """Tell whether it is a matrix of its own, which the spaces' modes do not take apart."""
        return False

    def has_modes_on(self, spaces: FieldSpaces) -> bool:
        """Tell whether it is a real number for each row of a state."""
        return spaces.first.matrices is None and self.is_diagonal

    def image_under_the_forms(self, spaces: FieldSpaces, state: Array) -> Array:
        """Apply the terms of `forms_on` to a state with its liftings, and project the result."""
        image = np.zeros(state.shape)
        for (target, source), form in self.forms_on(spaces).items():
            of_target, of_source = spaces.by_component[target], spaces.by_component[source]
            values = of_source.interpolated(state[spaces.blocks[source]])
            image[spaces.blocks[target]] += of_target.assembler.image(
                form, of_source.assembler, values
            )
        return image

    def cautions_on(self, spaces: FieldSpaces, spectrum: Callable[[], MaybeComplex]) -> list[Note]:
        """Return notes on what the spaces do not resolve of it, given its `spectrum` on them."""
        return []

    def bounds_on(self, spaces: FieldSpaces) -> LinearPart | None:
        """Return a cheap surrogate whose eigenvalues span the true ones, unless `on` is cheap."""
        bounds = spaces.mapped(lambda space: space.spectral_bounds())
        return None if bounds.first is spaces.first else self._on_eigenvectors(bounds)

    @abstractmethod
    def _on_eigenvectors(self, spaces: FieldSpaces) -> LinearPart:
        """Return the discrete operator on spaces whose rows are eigenvectors of their −Δ."""

    @abstractmethod
    def by_field(self, spaces: FieldSpaces) -> MaybeComplex | None:
        """Return the eigenvalues of −A as (field, row), or None if it is no number for each.

        A field with fewer rows than another ends in zeros.
        """

    # --- Its structure

    @property
    @abstractmethod
    def polynomial(self) -> Array | None:
        """−A by whole powers of −Δ as (power, target, source), or None if it is no such sum."""

    @property
    def is_diagonal(self) -> bool:
        """True if it is a real number for each mode of each component."""
        return True

    @property
    def keeps_components_apart(self) -> bool:
        """True if no term joins two components, or the sine and the cosine of a wave."""
        return True

    @property
    def has_oblique_walls(self) -> bool:
        """True if a mixed derivative turns the conormal of a Neumann wall away from its normal."""
        return False

    def diffuses(self, component: int) -> bool:
        """Tell whether any term has a second or higher derivative of a component."""
        return True

    @property
    def is_dispersive(self) -> bool:
        """True if two components have each other's second derivatives, as under iΔ."""
        return False

    @property
    def why_not_self_adjoint(self) -> str | None:
        """The end of a sentence about A if it is not self-adjoint, and else None."""
        return None

    @property
    def has_eigenvalues(self) -> bool:
        """True if it is a real number for each mode, and the same for all components.

        A diffusivity that varies counts by its mean.
        """
        return self.conditions.share_their_modes

    def _require_shared_modes(self) -> None:
        if not self.conditions.share_their_modes:
            raise InputError(
                "boundary",
                "it gives the fields different eigenvalues, but a schedule or a grid in `lam`, "
                "`terminal` and `cost` need one for each level. Use a formula in `l` or `q`.",
                code="no-eigenvalues",
            )

    @abstractmethod
    def of_component(self, component: int) -> "Operator":
        """Return the operator of one real component, if it `keeps_components_apart`."""

    @property
    def notes(self) -> list[Note]:
        """What a user should know of the mesh, and of the parts that the conditions name."""
        return [*self.domain.notes, *self.conditions.notes]

    @abstractmethod
    def identity(self) -> tuple[list[float], list[object]]:
        """Return plain data for the coefficients: the three of the first release, and the rest."""

    @property
    @abstractmethod
    def is_named_by_a_mesh(self) -> bool:
        """True for a varying `diffusivity`, whose cases were released under the name of a mesh."""

    def identity_of_domain(self) -> list[object]:
        """Return plain data for the domain and the conditions, as the names of cases have it."""
        if self.conditions.are_alike:
            return self._identity_under(self.conditions_of(0))
        return list(map(self._identity_under, self.conditions.by_component))

    def _identity_under(self, conditions: Conditions) -> list[object]:
        domain = self.domain.with_boundary(conditions.kind)
        if not (isinstance(domain, MeshedDomain) or self.is_named_by_a_mesh):
            return domain.identity()
        domain = as_meshed(domain)
        parts: list[object] = [condition.identity() for condition in conditions.parts]
        for condition in conditions.parts:
            inner_facets = domain.shape.inner_identity(condition.part)
            if inner_facets and condition.part != WHOLE_BOUNDARY:
                parts.append(inner_facets)
        diffusivity = conditions.diffusivity and conditions.diffusivity.isotropic(domain.dimension)
        return [*domain.identity(), parts, diffusivity, conditions.mean_diffusivity]

    # --- On the domain's modes

    @abstractmethod
    def eigenvalues(self, size: Size) -> Array:
        """Return λ_j for the domain's modes of a size, or refuse if there are no such numbers."""

    @abstractmethod
    def _from_laplacian(self, laplacian: Array) -> Array:
        """Return the eigenvalues of far modes, from those of −Δ."""

    @property
    def or_laplacian(self) -> "Operator":
        """Itself, or −Δ if it has no eigenvalues. Either tells the stiff modes from the others."""
        first = self.with_conditions_of(0)
        if first.has_eigenvalues:
            return first
        return Diffusion(self.domain, first.conditions, Fields(), diffusivity=1, power=1, damping=0)

    def far_modes(self, index: Array) -> dict[str, Array]:
        """Return the variables of a sequence at large mode indices, with the spectrum smoothed."""
        laplacian, k = self.domain.far_spectrum(index)
        return {"l": index, "k": k, "lam": self._from_laplacian(laplacian)}

    def sequence_values(self, sequence: ModeSequence, size: Size) -> Array:
        """Evaluate a list, or a formula in l, k and lam, for the modes of a size."""
        indices = self._indices(size)

        def variable(name: str) -> Array:
            if name == "lam":
                return self.eigenvalues(size)
            return self.domain.wave_numbers(size) if name == "k" else indices

        return sequence.values(indices, variable)

    def variances(self, sequence: ModeSequence, size: Size) -> Array:
        """Evaluate a sequence for the modes of a size, and refuse a negative value."""
        values = self.sequence_values(sequence, size)
        indices, remedy = self._indices(size), "Give variances, 0 or more."
        sequence.require(values >= 0, values, "is negative", remedy, indices)
        return values

    def _indices(self, size: Size) -> Array:
        """Return the variable l for the modes of a size."""
        return (self.domain.modes(size) + 1).astype(float)


@dataclass(frozen=True, eq=False)
class Diffusion(Operator):
    """−A = diffusivity·(−Δ)^power + damping, for every field."""

    diffusivity: float
    power: float
    damping: float
    has_coordinates: bool = False
    """True if `diffusivity` is written with a coordinate that a parameter switches off."""

    @property
    def is_named_by_a_mesh(self) -> bool:
        return self.has_coordinates

    def identity(self) -> tuple[list[float], list[object]]:
        return [self.diffusivity, self.power, self.damping], []

    @property
    def polynomial(self) -> Array | None:
        if self.power % 1 or self.power > _HIGHEST_POWER:
            return None
        factors = np.zeros(int(self.power) + 1)
        factors[[0, -1]] = self.damping, self.diffusivity
        return np.multiply.outer(factors, np.eye(self.fields.components))

    def _on_eigenvectors(self, spaces: FieldSpaces) -> LinearPart:
        by_space = {space: self._eigenvalues_on(space) for space in spaces.distinct}
        if any(eigenvalues[0] < 0 for eigenvalues in by_space.values()):
            raise InputError(
                "damping",
                "it makes an eigenvalue of the grid negative. Raise it.",
                code="negative-eigenvalue",
            )
        return PerMode(np.concatenate([by_space[space] for space in spaces.by_component]))

    def by_field(self, spaces: FieldSpaces) -> Array:
        of_fields = spaces.by_component[:: self.fields.parts]
        return np.array(
            [padded(self._eigenvalues_on(space), spaces.most_rows) for space in of_fields]
        )

    def _eigenvalues_on(self, space: Space) -> Array:
        is_no_lifting = space.derivatives.even_factors(IDENTITY)
        return self._from_laplacian(space.laplacian()) * is_no_lifting

    def of_component(self, component: int) -> Operator:
        return replace(self, fields=Fields())

    def eigenvalues(self, size: Size) -> Array:
        self._require_shared_modes()
        values = self._from_laplacian(self.domain.laplacian(size))
        if values[0] < 0:
            raise InputError(
                "damping",
                f"the first eigenvalue of −A is {values[0]:g}, and none may be negative. Set "
                f"`damping` to {self.damping - values[0]:g} or more, and put the rest in `drift`.",
                code="negative-eigenvalue",
            )
        if not np.isfinite(values[-1]):
            raise InputError(
                "power",
                "the eigenvalues overflow. Lower `power` or `diffusivity`.",
                code="overflow",
            )
        return values

    def _from_laplacian(self, laplacian: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.diffusivity * laplacian**self.power + self.damping)
