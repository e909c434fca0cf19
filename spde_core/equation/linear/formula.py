"""An operator that is a sum of derivatives of the fields, with constant factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spde_core.arrays import Array, Indices, MaybeComplex, padded
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.operator import Operator
from spde_core.equation.linear.per_block import PerBlock
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.symmetry import why_not_self_adjoint
from spde_core.equation.linear.terms import Entry, Terms
from spde_core.errors import InputError
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative, even_factors
from spde_core.spaces.sizes import Size

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class FormulaOperator(Operator):
    entries: Sequence[Entry]
    end_time: float

    def identity(self) -> tuple[list[float], list[object]]:
        # The names of released cases know only the orders and the power of a derivative.
        entries = [
            (target, source, derivative if derivative.drops_mean else derivative[:2], factor)
            for target, source, derivative, factor in sorted(self.entries)
        ]
        return [], [entries]

    @property
    def is_named_by_a_mesh(self) -> bool:
        return False

    # --- Its structure

    @property
    def terms(self) -> Terms:
        return Terms("linear", self.entries, {})

    @property
    def keeps_components_apart(self) -> bool:
        return not self._odd_axes and all(entry.target == entry.source for entry in self.entries)

    @cached_property
    def why_not_self_adjoint(self) -> str | None:
        return why_not_self_adjoint(self.terms, self.fields, self.domain, self.conditions)

    @cached_property
    def is_diagonal(self) -> bool:
        return self.keeps_components_apart

    @cached_property
    def has_eigenvalues(self) -> bool:
        terms_by_component = {
            frozenset((entry.derivative, entry.factor) for entry in self._entries_of(component))
            for component in range(self.fields.components)
        }
        is_alike = len(terms_by_component) == 1 and self.conditions.share_their_modes
        return self.is_diagonal and is_alike

    @property
    def polynomial(self) -> Array | None:
        derivatives = [entry.derivative for entry in self.entries]
        if any(derivative.power < 0 or derivative.drops_mean for derivative in derivatives):
            return None
        # In one dimension u_xx is the Laplacian. In more, only modes have it.
        powers = [derivative.power + derivative.orders[0] // 2 for derivative in derivatives]
        components = self.fields.components
        polynomial = np.zeros((max([1, *powers]) + 1, components, components))
        for power, (target, source, _, factor) in zip(powers, self.entries, strict=True):
            polynomial[power, target, source] -= (-1) ** power * factor
        return polynomial

    def of_component(self, component: int) -> Operator:
        entries = [entry._replace(target=0, source=0) for entry in self._entries_of(component)]
        return replace(self, entries=entries, fields=Fields())

    def _entries_of(self, target: int) -> list[Entry]:
        return [entry for entry in self.entries if entry.target == target]

    @property
    def _odd_axes(self) -> str:
        return "".join(sorted({axis for entry in self.entries for axis in entry.derivative.odd}))

    @property
    def _couples_the_fields(self) -> bool:
        parts = self.fields.parts
        return any(entry.target // parts != entry.source // parts for entry in self.entries)

    # --- Its values on the modes

    def _symbol(self, target: int, source: int, factors: Callable[[Derivative], Array]) -> Array:
        """Return one entry of −A for each mode, given the `factors` of the derivatives."""
        with np.errstate(all="ignore"):
            terms = [0 * factors(IDENTITY)]
            for entry in self._entries_of(target):
                if entry.source == source:
                    terms.append(-entry.factor * factors(entry.derivative))
            sums, largest = np.sum(terms, axis=0), np.abs(terms).max(axis=0)
            return np.where(abs(sums) < _ROUNDING * largest, 0.0, sums)  # what cancels is exactly 0

    def eigenvalues(self, size: Size) -> Array:
        self._require_shared_modes()
        if not self.has_eigenvalues:
            raise InputError(
                "linear",
                "it is not one real number per mode, which `lam`, `terminal` and `cost` need. "
                "Write formulas in `k` or `l`, and give the steps by another schedule.",
                code="no-eigenvalues",
            )
        laplacian, by_axis = self.domain.laplacian(size), partial(self.domain.axis_laplacians, size)
        return self._symbol(0, 0, partial(even_factors, laplacian=laplacian, by_axis=by_axis))

    def _from_laplacian(self, laplacian: Array) -> Array:
        shares = np.tile(laplacian / self.domain.dimension, (self.domain.dimension, 1))
        factors = partial(even_factors, laplacian=laplacian, by_axis=lambda: shares)
        return self._symbol(0, 0, factors)

    def by_field(self, spaces: FieldSpaces) -> MaybeComplex | None:
        if self._odd_axes or self._couples_the_fields:
            return None

        def symbol(target: int, source: int) -> Array:
            return padded(self._symbol_on(spaces, target, source), spaces.most_rows)

        diagonal = np.array([symbol(index, index) for index in range(spaces.components)])
        if self.fields.parts == 1:
            return diagonal
        # The block of a complex field is a complex number if it has the form [[a, −b], [b, a]].
        real_parts = range(0, self.fields.components, 2)
        below = np.array([symbol(real + 1, real) for real in real_parts])
        above = np.array([symbol(real, real + 1) for real in real_parts])
        if np.array_equal(diagonal[0::2], diagonal[1::2]) and np.array_equal(below, -above):
            return np.asarray(diagonal[0::2] + 1j * below)
        return None

    def _symbol_on(self, spaces: FieldSpaces, target: int, source: int) -> Array:
        return self._symbol(target, source, spaces.by_component[target].derivatives.even_factors)

    def _on_eigenvectors(self, spaces: FieldSpaces) -> LinearPart:
        if self.is_diagonal:
            diagonal = [self._symbol_on(spaces, index, index) for index in range(spaces.components)]
            return PerMode(np.concatenate(diagonal))
        self._require_alike_where_coupled(spaces)
        width = max(map(spaces.by_component.count, spaces.distinct))
        rows, matrices = zip(
            *(self._blocks(spaces, space, width) for space in spaces.distinct), strict=True
        )
        return PerBlock(
            np.vstack(rows), np.vstack(matrices), self.end_time, self.why_not_self_adjoint
        )

    def _require_alike_where_coupled(self, spaces: FieldSpaces) -> None:
        for target, source in self.terms.pairs():
            if spaces.by_component[target] is not spaces.by_component[source]:
                first, second = (
                    self.fields.names[c // self.fields.parts] for c in (target, source)
                )
                raise InputError(
                    f"linear.{first}",
                    f"it couples {first} to {second}, whose boundary conditions give it other "
                    "modes. Put that term in `drift`, or use `spatial: elements`.",
                    code="couples-unlike-fields",
                )

    def _blocks(self, spaces: FieldSpaces, space: Space, room: int) -> tuple[Indices, Array]:
        """Return the rows of each block, with −1 for a member that is absent, and its matrix of −A.

        A block has the sines and cosines that odd derivatives turn into each other, for all
        components that share the space. It has room for so many components.
        """
        size, axes = space.rows, self._odd_axes
        components = [index for index, other in enumerate(spaces.by_component) if other is space]
        if axes:
            blocks, places, odd_factors = space.derivatives.wave_groups(axes)
        else:
            blocks, places = np.arange(size), np.zeros(size, dtype=np.intp)
            odd_factors = np.empty((0, size))
        width = 2 ** len(axes)
        rows = np.full((blocks.max() + 1, room * width), -1)
        first_member = {component: place * width for place, component in enumerate(components)}
        for component, first in first_member.items():
            rows[blocks, first + places] = spaces.blocks[component].start + np.arange(size)
        matrices = np.zeros((*rows.shape, rows.shape[1]))
        for target, source, derivative, factor in self.entries:
            if target not in components:
                continue
            bits = [axes.index(axis) for axis in derivative.odd]
            partners = first_member[source] + (places ^ sum(1 << bit for bit in bits))
            even = space.derivatives.even_factors(derivative)
            values = factor * even * odd_factors[bits].prod(axis=0)
            has_partner = rows[blocks, partners] >= 0
            matrices[blocks, first_member[target] + places, partners] -= values * has_partner
        if not np.isfinite(matrices).all():
            raise InputError(
                "linear", "its eigenvalues overflow. Lower its order, or J.", code="overflow"
            )
        return rows, matrices
