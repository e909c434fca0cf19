"""The coefficients of the initial value, which is integrated once and so can have many nodes."""

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.domains.base import SpatialDomain
from spde_core.model.domains.rules import Rules, node_weights
from spde_core.model.functions import PointFunction
from spde_core.model.resolution.panels import Effort

_EFFORTS = {
    1: Effort(1e-13, 50_000, 50_000),
    2: Effort(1e-12, 1024, 1024),
    3: Effort(1e-11, 110, 110),
}
_GROWTH = 1.5
_RESOLVED = 1e-9


class Projection:
    def __init__(self, domain: SpatialDomain, function: PointFunction) -> None:
        self._domain, self._function = domain, function
        survey = function.survey(domain.region, eigenfunctions=1)
        self._panels = [survey.panels(axis, _EFFORTS[len(domain.axes)]) for axis in domain.axes]
        self._latest: Array = np.empty(0)

    def coefficients(self, count: int) -> Array:
        if len(self._latest) != count:
            self._latest = self._on(self._rules(count, _GROWTH), count)
        return self._latest.copy()

    def error(self, count: int) -> float:
        """The relative error of the coefficients: where it is in doubt, against other rules."""
        estimate = max(axis.error for axis in self._panels)
        if estimate < _RESOLVED:
            return estimate
        ours = self.coefficients(count)
        # Two others, since at a jump the errors of two rules can agree by chance.
        others = (self._on(self._rules(count, growth), count) for growth in (1.1, 1.3))
        size = max(float(np.linalg.norm(ours)), 1e-4 * self.squared_norm(count) ** 0.5)
        return max(float(np.linalg.norm(ours - other)) for other in others) / (size or 1)

    def squared_norm(self, count: int) -> float:
        """‖ξ‖², by the rule of that many coefficients."""
        rules = self._rules(count, _GROWTH)
        return float(node_weights(rules) @ self._values(rules)[:, 0] ** 2)

    def _rules(self, count: int, growth: float) -> Rules:
        return self._domain.panel_rules(self._panels, count, 0, growth=growth)

    def _on(self, rules: Rules, count: int) -> Array:
        return self._domain.project(rules, self._values(rules), count)

    def _values(self, rules: Rules) -> Array:
        values = self._function(self._domain.points(rules))
        if not np.isfinite(values).all():
            raise InputError(
                "initial",
                "it is not finite on the whole domain. Change it, or switch that part off with "
                "a guard, as in (x > 0.5)*sqrt(x - 0.5).",
            )
        return values
