"""An operator that `linear` gives: derivatives of the fields, with constant factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spde_core.arrays import Array, Indices, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.operator import Operator
from spde_core.equation.linear.per_block import PerBlock
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.reading import Entry
from spde_core.errors import InputError
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative, even_factors
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.sizes import Size

_ROUNDING = 1e-14


@dataclass(frozen=True)
class FormulaOperator(Operator):
    domain: Domain
    entries: Sequence[Entry]
    fields: Fields
    end_time: float

    def __post_init__(self) -> None:
        by_component = [
            {(own.derivative, own.factor) for own in self.entries if own.target == component}
            for component in range(self.fields.components)
        ]
        is_diagonal = not self._odd_axes and all(own.target == own.source for own in self.entries)
        object.__setattr__(self, "is_diagonal", is_diagonal)
        is_alike = all(own == by_component[0] for own in by_component)
        object.__setattr__(self, "has_eigenvalues", is_diagonal and is_alike)

    def identity(self) -> tuple[list[float], list[object]]:
        # The names of released cases know only the orders and the power of a derivative.
        entries = [
            (target, source, derivative if derivative.drops_mean else derivative[:2], factor)
            for target, source, derivative, factor in sorted(self.entries)
        ]
        return [], [entries]

    @property
    def polynomial(self) -> Array | None:
        # In one dimension u_xx is the Laplacian. In more, only modes have it.
        powers = [own.derivative.power + own.derivative.orders[0] // 2 for own in self.entries]
        if any(own.derivative.power < 0 or own.derivative.drops_mean for own in self.entries):
            return None
        found = np.zeros((max([1, *powers]) + 1, *[self.fields.components] * 2))
        for power, (target, source, _, factor) in zip(powers, self.entries, strict=True):
            found[power, target, source] -= (-1) ** power * factor
        return found

    def _on_modes(self, space: Space) -> LinearPart:
        if self.is_diagonal:
            components = range(self.fields.components)
            return PerMode(
                np.concatenate([self._entry(c, c, space.even_factors) for c in components])
            )
        reason = "is complex" if self._keeps_the_fields else "couples the fields"
        reason = "has an odd derivative" if self._odd_axes else reason
        return PerBlock(*self._blocks(space), self.end_time, reason)

    def by_field(self, space: Space) -> MaybeComplex | None:
        if self._odd_axes or not self._keeps_the_fields:
            return None
        entry, parts = partial(self._entry, factors=space.even_factors), self.fields.parts
        found = np.array([entry(own, own) for own in range(self.fields.components)])
        if parts == 1:
            return found
        firsts = range(0, self.fields.components, 2)
        turns, back = (np.array([entry(c + a, c + 1 - a) for c in firsts]) for a in (1, 0))
        is_a_number = np.array_equal(found[0::2], found[1::2]) and np.array_equal(turns, -back)
        return found[0::2] + 1j * turns if is_a_number else None

    def of_component(self, component: int) -> Operator:
        own = [e._replace(target=0, source=0) for e in self.entries if e.target == component]
        return replace(self, entries=own, fields=Fields())

    def eigenvalues(self, size: Size) -> Array:
        if not self.has_eigenvalues:
            raise InputError(
                "linear",
                "it is not one real number per mode, which `lam`, `terminal` and `cost` need. "
                "Write formulas in `k` or `l`, and give the steps by another schedule.",
            )
        laplacian = self.domain.laplacian(size)
        by_axis = partial(self.domain.axis_laplacians, size)
        return self._entry(0, 0, partial(even_factors, laplacian=laplacian, by_axis=by_axis))

    def _smoothed(self, laplacian: Array) -> Array:
        shares = np.tile(laplacian / self.domain.dimension, (self.domain.dimension, 1))
        return self._entry(0, 0, partial(even_factors, laplacian=laplacian, by_axis=lambda: shares))

    @property
    def _odd_axes(self) -> str:
        return "".join(sorted({axis for own in self.entries for axis in own.derivative.odd}))

    @property
    def _keeps_the_fields(self) -> bool:
        parts = self.fields.parts
        return all(own.target // parts == own.source // parts for own in self.entries)

    def _entry(self, target: int, source: int, factors: Callable[[Derivative], Array]) -> Array:
        """Of −A, for each mode. One that cancels is exactly 0."""
        own = (entry for entry in self.entries if entry[:2] == (target, source))
        with np.errstate(all="ignore"):
            terms = np.array(
                [0 * factors(IDENTITY), *(-e.factor * factors(e.derivative) for e in own)]
            )
            sums = terms.sum(axis=0)
            return np.where(abs(sums) < _ROUNDING * abs(terms).max(axis=0), 0.0, sums)

    def _blocks(self, space: Space) -> tuple[Indices, Array]:
        """The rows of each block, and its matrix of −A."""
        size, axes, components = space.rows, self._odd_axes, self.fields.components
        groups, places, turns = np.arange(size), np.zeros(size, dtype=np.intp), np.empty((0, size))
        if axes:
            if not space.rows_are_modes:
                problem = f"with `spatial: {space.name}` it takes no odd derivative."
                raise InputError("linear", f"{problem} Put that term in `drift`.")
            assert isinstance(space.grid, Box)
            groups, places, turns = space.grid.wave_groups(space.size, axes)
        width = 2 ** len(axes)
        rows = np.full((groups.max() + 1, components * width), -1)
        for component in range(components):
            rows[groups, component * width + places] = component * size + np.arange(size)
        matrices = np.zeros((*rows.shape, rows.shape[1]))
        for target, source, derivative, factor in self.entries:
            bits = [axes.index(axis) for axis in derivative.odd]
            partners = source * width + (places ^ sum(1 << bit for bit in bits))
            values = factor * space.even_factors(derivative) * turns[bits].prod(axis=0)
            matrices[groups, target * width + places, partners] -= values * (
                rows[groups, partners] >= 0
            )
        if not np.isfinite(matrices).all():
            raise InputError("linear", "its eigenvalues overflow. Lower its order, or J.")
        return rows, matrices
