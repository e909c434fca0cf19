"""The rule for a scheme: the domain's standard one, unless the user's functions defeat it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.model.domains.base import SpatialDomain
from spde_core.model.domains.rules import Rules
from spde_core.model.functions import Points
from spde_core.model.quadrature import Quadrature
from spde_core.model.resolution.integrands import (
    ACCURACY,
    AtNodes,
    Trial,
    random_signs,
    relative_difference,
)
from spde_core.model.resolution.panels import Effort, Panels
from spde_core.model.resolution.survey import STAND_INS_FOR_U, Survey, stand_ins

# By dimension. Every step pays for these nodes.
_EFFORTS = {1: Effort(1e-10, 8192, 1024), 2: Effort(1e-8, 320, 96), 3: Effort(1e-6, 80, 32)}
# RHS is a square, and so has twice the error.
_KEEP_WITHIN = ACCURACY / 2
_STRICTLY_WITHIN = 1e-9
_MODES_OF_A_FIRST_TRY = 256
_COLUMNS = 8
_NODES_FOR_A_CALLABLE = {1: 2048, 2: 192, 3: 64}


class Integrand(NamedTuple):
    key: str
    function: AtNodes
    survey: Survey | None
    """None for a callable, which shows nothing of its form."""
    source_weights: Array | None = None
    """If it is integrated against h_j and not h_j·h_ℓ: how much each j counts."""


@dataclass(frozen=True)
class RuleChoice:
    domain: SpatialDomain
    integrands: Sequence[Integrand]
    J: int
    L: int
    requested: int | None = None
    strict: bool = False
    """Puts edges at even a mild kink, as the small errors of a refinement in space need."""

    @property
    def is_standard(self) -> bool:
        return self._panels is None

    @cached_property
    def rules(self) -> Rules:
        if self._panels is None:
            return self.domain.rules(self.J, self.L, self.requested)
        return self.domain.panel_rules(self._panels, self.J, self.L, self._growth)

    @cached_property
    def _growth(self) -> float:
        """What brings the panels up to the requested number of nodes."""
        own = self.domain.panel_rules(self._panels or [], self.J, self.L)
        return max(1.0, (self.requested or 0) / self.domain.nodes_per_direction(own))

    def finer_rules(self) -> Rules:
        count = self.domain.nodes_per_direction(self.rules)
        dimension = len(self.rules)
        growth = 1.3 if dimension == 3 else 1 + min(1, 512 / count)
        if self._panels is not None:
            return self.domain.panel_rules(self._panels, self.J, self.L, growth * self._growth)
        least = round(growth * count) + 4
        if any(integrand.survey is None for integrand in self.integrands):
            least = max(least, _NODES_FOR_A_CALLABLE[dimension])
        return self.domain.finer_rules(self.rules, self.J, self.L, least)

    @cached_property
    def unresolved(self) -> dict[str, float]:
        """By key, the errors of functions that no affordable panels resolve, at any time."""
        if self._panels is None or max(axis.error for axis in self._panels) < ACCURACY / 10:
            return {}
        return self._differences(self.rules, self.finer_rules(), self.J, self.L)

    @cached_property
    def _varying(self) -> list[tuple[Integrand, Survey]]:
        surveyed = ((item, item.survey) for item in self.integrands if item.survey)
        return [pair for pair in surveyed if set(pair[1].axes) & set(self.domain.axes)]

    @cached_property
    def _panels(self) -> list[Panels] | None:
        if not self._varying:
            return None
        axes, surveys = self.domain.axes, [survey for _, survey in self._varying]
        panels = merged_panels(axes, surveys)
        strict = self.strict and any(survey.has_edges(axes) for survey in surveys)
        allowed = _STRICTLY_WITHIN if strict else _KEEP_WITHIN
        # Few modes are quick to try, and more modes only bring more nodes.
        few = min(self.J, _MODES_OF_A_FIRST_TRY), min(self.L, _MODES_OF_A_FIRST_TRY)
        tries = [(*few, None), (self.J, self.L, None), (self.J, self.L, self.requested)]
        for J, L, requested in dict.fromkeys(tries):
            standard, better = (
                self.domain.rules(J, L, requested),
                self.domain.panel_rules(panels, J, L),
            )
            if max(self._differences(standard, better, J, L).values()) <= allowed:
                return None
        return panels

    def _differences(self, rules: Rules, better: Rules, J: int, L: int) -> dict[str, float]:
        pair = Quadrature(self.domain, rules, J), Quadrature(self.domain, better, J)
        found: dict[str, float] = {}
        for integrand, survey in self._varying:
            for trials, weights in _trials(integrand, survey, J, L):
                difference = relative_difference(trials, *pair, weights[None, :J])
                found[integrand.key] = max(found.get(integrand.key, 0), difference)
        return found


def merged_panels(axes: Sequence[str], surveys: Sequence[Survey]) -> list[Panels]:
    effort = _EFFORTS[len(axes)]
    return [Panels.merged([own.panels(axis, effort) for own in surveys]) for axis in axes]


def _trials(
    integrand: Integrand, survey: Survey, J: int, L: int
) -> Iterator[tuple[list[Trial], Array]]:
    """With u held constant, so that only the dependence on x is on trial."""
    times = survey.landmarks.crossings("t", 4, 8).tolist() if "t" in survey.axes else [0.0]
    function, weights = integrand.function, integrand.source_weights
    if weights is not None:
        source = partial(_at_constants, function, np.zeros(1), False)
        yield [Trial(source, time, np.zeros((J, 1))) for time in times], weights
    # What a source gains from u acts on the modes as noise does.
    constants = np.resize(STAND_INS_FOR_U, _COLUMNS)
    varying = partial(_at_constants, function, constants, weights is not None)
    state, levels = np.zeros((J, _COLUMNS)), L if weights is None else J
    signs = (random_signs(levels, _COLUMNS, seed) for seed in range(len(times)))
    yield [Trial(varying, t, state, w) for t, w in zip(times, signs, strict=True)], np.ones(J)


def _at_constants(
    function: AtNodes, constants: Array, less_source: bool, points: Points, time: float, u: Array
) -> Array:
    values, source = (function({**points, **stand_ins(v)}, time, v) for v in (u + constants, u))
    return values - np.nan_to_num(source, posinf=0, neginf=0) * less_source
