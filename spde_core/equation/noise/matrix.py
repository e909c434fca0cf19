"""Any B, from a callable that returns ⟨B(t, u) h_ℓ, h_j⟩ as (path, j, ℓ)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.values import AT_REST, Motions, Values
from spde_core.equation.functions import checked_result, read_only, require_arguments
from spde_core.equation.noise.eigenmodes import EigenNoise
from spde_core.equation.noise.literal import LiteralReading
from spde_core.equation.noise.operator import Frozen, NoiseOperator
from spde_core.spaces.base import Space
from spde_core.spaces.sizes import Size
from spde_core.usercode.repeats import call_and_compare

Entries = Callable[[float, Array], Any]


class MatrixNoise(EigenNoise):
    """A noise whose B the user gives as a matrix, in place of a function g."""

    is_pointwise = False

    def __init__(self, entries: Entries, *others: Any) -> None:
        require_arguments("noise_matrix", entries, "t, c", "np.ones((len(c), J, L))")
        super().__init__(*others)
        self.entries = entries

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        """Keep an L whose steps are listed, since it has fixed the shape of the matrix."""
        return L if are_listed else super().levels_for(space, L, are_listed)


class MatrixOperator(NoiseOperator):
    """B is frozen as the user's matrix, which is the one entry of `Frozen.g`."""

    _noise: MatrixNoise

    def freeze(self, values: Values, groups: Sequence[int], with_energies: bool = False) -> Frozen:
        shape = (values.paths, self.spaces.rows, len(self.variances))
        matrix = call_and_compare(
            "noise_matrix",
            self._noise.entries,
            values.time,
            read_only(values.state.T),
            time=values.time,
        )
        return Frozen(g=[checked_result("noise_matrix", matrix, shape, "(path, J, L)")])

    def image(self, frozen: Frozen, group: int, wiener: Array) -> Array:
        columns = frozen.g[0][:, :, self.layout.groups[group]]
        return np.ascontiguousarray((columns @ wiener.T[:, :, None])[:, :, 0].T)

    def squared_images(self, frozen: Frozen, group: int) -> Array:
        levels = self.layout.groups[group]
        return np.asarray((frozen.g[0][:, :, levels] ** 2 @ self.variances[levels]).T)

    @cached_property
    def literal(self) -> LiteralReading:
        return _LiteralMatrix(self._noise.entries, self.variances)


class _LiteralMatrix(LiteralReading):
    def __init__(self, entries: Entries, variances: Array) -> None:
        self._entries, self._variances = entries, variances

    def freeze(
        self, time: float, state: Array, nudge: float = 0.0, motions: Motions = AT_REST
    ) -> Array:
        matrix = call_and_compare(
            "noise_matrix", self._entries, time, state.T * (1 + nudge), time=time
        )
        return np.asarray(matrix, dtype=float)

    def kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        summands = frozen * wiener.T[:, None]
        return summands.sum(axis=2).T, abs(summands).max(axis=(1, 2))

    def energy(self, frozen: Array, draws: Indices) -> tuple[Array, float]:
        return frozen[0][:, draws] ** 2 @ self._variances[draws], 0.0
