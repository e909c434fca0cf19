"""The kicks of a scalar noise g(t, x, u)·dW, by kernels that fuse g with the transforms.

They only accelerate `NoiseOperator`, and the replay holds them to its literal reading.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.compiled import BasisProduct, FusedFormula, FusedStep
from spde_core.equation.noise.shortcuts.base import Shortcut
from spde_core.equation.noise.shortcuts.by_cosines import ByCosines
from spde_core.kernels.compiled import quadratic_forms
from spde_core.kernels.compiled.pseudospectral import NO_CONSTANTS
from spde_core.spaces.domains.base import Basis


class FusedValues(NamedTuple):
    """A frozen g. Each array is empty unless a starting group or the integrand of RHS needs it."""

    kernels: "FusedKicks"
    for_energies: Array
    """g in the basis of the shortcut for RHS, or else at the nodes."""
    kept: Array
    """g at the nodes, in the order in which the kernels read it."""


class FusedKicks:
    """`freeze`, `kick` and `image` for one kind of batch.

    On an interval, a group of few levels takes its kick from the cosine coefficients c of g, which
    the integrand of RHS needs too: v_j = Σ_ℓ √q_ℓ Δβ_ℓ (c_|j−ℓ| − c_{j+ℓ}).
    """

    def __init__(
        self,
        g: FusedFormula,
        levels_of_groups: Sequence[Indices],
        basis_of_levels: Callable[[Indices], Basis],
        deviations: Sequence[Array],
        shortcut: Shortcut | None,
        with_energies: bool,
        samples_rhs: bool,
    ) -> None:
        self._g, self._levels, self._deviations = g, levels_of_groups, deviations
        self._basis_of_levels, self._rows = basis_of_levels, g.nodes.rows
        self._groups_by_cosines: set[int] = set()
        if isinstance(shortcut, ByCosines):
            # The sums replace two transforms. Without RHS, they must also pay for the cosines.
            transform = g.nodes.domain.transform_cost(g.nodes.count, g.nodes.size)
            most_levels = (transform if with_energies else transform / 8) / (2 * self._rows)
            self._groups_by_cosines = {
                group for group, levels in enumerate(self._levels) if len(levels) <= most_levels
            }
        self._wave_numbers = {group: self._levels[group] + 1 for group in self._groups_by_cosines}
        self._has_exact_energies = with_energies and not samples_rhs
        target = None
        if self._has_exact_energies or self._groups_by_cosines:
            target = g.factored(shortcut.basis if shortcut else None)
        self._freezes = {
            (analyses, keeps): BasisProduct(
                g.solution, g.program, target if analyses else None, keeps=keeps
            )
            for analyses, keeps in product((False, True), repeat=2)
        }
        self._products: dict[tuple[int, bool], BasisProduct] = {}

    def takes_cosines(self, group: int) -> bool:
        return group in self._groups_by_cosines

    def freeze(self, time: float, state: Array, groups: Sequence[int]) -> FusedValues:
        analyses = self._has_exact_energies or not self._groups_by_cosines.isdisjoint(groups)
        keeps = not self._groups_by_cosines.issuperset(groups)
        return FusedValues(self, *self._freezes[analyses, keeps](state, self._g.constants(time)))

    def kick(self, frozen: FusedValues, group: int, increments: Array) -> Array:
        if group not in self._groups_by_cosines:
            return self._product(group, is_scaled=True)(frozen.kept, NO_CONSTANTS, increments)[0]
        wave_numbers, deviations = self._wave_numbers[group], self._deviations[group]
        return quadratic_forms.summed_differences(
            frozen.for_energies, wave_numbers, deviations, increments, self._rows
        )

    def image(self, frozen: FusedValues, group: int, wiener: Array) -> Array:
        return self._product(group, is_scaled=False)(frozen.kept, NO_CONSTANTS, wiener)[0]

    def without_freezing(self, group: int) -> FusedStep:
        """Return the kernel that goes from a state and a group's increments to the kick."""
        basis = self._basis_of_levels(self._levels[group])
        return self._g.with_increment(basis, self._deviations[group])

    def _product(self, group: int, is_scaled: bool) -> BasisProduct:
        """Return the kernel that multiplies a kept g by a sum of the group's modes."""
        if (group, is_scaled) not in self._products:
            modes = self._g.factored(self._basis_of_levels(self._levels[group]))
            if is_scaled:
                modes = modes.scaled(self._deviations[group])
            solution = self._g.solution
            self._products[group, is_scaled] = BasisProduct(solution.kept(), "u", solution, modes)
        return self._products[group, is_scaled]
