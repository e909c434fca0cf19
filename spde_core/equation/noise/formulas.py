"""The modes that `noise_modes` gives: a formula in l and the coordinates, or a list of formulas."""

from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.functions import PointFunction
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise
from spde_core.equation.noise.forcing import Forcing
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.sequences import is_list
from spde_core.formulas.trees import Tree, substituted
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import merged_panels
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.sizes import Size

_SAMPLED, _MOST_SURVEYED, _UNFOLLOWED_TRIED = 24, 512, 8
_MOST_NODES = {1: 2**15, 2: 1024, 3: 128}
"""By dimension, what the panels of all modes together may cost along one axis."""


class _Surveyed(NamedTuple):
    panels: list[Panels]
    """The panels that follow the mode, for each axis."""
    has_features: bool
    """True if the mode has a jump, a kink or a peak. A wave has none."""


class FormulaNoise(Noise):
    """A noise whose modes φ_ℓ are formulas, which may be complex."""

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
            cause = f"it gives {count} modes, but `covariance` has {len(covariance)} values."
            raise InputError(
                self.key, f"{cause} Match them, or write the modes in l.", code="wrong-length"
            )
        self._of_level: dict[int, list[PointFunction]] = {}
        self._surveyed: dict[int, _Surveyed] = {}

    def identity(self) -> tuple[list[object], list[object]]:
        modes = [self.mode_count, *(formula.identity() for formula, _ in self._formulas)]
        return [self.covariance.identity()], [modes]

    def bases(self, nodes: Quadrature, levels: Indices) -> list[Basis]:
        parts = range(self.forcing.mode_parts)
        return [DenseBasis(self.matrix(nodes, levels, part), nodes.weights) for part in parts]

    def intensities(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        parts = np.array(
            [self.matrix(nodes, levels, part) for part in range(self.forcing.mode_parts)]
        )
        return np.asarray(np.einsum("anl,bnl,l->abn", parts, parts, q))

    def matrix(self, nodes: Quadrature, levels: Indices, part: int = 0) -> Array:
        values = np.empty((len(nodes.weights), len(levels)))
        for column, level in enumerate(levels.tolist()):
            values[:, [column]] = self._formula(level)[1][part]({**nodes.points, "l": level + 1.0})
            if not np.isfinite(values[:, column]).all():
                cause = f"the mode l = {level + 1} is not finite on the whole domain."
                raise InputError(self.key, f"{cause} Change it, or guard that part.")
        return values

    def tree_of(self, level: int, part: int) -> Tree:
        """Return one real part of a level's mode as a formula in the coordinates."""
        return substituted(self._formula(level)[1][part].tree, {"l": level + 1.0})

    def formulas(self, L: Size) -> list[PointFunction]:
        follows_all = self._sample_misses_features(L) and self._can_follow_all(L)
        return self._functions(list(range(L.count)) if follows_all else _spread(L.count, _SAMPLED))

    def unfollowed_formulas(self, L: Size) -> list[PointFunction]:
        if not self._sample_misses_features(L) or self._can_follow_all(L):
            return []
        others = np.setdiff1d(np.arange(L.count), _spread(L.count, _SAMPLED))
        return self._functions(others[_spread(len(others), _UNFOLLOWED_TRIED)].tolist())

    def remedy(self) -> str:
        return "Smooth their jumps with tanh, and widen their peaks."

    def _sample_misses_features(self, L: Size) -> bool:
        """Tell whether the modes have jumps or peaks whose places change with the level."""
        if L.count <= _SAMPLED:
            return False
        # The formulas of a list need have nothing in common.
        levels = _spread(L.count, _MOST_SURVEYED if self.mode_count else _SAMPLED)
        rough = [mode.panels for mode in map(self._survey, levels) if mode.has_features]
        places = {tuple(axis.edges.tobytes() for axis in panels) for panels in rough}
        return len(places) > (0 if self.mode_count else 1)

    def _can_follow_all(self, L: Size) -> bool:
        if L.count > _MOST_SURVEYED:
            return False
        by_level = [self._survey(level).panels for level in range(L.count)]
        merged = [*map(Panels.merged, zip(*by_level, strict=True))]
        return all((axis.degrees / 2 + 3).sum() <= _MOST_NODES[len(merged)] for axis in merged)

    def _survey(self, level: int) -> _Surveyed:
        if level not in self._surveyed:
            domain = self._operator.domain.spatial
            surveys = [part.survey(domain.region, 1) for part in self._functions([level])]
            panels = merged_panels(domain.axes, surveys)
            widths = [np.diff(axis.edges) for axis in panels]
            has_peak = any(axis.max() > 8 * axis.min() for axis in widths)
            has_edges = any(survey.has_edges(domain.axes) for survey in surveys)
            self._surveyed[level] = _Surveyed(panels, has_peak or has_edges)
        return self._surveyed[level]

    def _functions(self, levels: list[int]) -> list[PointFunction]:
        for level in set(levels) - self._of_level.keys():
            named, text = {**self._parameters, "l": level + 1.0}, self._formula(level)[0].text
            _, parts = formula_in_space(self.key, text, self._coordinates, named)
            self._of_level[level] = [
                PointFunction(self.key, part, self._coordinates, named, dynamic=False)
                for part in parts[: self.forcing.mode_parts]
            ]
        return [part for level in levels for part in self._of_level[level]]

    def _formula(self, level: int) -> tuple[Expression, list[Expression]]:
        return self._formulas[0 if self.mode_count is None else level]


def _spread(count: int, most: int) -> list[int]:
    """Pick at most so many of the numbers below the count, evenly."""
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist())
