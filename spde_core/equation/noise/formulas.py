"""The modes that `noise_modes` gives: a formula in l and the coordinates, or a list of formulas."""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.functions import PointFunction
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.pointwise import PointwiseOperator
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.sequences import is_list
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import Quadrature

_MOST_SURVEYED = 24


class FormulaNoise(Noise):
    key = "noise_modes"

    def __init__(
        self,
        source: object,
        forcing: Forcing,
        covariance: Any,
        operator: Operator,
        named: Parameters,
    ) -> None:
        super().__init__(forcing, 1 if covariance is None else covariance, operator, named)
        self._coordinates, self._parameters = operator.domain.spatial.coordinates, named
        self._formulas = [
            formula_in_space(self.key, item, ("l", *self._coordinates), named)
            for item in (source if is_list(source) else [source])
        ]
        if not self._formulas:
            raise InputError(self.key, "the list is empty. Give a formula for each level.")
        is_endless = not is_list(source) and "l" in self._formulas[0][0].written_names
        count = self.mode_count = None if is_endless else len(self._formulas)
        if count and is_list(covariance) and len(covariance) != count:
            problem = f"it gives {count} modes, but `covariance` has {len(covariance)} values."
            raise InputError(self.key, f"{problem} Match them, or write the modes in l.")
        self._of_level: dict[int, list[PointFunction]] = {}

    def operator(self, setting: Setting) -> NoiseOperator:
        return PointwiseOperator(self, setting)

    def identity(self) -> tuple[list[object], list[object]]:
        modes = [self.mode_count, *(formula.identity() for formula, _ in self._formulas)]
        return [self.covariance.identity()], [modes]

    def bases(self, nodes: Quadrature, levels: Indices) -> list[Basis]:
        parts = range(self.forcing.parts)
        return [DenseBasis(self.matrix(nodes, levels, part), nodes.weights) for part in parts]

    def intensities(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        parts = np.array([self.matrix(nodes, levels, part) for part in range(self.forcing.parts)])
        return np.asarray(np.einsum("anl,bnl,l->abn", parts, parts, q))

    def matrix(self, nodes: Quadrature, levels: Indices, part: int = 0) -> Array:
        values = np.empty((len(nodes.weights), len(levels)))
        for column, level in enumerate(levels.tolist()):
            values[:, [column]] = self._formula(level)[1][part]({**nodes.points, "l": level + 1.0})
            if not np.isfinite(values[:, column]).all():
                problem = f"the mode l = {level + 1} is not finite on the whole domain."
                raise InputError(self.key, f"{problem} Change it, or guard that part.")
        return values

    def formulas(self, L: int) -> list[PointFunction]:
        levels = np.linspace(0, L - 1, min(L, _MOST_SURVEYED)).round().astype(int).tolist()
        for level in set(levels) - self._of_level.keys():
            named, text = {**self._parameters, "l": level + 1.0}, self._formula(level)[0].text
            _, parts = formula_in_space(self.key, text, self._coordinates, named)
            self._of_level[level] = [
                PointFunction(self.key, own, self._coordinates, named, dynamic=False)
                for own in parts[: self.forcing.parts]
            ]
        return [own for level in levels for own in self._of_level[level]]

    def _formula(self, level: int) -> tuple[Expression, list[Expression]]:
        return self._formulas[0 if self.mode_count is None else level]
