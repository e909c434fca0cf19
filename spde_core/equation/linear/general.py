"""An operator whose coefficients may vary in space, with any derivatives up to the second."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.eigenbasis import in_eigenbasis
from spde_core.equation.linear.extremes import quick_bounds, tight_bounds
from spde_core.equation.linear.formula import FormulaOperator
from spde_core.equation.linear.on_meshes import (
    MeshTerms,
    flux_factors,
    require_meaningful_fluxes,
    require_one_natural_condition,
    split_for_elements,
)
from spde_core.equation.linear.operator import Operator
from spde_core.equation.linear.pencil import Pencil
from spde_core.equation.linear.pencils_of_modes import DensePencil, GridPencil
from spde_core.equation.linear.sparse import SparsePair
from spde_core.equation.linear.symbols import Symbol
from spde_core.equation.linear.terms import Forms, Terms
from spde_core.equation.linear.transport import (
    growth_caution,
    peclet_caution,
    require_conditions_at_the_inflow,
    unheld_value_caution,
)
from spde_core.errors import InputError
from spde_core.formulas.trees import names_in
from spde_core.notes import Note
from spde_core.spaces.conditions import Conditions, FieldConditions
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.fine_coefficients import averaging_caution
from spde_core.spaces.meshes.domain import bounding_box
from spde_core.spaces.sizes import Size


@dataclass(frozen=True, eq=False)
class GeneralOperator(FormulaOperator):
    """The `entries` are what modes keep apart, and the `forms` are the rest.

    Elements split it in another way, into a polynomial in their K and a remainder.
    """

    key: str = "linear"

    @classmethod
    def of(
        cls,
        terms: Terms,
        domain: Domain,
        conditions: FieldConditions,
        fields: Fields,
        end_time: float,
    ) -> "GeneralOperator":
        """Refuse an operator that is ill-posed, and give the conditions its diffusions."""
        operator = cls(
            domain, conditions, fields, terms.entries, end_time, terms.key, forms=terms.forms
        )
        operator._symbol_of_waves.require_well_posed()
        if not bounding_box(domain):
            return operator
        if terms.forms:
            require_conditions_at_the_inflow(terms, fields, domain, operator._conditions_by_field)
            require_one_natural_condition(terms, fields, domain, operator._conditions_by_field)
        return operator._with_conormal_derivatives()

    def _with_conormal_derivatives(self) -> "GeneralOperator":
        """Give each field's conditions its diffusion, and the κ of its `flux` and `robin`."""
        split, polynomial, parts = self._mesh_terms, self.polynomial, self.fields.parts
        by_component = [split.conditions[index // parts] for index in range(self.fields.components)]
        if by_component != list(self.conditions.by_component):
            # Fields that shared a space may now have one each, which has their own data alone.
            by_component = [
                conditions.with_data_of(
                    [i for i, other in enumerate(by_component) if other == conditions]
                )
                for conditions in by_component
            ]
        conditions = FieldConditions(tuple(by_component))
        if conditions.has_plain_laplacian or polynomial is None or len(polynomial) > 2:
            return self
        kappas = flux_factors(polynomial[1], self.fields)
        require_meaningful_fluxes(split, kappas, self.fields)
        factors = [(component, kappa or 1.0) for component, kappa in kappas.items()]
        return replace(self, conditions=conditions.with_flux_factors(factors))

    @property
    def _conditions_by_field(self) -> list[Conditions]:
        return list(map(self.conditions_of, range(len(self.fields.names))))

    @property
    def terms(self) -> Terms:
        return Terms(self.key, self.entries, self.forms)

    @cached_property
    def _mesh_terms(self) -> MeshTerms:
        if not bounding_box(self.domain):
            return MeshTerms(self.entries, self.forms, self._conditions_by_field)
        return split_for_elements(self.terms, self.fields, self.domain, self._conditions_by_field)

    @cached_property
    def _in_the_stiffness(self) -> FormulaOperator:
        """The part that is a function of the K of elements."""
        entries = self._mesh_terms.entries
        return FormulaOperator(self.domain, self.conditions, self.fields, entries, self.end_time)

    @cached_property
    def _on_the_modes(self) -> FormulaOperator:
        """The part that is a number, or a small block, for each wave number."""
        entries = self.entries
        return FormulaOperator(self.domain, self.conditions, self.fields, entries, self.end_time)

    @cached_property
    def _symbol_of_waves(self) -> Symbol:
        return Symbol(self.terms, self.fields, self.domain)

    # --- Its structure

    @cached_property
    def _scalar_diffusion(self) -> tuple[float, float] | None:
        """The mean of κ and c, if it is div(κ∇u) − c·u for every field with one κ that varies."""
        split = self._mesh_terms
        tensor, *others = {conditions.diffusivity for conditions in split.conditions}
        if not tensor or tensor.isotropic(self.domain.dimension) is None:
            return None
        if others or split.remainder:
            return None
        if not self._in_the_stiffness.has_eigenvalues:
            return None
        factors = {entry.derivative: entry.factor for entry in split.entries}
        return factors[Derivative(power=1)], 0.0 - factors.get(IDENTITY, 0.0)

    def identity(self) -> tuple[list[float], list[object]]:
        if self._scalar_diffusion:  # which has the identity that `diffusivity` was released with
            kappa, damping = self._scalar_diffusion
            return [kappa, 1.0, damping], []
        numbers, entries = super().identity()
        if self.forms:
            entries.append([[*pair, form.terms] for pair, form in sorted(self.forms.items())])
        return numbers, entries

    @property
    def is_named_by_a_mesh(self) -> bool:
        return self._scalar_diffusion is not None

    @property
    def polynomial(self) -> Array | None:
        return self._in_the_stiffness.polynomial

    @cached_property
    def is_diagonal(self) -> bool:
        return not self.forms and self.keeps_components_apart

    @cached_property
    def has_eigenvalues(self) -> bool:
        return bool(self._scalar_diffusion) or super().has_eigenvalues

    def eigenvalues(self, size: Size) -> Array:
        if self._scalar_diffusion:
            return self._in_the_stiffness.eigenvalues(size)
        return super().eigenvalues(size)

    def _from_laplacian(self, laplacian: Array) -> Array:
        if self._scalar_diffusion:
            return self._in_the_stiffness._from_laplacian(laplacian)
        return super()._from_laplacian(laplacian)

    @property
    def keeps_components_apart(self) -> bool:
        return super().keeps_components_apart and all(len({*pair}) == 1 for pair in self.forms)

    @property
    def has_oblique_walls(self) -> bool:
        for (_, source), form in self.forms.items():
            walls = self.with_conditions_of(source // self.fields.parts).domain.axes_with("neumann")
            if any(outer in walls and outer != inner for outer, inner, _ in form.of_order(2).terms):
                return True
        return False

    def diffuses(self, component: int) -> bool:
        return any(source == component for _, source in self.terms.diffusing_pairs())

    @property
    def is_dispersive(self) -> bool:
        pairs = self.terms.diffusing_pairs()
        return any(target != source and (source, target) in pairs for target, source in pairs)

    def of_component(self, component: int) -> Operator:
        forms = {(0, 0): form} if (form := self.forms.get((component, component))) else {}
        entries = [entry._replace(target=0, source=0) for entry in self._entries_of(component)]
        alone = replace(self, entries=entries, forms=forms, fields=Fields())
        # Without the other fields' terms, its diffusion may become the K of its elements.
        if alone._mesh_terms.conditions[0].diffusivity != alone.conditions_of(0).diffusivity:
            return alone._with_conormal_derivatives()
        return alone

    # --- On a space

    def forms_on(self, spaces: FieldSpaces) -> Forms:
        return self._mesh_terms.remainder if spaces.first.mesh else self.forms

    def is_assembled_on(self, spaces: FieldSpaces) -> bool:
        joins_unlike_elements = bool(spaces.first.mesh) and any(
            spaces.by_component[entry.target] is not spaces.by_component[entry.source]
            for entry in self._mesh_terms.entries
        )
        return bool(self.forms_on(spaces)) or joins_unlike_elements

    def _with_constant_factors(self, spaces: FieldSpaces) -> Operator:
        """Return the part that is a function of the spaces' own Laplacians."""
        return self._in_the_stiffness if spaces.first.mesh else self._on_the_modes

    def by_field(self, spaces: FieldSpaces) -> MaybeComplex | None:
        if self.is_assembled_on(spaces):
            return None
        return self._with_constant_factors(spaces).by_field(spaces)

    def has_modes_on(self, spaces: FieldSpaces) -> bool:
        is_assembled = self.is_assembled_on(spaces)
        return not is_assembled and self._with_constant_factors(spaces).has_modes_on(spaces)

    def on(self, spaces: FieldSpaces, wants_eigenvectors: int = 0) -> LinearPart:
        if not self.is_assembled_on(spaces):
            return self._with_constant_factors(spaces).on(spaces)
        pencil = self._pencil(spaces)
        is_dense_and_symmetric = isinstance(pencil, DensePencil) and pencil.is_symmetric
        pays = is_dense_and_symmetric or spaces.rows <= min(wants_eigenvectors, limits.DENSE_ROWS)
        reason = self.why_not_self_adjoint
        if pays and (diagonalised := in_eigenbasis(pencil, self.end_time, reason)):
            return diagonalised
        arguments = self._symbol_of_waves, spaces, pencil, self.end_time, reason
        return SparsePair(pencil, lambda: tight_bounds(*arguments))

    def _pencil(self, spaces: FieldSpaces) -> Pencil:
        assemblers = [space.assembler for space in spaces.by_component]
        matrices = {
            (target, source): assemblers[target].matrix(form, assemblers[source])
            for (target, source), form in self.forms_on(spaces).items()
        }
        if spaces.first.mesh:
            return self.pencil_of_elements(spaces, matrices)
        for target, source, derivative, factor in self.entries:
            matrix = factor * assemblers[target].matrix_of_derivative(derivative)
            matrices[target, source] = matrices.get((target, source), 0) + matrix
        if assemblers[0].is_sparse:
            return GridPencil(spaces, matrices, not self.why_not_self_adjoint)
        return DensePencil(spaces, matrices, not self.why_not_self_adjoint)

    def bounds_on(self, spaces: FieldSpaces) -> LinearPart | None:
        if spaces.first.mesh:
            self._require_derivatives_of_elements()
        if not self.is_assembled_on(spaces):
            return self._with_constant_factors(spaces).bounds_on(spaces)
        self._require_fitting_spaces(spaces)
        reason = self.why_not_self_adjoint
        if not reason and any(form.of_order(1).terms for form in self.forms.values()):
            reason = "may let a mode grow"  # which the true eigenvalues then decide
        return quick_bounds(self._symbol_of_waves, spaces, reason)

    def _require_derivatives_of_elements(self) -> None:
        for entry in self._mesh_terms.entries:
            if entry.is_along_an_axis(self.domain.dimension):
                raise InputError(
                    "linear",
                    "beyond the second order, elements take only powers of the Laplacian, and no "
                    f"derivative along {entry.derivative.axes}. Use spectral or differences.",
                    code="derivative-not-in-space",
                )

    def _require_fitting_spaces(self, spaces: FieldSpaces) -> None:
        """Refuse a term, a coupling or a size that the spaces cannot assemble."""
        space = spaces.first
        if space.mesh and self.polynomial is None:
            raise InputError(
                self.key,
                "beside a potential or a first derivative, elements take no inverse_laplacian. Put "
                "that term in `drift`, or use spectral.",
                code="derivative-not-in-space",
            )
        if not space.mesh:
            self._require_alike_where_coupled(spaces)
        if not space.assembler.is_sparse and spaces.rows > limits.DENSE_ROWS:
            raise InputError(
                "J",
                f"on modes this `{self.key}` is a dense matrix, which may have up to "
                f"{limits.DENSE_ROWS:,} rows for all fields together, and it has {spaces.rows:,}. "
                "Lower J, or use `spatial: differences` or elements, whose matrices are sparse.",
                code="too-many-modes",
            )

    # --- What a user should know

    @cached_property
    def _unheld_value(self) -> Note | None:
        if not (self.forms and bounding_box(self.domain)):
            return None
        conditions = self._conditions_by_field
        # A coefficient need not be finite so near a wall, where no space takes it.
        with suppress(InputError):
            return unheld_value_caution(self.terms, self.fields, self.domain, conditions)
        return None

    def cautions_on(self, spaces: FieldSpaces, spectrum: Callable[[], MaybeComplex]) -> list[Note]:
        has_advection = any(form.of_order(1).terms for form in self.forms_on(spaces).values())
        is_coupled = any(target != source for target, source in self.terms.pairs())
        notes = [self._unheld_value]
        for form in self.forms.values():
            varies = any(names_in(term.coefficient) for term in form.of_order(2).terms)
            if varies and (averaging := spaces.first.assembler.averaging_cells()):
                notes.append(averaging_caution(form, averaging))
        if has_advection:
            cells = spaces.first.assembler.cells()
            notes.append(peclet_caution(self.terms, self.domain.coordinates, cells))
        if (has_advection or self._odd_axes) and is_coupled:
            frozen = quick_bounds(self._symbol_of_waves, spaces, self.why_not_self_adjoint).spectrum
            notes.append(growth_caution(spectrum(), frozen, self.end_time))
        return list(dict.fromkeys(filter(None, notes)))
