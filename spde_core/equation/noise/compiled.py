"""`PointwiseOperator` by the compiled kernels, which take eight paths through the nodes at once."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from spde_core.arrays import Array
from spde_core.equation.compiled_formula import CompiledFormula
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.energy import Energies
from spde_core.equation.noise.energy.choice import GroupEnergies
from spde_core.kernels.compiled import quadratic_forms
from spde_core.kernels.compiled.pseudospectral import NO_CONSTANTS, Constants
from spde_core.spaces.compiled_products import BasisProduct
from spde_core.spaces.nodes import Quadrature


class Frozen(NamedTuple):
    """Each is empty unless the groups that start at this node, or the energies, need it."""

    coefficients: Array
    """Of g, in the basis of the energies."""
    values: Array


class Deferred(NamedTuple):
    """For taking g later, if the one kick that needs it comes before the state moves."""

    state: Array
    constants: Constants


class CompiledOperator(NoiseOperator):
    """A group of few levels takes its kick from the cosine coefficients c of g, which the energies
    need too: v_j = Σ_ℓ √q_ℓ Δβ_ℓ (c_|j−ℓ| − c_{j+ℓ})."""

    def __init__(
        self,
        noise: Noise,
        setting: Setting,
        g: CompiledFormula,
        energies: GroupEnergies,
        with_energies: bool,
    ) -> None:
        super().__init__(noise, setting)
        self._g, self._energies, self._with_energies = g, energies, with_energies
        quadrature, groups = setting.quadrature, self._groups
        self._J, self._levels = quadrature.rows, [setting.levels[own] + 1 for own in groups]
        self._direct = {
            group for group, levels in enumerate(groups) if self._is_direct(quadrature, len(levels))
        }
        self._quadrature, self._products = quadrature, dict[tuple[int, bool], BasisProduct]()
        self._analyses = with_energies and not setting.is_probed
        of_g = g.factored(energies.basis) if self._analyses or self._direct else None
        self._defers = of_g is None and len(groups) == 1 and not with_energies
        self._freezes = {
            (is_analysed, keep): BasisProduct(
                g.solution, g.program, of_g if is_analysed else None, keeps=keep
            )
            for is_analysed, keep in product((False, True), repeat=2)
        }

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Frozen | Deferred:
        if self._defers:
            return Deferred(state, self._g.constants(time))
        is_analysed = self._analyses or not self._direct.isdisjoint(groups)
        chosen = self._freezes[is_analysed, not self._direct.issuperset(groups)]
        return Frozen(*chosen(state, self._g.constants(time)))

    def kick(self, frozen: Frozen | Deferred, group: int, increments: Array) -> Array:
        if isinstance(frozen, Deferred):
            return self._product(group, True)(frozen.state, frozen.constants, increments)[0]
        if group not in self._direct:
            return self._product(group, True)(frozen.values, NO_CONSTANTS, increments)[0]
        levels, deviations = self._levels[group], self._deviations[group]
        return quadratic_forms.summed_differences(
            frozen.coefficients, levels, deviations, increments, self._J
        )

    def image(self, frozen: Frozen, group: int, wiener: Array) -> Array:
        return self._product(group, False)(frozen.values, NO_CONSTANTS, wiener)[0]

    def energies(self, mode_weights: Array) -> Energies:
        assert self._with_energies
        sums = self._energies.weighted(mode_weights)
        return lambda frozen, groups: [sums[group](frozen.coefficients) for group in groups]

    def _product(self, group: int, is_scaled: bool) -> BasisProduct:
        if (key := (group, is_scaled)) not in self._products:
            basis = self._noise.basis(self._quadrature, self._levels[group] - 1)
            solution, levels = self._g.solution, self._g.factored(basis)
            if is_scaled:
                levels = levels.scaled(self._deviations[group])
            source, program = (
                (solution, self._g.program) if self._defers else (solution.kept(), "u")
            )
            self._products[key] = BasisProduct(source, program, solution, levels)
        return self._products[key]

    def _is_direct(self, quadrature: Quadrature, levels: int) -> bool:
        """Whether the sums cost less than the transforms that they save."""
        if not self._energies.has_differences:
            return False
        transform = quadrature.domain.transform_cost(quadrature.count, quadrature.size)
        return 2 * levels * self._J <= (transform if self._with_energies else transform / 8)
