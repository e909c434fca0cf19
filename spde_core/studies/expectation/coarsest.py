"""The default sizes of level 0.

Levels that are all blind to a feature agree with each other, and would pass for converged. So
level 1 must already see most of the initial value, the drift and the noise.
"""

import math
from collections.abc import Iterator

import numpy as np

from spde_core.arrays import Array
from spde_core.model.domains.rules import power_of_two
from spde_core.model.equation import Equation
from spde_core.model.functions import PointFunction
from spde_core.model.resolution.integrands import random_signs
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import mean_decay
from spde_core.scheme.problem import Problem

_SEEN = 0.9
_PROBED_MODES = 512
_PROBED_TIMES = 2039
"""A prime, so that no whole frequency hides between them."""
_SHARES_OF_THE_TIME = (0.13, 0.54, 0.91)
_LEAST_STEPS, _MOST_STEPS_FOR_DECAY = 4, 256


class Probe:
    """The equation's functions near its initial value, on many modes."""

    def __init__(self, equation: Equation) -> None:
        J = min(_PROBED_MODES, equation.domain.mode_count or _PROBED_MODES)
        self._equation = equation
        self._problem = Problem(
            equation, Discretisation(J, [1] * min(J, equation.most_levels or J))
        )
        # Not ξ alone, at which the functions may happen to vanish.
        self._state = np.repeat(self._problem.initial[:, None], 8, axis=1)
        self._state[0] += np.linspace(-0.7, 0.7, 8)

    def modes_seen(self) -> int:
        with np.errstate(all="ignore"):
            return max(map(_enough_terms, self._energies_by_mode()))

    def steps(self, is_tamed: bool) -> int:
        equation, end = self._equation, self._equation.end_time
        slowest = min(float(equation.eigenvalues(1)[0]) * end, _MOST_STEPS_FOR_DECAY)
        with np.errstate(all="ignore"):
            stiffness = 0 if is_tamed else 2 * end * self._steepest_drift()
            waves = [self._waves_in_time(own) for own in (equation.noise, equation.drift)]
        return power_of_two(math.ceil(max(_LEAST_STEPS, slowest, min(stiffness, 2**14), *waves)))

    def _energies_by_mode(self) -> Iterator[Array]:
        problem, equation = self._problem, self._equation
        kept = mean_decay(2 * problem.eigenvalues * equation.end_time)
        yield kept * problem.initial**2
        field = self._field()
        for time in equation.end_time * np.array(_SHARES_OF_THE_TIME):
            frozen = problem.noise.freeze(time, self._state, field, [0])
            kicks = problem.noise.kick(frozen, 0, random_signs(problem.scheme.L, 8, 0))
            yield kept[: len(kicks)] * (kicks**2).mean(axis=1)
            if equation.has_drift:
                drift = problem.quadrature.solution.analyse(self._at(equation.drift, time, field))
                yield kept**2 * (drift**2).mean(axis=1)

    def _steepest_drift(self) -> float:
        drift, field = self._equation.drift, self._field()
        if "u" not in drift.names or field is None:
            return 0.0
        points = self._problem.quadrature.points_with(drift.slopes, self._state)
        slopes = drift.du(points, self._equation.end_time * _SHARES_OF_THE_TIME[1], field)
        # Not the very steepest, which a root such as sqrt(|u|) makes as large as one likes.
        return float(np.quantile(-slopes, 0.98))

    def _waves_in_time(self, function: PointFunction) -> int:
        if "t" not in function.names:
            return 0
        times = self._equation.end_time * (np.arange(_PROBED_TIMES) + 0.5) / _PROBED_TIMES
        if function.depends_on_time_alone:
            values = function.at_times(times)[:, None]
        else:
            field, nodes = self._field(), self._problem.quadrature
            assert field is not None
            some = np.linspace(0, len(field) - 1, 23).astype(int)
            points = {
                k: x[some] for k, x in nodes.points_with(function.slopes, self._state).items()
            }
            values = np.array([function(points, time, field[some])[:, -1] for time in times])
        return _enough_terms((abs(np.fft.rfft(np.nan_to_num(values), axis=0)) ** 2).sum(axis=1))

    def _field(self) -> Array | None:
        problem = self._problem
        return problem.quadrature.solution.synthesise(self._state) if problem.uses_points else None

    def _at(self, function: PointFunction, time: float, field: Array | None) -> Array:
        points = self._problem.quadrature.points_with(function.slopes, self._state)
        return np.nan_to_num(function(points, time, field))


def _enough_terms(energies: Array) -> int:
    sums = np.cumsum(np.nan_to_num(energies, posinf=0))
    return 1 + int(np.searchsorted(sums, _SEEN * sums[-1]))
