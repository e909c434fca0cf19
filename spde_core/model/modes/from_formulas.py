"""The modes that `noise_modes` gives: a formula in l and the coordinates, or a list of formulas."""

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.model.domains.base import SpatialDomain
from spde_core.model.domains.rules import Rules
from spde_core.model.expression import Expression, Parameters
from spde_core.model.functions import PointFunction, is_list
from spde_core.model.modes import NoiseModes

_MOST_SURVEYED = 24


class FormulaModes(NoiseModes):
    key = "noise_modes"

    def __init__(self, source: object, domain: SpatialDomain, parameters: Parameters) -> None:
        self._domain, self._parameters = domain, parameters
        self._formulas = [
            Expression(self.key, item, ("l", *domain.coordinates), parameters)
            for item in (source if is_list(source) else [source])
        ]
        if not self._formulas:
            raise InputError(self.key, "the list is empty. Give a formula for each level.")
        is_endless = not is_list(source) and "l" in self._formulas[0].written_names
        self.count = None if is_endless else len(self._formulas)
        self._of_level: dict[int, PointFunction] = {}

    def identity(self) -> object:
        return [self.count, *(formula.identity() for formula in self._formulas)]

    def values(self, rules: Rules, levels: Indices) -> Array:
        points = self._domain.points(rules)
        values = np.empty((len(points["x"]), len(levels)))
        for column, level in enumerate(levels.tolist()):
            values[:, [column]] = self._formula(level)({**points, "l": level + 1.0})
            if not np.isfinite(values[:, column]).all():
                problem = f"the mode l = {level + 1} is not finite on the whole domain."
                raise InputError(self.key, f"{problem} Change it, or guard that part.")
        return values

    def formulas(self, L: int) -> list[PointFunction]:
        levels = np.linspace(0, L - 1, min(L, _MOST_SURVEYED)).round().astype(int).tolist()
        for level in set(levels) - self._of_level.keys():
            named = {**self._parameters, "l": level + 1.0}
            text, coordinates = self._formula(level).text, self._domain.coordinates
            self._of_level[level] = PointFunction(self.key, text, coordinates, named, dynamic=False)
        return [self._of_level[level] for level in levels]

    def _formula(self, level: int) -> Expression:
        return self._formulas[0 if self.count is None else level]
