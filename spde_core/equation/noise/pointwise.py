"""(B v)(x) = g(t, x, u(x))·v(x), frozen as g at the nodes. With modes φ_ℓ, B h_ℓ = g·φ_ℓ."""

from collections.abc import Sequence
from functools import cached_property

from spde_core.arrays import Array
from spde_core.equation.fields.projection import Projection
from spde_core.equation.functions import INCREMENT, LENGTH
from spde_core.equation.noise.base import KickWithDrift, Noise, NoiseOperator, Setting
from spde_core.equation.noise.energy import Energies
from spde_core.equation.noise.energy.choice import GroupEnergies
from spde_core.formulas.trees import Call
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import scale_rows
from spde_core.spaces.domains.base import Basis


class PointwiseOperator(NoiseOperator):
    def __init__(self, noise: Noise, setting: Setting) -> None:
        super().__init__(noise, setting)
        self._nodes, self.needs_field = setting.quadrature, "u" in noise.g.names
        self._energies = GroupEnergies(noise, setting)
        self._compiled: dict[tuple[bool, bool], NoiseOperator] = {}

    def for_batch(self, paths: int, with_energies: bool) -> NoiseOperator:
        if not (g := self._setting.compiled(self._noise.g.tree, paths)):
            return self
        from spde_core.equation.noise.compiled import CompiledOperator  # it needs Numba

        if (key := (with_energies, paths == 1)) not in self._compiled:
            given = self._noise, self._setting, g, self._energies, with_energies
            self._compiled[key] = CompiledOperator(*given)
        return self._compiled[key]

    def with_drift(self, drift: Projection, paths: int) -> KickWithDrift | None:
        if drift.tree is None or self._noise.g.tree is None:
            return None
        step = Call(
            "Add",
            (Call("Mult", (self._noise.g.tree, INCREMENT)), Call("Mult", (LENGTH, drift.tree))),
        )
        if not (formula := self._setting.compiled(step, paths)):
            return None
        return formula.with_increment(self._bases[0], self._deviations[0])

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> Array:
        return self._noise.g.on(self._nodes, time, state, field)

    def kick(self, frozen: Array, group: int, increments: Array) -> Array:
        fastest(scale_rows)(increments, self._deviations[group])
        return self.image(frozen, group, increments)

    def image(self, frozen: Array, group: int, wiener: Array) -> Array:
        product = self._bases[group].synthesise(wiener)
        product *= frozen
        return self._nodes.solution.analyse(product)

    def energies(self, mode_weights: Array) -> Energies:
        basis, sums = self._energies.basis, self._energies.weighted(mode_weights)

        def of_groups(g: Array, groups: Sequence[int]) -> list[Array]:
            taken = basis.analyse(g) if basis else g
            return [sums[group](taken) for group in groups]

        return of_groups

    @cached_property
    def _bases(self) -> list[Basis]:
        return [self._noise.basis(self._nodes, self._setting.levels[own]) for own in self._groups]
